//! A frame is a format number, a kind, the length of its body, and the body. Numbers are big-endian.

use std::{collections::HashMap, ops::Range};

use bytes::{Buf, BufMut, Bytes};

use super::{Chunk, MappedChunk, Part, SPAN};
use crate::ProtocolError;

const FORMAT: u8 = 1;
/// The bytes of a frame before its body.
pub const HEADER_LEN: usize = 6;
/// The longest frame: a span of chunks, and what describes them.
pub const MAX_FRAME_LEN: usize = 5 << 20;
/// The most ranges, chunks or parts in a frame.
pub const MAX_ITEMS: usize = 8192;

type Parsed<T> = Result<T, ProtocolError>;

/// What a client sends in ERET CHUNKS. Each is answered in turn, up to an [`Answer::Done`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Question {
    /// Opens a source as it is now, for the questions that follow.
    Open(String),
    /// The first chunks that overlap a range; only an empty answer is the end.
    Map(Range<u64>),
    /// The content of all chunks that overlap these ranges.
    Fetch(Vec<Range<u64>>),
    /// The read-ahead hint of a source.
    Hint(String),
    /// Replaces the read-ahead hint of a file.
    SetHint(String, Bytes),
}

/// What a server sends in ERET CHUNKS.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// The length of the source that was opened.
    Size(u64),
    /// Places of chunks, in order.
    Map(Vec<MappedChunk>),
    /// Chunks, each with its offset; together they hold a span's worth at most.
    Chunks(Vec<(u64, Chunk)>),
    /// A read-ahead hint.
    Hint(Bytes),
    /// The question has been answered in full.
    Done,
}

/// Consecutive parts of a delta. Its chunks hold a span's worth at most.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Batch {
    /// Where the first part lies in the file.
    pub offset: u64,
    /// In order.
    pub parts: Vec<Part>,
}

impl Question {
    /// The longest frame of a question.
    pub const MAX_LEN: usize = 512 << 10;

    /// The whole frame.
    pub fn encode(&self) -> Bytes {
        match self {
            Self::Open(path) => frame(1, |out| put_bytes(out, path.as_bytes())),
            Self::Map(range) => frame(2, |out| put_range(out, range)),
            Self::Fetch(ranges) => frame(3, |out| ranges.iter().for_each(|range| put_range(out, range))),
            Self::Hint(path) => frame(4, |out| put_bytes(out, path.as_bytes())),
            Self::SetHint(path, hint) => frame(5, |out| {
                put_bytes(out, path.as_bytes());
                put_bytes(out, hint);
            }),
        }
    }

    /// Reads a whole frame.
    pub fn decode(frame: Bytes) -> Parsed<Self> {
        parse(frame, |kind, body| match kind {
            1 => text(body).map(Self::Open),
            2 => range(body).map(Self::Map),
            3 => items(body, |body, _| range(body)).map(Self::Fetch),
            4 => text(body).map(Self::Hint),
            5 => Ok(Self::SetHint(text(body)?, bytes(body)?)),
            _ => Err(fault("its kind is unknown")),
        })
    }
}

impl Answer {
    /// The whole frame.
    pub fn encode(&self) -> Bytes {
        match self {
            Self::Done => frame(16, |_| ()),
            Self::Size(size) => frame(17, |out| out.put_u64(*size)),
            Self::Map(chunks) => frame(18, |out| {
                for chunk in chunks {
                    out.put_u64(chunk.offset);
                    out.put_u32(chunk.length);
                    out.put_slice(&chunk.hash.unwrap_or_default());
                }
            }),
            Self::Chunks(chunks) => frame(19, |out| {
                out.reserve(chunks.iter().map(|(_, chunk)| chunk.bytes.len() + 48).sum());
                for (offset, chunk) in chunks {
                    out.put_u64(*offset);
                    put_chunk(out, chunk);
                }
            }),
            Self::Hint(hint) => frame(20, |out| put_bytes(out, hint)),
        }
    }

    /// Reads a whole frame.
    pub fn decode(frame: Bytes) -> Parsed<Self> {
        parse(frame, |kind, body| match kind {
            16 => Ok(Self::Done),
            17 => Ok(Self::Size(body.try_get_u64()?)),
            18 => items(body, |body, _| {
                let (offset, length) = (body.try_get_u64()?, body.try_get_u32()?);
                check_place(offset, length)?;
                Ok(MappedChunk::new(offset, length, Some(hash(body)?).filter(|hash| *hash != [0; 32])))
            })
            .map(Self::Map),
            19 => {
                let chunks = items(body, |body, _| Ok((body.try_get_u64()?, chunk(body)?)))?;
                chunks.iter().try_for_each(|(offset, chunk)| check_place(*offset, chunk.length))?;
                check_content(chunks.iter().map(|(_, chunk)| chunk.length.into()))?;
                Ok(Self::Chunks(chunks))
            }
            20 => bytes(body).map(Self::Hint),
            _ => Err(fault("its kind is unknown")),
        })
    }
}

impl Batch {
    /// Describes a batch.
    pub fn new(offset: u64, parts: Vec<Part>) -> Self {
        Self { offset, parts }
    }

    /// The offset after its last part.
    pub fn end(&self) -> u64 {
        self.parts.iter().map(Part::length).fold(self.offset, u64::saturating_add)
    }

