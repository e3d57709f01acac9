//! ALLO, REST, SCKS and SITE TAG: what earlier commands say about the next transfer.

use blobferry_dsi::{ByteRanges, Coverage, Terms, UploadOptions, WriteMode};
use blobferry_ftp_proto::{
    Mode, Reply, Restart,
    extension::{Call, answer},
};

use super::checksum::Checksum;
use crate::failure::{Outcome, refuse};

/// The next transfer uses these settings up, even if it fails.
#[derive(Default)]
pub(crate) struct PendingTransfer {
    /// From ALLO: the length of the whole upload.
    pub(super) length: Option<u64>,
    /// From REST: the ranges that the receiver holds already.
    pub(super) held: ByteRanges,
    /// From SITE TAG: the client's name for the content, so that a resume continues only the same.
    tag: Option<u64>,
    /// From SCKS.
    pub(super) checksum: Option<Checksum>,
    /// From the arguments of ESTO WRITE or ESTO DELTA.
    pub(super) terms: Terms,
}

impl PendingTransfer {
    pub(crate) fn allo(&mut self, length: u64) -> Reply {
        self.length = Some(length);
        Reply::new(200, "Length noted.")
    }

    pub(crate) fn scks(&mut self, algorithm: &str, digest: String) -> Outcome {
        self.checksum = Some(Checksum { algorithm: algorithm.parse()?, digest });
        Ok(Reply::new(200, "Checksum noted."))
    }

    pub(crate) fn tag(&mut self, call: &Call) -> Outcome {
        self.tag = Some(call.required("value")?);
        Ok(answer::split(serde_json::json!({})).1)
    }

    pub(crate) fn rest(&mut self, restart: Restart) -> Outcome {
        let ranges = match restart {
            Restart::Offset(offset) => std::iter::once(0..offset).collect(),
            Restart::Ranges(ranges) => ranges,
        };
        self.held = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        // The ranges stay, so that a client that ignores the refusal cannot store a tail as the file.
        if self.held.len() > Coverage::MAX_RANGES {
            return Err(refuse(501, format!("A restart is limited to {} ranges.", Coverage::MAX_RANGES)));
        }
        Ok(Reply::new(350, "Restart noted; send the transfer command."))
    }

    pub(super) fn is_restart(&self) -> bool {
        !self.held.is_empty()
    }

    pub(super) fn held_bytes(&self) -> u64 {
        self.held.iter().map(|range| range.end - range.start).sum()
    }

    /// The options of an upload in `mode`. After a REST, it resumes.
    pub(super) fn upload_options(&self, mode: WriteMode) -> UploadOptions {
        let mut options = UploadOptions::default();
        (options.mode, options.size_hint, options.tag) = (mode, self.length, self.tag);
        options.terms = self.terms.clone();
        options.resume = self.is_restart().then(|| self.held.clone());
        options
    }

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
