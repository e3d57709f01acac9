//! Checks that the packs behind deduplicated chunks can still be read, before new data relies on them.
//!
//! The check reads a pack's last byte from the provider itself, which fails for a pack that is missing,
//! truncated or archived. Damage within a pack is left to reads and scrub. Everything here blocks.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, OnceLock},
};

use blobferry_chunker::ChunkId;
use blobferry_dsi::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::{chunk::Location, chunk_index::CHUNKS, reader::PackReader};
use crate::{
    engine::providers::{Member, Providers},
    provider::{PackId, is_archived},
};

const MAX_REMEMBERED: usize = 16_384;
/// The most checks that run against an object store at one time.
const REMOTE_CHECKS: usize = 16;

/// The packs that one upload or reader has checked, or is checking.
#[derive(Default)]
pub(crate) struct CheckedPacks(Mutex<HashMap<PackId, Arc<OnceLock<Readable>>>>);

impl CheckedPacks {
    /// Forgets the packs that were not complete, so that they are checked again. They may have come back.
    pub(crate) fn forget_faults(&self) {
        self.0.lock().retain(|_, check| check.get().is_none_or(|pack| *pack == Readable::Whole));
    }
}

/// How much of a pack its best copy has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readable {
    Whole,
    /// Only this many bytes at the start can be read. It is 0 for a pack that is missing or unreachable.
    Prefix(u32),
}

/// A chunk in the index that is not marked as damaged.
#[derive(Clone, Copy)]
pub(crate) struct IndexedChunk {
    pub(crate) location: Location,
    pub(crate) pack: Readable,
}

impl IndexedChunk {
    pub(crate) fn is_readable(&self) -> bool {
        !matches!(self.pack, Readable::Prefix(length) if length < self.location.range().end)
    }
}

/// Looks chunks up in the index, and checks each pack that is not among the `checked`.
pub(crate) fn find_chunks(
    reader: &PackReader,
    ids: &[ChunkId],
    checked: &CheckedPacks,
) -> Result<Vec<Option<IndexedChunk>>> {
    let look_up = || -> Result<Vec<_>> {
        let records = reader.catalog.read_blocking(|view| CHUNKS.get_many(view, ids))?.into_iter();
        Ok(records.map(|record| Some(record.filter(|record| !record.damaged)?.location)).collect())
    };
    let mut locations = look_up()?;
    loop {
        let packs = check_packs(reader, locations.iter().flatten().map(|at| at.pack).collect(), checked);
        // A pack may have been compacted since the look-up. The loop repeats only if a chunk has moved again.
        if packs.values().any(|pack| *pack != Readable::Whole)
            && std::mem::replace(&mut locations, look_up()?) != locations
        {
            continue;
        }
        let indexed = |location: Location| IndexedChunk { location, pack: packs[&location.pack] };
        return Ok(locations.into_iter().map(|location| location.map(indexed)).collect());
    }
}

fn check_packs(
    reader: &PackReader,
    packs: BTreeSet<PackId>,
    checked: &CheckedPacks,
) -> HashMap<PackId, Readable> {
    let checks = {
        let mut known = checked.0.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        Vec::from_iter(packs.into_iter().map(|pack| (pack, known.entry(pack).or_default().clone())))
    };
    let run = |(pack, check): &(PackId, Arc<OnceLock<Readable>>)| {
        (*pack, *check.get_or_init(|| check_pack(reader, *pack)))
    };
    let due: Vec<_> = checks.iter().filter(|(_, check)| check.get().is_none()).collect();
    if due.len() > 1 && reader.providers.any_is_remote() {
        std::thread::scope(|scope| {
            for share in due.chunks(due.len().div_ceil(REMOTE_CHECKS)) {
                // Checks for which no thread can be started run on this one below.
                let work = || share.iter().for_each(|check| _ = run(check));
                let _ = std::thread::Builder::new().spawn_scoped(scope, work);
            }
        });
    }
    checks.iter().map(run).collect()
}

/// Finds out how much of `pack` can be read. A bad copy is queued for replacement, even if another is
/// complete.
pub(crate) fn check_pack(reader: &PackReader, pack: PackId) -> Readable {
    let Ok((size @ 1.., copies)) = reader.size_and_copies(pack) else { return Readable::Prefix(0) };
    let (mut is_whole, mut longest) = (false, 0);
    for member in reader.providers.sources(pack, &copies).iter().filter(|member| member.outage().is_none()) {
        // A provider that hangs must not hold up what another can answer.
        if is_whole && member.is_suspect() {
            continue;
        }
        match member.read(pack, size - 1..size) {
            Ok(_) => is_whole = true,
            Err(error) if error.kind() == ErrorKind::Damaged => {
                tracing::error!(error = %member.annotate(&error), "a copy of a pack is lost");
                // The result of the check holds even if the mark cannot be saved.
                let _ = reader.mark_bad_copy(pack);
                longest = longest.max(length_of_short_copy(member, pack, size));
            }
            Err(_) => {}
        }
    }
    if is_whole { Readable::Whole } else { Readable::Prefix(longest) }
}

/// Finds the length of a copy that has fewer than `size` bytes, by bisection.
fn length_of_short_copy(member: &Member, pack: PackId, size: u32) -> u32 {
    let has = |length: u32| member.read(pack, length - 1..length).is_ok();
    if !has(1) {
        return 0;
    }
    let (mut present, mut absent) = (1, size);
    while absent - present > 1 {
        let middle = present.midpoint(absent);
        *if has(middle) { &mut present } else { &mut absent } = middle;
    }
    present
}

pub(crate) fn may_exist(providers: &Providers, pack: PackId) -> bool {
    let is_absence = |error: Error| error.kind() == ErrorKind::Damaged && !is_archived(&error);
    (providers.members().iter().filter(|member| member.is_writable()))
        .any(|member| member.outage().is_some() || !member.read(pack, 0..1).is_err_and(is_absence))
}
