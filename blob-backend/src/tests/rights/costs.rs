//! Work on many files costs what it touches, and no transaction takes all of it. Rows are counted, not time.

use std::{
    cell::Cell,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use blobferry_dsi::{Backend, Conflict, ErrorKind, Policy, Result, Terms, User, WriteMode, layout::Access};

use super::setup::{mkdir, share};
use crate::{
    BlobBackend,
    catalog::{
        Batch, Changes, Durability, EmbeddedStore, Order, Site, Space, Store, Txn, View, store::WriteTxn,
        view::Row,
    },
    engine::{lifecycle::BlobStore, providers::ConfiguredProvider},
    namespace::{Namespace, Renamed, change, purge, rename, write},
    tests::fixture::{Session, new_store, noise},
};

/// What an empty file is charged.
const CHARGE: u64 = 512;
/// A transaction deals with 256 entries, and reads a few rows for each.
const MAX_ROWS_IN_TRANSACTION: usize = 2000;

#[derive(Default)]
struct Counts {
    rows: AtomicUsize,
    most_in_transaction: AtomicUsize,
}

struct CountingStore(EmbeddedStore, Arc<Counts>);

/// Counts the rows of the namespace that are read through it.
struct Counting<T: ?Sized>(Arc<Counts>, Cell<usize>, Box<T>);

impl<T: ?Sized> Counting<T> {
    fn count(&self, space: Space, rows: usize) {
        if matches!(space, Space::Entries | Space::Deleted | Space::Places | Space::Trash | Space::Blobs) {
            self.0.rows.fetch_add(rows, Relaxed);
            self.1.set(self.1.get() + rows);
        }
    }
}

impl Store for CountingStore {
    fn read(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(Counting(self.1.clone(), 0.into(), self.0.read()?)))
    }

    fn write(&self) -> Result<Box<dyn WriteTxn + '_>> {
        Ok(Box::new(Counting(self.1.clone(), 0.into(), self.0.write()?)))
    }

    fn site(&self) -> Result<Site> {
        self.0.site()
    }

    fn close(&self) {
        self.0.close();
    }
}

impl<T: View + ?Sized> View for Counting<T> {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.count(space, keys.len());
        self.2.get_many(space, keys)
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.2.scan(space, start, end, order, limit).inspect(|rows| self.count(space, rows.len().max(1)))
    }
}

impl WriteTxn for Counting<dyn WriteTxn + '_> {
    fn instance(&self) -> &str {
        self.2.instance()
    }

    fn commit(
        self: Box<Self>,
        changes: &Changes,
        batch: Option<&Batch>,
        durability: Durability,
    ) -> Result<()> {
        self.0.most_in_transaction.fetch_max(self.1.get(), Relaxed);
        self.2.commit(changes, batch, durability)
    }
}

/// A store in which Alice has the folder `d` and the file `empty`.
struct Bench {
    backend: BlobBackend,
    counts: Arc<Counts>,
    alice: Session,
    admin: Session,
    _dir: Arc<tempfile::TempDir>,
}

impl Bench {
    async fn new() -> Self {
        let ((mut config, dir), counts) = (new_store(), Arc::<Counts>::default());
        (config.catalog, config.providers) = (None, Vec::new());
        // A checkpoint would add its own reads to the counts.
        config.journal_interval = std::time::Duration::from_hours(1);
        let store = CountingStore(EmbeddedStore::open(&dir.path().join("catalog")).unwrap(), counts.clone());
        let given = vec![ConfiguredProvider::own_folder(&config).unwrap()];
        let blob_store =
            tokio::task::spawn_blocking(move || BlobStore::open_on(config, Arc::new(store), given));
        let backend = BlobBackend::on(blob_store.await.unwrap().unwrap());
        let login = async |user| Session(backend.login(&user).await.unwrap());
        let (alice, admin) = (login(User::new("alice")).await, login(User::admin("admin")).await);
        mkdir(&alice, "d").await;
        alice.put("empty", &noise(0, 0)).await;
        Self { backend, counts, alice, admin, _dir: dir }
    }

