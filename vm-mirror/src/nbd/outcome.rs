//! The result of a request, before it is encoded as a reply.

use blobferry_client::{Error, ErrorKind};
use bytes::Bytes;

use crate::Extent;

pub(super) const EPERM: u32 = 1;
const EIO: u32 = 5;
pub(super) const EINVAL: u32 = 22;
pub(super) const ENOSPC: u32 = 28;

pub(super) enum Answer {
    Done,
    /// Consecutive pieces.
    Data(Vec<Bytes>),
    Extents(Vec<Extent>),
}

pub(super) struct Refusal {
    pub(super) code: u32,
    pub(super) message: String,
}

impl Refusal {
    pub(super) fn new(code: u32, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

impl From<Error> for Refusal {
    /// The request was valid, so whatever went wrong is the disk's fault.
    fn from(error: Error) -> Self {
        tracing::warn!("a request failed: {error}");
        Self::new(if error.kind() == ErrorKind::NoSpace { ENOSPC } else { EIO }, error.to_string())
    }
}
