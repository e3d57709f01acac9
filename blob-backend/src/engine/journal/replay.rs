//! Reads the journal's chain of segments, and replays it into a catalog that is behind.

use std::path::Path;

use blobferry_dsi::{Error, ErrorKind, Result};

use super::{
    checkpoint::Manifest,
    copies::JournalCopies,
    index::JournalIndex,
    object::{Kind, Name, Position},
    ship::{self, Segment},
    state::JournalState,
};
use crate::{
    catalog::{Batch, Catalog, Changes, Durability, Txn, outbox, tail},
    encoding::{Timestamp, to_bytes},
};

/// The result of replaying the journal into a catalog.
pub(super) struct CatchUp {
    /// Whether the catalog lacked commits.
    pub(super) has_replayed: bool,
    /// Why the catalog could not reach the journal's end, if it could not.
    pub(super) obstacle: Option<String>,
}

/// How far the journal can be read.
pub(crate) struct ReadableEnd {
    /// The time of the last commit that can be read.
    pub(crate) time: Timestamp,
    /// What keeps later commits from being read.
    pub(crate) gap: Option<String>,
    /// What [`JournalCopies::end`] gave when the reading began.
    pub(crate) end_of_listing: Option<(u32, u64)>,
    position: Position,
    last_batch: u64,
}