    async fn as_user<T: Send + 'static>(
        &self,
        user: User,
        change: impl Fn(&Namespace, &mut Txn) -> Result<T> + Send + 'static,
    ) -> T {
        let namespace = Namespace::new(user, self.backend.store.config.clone());
        self.backend
            .store
            .catalog
            .write(Durability::Deferred, move |txn| change(&namespace, txn))
            .await
            .unwrap()
    }

    /// Makes a version of `name(number)` for each of `numbers`, and deletes those that `is_deleted` picks.
    async fn fill(&self, numbers: Range<u64>, name: fn(u64) -> String, is_deleted: fn(u64) -> bool) {
        for first in numbers.clone().step_by(100) {
            let (home, batch) = (self.alice.0.home(), first..numbers.end.min(first + 100));
            let fill = move |namespace: &Namespace, txn: &mut Txn| {
                batch.clone().try_for_each(|number| {
                    let path = home.resolve(&name(number))?;
                    write::clone_file(namespace, txn, &home.join("empty")?, &path, &Terms::default())?;
                    if is_deleted(number) { change::remove_file(namespace, txn, &path) } else { Ok(()) }
                })
            };
            self.as_user(User::new("alice"), fill).await;
        }
    }

    /// Runs `work`, which may read `max_rows` in all.
    async fn within<T>(&self, max_rows: usize, work: impl Future<Output = T>) -> T {
        self.counts.rows.store(0, Relaxed);
        self.counts.most_in_transaction.store(0, Relaxed);
        let outcome = work.await;
        let (rows, most) = (self.counts.rows.load(Relaxed), self.counts.most_in_transaction.load(Relaxed));
        assert!(
            rows <= max_rows && most <= MAX_ROWS_IN_TRANSACTION,
            "{rows} rows, {most} in one transaction"
        );
        outcome
    }

    /// Leaves Alice no room.
    async fn exhaust_quota(&self) {
        self.admin.upkeep().set_quota("alice", Some(self.used("alice").await)).await.unwrap();
    }

    async fn used(&self, user: &str) -> u64 {
        self.admin.upkeep().quota(user).await.unwrap().used
    }
}

fn in_d(number: u64) -> String {
    format!("d/{number:05}")
}

#[tokio::test]
async fn purging_a_folder_goes_through_it_once() {
    let bench = Bench::new().await;
    bench.fill(0..20_000, in_d, |number| number % 4 == 0).await;
    let folder = bench.alice.path("d");
    assert_eq!(bench.within(80_000, bench.alice.versioned().purge(&folder)).await.unwrap(), 5000);
    assert_eq!(bench.alice.upkeep().usage(&folder).await.unwrap().files, 15_000);
}

