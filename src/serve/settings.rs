//! The settings of a server, after flags, variables and the configuration file have been merged.

use std::{num::NonZeroU8, path::PathBuf, time::Duration};

use blobferry_blob_backend::PlacementStrategy;
use blobferry_certs::Dn;
use blobferry_chunker::ChunkSize;
use blobferry_ftp_server::DataPolicy;
use tracing::Level;

use super::options::LogFormat;

pub(super) const BLOB: &str = "blob";
pub(super) const POSIX: &str = "posix";

#[derive(Debug)]
pub(super) struct Settings {
    pub(super) data: PathBuf,
    pub(super) listen: String,
    pub(super) dsi: String,
    pub(super) root: Option<PathBuf>,
    pub(super) catalog: Option<String>,
    pub(super) providers: Vec<String>,
    pub(super) replicas: Option<NonZeroU8>,
    pub(super) placement: Option<PlacementStrategy>,
    pub(super) cache_size: Option<u64>,
    pub(super) s3_instance_credentials: bool,
    pub(super) server_timeout: Option<Duration>,
    pub(super) provider_timeout: Option<Duration>,
    pub(super) journal_interval: Option<Duration>,
    pub(super) adopt: bool,
    pub(super) data_nodes: Vec<String>,
    pub(super) front_ends: Vec<Dn>,
    pub(super) upload_queue: Option<u64>,
    pub(super) upload_expiry: Option<Duration>,
    pub(super) chunk_size: Option<ChunkSize>,
    pub(super) keep_deleted: Option<Duration>,
    pub(super) default_quota: Option<u64>,
    pub(super) gc_interval: Option<Duration>,
    pub(super) key_file: Option<PathBuf>,
    pub(super) previous_key_file: Option<PathBuf>,
    /// `None` asks for the first-run CA.
    pub(super) credentials: Option<Credentials>,
    pub(super) host_names: Vec<String>,
    pub(super) admins: Vec<String>,
    pub(super) anonymous: bool,
    pub(super) max_connections: Option<usize>,
    pub(super) max_user_connections: Option<usize>,
    pub(super) login_timeout: Option<Duration>,
    pub(super) data_policy: DataPolicy,
    pub(super) marker_interval: Option<Duration>,
    pub(super) stall_timeout: Option<Duration>,
    pub(super) idle_timeout: Option<Duration>,
    pub(super) log: Level,
    pub(super) log_format: LogFormat,
    pub(super) monitor: Option<String>,
    pub(super) drain_timeout: Option<Duration>,
    /// For the log, which cannot start before its settings are known.
    pub(super) warnings: Vec<String>,
}

#[derive(Debug)]
pub(super) struct Credentials {
    pub(super) host_cert: PathBuf,
    pub(super) host_key: PathBuf,
    pub(super) ca_dir: PathBuf,
    pub(super) gridmap: PathBuf,
}

impl Settings {
    pub(super) fn uses_data_folder(&self) -> bool {
        self.credentials.is_none() || self.dsi == BLOB
    }
}
