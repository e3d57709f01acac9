//! What the other commands accept takes effect, or is refused.
