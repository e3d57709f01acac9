//! The model test with an operator who makes mistakes. After each, the store must be exactly as it was
//! at the last commit that the journal or the catalog in use has.

use std::{num::NonZero, sync::Arc, time::Duration};

use Mistake::*;
use blobferry_dsi::{Backend, ErrorKind, WriteMode};

use super::{
    Image, Op, Run, Site, Subject, Target,
    run::Known,
    seeds,
    world::{Server, World, new_name, new_site},
};
use crate::{Config, MasterKey, catalog::Durability, provider::PackId, tests::fixture::noise};

#[derive(Clone, Copy, Debug)]
enum Mistake {
    OlderCatalog,
    CopiedCatalog,
    LostCatalog,
    /// The old primary's server is cut off from the providers for a while, and goes on working.
    FailoverBesideOldPrimary,
    /// The running server finds a standby in its database's place.
    FailoverUnderServer,
    TwoShippers,
    LostProvider,
    FullDisk,
}

/// The last two need a shared catalog.
const MISTAKES: [Mistake; 8] = [
    OlderCatalog,
    CopiedCatalog,
    LostCatalog,
    FailoverBesideOldPrimary,
    LostProvider,
    FullDisk,
    FailoverUnderServer,
    TwoShippers,
];

#[tokio::test]
async fn no_mistake_loses_what_was_acknowledged_and_journalled() {
    for seed in seeds(0..24) {
        let world = World::new(seed);
        let mut run = Run::start(&world, settings(&world)).await;
        for _ in 0..3 {
            run.wander_a_little().await;
            let mistake = MISTAKES[world.rng.lock().usize(..if world.is_shared { 8 } else { 6 })];
            println!("seed {seed}, shared {}: {mistake:?}", world.is_shared);
            run.make(mistake).await;
            run.check().await;
        }
        run.finish().await;
    }
}

/// The standby is from before a prune, and the collection compacts and removes a pack.
#[tokio::test]
async fn a_failover_at_any_step_of_a_collection_damages_no_version() {
    let try_at = async |call| {
        let world = World { is_shared: true, ..World::new(0) };
        let mut run = Run::start(&world, Config { checkpoint_from: u64::MAX, ..settings(&world) }).await;
        run.step(&Op::Upload(Target::new("a", WriteMode::Replace), Image::of(&noise(1, 50_000)))).await;
        run.step(&Op::Upload(Target::new("a", WriteMode::Patch(10_000)), Image::zeros(40_000))).await;
        let (mut standby, unpruned) = (world.copy_database(), run.known());
        (standby.site.timeline, standby.site.instance) = (Some(1), new_name());
        run.step(&Op::Prune("a".to_owned(), 2)).await;
        let address = world.server.lock().address.clone();
        *address.failover.lock() = Some((call, standby));
        let collected = run.subject.engine.collect().await;
        let has_failed_over = address.failover.lock().take().is_none();
        println!("failover at call {call}: {collected:?}");
        run.subject.backend.store.catalog.write(Durability::Synced, |_| Ok(())).await.unwrap();
        if run.subject.observe().await != run.state.histories {
            run.believe(unpruned);
        }
        run.check().await;
        run.subject.engine.close().await;
        assert!(has_failed_over || collected.unwrap().bytes_moved > 0);
        has_failed_over
    };
    // Each mostly waits.
    for first in (1..).step_by(8) {
        if futures::future::join_all((first..first + 8).map(try_at)).await.contains(&false) {
            return;
        }
    }
}

#[tokio::test]
async fn a_server_survives_several_failovers_in_a_row() {
    let world = World { is_shared: true, ..World::new(0) };
    let mut run = Run::start(&world, settings(&world)).await;
    run.step(&Op::Upload(Target::new("a", WriteMode::Replace), Image::of(&noise(1, 5000)))).await;
    for timeline in 1..5 {
        let mut standby = world.copy_database();
        (standby.site.timeline, standby.site.instance) = (Some(timeline), new_name());
        world.server.lock().address.replace(standby);
        run.subject.backend.store.catalog.write(Durability::Synced, |_| Ok(())).await.unwrap();
    }
    run.finish().await;
}

