//! ESTO DELTA: an upload whose blocks carry batches of chunks, copies and zeros.

use std::{collections::HashMap, sync::Arc};

use blobferry_dsi::{DeltaUpload, EncodedChunk, Error, ErrorKind, Part, Result, UploadOptions};
use blobferry_ftp_proto::{
    Mode, ProtocolError,
    data::{Direction, Progress},
    delta::{self, BASE_KEYS, BATCH_SLOT, Batch, HEADER_LEN, MAX_FRAME_LEN, MAX_OPEN_BATCHES, frame_len},
    extension::Call,
};
use parking_lot::Mutex;

use super::sink::UploadSink;
use crate::{
    commands::extension::{terms, unsupported},
    failure::{Outcome, refuse, within},
    session::Session,
};

impl Session<'_> {
    pub(in crate::commands) async fn esto_delta(&mut self, call: &Call, progress: &Progress) -> Outcome {
        let pending = std::mem::take(&mut self.pending);
        let store = self.storage.deltas().ok_or_else(|| unsupported(call.verb()))?;
        if self.data.channels.mode() != Mode::Extended || pending.checksum.is_some() {
            return Err(refuse(504, "Operation not supported: ESTO DELTA needs MODE E, and takes no SCKS."));
        }
        self.data.prepare(Direction::Receive)?;
        let (path, size) = (self.file_path(&call.required::<String>("path")?)?, call.required("size")?);
        let bases = BASE_KEYS.iter().map_while(|key| call.text(key)).map(|base| self.path(base));
        let bases = bases.collect::<Outcome<Vec<_>>>()?;
        let covered = pending.held.iter().map(|range| range.end - range.start).sum();
        let mut options = UploadOptions::default();
        (options.size_hint, options.terms) = (Some(size), terms(call, &self.storage.home(), &self.folder)?);
        options.tag = pending.tag;
        options.resume = Some(pending.held).filter(|held| !held.is_empty());
        let limit = self.shared.config.limits.storage_timeout;
        let upload = within(limit, store.upload_delta(&path, options, &bases)).await?;
        let state = Mutex::new(State { open: HashMap::new(), covered });
        let batches = Some(Batches { upload: upload.clone(), size, state });
        self.receive_and_commit(UploadSink { batches, ..UploadSink::new(upload, limit) }, None, progress)
            .await
    }
}

/// Puts batches together from the pieces of their blocks, and hands them to the backend.
pub(super) struct Batches {
    upload: Arc<dyn DeltaUpload>,
    size: u64,
    state: Mutex<State>,
}

struct State {
    /// The beginnings of frames, by slot.
    open: HashMap<u64, Vec<u8>>,
    /// The file's bytes that batches have stood for. The backend refuses any that comes twice.
    covered: u64,
}

impl Batches {
    pub(super) async fn write(&self, offset: u64, piece: &[u8]) -> Result<()> {
        let Some(frame) = self.collect(offset, piece)? else { return Ok(()) };
        let batch = Batch::decode(frame.into()).map_err(malformed)?;
        if batch.end() > self.size {
            return Err(invalid(format!("a batch reaches beyond the {} bytes announced", self.size)));
        }
        let length = batch.end() - batch.offset;
        let parts = batch.parts.into_iter().map(|part| match part {
            delta::Part::Chunk(chunk) => {
                Ok(Part::Chunk(EncodedChunk::new(chunk.hash, chunk.length, chunk.bytes)))
            }
            delta::Part::Copy(base, range) => Ok(Part::Copy(base, range)),
            delta::Part::Zeros(length) => Ok(Part::Zeros(length)),
            _ => Err(ErrorKind::Unsupported.into()),
        });
        let parts = parts.collect::<Result<_>>()?;
        self.upload.write_parts(batch.offset, parts).await?;
        self.state.lock().covered += length;
        Ok(())
    }

    pub(super) fn require_whole(&self) -> Result<()> {
        let state = self.state.lock();
        if state.open.is_empty() && state.covered == self.size {
            return Ok(());
        }
        Err(invalid(format!("the delta broke off, after {} of {} bytes", state.covered, self.size)))
    }

    /// Returns the frame that `piece` completes.
    fn collect(&self, offset: u64, piece: &[u8]) -> Result<Option<Vec<u8>>> {
        let slot = offset / BATCH_SLOT;
        let mut state = self.state.lock();
        let mut frame = state.open.remove(&slot).unwrap_or_default();
        if offset % BATCH_SLOT != frame.len() as u64 {
            return Err(invalid("a batch must start at a multiple of 8 MiB, and come in order".into()));
        }
        frame.extend_from_slice(piece);
        if frame.len() >= HEADER_LEN {
            match frame_len(&frame, MAX_FRAME_LEN).map_err(malformed)?.saturating_sub(frame.len()) {
                0 => return Ok(Some(frame)),
                lacking => frame.reserve_exact(lacking),
            }
        }
        if state.open.len() >= MAX_OPEN_BATCHES {
            return Err(invalid(format!("at most {MAX_OPEN_BATCHES} batches may be under way at a time")));
        }
        state.open.insert(slot, frame);
        Ok(None)
    }
}

fn malformed(error: ProtocolError) -> Error {
    invalid(error.to_string())
}

fn invalid(why: String) -> Error {
    Error::new(ErrorKind::Invalid, why)
}