    /// The whole frame, in which a chunk that repeats is written once.
    pub fn encode(&self) -> Bytes {
        frame(32, |out| {
            out.reserve(self.chunks().map(|chunk| chunk.bytes.len()).sum::<usize>() + 48 * self.parts.len());
            out.put_u64(self.offset);
            let mut firsts = HashMap::new();
            for (index, part) in self.parts.iter().enumerate() {
                match part {
                    Part::Zeros(length) => {
                        out.put_u8(0);
                        out.put_u64(*length);
                    }
                    Part::Copy(base, range) => {
                        out.put_slice(&[1, u8::try_from(*base).unwrap_or(u8::MAX)]);
                        put_range(out, range);
                    }
                    Part::Chunk(chunk) => match *firsts.entry(chunk.hash).or_insert(index) {
                        first if first < index && self.parts[first] == *part => {
                            out.put_u8(3);
                            out.put_u32(first as u32);
                        }
                        _ => {
                            out.put_u8(2);
                            put_chunk(out, chunk);
                        }
                    },
                }
            }
        })
    }

    /// Reads a whole frame.
    pub fn decode(frame: Bytes) -> Parsed<Self> {
        parse(frame, |kind, body| {
            if kind != 32 {
                return Err(fault("it is no batch"));
            }
            let offset = body.try_get_u64()?;
            let parts = items(body, |body, earlier: &[Part]| match body.try_get_u8()? {
                0 => Ok(Part::Zeros(body.try_get_u64()?)),
                1 => Ok(Part::Copy(body.try_get_u8()?.into(), range(body)?)),
                2 => chunk(body).map(Part::Chunk),
                3 => (earlier.get(body.try_get_u32()? as usize).cloned())
                    .ok_or_else(|| fault("a repeat names no earlier part")),
                _ => Err(fault("a part's kind is unknown")),
            })?;
            let batch = Self { offset, parts };
            check_content(batch.chunks().map(|chunk| chunk.length.into()))?;
            Ok(batch)
        })
    }

    fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.parts.iter().filter_map(|part| if let Part::Chunk(chunk) = part { Some(chunk) } else { None })
    }
}

/// The length of the frame that starts with `header`, unless it is above `limit` or of another format.
pub fn frame_len(mut header: &[u8], limit: usize) -> Parsed<usize> {
    let (format, _kind, body) = (header.try_get_u8()?, header.try_get_u8()?, header.try_get_u32()?);
    if format != FORMAT {
        return Err(fault(&format!("it has format {format}, and only {FORMAT} is known")));
    }
    Some((body as usize).saturating_add(HEADER_LEN))
        .filter(|length| *length <= limit)
        .ok_or_else(|| fault(&format!("it is limited to {limit} bytes")))
}

fn frame(kind: u8, body: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut out = vec![FORMAT, kind, 0, 0, 0, 0];
    body(&mut out);
    let length = u32::try_from(out.len() - HEADER_LEN).unwrap_or(u32::MAX);
    out[2..HEADER_LEN].copy_from_slice(&length.to_be_bytes());
    out.into()
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.put_slice(bytes);
}

fn put_range(out: &mut Vec<u8>, range: &Range<u64>) {
    out.put_u64(range.start);
    out.put_u64(range.end);
}

fn put_chunk(out: &mut Vec<u8>, chunk: &Chunk) {
    out.put_slice(&chunk.hash);
    out.put_u32(chunk.length);
    put_bytes(out, &chunk.bytes);
}

fn parse<T>(frame: Bytes, read: impl FnOnce(u8, &mut Bytes) -> Parsed<T>) -> Parsed<T> {
    if frame_len(&frame, MAX_FRAME_LEN)? != frame.len() {
        return Err(fault("it has another length than it says"));
    }
    let mut body = frame.slice(HEADER_LEN..);
    let value = read(frame[1], &mut body)?;
    if body.is_empty() { Ok(value) } else { Err(fault("bytes follow its end")) }
}

fn items<T>(body: &mut Bytes, item: impl Fn(&mut Bytes, &[T]) -> Parsed<T>) -> Parsed<Vec<T>> {
    let mut items = Vec::new();
    while !body.is_empty() {
        if items.len() == MAX_ITEMS {
            return Err(fault(&format!("it is limited to {MAX_ITEMS} items")));
        }
        items.push(item(body, &items)?);
    }
    Ok(items)
}

fn bytes(body: &mut Bytes) -> Parsed<Bytes> {
    let length = body.try_get_u32()? as usize;
    if length <= body.len() { Ok(body.split_to(length)) } else { Err(fault("it ends early")) }
}

fn text(body: &mut Bytes) -> Parsed<String> {
    String::from_utf8(bytes(body)?.into()).map_err(|_| fault("a path is not UTF-8"))
}

fn range(body: &mut Bytes) -> Parsed<Range<u64>> {
    let (start, end) = (body.try_get_u64()?, body.try_get_u64()?);
    if start <= end { Ok(start..end) } else { Err(fault("a range ends before its start")) }
}

fn hash(body: &mut Bytes) -> Parsed<[u8; 32]> {
    let mut hash = [0; 32];
    body.try_copy_to_slice(&mut hash)?;
    Ok(hash)
}

fn chunk(body: &mut Bytes) -> Parsed<Chunk> {
    Ok(Chunk::new(hash(body)?, body.try_get_u32()?, bytes(body)?))
}

fn check_place(offset: u64, length: u32) -> Parsed<()> {
    let fits = length > 0 && offset % SPAN + u64::from(length) <= SPAN && offset < u64::MAX - SPAN;
    if fits { Ok(()) } else { Err(fault("a chunk is empty, or crosses a multiple of 4 MiB")) }
}

fn check_content(lengths: impl Iterator<Item = u64>) -> Parsed<()> {
    if lengths.sum::<u64>() <= SPAN { Ok(()) } else { Err(fault("its chunks hold more than 4 MiB")) }
}

fn fault(why: &str) -> ProtocolError {
    ProtocolError::new(format!("malformed frame: {why}"))
}
