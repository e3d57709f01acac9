//! Backing the catalog up, and putting a backup back over packs that have moved on since.

use std::{collections::HashMap, io::Read, sync::Arc};

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};

use super::{
    Core, Counter,
    chunks::{self, CHUNKS},
    open,
    pack::registry::{self, PACKS, Written},
    providers::{
        ProviderId, State,
        roster::{OWN_FOLDER, ProviderRecord, ROSTER},
    },
    repository,
};
use crate::{
    Config,
    catalog::{Catalog, Durability, Space, Txn, dump},
    provider::PackId,
};

impl Core {
    /// The snapshot is held until the stream ends or is dropped.
    pub(crate) fn backup(self: Arc<Self>) -> BoxStream<'static, Result<Bytes>> {
        let (sender, mut pieces) = tokio::sync::mpsc::channel(4);
        let dumping = tokio::task::spawn_blocking(move || {
            self.catalog.read_blocking(|view| {
                dump::dump(view, |piece| sender.blocking_send(piece).map_err(|_| crate::closed()))
            })
        });
        let failure = futures::stream::once(dumping)
            .filter_map(async |ended| ended.map_err(Error::from).flatten().err().map(Err));
        futures::stream::poll_fn(move |context| pieces.poll_recv(context)).map(Ok).chain(failure).boxed()
    }

    /// See [`crate::BlobBackend::restore`]. Blocks.
    pub(crate) fn restore(config: Config, backup: impl Read) -> Result<u64> {
        let store = open::open_store(&config)?;
        let catalog = Catalog::new(store.clone())?;
        let load = || {
            if catalog.read_blocking(repository::exists)? {
                return Err(Error::new(
                    ErrorKind::AlreadyExists,
                    "the store has a catalog; move it away before you restore another",
                ));
            }
            let settings = dump::load(&catalog, backup)?;
            let identity = repository::check_backup(&config, &catalog, settings.clone())?;
            // All but the row that makes it a repository, which comes last.
            let (format, others) = settings.into_iter().partition(|(key, _)| key == b"format\0");
            dump::put_rows(&catalog, Durability::Synced, Space::Settings, others)?;
            let mut given = open::given_providers(&config, &*store)?;
            given.iter_mut().for_each(|given| given.is_restoring = true);
            let ids: Vec<_> = given.iter().filter_map(|given| Some(given.label?.1)).collect();
            let lost = config.lost_providers.clone();
            catalog.write(Durability::Synced, move |txn| account_for_providers(txn, &ids, &lost)).wait()?;
            Ok((format, identity, given))
        };
        let (format, identity, given) = load().inspect_err(|_| catalog.close())?;
        let core = Self::start(config, catalog, identity, given)?;
        let lost = core.find_moved_chunks().and_then(|lost| {
            dump::put_rows(&core.catalog, Durability::Synced, Space::Settings, format).map(|()| lost)
        });
        core.close();
        lost
    }

    /// Returns how many chunks no pack holds any more.
    fn find_moved_chunks(&self) -> Result<u64> {
        let mut present = HashMap::<PackId, (u32, Vec<ProviderId>)>::new();
        for member in self.providers.members().iter().filter(|member| member.state() != State::Joining) {
            if let Some((_, error)) = member.away() {
                return Err(member.name_in(&Error::new(
                    error.kind(),
                    format!("{error}; bring it back, or give it as --lost"),
                )));
            }
            member.provider()?.list(&mut |listed| {
                for &(pack, size) in listed {
                    let (largest, copies) = present.entry(pack).or_default();
                    *largest = size.max(*largest);
                    copies.push(member.id);
                }
                Ok(())
            })?;
        }
        let highest = present.keys().map(|pack| pack.0).max().unwrap_or(0);
        let raise =
            move |txn: &mut Txn| Counter::Packs.take(txn, highest.saturating_sub(Counter::Packs.last(txn)?));
        self.catalog.write(Durability::Synced, raise).wait()?;

        let mut gone = Vec::new();
        self.catalog.for_each_sound_row(&PACKS, |pack, record| {
            gone.extend(Some(pack).filter(|pack| record.live_bytes > 0 && !present.contains_key(pack)));
            Ok(())
        })?;
        let (gone, mut lost): (Arc<[PackId]>, _) = (gone.into(), 0);
        if gone.is_empty() {
            return Ok(0);
        }
        present.into_iter().try_for_each(|(pack, (size, copies))| {
            self.look_for_moved_chunks_in(pack, size, copies, gone.clone())
        })?;
        self.catalog.for_each_page(&CHUNKS, |_, mut page| {
            page.retain(|(_, chunk)| gone.binary_search(&chunk.location.pack).is_ok());
            lost += page.len() as u64;
            self.mark_damaged(page.into_iter().map(|(id, chunk)| (id, chunk.location)).collect()).map(drop)
        })?;
        Ok(lost)
    }

    /// Points the chunks of the packs that are `gone` at their copies in `pack`.
    fn look_for_moved_chunks_in(
        &self,
        pack: PackId,
        size: u32,
        copies: Vec<ProviderId>,
        gone: Arc<[PackId]>,
    ) -> Result<()> {
        let index = match self.pack_index(pack, size, &copies) {
            // A crash leaves half-written packs.
            Err(error) if error.kind() == ErrorKind::Damaged => return Ok(()),
            index => index?,
        };
        let written = Written {
            size,
            chunk_bytes: index.iter().map(|(_, location)| location.stored_length).sum(),
            replicas: 0,
            copies,
        };
        let server = self.identity.server;
        let relocate = self.catalog.write(Durability::Synced, move |txn| {
            let records = CHUNKS.get_many(txn, index.iter().map(|(chunk, _)| &chunk.id))?;
            let moves = index.iter().zip(records).filter_map(|(&(chunk, to), record)| {
                let from = record?.location;
                gone.binary_search(&from.pack).is_ok().then_some((chunk.id, from, to, &written))
            });
            let moves: Vec<_> = moves.collect();
            if !moves.is_empty() && PACKS.get(txn, &pack)?.is_none() {
                registry::register_one(txn, server, pack);
            }
            let origins = PACKS.get_many(txn, moves.iter().map(|(_, from, ..)| &from.pack))?;
            let replicas = origins.iter().flatten().map(|origin| origin.replicas).max().unwrap_or(0);
            chunks::relocate_to(txn, &moves)?;
            registry::amend(txn, &[pack], |record| {
                let is_short = record.replicas < replicas;
                record.replicas = record.replicas.max(replicas);
                is_short
            })
        });
        relocate.wait()
    }
}

/// The restored catalog will free what it does not know on its providers. So none is used merely
/// because the backup names it: it may be that of a repository that is still running.
fn account_for_providers(txn: &mut Txn, given: &[ProviderId], lost: &[String]) -> Result<()> {
    for (id, record) in ROSTER.page(txn, &(), None, usize::MAX)? {
        if lost.contains(&record.name) || (record.state == State::Joining && !given.contains(&id)) {
            ROSTER.put(txn, &id, &ProviderRecord { state: State::Removed, ..record });
        } else if record.state != State::Removed && record.location != OWN_FOLDER && !given.contains(&id) {
            let ProviderRecord { name, location, .. } = record;
            let why = format!(
                "the backup has the provider {name}; give it as --provider {location}, or as --lost {name}"
            );
            return Err(Error::new(ErrorKind::Invalid, why));
        }
    }
    Ok(())
}
