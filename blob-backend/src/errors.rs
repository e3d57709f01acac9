//! Errors that all layers of the crate make or classify.

use std::io;

use blobferry_dsi::{Error, ErrorKind};

pub(crate) fn closed() -> Error {
    Error::new(ErrorKind::Unavailable, "the store is shutting down")
}

/// Reports a failure of the store's own files. Unlike [`Error::io`], it cannot be mistaken for a fault in the
/// user's path.
pub(crate) fn disk_error(action: &str, error: &io::Error) -> Error {
    let kind = if is_disk_full(error) { ErrorKind::NoSpace } else { ErrorKind::Unavailable };
    Error::new(kind, format!("{action}: {error}"))
}

pub(crate) fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether the store failed, as opposed to refusing a request.
pub(crate) fn is_failure(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Damaged | ErrorKind::NoSpace)
}

pub(crate) fn denied(why: &str) -> Error {
    Error::new(ErrorKind::PermissionDenied, why)
}
