//! What `blobferry cp` accepts takes effect, or is refused.
