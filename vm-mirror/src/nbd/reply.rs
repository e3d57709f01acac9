//! Simple and structured replies. Each is one chunk, so a read is never fragmented.

use std::io::{self, IoSlice};

use bytes::BufMut;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::{
    handshake::ALLOCATION_ID,
    outcome::{Answer, Refusal},
    request::Request,
};

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
const LAST_CHUNK: u16 = 1;
const TYPE_NONE: u16 = 0;
const TYPE_DATA: u16 = 1;
const TYPE_BLOCK_STATUS: u16 = 5;
const TYPE_ERROR: u16 = 0x8001;
const HOLE_AND_ZERO: u32 = 3;
const MAX_MESSAGE: usize = 4096;

/// Writes the pieces of a read from where they lie.
pub(super) async fn send(
    writer: &mut (impl AsyncWrite + Unpin),
    request: Request,
    outcome: &Result<Answer, Refusal>,
    structured: bool,
) -> io::Result<()> {
    let data = if let Ok(Answer::Data(pieces)) = outcome { &pieces[..] } else { &[] };
    let head = head(request, outcome, data.iter().map(|piece| piece.len()).sum(), structured);
    let mut slices = vec![IoSlice::new(&head)];
    slices.extend(data.iter().map(|piece| IoSlice::new(piece)));
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match writer.write_vectored(rest).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    Ok(())
}

/// All of a reply but its data.
fn head(
    request: Request,
    outcome: &Result<Answer, Refusal>,
    data_length: usize,
    structured: bool,
) -> Vec<u8> {
    let mut head = Vec::with_capacity(32);
    if structured {
        let (kind, fields) = chunk(request.offset, outcome);
        head.put_u32(STRUCTURED_MAGIC);
        head.put_u16(LAST_CHUNK);
        head.put_u16(kind);
        head.put_u64(request.cookie);
        head.put_u32((fields.len() + data_length) as u32);
        head.put_slice(&fields);
    } else {
        head.put_u32(SIMPLE_MAGIC);
        head.put_u32(outcome.as_ref().err().map_or(0, |refusal| refusal.code));
        head.put_u64(request.cookie);
    }
    head
}

/// The type of a chunk, and what it holds before any data.
fn chunk(offset: u64, outcome: &Result<Answer, Refusal>) -> (u16, Vec<u8>) {
    let mut fields = Vec::new();
    let kind = match outcome {
        Ok(Answer::Done) => TYPE_NONE,
        Ok(Answer::Data(_)) => {
            fields.put_u64(offset);
            TYPE_DATA
        }
        Ok(Answer::Extents(extents)) => {
            fields.put_u32(ALLOCATION_ID);
            for extent in extents {
                // No extent is longer than the request.
                fields.put_u32(extent.length as u32);
                fields.put_u32(if extent.is_zero { HOLE_AND_ZERO } else { 0 });
            }
            TYPE_BLOCK_STATUS
        }
        Err(Refusal { code, message }) => {
            let message = &message[..message.floor_char_boundary(MAX_MESSAGE)];
            fields.put_u32(*code);
            fields.put_u16(message.len() as u16);
            fields.put_slice(message.as_bytes());
            TYPE_ERROR
        }
    };
    (kind, fields)
}