/// The server that claimed the new epoch may have replayed such a transaction, so it must not run twice.
#[tokio::test]
async fn a_server_that_joins_an_epoch_after_a_failover_retries_no_transaction_in_doubt() {
    let world = World { is_shared: true, ..World::new(0) };
    let config = Config { server_timeout: Duration::from_secs(1), ..settings(&world) };
    let (first, late) = (world.open(config.clone()).await, world.server.lock().next_run());
    let second = world.start(&late, config).await.unwrap();
    late.kill();
    let mut standby = world.copy_database();
    (standby.site.timeline, standby.site.instance) = (Some(1), new_name());
    late.address.replace(standby);
    first.store.catalog.write(Durability::Synced, |_| Ok(())).await.unwrap();

    let replays_before = second.store.catalog.gate().replays();
    late.to_providers.switch_on();
    late.to_database.switch_on();
    // This waits until the server is admitted again. It may be refused as a transaction in doubt.
    let _ = second.store.catalog.write(Durability::Synced, |_| Ok(())).await;
    assert!(second.store.catalog.gate().replays() > replays_before);
    tokio::join!(first.shutdown(), second.shutdown());
}

/// Only the test ships, so that it knows what the journal has.
fn settings(world: &World) -> Config {
    let rng = &mut *world.rng.lock();
    Config {
        collect_interval: None,
        replicas: NonZero::new(2),
        key: rng.bool().then(|| MasterKey::new([1; 32])),
        server_timeout: Duration::from_millis(100),
        journal_interval: Duration::from_hours(1),
        checkpoint_from: [0, 1 << 20][rng.usize(..2)],
        ..Config::new("")
    }
}

