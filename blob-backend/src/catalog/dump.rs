//! The whole catalog as one file, whatever store it is in: header, batches of rows, checksum.

use std::io::{self, Read};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::{Changes, Row, Space, View};
use crate::encoding::{Timestamp, to_bytes};

const MAGIC: [u8; 8] = *b"BFRYDUMP";
/// Version 1 has no time in its header.
const VERSION: u32 = 2;
const MAX_FRAME: u64 = 256 << 20;

#[derive(BorshSerialize, BorshDeserialize)]
enum Frame {
    Rows {
        table: String,
        rows: Vec<Row>,
    },
    /// BLAKE3 of all that came before.
    End([u8; 32]),
}

/// Gives `out` the pieces of a dump of `view`.
pub(crate) fn dump(view: &dyn View, mut out: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
    let mut hasher = blake3::Hasher::new();
    let mut emit = |bytes: Vec<u8>| {
        hasher.update(&bytes);
        out(bytes.into())
    };
    emit(to_bytes(&(MAGIC, VERSION, view.now())))?;
    for &space in Space::ALL.iter().filter(|space| space.is_journalled()) {
        super::for_each_batch(view, space, space.page_rows(), |rows| {
            emit(to_bytes(&Frame::Rows { table: space.name().to_owned(), rows }))
        })?;
    }
    out(to_bytes(&Frame::End(hasher.finalize().into())).into())
}

/// Gives `put` the rows of a dump, which count only if this succeeds. Returns when the dump was begun.
pub(crate) fn load(dump: impl Read, mut put: impl FnMut(Changes) -> Result<()>) -> Result<Option<Timestamp>> {
    let mut input = Hashing { inner: dump, hasher: blake3::Hasher::new() };
    let (magic, version) = <([u8; 8], u32)>::deserialize_reader(&mut input).map_err(unreadable)?;
    if magic != MAGIC {
        return Err(Error::new(ErrorKind::Invalid, "the file is not a backup of a catalog"));
    } else if !(1..=VERSION).contains(&version) {
        let why = format!(
            "the backup has format version {version}, and this Blobferry reads up to {VERSION}; upgrade Blobferry"
        );
        return Err(Error::new(ErrorKind::Unsupported, why));
    }
    let time =
        (version > 1).then(|| Timestamp::deserialize_reader(&mut input)).transpose().map_err(unreadable)?;
    loop {
        let sum_so_far: [u8; 32] = input.hasher.finalize().into();
        match Frame::deserialize_reader(&mut (&mut input).take(MAX_FRAME)).map_err(unreadable)? {
            Frame::End(sum) if sum == sum_so_far => return Ok(time),
            Frame::End(_) => {
                return Err(Error::new(ErrorKind::Damaged, "the backup does not match its checksum"));
            }
            Frame::Rows { table, rows } => {
                let rows = rows.into_iter().map(|(key, value)| (key, Some(value))).collect();
                put([(Space::named(&table)?, rows)].into())?;
            }
        }
    }
}

fn unreadable(error: io::Error) -> Error {
    Error::new(ErrorKind::Damaged, format!("the backup is cut short or damaged: {error}"))
}

struct Hashing<R> {
    inner: R,
    hasher: blake3::Hasher,
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}
