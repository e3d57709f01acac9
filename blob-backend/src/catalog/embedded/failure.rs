//! Turns the failures of the catalog's files into errors that tell an operator what to do.

use std::{
    fmt::Display,
    io::{
        self,
        ErrorKind::{InvalidData, UnexpectedEof},
    },
    panic::{AssertUnwindSafe, catch_unwind},
};

use blobferry_dsi::{Error, ErrorKind, Result};

use crate::errors::{disk_error, is_disk_full};

pub(super) fn damaged(why: impl Display) -> Error {
    Error::new(
        ErrorKind::Damaged,
        format!("the catalog is damaged: {why}; move the folder `catalog` away and run `blobferry recover`"),
    )
}

pub(super) fn io_failure(error: io::Error) -> Error {
    if matches!(error.kind(), InvalidData | UnexpectedEof) {
        damaged(error)
    } else if is_disk_full(&error) {
        disk_error("cannot use the catalog until its disk has a few MiB free", &error)
    } else {
        disk_error("cannot use the catalog", &error)
    }
}

/// Runs a call into the trees, which panic on some damaged files.
pub(super) fn call_tree<T>(call: impl FnOnce() -> lsm_tree::Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(outcome)) => Ok(outcome),
        Ok(Err(lsm_tree::Error::Io(error))) if error.kind() == io::ErrorKind::NotFound => {
            Err(damaged("one of its files is missing"))
        }
        // A damaged offset makes the kernel refuse a read or a seek.
        Ok(Err(lsm_tree::Error::Io(error))) if error.kind() != io::ErrorKind::InvalidInput => {
            Err(io_failure(error))
        }
        Ok(Err(lsm_tree::Error::ChecksumMismatch { .. })) => {
            Err(damaged("a block does not match its checksum"))
        }
        Ok(Err(_)) | Err(_) => Err(damaged("one of its files is missing or malformed")),
    }
}
