//! The data of ESTO DELTA. Its blocks carry no file content, but *batches*: encoded lists of new chunks,
//! ranges to copy from other versions, and zeros. Each batch has a *slot* of its own among the block
//! offsets, so that several can arrive at once.

use std::{collections::HashMap, sync::Arc};

use blobferry_dsi::{DeltaUpload, EncodedChunk, Error, ErrorKind, Part, Result};
use blobferry_ftp_proto::{
    ProtocolError,
    delta::{self, BATCH_SLOT, Batch, HEADER_LEN, MAX_FRAME_LEN, MAX_OPEN_BATCHES, frame_len},
};
use parking_lot::Mutex;

/// Puts batches together from the pieces of their blocks, and hands them to the backend.
pub(super) struct Batches {
    upload: Arc<dyn DeltaUpload>,
    size: u64,
    state: Mutex<State>,
}

struct State {
    /// The batches that have arrived only in part, by slot.
    open: HashMap<u64, Vec<u8>>,
    /// How many of the file's bytes the batches so far describe. The backend refuses any that comes twice.
    covered: u64,
}

impl Batches {
    /// For a file of `size` bytes, of which a resumed upload holds `covered` already.
    pub(super) fn new(upload: Arc<dyn DeltaUpload>, size: u64, covered: u64) -> Self {
        Self { upload, size, state: Mutex::new(State { open: HashMap::new(), covered }) }
    }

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
