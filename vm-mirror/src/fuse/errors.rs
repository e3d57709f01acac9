//! Converts between I/O errors, client errors and the error numbers that the kernel gets.

use std::io;

use blobferry_client::{Error, ErrorKind};
use fuser::Errno;

pub(super) fn io_error(what: &str, error: &io::Error) -> Error {
    Error::new(error.kind().into(), format!("{what}: {error}"))
}

/// For an operation on a name.
pub(super) fn errno(error: Error) -> Errno {
    match error.kind() {
        ErrorKind::NotFound => Errno::ENOENT,
        ErrorKind::PermissionDenied => Errno::EACCES,
        ErrorKind::AlreadyExists => Errno::EEXIST,
        ErrorKind::Invalid => {
            tracing::warn!("{error}");
            Errno::EINVAL
        }
        _ => data_errno(error),
    }
}

/// For an operation on the content of an open file.
pub(super) fn data_errno(error: Error) -> Errno {
    tracing::warn!("{error}");
    if error.kind() == ErrorKind::NoSpace { Errno::ENOSPC } else { Errno::EIO }
}
