//! REST, and the rules that keep a resumed upload from mixing two files.

use blobferry_dsi::{ByteRanges, Conflict, Coverage, Error, ErrorKind, StorePath, Unfinished, WriteMode};
use blobferry_ftp_proto::{
    Mode, Reply, Restart,
    extension::{Call, answer},
};

use super::upload::Checksum;
use crate::{
    failure::{Outcome, refuse},
    session::Session,
};

/// What earlier commands have said about the next transfer, which uses it up even if it fails.
#[derive(Default)]
pub(crate) struct PendingTransfer {
    /// From ESTO WRITE.
    pub(super) terms: blobferry_dsi::Terms,
    /// From ALLO.
    pub(super) length: Option<u64>,
    /// From REST: what the receiver holds already.
    pub(super) held: ByteRanges,
    /// From SITE TAG.
    pub(super) tag: Option<u64>,
    /// From SCKS.
    pub(super) checksum: Option<Checksum>,
}

impl PendingTransfer {
    /// The offset at which the first byte of a stream belongs. Blocks carry their own.
    pub(super) fn stream_start(&self, mode: Mode) -> Outcome<u64> {
        match self.held.first() {
            Some(first) if mode == Mode::Stream && first.start == 0 && self.held.len() == 1 => Ok(first.end),
            Some(_) if mode == Mode::Stream => {
                Err(refuse(554, "A stream restarts at one offset; use MODE E for ranges."))
            }
            _ => Ok(0),
        }
    }
}

impl Session<'_> {
    pub(super) fn tag(&mut self, call: &Call) -> Outcome {
        self.pending.tag = Some(call.required("value")?);
        Ok(answer::split(serde_json::json!({})).1)
    }

    pub(super) fn rest(&mut self, restart: Restart) -> Outcome {
        let ranges = match restart {
            Restart::Offset(offset) => std::iter::once(0..offset).collect(),
            Restart::Ranges(ranges) => ranges,
        };
        self.pending.held = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        // The ranges stay, so that a client that ignores the refusal cannot store a tail as the file.
        if self.pending.held.len() > Coverage::MAX_RANGES {
            return Err(refuse(501, format!("A restart is limited to {} ranges.", Coverage::MAX_RANGES)));
        }
        Ok(Reply::new(350, "Restart noted; send the transfer command."))
    }

    /// The user's unfinished upload of a whole new content for `path`. While there is one, the file
    /// under that name is not the beginning of what the client is sending.
    pub(super) async fn unfinished_overwrite(&mut self, path: &StorePath) -> Outcome<Option<Unfinished>> {
        Ok(self.storage.unfinished(path).await?.filter(|upload| upload.mode == WriteMode::Replace))
    }

    /// Clients that resume an upload send only what lies beyond this answer. Given none, they send
    /// the whole file; and a download goes on without one, unless the code is 550.
    pub(super) async fn size(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        // In this order, an overwrite that is published in between cannot leave the old size standing.
        let is_superseded = self.unfinished_overwrite(&path).await?.is_some();
        let metadata = self.storage.stat(&path).await?;
        if metadata.is_dir() {
            return Err(ErrorKind::IsADirectory.into());
        }
        // MODE E resumes by markers.
        if is_superseded && self.data.channels.mode() == Mode::Stream {
            return Err(refuse(
                551,
                "Your upload over this file is unfinished; send it again. MLST describes the old file.",
            ));
        }
        Ok(Reply::new(213, metadata.size.to_string()))
    }

    /// Whether a stream that restarts at `start` adds to the published file, and not to an upload.
    pub(super) async fn extends_file(&mut self, path: &StorePath, start: u64) -> Outcome<bool> {
        if start == 0 || self.unfinished_overwrite(path).await?.is_some() {
            return Ok(false);
        }
        match self.storage.stat(path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            found => Ok(found?.size == start),
        }
    }

    /// APPE does not say where its data belongs, so it cannot continue an unfinished upload.
    pub(super) async fn check_append(&mut self, path: &StorePath) -> Outcome<()> {
        let Some(upload) = self.unfinished_overwrite(path).await? else { return Ok(()) };
        let stored = upload.stored.get(&0).map_or(0, |range| range.end);
        let why = format!(
            "cannot append while your upload to this name is unfinished; send the whole file, or REST {stored} and STOR"
        );
        Err(Error::conflict(Conflict::Precondition, why).into())
    }
}
