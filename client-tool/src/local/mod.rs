//! Local files as the source and the sink of a transfer. All their I/O is off the async threads.

mod access;
mod incoming;
mod lookalike;
mod outgoing;
mod output;
mod spans;
mod staged;
mod writer;

use std::fs::{DirBuilder, File, Metadata};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::Path;

pub(crate) use incoming::Incoming;
pub(crate) use lookalike::refuse_lookalike;
pub(crate) use outgoing::{BLOCK, Outgoing};
pub(crate) use output::{Output, is_stream};
pub(crate) use spans::{Piece, workers};
pub(crate) use staged::Links;
pub(crate) use writer::Writer;

use crate::{Error, Result};

/// Runs file system calls on `path` in a thread that may block.
pub(crate) async fn blocking<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let owned = path.to_owned();
    let outcome = tokio::task::spawn_blocking(move || work(&owned)).await;
    outcome.unwrap_or_else(|error| Err(error.into())).map_err(|error| Error::local(path, &error))
}

/// Replaces a private file at one stroke, but not durably, and makes its folder. Blocks.
pub(crate) fn save_json(path: &Path, value: &impl serde::Serialize) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(&serde_json::to_vec(value)?)?;
    file.persist(path).map(drop).map_err(Into::into)
}

pub(crate) fn require_regular(metadata: &Metadata) -> io::Result<()> {
    match metadata.file_type() {
        kind if kind.is_file() => Ok(()),
        kind if kind.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        _ => Err(io::Error::other("not a regular file")),
    }
}

pub(crate) fn is_device(metadata: &Metadata) -> bool {
    metadata.file_type().is_block_device()
}

/// The length of a regular file or a block device; anything else is refused.
pub(crate) fn length_of(path: &Path, metadata: &Metadata) -> io::Result<u64> {
    if is_device(metadata) {
        return File::open(path)?.seek(SeekFrom::End(0));
    }
    if metadata.file_type().is_fifo() {
        return Err(io::Error::other(
            "not a regular file; give a pipe as standard input, and `-` as the source",
        ));
    }
    require_regular(metadata).map(|()| metadata.len())
}

/// The first part of `range` that lies in no hole. Where holes are not told, there are none. Blocks.
fn next_extent(file: &File, range: Range<u64>) -> Option<Range<u64>> {
    use rustix::fs::{SeekFrom, seek};
    let start = match seek(file, SeekFrom::Data(range.start)) {
        Err(rustix::io::Errno::NXIO) => return None,
        found => found.unwrap_or(range.start),
    };
    let hole = seek(file, SeekFrom::Hole(start)).ok().filter(|hole| *hole > start);
    (start < range.end).then(|| start..hole.map_or(range.end, |hole| hole.min(range.end)))
}
