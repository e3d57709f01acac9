//! The rules that keep a resumed upload from mixing two files.
//!
//! A plain FTP client resumes by asking for the SIZE of the file, and sending what lies beyond. But an upload
//! shows under its name only once it is whole. While one is unfinished, the file with that name is the
//! *old* content, and must not be taken for the beginning of the new.

use blobferry_dsi::{Conflict, Error, ErrorKind, Result, Storage, StorePath, Unfinished, WriteMode};
use blobferry_ftp_proto::{Mode, Reply};

use crate::failure::{Outcome, refuse};

/// The user's unfinished upload of a whole new content for `path`.
pub(crate) async fn unfinished_overwrite(
    storage: &dyn Storage,
    path: &StorePath,
) -> Result<Option<Unfinished>> {
    Ok(storage.unfinished(path).await?.filter(|upload| upload.mode == WriteMode::Replace))
}

/// SIZE. In stream mode it is refused while an overwrite is unfinished, and clients then send the whole file.
/// The code is 551, since after a 550 they would give up a download too.
pub(crate) async fn size(storage: &dyn Storage, path: &StorePath, mode: Mode) -> Outcome {
    // In this order, an overwrite that is published in between cannot leave the old size standing.
    let is_superseded = unfinished_overwrite(storage, path).await?.is_some();
    let metadata = storage.stat(path).await?;
    if metadata.is_dir() {
        return Err(ErrorKind::IsADirectory.into());
    }
    // MODE E clients resume by range markers, and not by the size.
    if is_superseded && mode == Mode::Stream {
        return Err(refuse(
            551,
            "Your upload over this file is unfinished; send it again. MLST describes the old file.",
        ));
    }
    Ok(Reply::new(213, metadata.size.to_string()))
}

/// Whether a stream that restarts at `start` adds to the published file, and not to an upload.
pub(crate) async fn extends_file(storage: &dyn Storage, path: &StorePath, start: u64) -> Outcome<bool> {
    if start == 0 || unfinished_overwrite(storage, path).await?.is_some() {
        return Ok(false);
    }
    match storage.stat(path).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        found => Ok(found?.size == start),
    }
}

/// Refuses APPE while an overwrite is unfinished. The client may mean to continue that, but does not say from where.
pub(crate) async fn check_append(storage: &dyn Storage, path: &StorePath) -> Outcome<()> {
    let Some(upload) = unfinished_overwrite(storage, path).await? else { return Ok(()) };
    let stored = upload.stored.get(&0).map_or(0, |range| range.end);
    let why = format!(
        "cannot append while your upload to this name is unfinished; send the whole file, or REST {stored} and STOR"
    );
    Err(Error::conflict(Conflict::Precondition, why).into())
}