/// Passes `visit` the changes that build the catalog from nothing: the newest valid checkpoint, and the
/// segments that follow it. With each come the stored bytes read so far, and their total.
///
/// A checkpoint may turn out to be invalid halfway, so each that is tried gets a fresh `T`. Returns `None` if
/// none is valid.
pub(crate) fn read_history<T: Default>(
    copies: &JournalCopies,
    mut visit: impl FnMut(&mut T, Changes, (u64, u64)) -> Result<()>,
) -> Result<Option<(ReadableEnd, T)>> {
    let index = JournalIndex::of(&copies.members()?)?;
    for (name, _) in index.finished() {
        let mut seen = T::default();
        match read_from(copies, &index, name.position, |changes, progress| {
            visit(&mut seen, changes, progress)
        }) {
            Ok(readable) => return Ok(Some((readable, seen))),
            Err(error) if error.kind() == ErrorKind::Damaged => {
                tracing::warn!(%error, "a checkpoint cannot be used")
            }
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

fn read_from(
    copies: &JournalCopies,
    index: &JournalIndex,
    checkpoint: Position,
    mut visit: impl FnMut(Changes, (u64, u64)) -> Result<()>,
) -> Result<ReadableEnd> {
    let listed = |kind| {
        let name = checkpoint.name(kind);
        (name, index.checkpoints.get(&name).cloned().unwrap_or_default())
    };
    let (name, found) = listed(Kind::Checkpoint);
    let (manifest, _): (Manifest, _) = copies.get(name, &found.holders)?;
    let objects = index.objects_of(checkpoint).chain(index.after(manifest.start));
    let (mut done, total) = (found.size, objects.map(|(_, listed)| listed.size).sum());
    for (name, found) in (0..manifest.parts).map(|part| listed(Kind::Part(part))) {
        done += found.size;
        visit(copies.get::<Batch>(name, &found.holders)?.0.changes()?, (done, total))?;
    }
    let Manifest { start, end, mut time, mut last_batch, .. } = manifest;
    let mut is_valid = start == end;
    let (position, gap) = follow(copies, index, start, |position, segment, size| {
        (is_valid, done) = (is_valid || position == end, done + size);
        if let Some((number, batch)) = segment.batches.last() {
            (time, last_batch) = (batch.time()?, *number);
        }
        visit(merge(segment.batches.iter().map(|(_, batch)| batch))?, (done, total)).map(|()| true)
    })?;
    if !is_valid {
        let why = format!("{name} needs segments that cannot be read: {}", gap.unwrap_or_default());
        return Err(Error::new(ErrorKind::Damaged, why));
    }
    Ok(ReadableEnd { time, gap, end_of_listing: index.end(), position, last_batch })
}

/// Passes `visit` the commits after `readable` that the tail file in `dir` has, and advances `readable`.
pub(crate) fn read_tail(
    copies: &JournalCopies,
    dir: &Path,
    readable: &mut ReadableEnd,
    mut visit: impl FnMut(Changes) -> Result<()>,
) -> Result<()> {
    let known = readable.last_batch;
    let batches = tail_after(copies, dir, readable.position)?.skip_while(|(number, _)| *number <= known);
    for ((_, batch), _) in batches.zip(known + 1..).take_while(|((number, _), next)| number == next) {
        readable.time = batch.time()?;
        visit(batch.changes()?)?;
    }
    Ok(())
}

/// Returns the batches of the tail file in `dir`, provided that its server wrote the journal's `end`.
fn tail_after(
    copies: &JournalCopies,
    dir: &Path,
    end: Position,
) -> Result<impl Iterator<Item = (u64, Batch)> + use<>> {
    tail::read(dir, |origin| {
        borsh::from_slice(origin).is_ok_and(|(repository, epoch, start): (_, u32, Position)| {
            copies.identity.repository == repository && (end == start || end.epoch == epoch)
        })
    })
}

/// Passes `visit` the segments after `position`, with their stored sizes, while it returns true. Returns the
/// last that it accepted and, if the journal goes further, the reason for stopping.
fn follow(
    copies: &JournalCopies,
    index: &JournalIndex,
    mut position: Position,
    mut visit: impl FnMut(Position, Segment, u64) -> Result<bool>,
) -> Result<(Position, Option<String>)> {
    let missing = |after: Position| format!("the journal lacks segment {:x}", after.number.saturating_add(1));
    for (&name, listed) in index.after(position) {
        let Name { position: next, .. } = name;
        if next.number != position.number.saturating_add(1) {
            return Ok((position, Some(missing(position))));
        }
        let segment: Segment = match copies.get(name, &listed.holders) {
            Ok((segment, _)) => segment,
            Err(error) if error.kind() == ErrorKind::Damaged => {
                return Ok((position, Some(error.to_string())));
            }
            Err(error) => return Err(error),
        };
        if segment.parent != position || !visit(next, segment, listed.size)? {
            return Ok((position, Some("each has changes that the other lacks".to_owned())));
        }
        position = next;
    }
    Ok((position, index.goes_beyond(position).then(|| missing(position))))
}

pub(super) fn merge<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> Result<Changes> {
    let mut all = Changes::new();
    for batch in batches {
        batch.changes()?.into_iter().for_each(|(space, rows)| all.entry(space).or_default().extend(rows));
    }
    Ok(all)
}

/// Replays the segments that the catalog lacks. It changes no table while the catalog holds a
/// commit that the journal does not.
pub(super) fn catch_up(catalog: &Catalog, copies: &JournalCopies, index: &JournalIndex) -> Result<CatchUp> {
    let (catalog, mut has_replayed) = (catalog.direct(), false);
    if !is_behind(&catalog, index)? {
        return Ok(CatchUp { has_replayed, obstacle: None });
    }
    let head = catalog.read_blocking(JournalState::load)?.head;
    let (_, obstacle) = follow(copies, index, head, |position, segment, _| {
        let replay = catalog.write(Durability::Synced, move |txn| replay(txn, position, &segment));
        let replayed = replay.wait()?;
        has_replayed |= replayed == Some(true);
        Ok(replayed.is_some())
    })?;
    if has_replayed && obstacle.is_none() {
        tracing::warn!("the catalog was older than its journal, and has replayed what it lacked");
    }
    Ok(CatchUp { has_replayed, obstacle })
}

pub(super) fn start_tail(catalog: &Catalog, copies: &JournalCopies, dir: &Path, epoch: u32) -> Result<()> {
    let head = catalog.direct().read_blocking(JournalState::load)?.head;
    match tail::TailWriter::create(dir, &to_bytes(&(copies.identity.repository, epoch, head))) {
        Ok(tail) => catalog.keep_tail(tail),
        Err(error) => tracing::warn!(%error, "the catalog has no tail"),
    }
    Ok(())
}

/// Restores the commits that only the tail file still has, in a catalog that has caught up with the journal.
/// Returns whether there were any.
pub(super) fn replay_tail(catalog: &Catalog, copies: &JournalCopies, dir: &Path) -> Result<bool> {
    if catalog.is_shared() {
        return Ok(false);
    }
    let (catalog, mut count) = (catalog.direct(), 0_u64);
    let head = catalog.read_blocking(JournalState::load)?.head;
    for (number, batch) in tail_after(copies, dir, head)? {
        let put_back = catalog.write(Durability::Synced, move |txn| {
            if number != outbox::last_number(txn)? + 1 {
                let is_known = number <= outbox::last_shipped(txn)?
                    || outbox::get_many(txn, &[number])?.pop().flatten().as_ref() == Some(&batch);
                return Ok(is_known.then_some(0));
            }
            txn.absorb(batch.changes()?);
            outbox::put_back(txn, number, &batch);
            Ok(Some(1))
        });
        let Some(added) = put_back.wait()? else { break };
        count += added;
    }
    if count > 0 {
        tracing::warn!(commits = count, "the catalog had lost its last commits, and has them back");
    }
    Ok(count > 0)
}

/// Whether `index` has segments that the catalog lacks.
pub(super) fn is_behind(catalog: &Catalog, index: &JournalIndex) -> Result<bool> {
    catalog.direct().read_blocking(|view| {
        let JournalState { head, claim, .. } = JournalState::load(view)?;
        let epoch = claim.map_or(0, |claim| claim.position.epoch);
        let is_segment_pending =
            ship::is_segment_pending(view)? && index.end() == Some((epoch, head.number + 1));
        // What a server of an earlier epoch wrote after this one began does not count.
        Ok(index.goes_beyond(head)
            && !is_segment_pending
            && index.end().is_some_and(|(last, _)| last >= epoch))
    })
}

/// Applies `segment`, and returns whether the catalog lacked any of its batches. Returns `None` if the
/// catalog has diverged from it.
fn replay(txn: &mut Txn, position: Position, segment: &Segment) -> Result<Option<bool>> {
    let head = JournalState::load(txn)?.head;
    if head != segment.parent {
        // Another server of this database is replaying too.
        return Ok((head.order() >= position.order()).then_some(true));
    }
    let numbers: Vec<_> = segment.batches.iter().map(|(number, _)| *number).collect();
    let waiting = outbox::get_many(txn, &numbers)?;
    let (own, lacking): (Vec<_>, Vec<_>) = segment
        .batches
        .iter()
        .zip(waiting)
        .partition(|((_, batch), waiting)| waiting.as_ref() == Some(batch));
    if !lacking.is_empty() && outbox::page(txn, 0, own.len() + 1)?.len() > own.len() {
        return Ok(None);
    }
    txn.absorb(merge(lacking.iter().map(|((_, batch), _)| batch))?);
    outbox::mark_shipped(txn, &numbers);
    ship::advance(txn, position).map(|()| Some(!lacking.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Config,
        catalog::{Space, Table},
        engine::lifecycle::BlobStore,
    };

    #[test]
    fn a_tail_counts_only_after_its_own_start_or_a_segment_of_its_own_epoch() {
        let dir = tempfile::tempdir().unwrap();
        let config =
            Config { journal_interval: std::time::Duration::from_hours(1), ..Config::new(dir.path()) };
        let store = BlobStore::open(config).unwrap();
        let copies = &store.journal.copies;
        let start = store.catalog.read_blocking(JournalState::load).unwrap().head;
        let epoch = start.epoch + 1;
        start_tail(&store.catalog, copies, dir.path(), epoch).unwrap();
        let commit = store.catalog.write(Durability::Synced, |txn| {
            Table::new(Space::Hints).put(txn, &1_u64, &vec![7_u8]);
            Ok(())
        });
        commit.wait().unwrap();
        let counts_after = |end| tail_after(copies, dir.path(), end).unwrap().next().is_some();
        assert!(counts_after(start) && counts_after(Position::random(epoch, 9)));
        assert!(
            !counts_after(Position::random(start.epoch, 9)) && !counts_after(Position::random(epoch + 1, 9))
        );
        store.close();
    }
}
