//! Writing and locking the files of a CA's folder.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{CaError, LoadError, files};

const FILE_NAME_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// The name of a user's folder: the common name, percent-encoded.
pub(super) fn file_name(common_name: &str) -> String {
    utf8_percent_encode(common_name, FILE_NAME_ESCAPES).to_string()
}

pub(super) fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> CaError {
    |cause| CaError::Write { path: path.into(), cause }
}

/// Keeps other processes from issuing until the file is dropped.
pub(super) fn lock(dir: &Path) -> Result<File, CaError> {
    File::open(dir).and_then(|file| file.lock().map(|()| file)).map_err(cannot_write(dir))
}

pub(super) fn make_dir(dir: &Path, mode: u32) -> Result<(), CaError> {
    let missing: Vec<_> =
        dir.ancestors().take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists()).collect();
    DirBuilder::new().recursive(true).mode(mode).create(dir).map_err(cannot_write(dir))?;
    missing.into_iter().try_for_each(files::sync_parent).map_err(cannot_write(dir))
}

pub(super) fn write(path: &Path, text: &str, mode: u32) -> Result<(), CaError> {
    files::write_atomically(path, text.as_bytes(), mode).map_err(cannot_write(path))
}

/// Skips the write if the file already holds `text`, so that a server can start on a full disk.
pub(super) fn write_if_changed(path: &Path, text: &str) -> Result<(), CaError> {
    if std::fs::read(path).is_ok_and(|old| old == text.as_bytes()) {
        Ok(())
    } else {
        write(path, text, 0o644)
    }
}

pub(super) fn exists(path: &Path) -> Result<bool, LoadError> {
    path.try_exists().map_err(|cause| LoadError::Read { path: path.into(), cause })
}
