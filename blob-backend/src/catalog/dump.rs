//! The whole catalog as one file, whatever store it is in: header, frames of puts and deletes, checksum.

use std::io::{self, Read};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::{space::Space, txn::Changes, view::Row};
use crate::encoding::{Timestamp, to_bytes};

const MAGIC: [u8; 8] = *b"BFRYDUMP";
/// Version 1 has only `Rows` and `End`.
const VERSION: u32 = 2;
const MAX_FRAME: u64 = 256 << 20;

/// A later frame overrules an earlier one.
#[derive(BorshSerialize, BorshDeserialize)]
enum Frame {
    Rows {
        table: String,
        rows: Vec<Row>,
    },
    /// BLAKE3 of all that came before.
    End([u8; 32]),
    Removals {
        table: String,
        keys: Vec<Vec<u8>>,
    },
    /// Of the state that the dump holds.
    Time(Timestamp),
}

/// Gives the pieces of a dump, in order.
pub(crate) struct Encoder(blake3::Hasher);

impl Encoder {
    pub(crate) fn begin() -> (Self, Bytes) {
        let mut encoder = Self(blake3::Hasher::new());
        let header = encoder.encode(&(MAGIC, VERSION));
        (encoder, header.into())
    }

    pub(crate) fn add(&mut self, changes: Changes) -> Bytes {
        let mut piece = Vec::new();
        for (space, changed) in changes {
            let (mut rows, mut keys, table) = (Vec::new(), Vec::new(), space.name().to_owned());
            for (key, value) in changed {
                match value {
                    Some(value) => rows.push((key, value)),
                    None => keys.push(key),
                }
            }
            if !keys.is_empty() {
                piece.extend(self.encode(&Frame::Removals { table: table.clone(), keys }));
            }
            if !rows.is_empty() {
                piece.extend(self.encode(&Frame::Rows { table, rows }));
            }
        }
        piece.into()
    }

    pub(crate) fn end(mut self, time: Timestamp) -> Bytes {
        let time = self.encode(&Frame::Time(time));
        [time, to_bytes(&Frame::End(self.0.finalize().into()))].concat().into()
    }

    fn encode(&mut self, value: &impl BorshSerialize) -> Vec<u8> {
        let bytes = to_bytes(value);
        self.0.update(&bytes);
        bytes
    }
}

/// Gives `apply` the changes in a dump, which count only if this succeeds. Returns the time of its state.
pub(crate) fn load(
    dump: impl Read,
    mut apply: impl FnMut(Changes) -> Result<()>,
) -> Result<Option<Timestamp>> {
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
    let mut time = None;
    loop {
        let sum_so_far: [u8; 32] = input.hasher.finalize().into();
        match Frame::deserialize_reader(&mut (&mut input).take(MAX_FRAME)).map_err(unreadable)? {
            Frame::End(sum) if sum == sum_so_far => return Ok(time),
            Frame::End(_) => {
                return Err(Error::new(ErrorKind::Damaged, "the backup does not match its checksum"));
            }
            Frame::Rows { table, rows } => {
                let rows = rows.into_iter().map(|(key, value)| (key, Some(value))).collect();
                apply([(Space::named(&table)?, rows)].into())?;
            }
            Frame::Removals { table, keys } => {
                apply([(Space::named(&table)?, keys.into_iter().map(|key| (key, None)).collect())].into())?;
            }
            Frame::Time(given) => time = Some(given),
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
