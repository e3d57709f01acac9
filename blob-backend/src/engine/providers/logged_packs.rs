//! Small packs that are durable in an embedded catalog before they are on their provider.
//!
//! A new file costs two syncs, of its bytes and of its name. So a small pack is written without them, and the
//! transaction that first indexes it carries a copy: that one sync makes the upload durable. Later many such
//! *logged* packs are synced at once, and the copies are dropped. No batch is shipped before that.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use blobferry_dsi::Result;
use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    member::Member,
    provider_table::{MemberState, ProviderId},
};
use crate::{
    catalog::{Catalog, Durability, Key, Space, Table, Txn, View},
    provider::{PackId, Priority},
};

const LOGGED_PACKS: Table<PackId, (ProviderId, Vec<u8>)> = Table::new(Space::LoggedPacks);

/// Writing a larger pack twice would cost more than its two syncs.
const MAX_PACK_BYTES: usize = 512 << 10;
/// The packs are synced when they have these bytes. Beyond those, no more are logged.
const SYNC_BYTES: u64 = 4 << 20;
const MAX_BYTES: u64 = 32 << 20;

/// Keeps the copy of a logged pack. Call it in the transaction that first indexes the pack.
pub(crate) fn keep_copy(txn: &mut Txn, pack: PackId, provider: ProviderId, data: &Bytes) {
    LOGGED_PACKS.put(txn, &pack, &(provider, data.to_vec()));
}

/// Writes and syncs the logged packs. Everything here blocks.
#[derive(Default)]
pub(crate) struct LoggedPacks {
    unsynced_bytes: AtomicU64,
    syncing: Mutex<()>,
}

impl LoggedPacks {
    /// Writes a pack with no sync, and returns its provider. `None` means that it must be stored in the usual
    /// way: only a repository with one local folder logs its packs, so no other provider waits for this one.
    pub(crate) fn write(
        &self,
        members: &[Arc<Member>],
        pack: PackId,
        data: &Bytes,
    ) -> Option<Result<ProviderId>> {
        let [member] = members else { return None };
        let is_allowed = data.len() <= MAX_PACK_BYTES
            && self.unsynced_bytes.load(Ordering::Relaxed) < MAX_BYTES
            && member.state() == MemberState::Active;
        if !is_allowed || !member.provider().ok()?.can_defer_syncs() {
            return None;
        }
        self.unsynced_bytes.fetch_add(data.len() as u64, Ordering::Relaxed);
        Some(member.write(|provider| provider.put_unsynced(pack, data, Priority::Upload)).map(|()| member.id))
    }

    pub(crate) fn is_sync_due(&self) -> bool {
        self.unsynced_bytes.load(Ordering::Relaxed) >= SYNC_BYTES
    }

    /// Makes the packs of all commits so far durable on their provider, and writes again those that a power
    /// cut or a failed write has spoilt.
    pub(crate) fn sync(&self, catalog: &Catalog, members: &[Arc<Member>]) -> Result<()> {
        if catalog.is_shared() {
            return Ok(());
        }
        let (_one_at_a_time, bytes) = (self.syncing.lock(), self.unsynced_bytes.load(Ordering::Relaxed));
        let mut waiting = Vec::new();
        catalog.for_each_page(&LOGGED_PACKS, |_, page| {
            waiting.extend(page.into_iter().map(|(pack, (provider, _))| (provider, pack)));
            Ok(())
        })?;
        for of_provider in waiting.chunk_by(|a, b| a.0 == b.0) {
            let packs: Vec<_> = of_provider.iter().map(|(_, pack)| *pack).collect();
            match members.iter().find(|member| member.id == of_provider[0].0 && member.is_writable()) {
                // A provider that was added since must get the journal, while these packs wait for theirs.
                Some(member) if member.outage().is_some() && members.len() > 1 => continue,
                Some(member) => member.write(|provider| {
                    provider.sync_packs(&packs)?;
                    packs.iter().try_for_each(|&pack| {
                        let copy = catalog.read_blocking(|view| copy_in_use(view, pack))?;
                        copy.map_or(Ok(()), |copy| provider.restore_pack(pack, &copy))
                    })
                })?,
                None => {}
            }
            let forget = move |txn: &mut Txn| {
                packs.iter().for_each(|pack| LOGGED_PACKS.remove(txn, pack));
                Ok(())
            };
            catalog.write(Durability::Deferred, forget).wait()?;
        }
        self.unsynced_bytes.fetch_sub(bytes, Ordering::Relaxed);
        Ok(())
    }
}

/// `None` if the pack was removed, as an older catalog learns when it catches up with the journal.
fn copy_in_use(view: &dyn View, pack: PackId) -> Result<Option<Vec<u8>>> {
    let is_registered = view.get_many(Space::Packs, &[pack.to_bytes()])? != [None];
    Ok(LOGGED_PACKS.get(view, &pack)?.filter(|_| is_registered).map(|(_, data)| data))
}
