//! Fills an empty catalog, for `recover`, `restore` and `migrate`. Everything here blocks.
//!
//! The catalog is marked as unfinished until it owns the providers and they have a checkpoint of it. No
//! server starts on it meanwhile, and another run begins from scratch.

use std::sync::Arc;

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};

use super::{
    blob_store::BlobStore,
    unfinished::{Run, UNFINISHED, holds_repository, unfinished},
};
use crate::{
    catalog::{Catalog, Changes, Durability, Order, Space, Store, Txn, View},
    engine::{
        journal::state,
        providers::{ConfiguredProvider, MemberState},
        repository::{data_key, settings},
    },
    random::random_bytes,
};

/// The rows of one transaction. Each is synced, because a shared catalog that crashed would lose a deferred
/// one unnoticed.
const BATCH: usize = 16_384;

pub(super) struct Rebuild {
    /// This handle bypasses the gate and the journal; see [`Catalog::direct`].
    pub(super) catalog: Catalog,
    run: Run,
}

impl Rebuild {
    /// Marks the catalog as unfinished. Returns `None` if it holds a repository already.
    pub(super) fn begin(command: &str, store: Arc<dyn Store>) -> Result<Option<Self>> {
        let rebuild =
            Self { catalog: Catalog::new(store)?.direct(), run: (command.to_owned(), random_bytes()) };
        if rebuild.catalog.read_blocking(holds_repository)? {
            return Ok(None);
        }
        rebuild.catalog.store().upgrade()?;
        let run = rebuild.run.clone();
        let mark = rebuild.catalog.write(Durability::Synced, move |txn| {
            let is_free = !holds_repository(txn)?;
            if is_free {
                UNFINISHED.put(txn, &"unfinished".to_owned(), &run);
                state::create(txn);
            }
            Ok(is_free)
        });
        Ok(mark.wait()?.then_some(rebuild))
    }

    /// A transaction that fails if another run has taken the catalog over.
    pub(super) fn write<T: Send + 'static>(
        &self,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let run = self.run.clone();
        let write = self.catalog.write(Durability::Synced, move |txn| {
            if unfinished(txn)?.as_ref() != Some(&run) {
                return Err(Error::conflict(
                    Conflict::Busy,
                    "another command has begun to fill this catalog",
                ));
            }
            change(txn)
        });
        write.wait()
    }

    /// Removes what an earlier try has loaded.
    pub(super) fn clear(&self) -> Result<()> {
        for &space in Space::ALL.iter().filter(|space| **space != Space::Journal) {
            let clear_some = move |txn: &mut Txn| {
                let rows = txn.scan(space, &[], None, Order::Ascending, space.page_rows())?;
                rows.iter().for_each(|(key, _)| txn.set(space, key.clone(), None));
                Ok(())
            };
            while !self
                .catalog
                .read_blocking(|view| view.scan(space, &[], None, Order::Ascending, 1))?
                .is_empty()
            {
                self.write(clear_some)?;
            }
        }
        Ok(())
    }

    pub(super) fn load(&self, mut changes: Changes) -> Result<()> {
        settings::strip_format(&mut changes)?;
        let mut rows =
            changes.into_iter().flat_map(|(space, rows)| rows.into_iter().map(move |row| (space, row)));
        loop {
            let batch: Vec<_> = rows.by_ref().take(BATCH).collect();
            if batch.is_empty() {
                return Ok(());
            }
            self.write(move |txn| {
                batch.iter().for_each(|(space, (key, value))| txn.set(*space, key.clone(), value.clone()));
                Ok(())
            })?;
        }
    }

    /// Makes the filled catalog usable. `blob_store` must be on this catalog, and have claimed the providers.
    /// Returns how many chunks no pack holds.
    pub(super) fn finish(
        &self,
        blob_store: &BlobStore,
        mut configured: Vec<ConfiguredProvider>,
    ) -> Result<u64> {
        configured.iter_mut().for_each(|configured| configured.is_restoring = true);
        blob_store.provider_admin.start_providers(configured)?;
        for member in
            blob_store.providers.members().iter().filter(|member| member.state() != MemberState::Joining)
        {
            if let Some((_, error)) = member.outage() {
                let why = format!("{error}; bring it back, or give it as --lost");
                return Err(member.annotate(&error.with_message(why)));
            }
        }
        let (config, cipher) = (blob_store.config.clone(), blob_store.identity.cipher.clone());
        self.write(move |txn| {
            settings::set_current_format(txn);
            data_key::wrap_with_current_key(txn, &config, cipher.as_ref())
        })?;
        blob_store.journal.admission.begin_chain()?;
        let lost = blob_store.moved_chunks.find_moved_chunks()?;
        match blob_store.journal.maintenance.ensure_recoverable() {
            // Only a server can free space, and it writes the checkpoint once it has.
            Err(error) if error.kind() == ErrorKind::NoSpace => {
                tracing::warn!(%error, "there is no checkpoint yet")
            }
            outcome => outcome?,
        }
        self.write(|txn| {
            UNFINISHED.remove(txn, &"unfinished".to_owned());
            Ok(())
        })?;
        Ok(lost)
    }
}

impl Drop for Rebuild {
    fn drop(&mut self) {
        self.catalog.close();
    }
}