#[tokio::test]
async fn making_room_purges_thousands_of_files_in_short_transactions_and_only_if_that_is_enough() {
    let bench = Bench::new().await;
    let alice = &bench.alice;
    bench.fill(0..4100, in_d, |_| true).await;
    bench.exhaust_quota().await;
    let put = async |files: u64| {
        alice.write("big", WriteMode::Replace, &noise(1, ((files - 1) * CHARGE) as usize)).await
    };
    assert_eq!(bench.within(10_000, put(4101)).await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
    assert_eq!(alice.names("d/.versions").await.len(), 4100);
    bench.within(50_000, put(4000)).await.unwrap();
    assert_eq!(
        alice.names("d/.versions").await,
        Vec::from_iter((4000..4100).map(|number| format!("{number:05}")))
    );
}

#[tokio::test]
async fn making_room_spares_the_file_being_written_if_purging_others_is_enough() {
    let bench = Bench::new().await;
    let (alice, data) = (&bench.alice, noise(1, 99 * CHARGE as usize));
    alice.put("f", &data).await;
    alice.put("f", &noise(0, 0)).await;
    alice.0.remove_file(&alice.path("f")).await.unwrap();
    bench.fill(0..160, in_d, |_| true).await;
    bench.exhaust_quota().await;
    assert_eq!(
        alice.versioned().rollback(&alice.path("f"), 1, Terms::default()).await.unwrap().version,
        Some(3)
    );
    assert_eq!(alice.names("d/.versions").await.len(), 60);

    alice.0.remove_file(&alice.path("f")).await.unwrap();
    assert_eq!(alice.put("f", &noise(2, data.len())).await.version, Some(1));
    assert_eq!(alice.names("d/.versions").await.len(), 60);
}

#[tokio::test]
async fn a_large_folder_gets_a_policy_and_changes_its_owner_in_short_transactions() {
    let bench = Bench::new().await;
    bench.fill(0..3000, in_d, |number| number % 2 == 0).await;
    let (from, to, mut policy) = (bench.alice.path("d"), bench.admin.path("d"), Policy::default());
    policy.replicas = std::num::NonZero::new(1);
    bench.within(10_000, bench.alice.versioned().set_policy(&from, policy)).await.unwrap();
    let raises =
        bench.backend.store.catalog.read(|view| view.scan(Space::Raises, &[], None, Order::Ascending, 9999));
    assert_eq!(raises.await.unwrap().len(), 3000);

    bench.admin.upkeep().set_quota("admin", Some(2999 * CHARGE)).await.unwrap();
    assert_eq!(bench.admin.0.rename(&from, &to).await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
    bench.admin.upkeep().set_quota("admin", Some(3000 * CHARGE)).await.unwrap();
    bench.within(40_000, bench.admin.0.rename(&from, &to)).await.unwrap();
    assert_eq!((bench.used("alice").await, bench.used("admin").await), (CHARGE, 3000 * CHARGE));
    assert_eq!(bench.admin.upkeep().quota("admin").await.unwrap().deleted, 1500 * CHARGE);
}

#[tokio::test]
async fn the_collector_finishes_a_change_of_owner_that_was_interrupted() {
    let bench = Bench::new().await;
    bench.fill(0..3, in_d, |_| false).await;
    share(&bench.alice, "d/00001", Some(Access::Read)).await.unwrap();
    let rename = async |survey| {
        let (from, to) = (bench.alice.path("d"), bench.admin.path("d"));
        bench
            .as_user(User::admin("admin"), move |namespace, txn| {
                rename::rename(namespace, txn, &from, &to, survey)
            })
            .await
    };
    let Renamed::NeedsScan(survey) = rename(None).await else { panic!("the folder moved unseen") };
    rename(Some(survey)).await;
    let move_out = async || bench.admin.0.rename(&bench.admin.path("d/00001"), &bench.admin.path("f")).await;
    assert_eq!(move_out().await.unwrap_err().conflict_detail(), Some(Conflict::Busy));
    bench.backend.maintenance().collect().await.unwrap();
    assert_eq!(bench.used("admin").await, 3 * CHARGE);
    assert_eq!(bench.admin.versioned().shares(9).await.unwrap(), []);
    move_out().await.unwrap();
}

#[tokio::test]
async fn a_purge_whose_folder_is_replaced_between_its_steps_has_lost_a_race() {
    let Bench { backend, alice, .. } = &Bench::new().await;
    let (path, store) = (alice.path("d"), backend.store.clone());
    let namespace = Namespace::new(User::new("alice"), store.config.clone());
    let (first_step, first_path) = (namespace.clone(), path.clone());
    let top = store
        .catalog
        .write(Durability::Synced, move |txn| purge::purge_if_file(&first_step, txn, &first_path));
    let top = top.await.unwrap().unwrap();
    alice.0.rename(&path, &alice.path("moved")).await.unwrap();
    mkdir(alice, "d").await;
    let rest =
        tokio::task::spawn_blocking(move || purge::purge_folder(&namespace, &store.transactions, &path, top));
    assert_eq!(rest.await.unwrap().unwrap_err().conflict_detail(), Some(Conflict::LostRace));
    assert_eq!(alice.versioned().purge(&alice.path("d")).await.unwrap(), 0);
}

#[tokio::test]
async fn a_list_of_versions_stops_at_its_limit() {
    let bench = Bench::new().await;
    bench.fill(0..5000, |_| "f".to_owned(), |_| false).await;
    let (versions, path) = (bench.alice.versioned(), bench.alice.path("f"));
    for (limit, length) in [(4500, 4500), (usize::MAX, 5000)] {
        assert_eq!(versions.versions(&path, 0, limit).await.unwrap().len(), length);
        assert_eq!(versions.watch(&path, 0, limit).await.unwrap().len(), length);
    }
    assert_eq!(bench.alice.names(".versions/f").await.len(), 5000);
}

#[tokio::test]
async fn lists_of_ranges_stop_at_their_limit() {
    let bench = Bench::new().await;
    let (alice, path) = (&bench.alice, bench.alice.path("f"));
    let stripes = (0..1024).flat_map(|block| [u8::from(block % 2 == 0); 4096]);
    alice.put("f", &stripes.collect()).await;
    for _ in 0..8 {
        alice.versioned().merge(&path, 0..u64::MAX, &path, None, Terms::default()).await.unwrap();
    }
    let size = alice.0.stat(&path).await.unwrap().size;
    alice
        .versioned()
        .merge(&path, 4096..8192, &alice.path("holes"), Some(size - 4096), Terms::default())
        .await
        .unwrap();
    assert_eq!(alice.versioned().locate(&path, 0..size, 70_000).await.unwrap().len(), 70_000);
    assert_eq!(alice.versioned().diff(&path, &alice.path("holes"), 0, 70_000).await.unwrap().len(), 70_000);
}
