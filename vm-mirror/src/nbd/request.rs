//! One request: its header, its checks, and what it does to the mirror.

use std::io;

use bytes::{Buf, Bytes};

use super::{
    Export,
    handshake::Negotiated,
    outcome::{Answer, EINVAL, ENOSPC, EPERM, Refusal},
    protocol::{MAX_PAYLOAD, protocol_error},
};
use crate::Mirror;

const MAGIC: u32 = 0x2560_9513;

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const CACHE: u16 = 5;
const WRITE_ZEROES: u16 = 6;
const BLOCK_STATUS: u16 = 7;

const FUA: u16 = 1;
const NO_HOLE: u16 = 1 << 1;
const DONT_FRAGMENT: u16 = 1 << 2;
const ONE_EXTENT: u16 = 1 << 3;
const FAST_ZERO: u16 = 1 << 4;

/// The most extents in one answer; the client asks again for the rest.
const MAX_EXTENTS: usize = 16 << 10;
const CACHE_STEP: u32 = 4 << 20;

#[derive(Clone, Copy)]
pub(super) struct Request {
    flags: u16,
    command: u16,
    pub(super) cookie: u64,
    pub(super) offset: u64,
    length: u32,
}

impl Request {
    pub(super) const SIZE: usize = 28;

    pub(super) fn parse(header: &[u8; Self::SIZE]) -> io::Result<Self> {
        let mut header = &header[..];
        if header.get_u32() != MAGIC {
            return Err(protocol_error("a request has the wrong magic number"));
        }
        Ok(Self {
            flags: header.get_u16(),
            command: header.get_u16(),
            cookie: header.get_u64(),
            offset: header.get_u64(),
            length: header.get_u32(),
        })
    }

    pub(super) fn is_disconnect(&self) -> bool {
        self.command == DISCONNECT
    }

    /// The bytes that follow the header.
    pub(super) fn payload(&self) -> u32 {
        if self.command == WRITE { self.length } else { 0 }
    }

    /// The bytes of data that it holds until it is answered.
    pub(super) fn memory(&self) -> u32 {
        match self.command {
            READ | WRITE => self.length,
            CACHE => self.length.min(CACHE_STEP),
            _ => 0,
        }
    }

    pub(super) fn check(&self, export: &Export, negotiated: Negotiated) -> Result<(), Refusal> {
        let Self { flags, command, offset, length, .. } = *self;
        let allowed = match command {
            READ if negotiated.structured => DONT_FRAGMENT,
            READ | WRITE | FLUSH | TRIM | CACHE => 0,
            WRITE_ZEROES => NO_HOLE | FAST_ZERO,
            BLOCK_STATUS if negotiated.allocation && length > 0 => ONE_EXTENT,
            BLOCK_STATUS => {
                return Err(Refusal::new(EINVAL, "block status needs base:allocation and a length"));
            }
            _ => return Err(Refusal::new(EINVAL, format!("command {command} is not supported"))),
        };
        if flags & !(allowed | FUA) != 0 {
            return Err(Refusal::new(EINVAL, format!("flags {flags:#x} do not apply to command {command}")));
        }
        if export.read_only && self.changes_disk() {
            return Err(Refusal::new(EPERM, "the export is read-only"));
        }
        if self.memory() > MAX_PAYLOAD {
            return Err(Refusal::new(EINVAL, format!("a request moves at most {MAX_PAYLOAD} bytes")));
        }
        let size = export.mirror.size();
        if offset.checked_add(length.into()).is_none_or(|end| end > size) {
            let code = if matches!(command, WRITE | WRITE_ZEROES) { ENOSPC } else { EINVAL };
            return Err(Refusal::new(code, format!("{length} bytes at {offset} pass the end, at {size}")));
        }
        Ok(())
    }

    /// Carries out a request that has passed [`Self::check`].
    pub(super) async fn perform(self, mirror: &Mirror, payload: Bytes) -> Result<Answer, Refusal> {
        let Self { flags, command, offset, length, .. } = self;
        match command {
            FLUSH => mirror.flush().await?,
            _ if length == 0 => {}
            READ => return Ok(Answer::Data(mirror.read_pieces(offset, length as usize).await?)),
            WRITE => mirror.write(offset, payload).await?,
            // NO_HOLE asks for room to be reserved, which a deduplicating store cannot give.
            TRIM | WRITE_ZEROES => mirror.zero(offset, length.into()).await?,
            CACHE => {
                for done in (0..length).step_by(CACHE_STEP as usize) {
                    mirror
                        .read_pieces(offset + u64::from(done), CACHE_STEP.min(length - done) as usize)
                        .await?;
                }
            }
            _ => {
                let mut extents = mirror.extents(offset, length.into()).await?;
                extents.truncate(if flags & ONE_EXTENT == 0 { MAX_EXTENTS } else { 1 });
                return Ok(Answer::Extents(extents));
            }
        }
        if flags & FUA != 0 && self.changes_disk() {
            mirror.flush().await?;
        }
        Ok(Answer::Done)
    }

    fn changes_disk(&self) -> bool {
        matches!(self.command, WRITE | TRIM | WRITE_ZEROES)
    }
}
