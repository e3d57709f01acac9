//! A second copy of an embedded catalog's outbox, in a file that is never synced.
//!
//! It outlives a killed process, though perhaps not a power cut. So commits that were too young for
//! the journal come back if the catalog is then lost or replaced, or if a record of its log is damaged,
//! which looks like the log's end.

use std::{
    fs::{File, OpenOptions},
    io::{self, BufReader, Read, Seek, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::BorshDeserialize;

use super::{
    outbox::{self, Batch},
    view::View,
};
use crate::{disk::if_found, encoding::to_bytes, errors::disk_error};

pub(crate) const FILE: &str = "catalog.tail";
const HEADER: ([u8; 8], u32) = (*b"BFRYTAIL", 1);
const MAX_RECORD: u64 = 256 << 20;

pub(crate) struct TailWriter {
    file: File,
    header: Vec<u8>,
    /// The numbers of the batches in the file. `None` has it written afresh.
    held: Option<std::ops::Range<u64>>,
}

impl TailWriter {
    /// Replaces the file in `dir`. `origin` tells a reader which history the batches continue.
    pub(crate) fn create(dir: &Path, origin: &[u8]) -> io::Result<Self> {
        let file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(dir.join(FILE))?;
        Ok(Self { file, header: to_bytes(&(HEADER, origin)), held: None })
    }

    /// Brings the file up to `view`, all of which must be durable. The commit stands if this fails.
    pub(super) fn follow(&mut self, view: &dyn View) -> Result<()> {
        let failed = |error| disk_error("cannot write the catalog's tail", &error);
        let shipped = outbox::last_shipped(view)?;
        // Writing it afresh only when half has been shipped keeps the cost in proportion.
        let mut held = match self.held.take().filter(|held| shipped < held.start.midpoint(held.end)) {
            Some(held) => held,
            None => {
                (self.file.set_len(0).and_then(|()| self.file.rewind()))
                    .and_then(|()| self.file.write_all(&self.header))
                    .map_err(failed)?;
                shipped + 1..shipped + 1
            }
        };
        outbox::for_each_page(view, held.end, |page| {
            held.end = page[page.len() - 1].0 + 1;
            self.file.write_all(&page.iter().map(to_bytes).collect::<Vec<_>>().concat()).map_err(failed)?;
            Ok(true)
        })?;
        self.held = Some(held);
        Ok(())
    }
}

/// The batches of the file in `dir` up to the first that is torn, or none unless its origin `is_wanted`.
pub(crate) fn read(
    dir: &Path,
    is_wanted: impl FnOnce(&[u8]) -> bool,
) -> Result<Box<dyn Iterator<Item = (u64, Batch)>>> {
    let file = if_found(File::open(dir.join(FILE)))
        .map_err(|error| disk_error("cannot read the catalog's tail", &error))?;
    let mut input = file.map(BufReader::new);
    let header = input.as_mut().and_then(|input| <([u8; 8], u32)>::deserialize_reader(input).ok());
    if let Some((_, version)) = header.filter(|(magic, version)| *magic == HEADER.0 && *version > HEADER.1) {
        let why = format!(
            "{FILE} has format version {version}, and this Blobferry reads {}; upgrade Blobferry",
            HEADER.1
        );
        return Err(Error::new(ErrorKind::Unsupported, why));
    }
    let origin = input.as_mut().and_then(|input| Vec::<u8>::deserialize_reader(&mut input.take(1024)).ok());
    input.take_if(|_| header != Some(HEADER) || !origin.is_some_and(|origin| is_wanted(&origin)));
    Ok(Box::new(std::iter::from_fn(move || {
        let record = <(u64, Batch)>::deserialize_reader(&mut input.as_mut()?.take(MAX_RECORD));
        record.ok().filter(|(_, batch)| batch.time().is_ok())
    })))
}