impl Run<'_, World> {
    async fn make(&mut self, mistake: Mistake) {
        let world = self.site;
        let (mut copy, copied) = (world.copy_database(), self.known());
        if !matches!(mistake, TwoShippers) {
            self.wander_a_little().await;
        }
        let newer_of =
            |journalled: &Known| if copied.step > journalled.step { &copied } else { journalled }.clone();
        match mistake {
            OlderCatalog => {
                let tail = self.crash().await;
                let server = world.server.lock().next_run();
                // Either the rows are put back in a database that goes on running, or its files are.
                if world.is_shared && world.rng.lock().bool() {
                    copy.site.instance = new_name();
                } else if world.is_shared {
                    tokio::time::sleep(self.config.server_timeout).await;
                }
                server.address.replace(copy);
                let packs = all_packs(world);
                match world.start(&server, self.config.clone()).await {
                    Ok(backend) => backend.shutdown().await,
                    Err(error) => {
                        assert!(error.to_string().contains("cannot catch up"), "{error}");
                        assert_eq!(all_packs(world), packs);
                        self.recover().await;
                    }
                }
                self.restart_at(tail.unwrap_or_else(|| newer_of(&self.journalled))).await;
            }
            CopiedCatalog => {
                copy.site = new_site(world.is_shared);
                let packs = all_packs(world);
                self.assert_refused(&Server::on(copy)).await;
                assert_eq!(all_packs(world), packs);
            }
            LostCatalog => self.lose_catalog().await,
            FailoverBesideOldPrimary => {
                (copy.site.timeline, copy.site.instance) =
                    (copy.site.timeline.map(|last| last + u32::from(world.is_shared)), new_name());
                let (old, standby) = (world.server.lock().clone(), Server::on(copy));
                self.assert_refused(&standby).await;
                old.to_providers.stop();
                let (expected, deposed) = (newer_of(&self.journalled), self.subject.backend.clone());
                *world.server.lock() = standby.next_run();
                let server = world.server.lock().clone();
                let backend = match world.start(&server, self.config.clone()).await {
                    Ok(backend) => backend,
                    Err(error) => {
                        assert!(error.to_string().contains("cannot catch up"), "{error}");
                        self.recover().await;
                        world.open(self.config.clone()).await
                    }
                };
                let owner = self.subject.owner.clone();
                self.go_on_at(expected, Subject::new(backend).await);
                for name in owner.names(".versions").await {
                    owner.versioned().purge(&owner.path(&name)).await.unwrap();
                }
                old.to_providers.switch_on();
                // Each of these may be refused, and none may do harm.
                drop(owner.write("late", WriteMode::Replace, &noise(99, 5000)).await);
                drop(deposed.maintenance().collect().await);
                deposed.shutdown().await;
            }
            FailoverUnderServer => {
                (copy.site.timeline, copy.site.instance) =
                    (copy.site.timeline.map(|last| last + 1), new_name());
                let expected = newer_of(&self.journalled);
                self.readers.clear();
                world.server.lock().address.replace(copy);
                match self.subject.backend.store.catalog.write(Durability::Synced, |_| Ok(())).await {
                    Ok(()) => {
                        // It ships, which later must be left to the test.
                        while self.subject.backend.store.readmission.unfinished.lock().is_some() {
                            tokio::time::sleep(Duration::from_millis(5)).await;
                        }
                        self.believe(expected);
                    }
                    Err(error) => {
                        assert!(error.to_string().contains("cannot catch up"), "{error}");
                        self.lose_catalog().await;
                    }
                }
            }
            TwoShippers => {
                let server = world.server.lock().next_run();
                let config = Config { journal_interval: Duration::from_millis(2), ..self.config.clone() };
                let other = world.start(&server, config).await.unwrap();
                self.wander_a_little().await;
                let [ours, theirs] = [&self.subject.backend.store, &other.store]
                    .map(|blob_store| blob_store.transactions.await_journal(async { Ok(()) }));
                let (ours, theirs) = tokio::join!(ours, theirs);
                ours.and(theirs).unwrap();
                self.journalled = self.known();
                server.kill();
                other.shutdown().await;
                self.lose_catalog().await;
            }
            LostProvider => {
                let tail = self.crash().await;
                let lost = world.rng.lock().usize(..2);
                world.disks.lock().remove(lost);
                assert_eq!(self.recover().await.providers_left_out.len(), 1);
                world.add_disk();
                self.restart_at(tail.unwrap_or_else(|| self.journalled.clone())).await;
                self.step(&Op::Collect).await;
            }
            FullDisk => self.fill_disks().await,
        }
    }

    async fn fill_disks(&mut self) {
        let disks = self.site.disks.lock().clone();
        // Upkeep sets the ballast aside; another program then takes all the rest.
        self.step(&Op::Collect).await;
        for (_, files) in &disks {
            let files = &mut *files.lock();
            files.capacity = Some(files.used());
        }
        let data = noise(self.site.rng.lock().u64(100..), 20_000);
        let refusal = self.subject.owner.write("refused", WriteMode::Replace, &data).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::NoSpace, "{refusal}");
        for (name, history) in self.state.histories.clone() {
            let latest = history.versions.keys().next_back().copied().unwrap_or(0);
            let purges = self.site.rng.lock().bool();
            self.step(&if purges { Op::Purge(name) } else { Op::Prune(name, latest) }).await;
        }
        self.step(&Op::Collect).await;
        let tail = self.crash().await;
        disks.iter().for_each(|(_, files)| files.lock().capacity = Some(u64::MAX / 2));
        self.recover().await;
        self.restart_at(tail.unwrap_or_else(|| self.journalled.clone())).await;
        self.step(&Op::Upload(Target::new("c", WriteMode::Replace), Image::of(&data))).await;
    }

    /// `server` is on another database, and the model's server answers its call.
    async fn assert_refused(&self, server: &Server) {
        let owner = Arc::downgrade(&self.subject.backend.store);
        server
            .to_providers
            .on_call(move || owner.upgrade().unwrap().journal.ownership.answer_calls().unwrap());
        let error = self.site.start(server, self.config.clone()).await.err().expect("a copy has started");
        assert_eq!(error.kind(), ErrorKind::Conflict, "{error}");
    }

    async fn lose_catalog(&mut self) {
        let tail = self.crash().await;
        self.recover().await;
        self.restart_at(tail.unwrap_or_else(|| self.journalled.clone())).await;
    }

    /// Returns what the tail in the data folder has, if that has come through.
    async fn crash(&mut self) -> Option<Known> {
        self.readers.clear();
        self.site.stop();
        self.subject.engine.close().await;
        if !self.site.is_shared && self.site.rng.lock().bool() {
            return Some(self.known());
        }
        drop(std::fs::remove_file(self.site.server.lock().dir.path().join("catalog.tail")));
        None
    }

    async fn recover(&self) -> crate::Recovered {
        let recovered = self.site.lose_catalog_and_recover(self.config.clone()).await;
        assert_eq!((&recovered.gap, recovered.missing_chunks), (&None, 0));
        recovered
    }

    async fn restart_at(&mut self, expected: Known) {
        let subject = Subject::new(self.site.open(self.config.clone()).await).await;
        self.go_on_at(expected, subject);
    }

    fn go_on_at(&mut self, expected: Known, subject: Subject) {
        self.readers.clear();
        self.subject = subject;
        self.believe(expected);
    }

    async fn wander_a_little(&mut self) {
        let (seed, steps) = {
            let rng = &mut *self.site.rng.lock();
            (rng.u64(..), rng.usize(..8))
        };
        self.wander(seed, steps).await;
    }
}

fn all_packs(world: &World) -> Vec<Vec<PackId>> {
    world.disks.lock().iter().map(|(_, files)| files.lock().packs()).collect()
}
