//! The settings of a store.

use std::{fmt, num::NonZeroU8, path::PathBuf, time::Duration};

use blobferry_chunker::ChunkSize;

use crate::master_key::MasterKey;

/// The settings of a store.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// This server's own folder. It is made if it is needed.
    pub dir: PathBuf,
    /// The `postgres://` URL of a catalog that many servers can share; `None` for one in `dir`.
    pub catalog: Option<String>,
    /// How long opening waits for a `catalog` that cannot be reached yet.
    pub catalog_wait: Duration,
    /// Folders and `s3://BUCKET/PREFIX` URLs that hold packs, beside those that the repository has
    /// already. A new embedded store that is given none keeps its packs in `dir`.
    pub providers: Vec<String>,
    /// For a restore or a recovery: the names of the providers that are to be left alone for good.
    pub lost_providers: Vec<String>,
    /// Sets the repository's count of copies, for all its servers; it starts at 1.
    pub replicas: Option<NonZeroU8>,
    /// How providers are chosen.
    pub placement: PlacementStrategy,
    /// The size of the cache of remote packs, in `dir`.
    pub cache_bytes: u64,
    /// `AWS_*` names with values that take the place of those in the environment.
    pub s3_settings: Vec<(String, String)>,
    /// Whether, with no key for S3, to ask the machine's metadata service for one.
    pub s3_instance_credentials: bool,
    /// A server that sends no heartbeat for this long is taken for dead. All must have the same.
    pub server_timeout: Duration,
    /// The copies on a provider that is out of reach for this long are made again on others.
    pub provider_timeout: Duration,
    /// How new data is cut.
    pub chunk_size: ChunkSize,
    /// The most received bytes that all uploads together hold before they are packed.
    /// Values outside 8 MiB to 64 GiB count as the nearer of the two.
    pub upload_queue_bytes: u64,
    /// How long an unfinished upload is kept after its last write.
    pub upload_expiry: Duration,
    /// How long a deleted file keeps its history.
    pub keep_deleted: Duration,
    /// The quota of users for whom none is set; `None` for no limit.
    pub default_quota: Option<u64>,
    /// Encrypts the packs. A store is encrypted, or not, from its first start on.
    pub key: Option<MasterKey>,
    /// If the store still has this key, it changes over to `key`.
    pub previous_key: Option<MasterKey>,
    /// The pause between background collections; `None` for none.
    pub collect_interval: Option<Duration>,
    /// The most time that a commit takes to reach the journal on the providers.
    pub journal_interval: Duration,
    /// Lets this start take the providers over from another database, upgrade a shared catalog, or keep
    /// a catalog that cannot catch up with its journal. It never takes them from a server that answers.
    pub adopt: bool,
    /// With more bytes than this waiting for the providers, uploads are refused.
    pub(crate) journal_backlog: u64,
    /// A journal with fewer bytes since its last checkpoint is not worth another.
    pub(crate) checkpoint_from: u64,
    pub(crate) pack_size: usize,
    /// The stack of a thread that writes one copy of a pack or of a part of the journal.
    pub(crate) copy_stack_bytes: usize,
    /// How long a pack is kept that a server wrote, and had not indexed when it crashed.
    pub(crate) keep_unindexed: Duration,
}

impl Config {
    /// The default settings for a store in `dir`.
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self {
            dir: dir.into(),
            catalog: None,
            catalog_wait: Duration::ZERO,
            providers: Vec::new(),
            replicas: None,
            lost_providers: Vec::new(),
            placement: PlacementStrategy::default(),
            cache_bytes: 1 << 30,
            s3_settings: Vec::new(),
            s3_instance_credentials: false,
            server_timeout: Duration::from_secs(30),
            provider_timeout: Duration::from_secs(600),
            chunk_size: ChunkSize::default(),
            upload_queue_bytes: 64 << 20,
            upload_expiry: Duration::from_secs(24 * 3600),
            keep_deleted: Duration::from_hours(7 * 24),
            default_quota: None,
            key: None,
            previous_key: None,
            collect_interval: Some(Duration::from_secs(60)),
            journal_interval: Duration::from_secs(30),
            adopt: false,
            journal_backlog: 256 << 20,
            checkpoint_from: 1 << 20,
            pack_size: 16 << 20,
            copy_stack_bytes: 2 << 20,
            keep_unindexed: Duration::from_hours(7 * 24),
        }
    }
}

/// Leaves out what may hold secrets.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("dir", &self.dir)
            .field("providers", &self.providers)
            .finish_non_exhaustive()
    }
}

/// How providers are chosen for new packs and for reads. One that is full or failing always comes last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PlacementStrategy {
    /// Each in turn.
    #[default]
    Even,
    /// Each in turn, but for those whose reads take three times as long as the fastest one's.
    LoadAware,
}
