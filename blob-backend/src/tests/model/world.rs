//! Databases and providers in memory, and the servers that use them.

use std::sync::Arc;

use blobferry_dsi::Result;
use fastrand::Rng;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::Site;
use crate::{
    BlobBackend, Config, RecoverOptions, Recovered,
    catalog::{
        Store,
        memory::{Address, Database, MemoryStore},
        store,
    },
    engine::{
        lifecycle::{BlobStore, recovery},
        providers::ConfiguredProvider,
    },
    tests::hardware::{Files, Machine, Mount},
};

/// A provider's name, and its disk.
type Disk = (String, Arc<Mutex<Files>>);

pub(super) struct World {
    pub(super) is_shared: bool,
    pub(super) disks: Mutex<Vec<Disk>>,
    /// The one that the model follows.
    pub(super) server: Mutex<Server>,
    pub(super) rng: Mutex<Rng>,
}

/// One run of a server.
#[derive(Clone)]
pub(super) struct Server {
    pub(super) address: Arc<Address>,
    pub(super) dir: Arc<TempDir>,
    /// Its ways to the database and to the providers, which can be cut apart.
    pub(super) to_database: Machine,
    pub(super) to_providers: Machine,
}

impl Server {
    pub(super) fn on(database: Database) -> Self {
        let (to_database, to_providers) = Default::default();
        Self {
            address: Address::of(database),
            dir: Arc::new(tempfile::tempdir().unwrap()),
            to_database,
            to_providers,
        }
    }

    pub(super) fn next_run(&self) -> Self {
        Self { to_database: Machine::default(), to_providers: Machine::default(), ..self.clone() }
    }

    pub(super) fn kill(&self) {
        self.to_database.stop();
        self.to_providers.stop();
    }
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let is_shared = rng.bool();
        let server = Server::on(Database::new(new_site(is_shared))).into();
        let world = Self { is_shared, disks: Mutex::default(), server, rng: rng.into() };
        (0..2).for_each(|_| world.add_disk());
        world
    }

    pub(super) fn add_disk(&self) {
        let mut files = Files::default();
        files.capacity = Some(u64::MAX / 2);
        self.disks.lock().push((hex::encode(crate::random::random_bytes::<4>()), Arc::new(files.into())));
    }

    pub(super) fn copy_database(&self) -> Database {
        self.server.lock().address.database.lock().clone()
    }

    pub(super) async fn start(&self, server: &Server, mut config: Config) -> Result<BlobBackend> {
        config.dir = server.dir.path().to_owned();
        let (store, given) = self.connect(server, &config);
        Ok(BlobBackend::on(
            tokio::task::spawn_blocking(move || BlobStore::open_on(config, store, given)).await??,
        ))
    }

    /// The model's server must be dead.
    pub(super) async fn lose_catalog_and_recover(&self, mut config: Config) -> Recovered {
        let server = self.server.lock().next_run();
        server.address.replace(Database::new(new_site(self.is_shared)));
        (config.dir, config.replicas) = (server.dir.path().to_owned(), None);
        let (store, given) = self.connect(&server, &config);
        let recover = move || {
            recovery::recover_on(
                config,
                |_| Ok(store),
                given,
                &RecoverOptions::default(),
                crate::namespace::name_of,
            )
        };
        tokio::task::spawn_blocking(recover).await.unwrap().unwrap()
    }

    fn connect(&self, server: &Server, config: &Config) -> (Arc<dyn Store>, Vec<ConfiguredProvider>) {
        let machine = server.to_database.clone();
        let check = Box::new(move || {
            machine.check_power().map_err(|error| crate::errors::disk_error("no catalog", &error))
        });
        let give = |(name, files): &Disk| {
            Mount { machine: server.to_providers.clone(), files: files.clone() }.given(name, config).unwrap()
        };
        let store = MemoryStore { address: server.address.clone(), is_shared: self.is_shared, check };
        (Arc::new(store), self.disks.lock().iter().map(give).collect())
    }
}

impl Site for World {
    async fn open(&self, config: Config) -> BlobBackend {
        let server = self.server.lock().next_run();
        *self.server.lock() = server.clone();
        self.start(&server, config).await.unwrap()
    }

    /// A power cut for the server and the providers.
    fn stop(&self) {
        self.server.lock().kill();
        let rng = &mut *self.rng.lock();
        self.disks.lock().iter().for_each(|(_, files)| files.lock().lose_power(rng.f32(), rng));
    }
}

/// That of a database which is no copy of another.
pub(super) fn new_site(is_shared: bool) -> store::Site {
    let database = if is_shared { new_name() } else { "embedded".to_owned() };
    store::Site { database, system: None, timeline: Some(0), instance: new_name() }
}

pub(super) fn new_name() -> String {
    hex::encode(crate::random::random_bytes::<8>())
}
