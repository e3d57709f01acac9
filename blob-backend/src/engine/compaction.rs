//! Moving the live chunks out of packs, so that those can be removed.

use blobferry_dsi::{Collected, ErrorKind, Result};

use super::{
    Core,
    chunks::{self, Location},
    pack::{Encoded, MAX_CHUNKS, NewChunk, fetch::Route, registry::PackRecord},
};
use crate::{
    catalog::Durability,
    provider::{PackId, Priority},
};

impl Core {
    /// A chunk that cannot be read stays where it is, and so does its pack. Blocks.
    pub(super) fn compact(
        &self,
        mut packs: Vec<(PackId, PackRecord)>,
        priority: Priority,
        report: &mut Collected,
    ) -> Result<()> {
        // Only chunks that need the same number of copies share a pack.
        packs.sort_by_key(|(_, record)| self.providers.replicas(record.replicas));
        let mut moves = Vec::new();
        for (pack, record) in &packs {
            let index = self.pack_index(*pack, record.size, &record.copies);
            let is_pack_at_fault = index.is_err();
            let mut live = match index.and_then(|index| self.live_copies(index)) {
                Err(error) if is_pack_at_fault || error.kind() == ErrorKind::Damaged => {
                    tracing::error!(%error, "an unreadable pack is left in place");
                    report.unreadable += 1;
                    continue;
                }
                live => live?,
            };
            live.retain(|(_, is_damaged)| !is_damaged);
            let (mut sources, mut encoded, mut failed) = (Vec::new(), Vec::new(), Vec::new());
            let mut failure = None;
            for ((chunk, from), outcome) in
                self.read_copies(live.into_iter().map(|(copy, _)| copy).collect(), Route::Direct)
            {
                match outcome {
                    Ok(copy) => {
                        sources.push(from);
                        encoded.push(Encoded { chunk, codec: from.codec, bytes: copy.stored });
                    }
                    Err(error) if error.kind() == ErrorKind::Damaged => failed.push((chunk.id, from)),
                    Err(error) => failure = Some(error),
                }
            }
            failure.iter().for_each(|error| tracing::error!(%error, "a part of a pack is left in place"));
            report.unreadable += u64::from(!self.mark_damaged(failed)?.is_empty() || failure.is_some());
            report.bytes_moved += encoded.iter().map(|chunk| chunk.bytes.len() as u64).sum::<u64>();
            moves.extend(sources.into_iter().zip(self.packer.add(&encoded, record.replicas, priority)?));
            if moves.len() >= MAX_CHUNKS {
                self.relocate(std::mem::take(&mut moves))?;
            }
        }
        self.relocate(moves)?;
        self.remove_dead(packs.into_iter().map(|(pack, _)| pack).collect(), report)
    }

    fn relocate(&self, moves: Vec<(Location, NewChunk)>) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        futures::executor::block_on(self.packer.flush(&moves.iter().map(|(_, to)| to).collect::<Vec<_>>()))?;
        self.catalog.write(Durability::Deferred, move |txn| chunks::relocate(txn, &moves)).wait()
    }
}
