//! The flags of `serve`, which are also variables and the keys of its configuration file.

use std::{
    net::IpAddr,
    num::{NonZeroU8, NonZeroUsize},
    path::PathBuf,
};

use serde::Deserialize;

use super::ports::Ports;
use crate::units::{Age, Size, Time};

#[derive(Debug, Default, PartialEq, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Options {
    /// TOML file whose keys are the names of these flags
    #[arg(long, env = "BLOBFERRY_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    pub(super) config: Option<PathBuf>,
    /// Check the settings and the files that they name, and exit
    #[arg(long)]
    #[serde(skip)]
    pub(super) check: bool,
    /// This once, take the providers over from another database, or upgrade a shared catalog
    #[arg(long)]
    #[serde(skip)]
    pub(super) adopt: bool,
    /// Folder for the store and the first-run CA [default: ./blobferry-data]
    #[arg(long, env = "BLOBFERRY_DATA", value_name = "DIR")]
    pub(super) data: Option<PathBuf>,
    /// Address of the control port; port 0 picks a free one [default: 127.0.0.1:2811]
    #[arg(long, env = "BLOBFERRY_LISTEN", value_name = "HOST:PORT")]
    pub(super) listen: Option<String>,
    /// Storage backend: blob or posix [default: blob]
    #[arg(long, env = "BLOBFERRY_DSI", value_name = "NAME")]
    pub(super) dsi: Option<String>,
    /// Folder that the posix backend serves
    #[arg(long, env = "BLOBFERRY_ROOT", value_name = "DIR")]
    pub(super) root: Option<PathBuf>,
    /// PostgreSQL database for a catalog that several servers share [default: one in the data folder]
    #[arg(long, env = "BLOBFERRY_CATALOG", value_name = "URL", hide_env_values = true)]
    pub(super) catalog: Option<String>,
    /// Folder or s3://BUCKET/PREFIX that holds packs; repeatable [default: one in the data folder]
    #[arg(long, env = "BLOBFERRY_PROVIDER", value_name = "LOCATION", value_delimiter = ',')]
    pub(super) provider: Vec<String>,
    /// Copies of each pack; the repository remembers it [default: 1]
    #[arg(long, env = "BLOBFERRY_REPLICAS", value_name = "N")]
    pub(super) replicas: Option<NonZeroU8>,
    /// How providers are chosen: even or load-aware [default: even]
    #[arg(long, env = "BLOBFERRY_PLACEMENT", value_name = "STRATEGY")]
    pub(super) placement: Option<String>,
    /// Local cache of packs in S3, in the data folder [default: 1GiB]
    #[arg(long, env = "BLOBFERRY_PACK_CACHE", value_name = "SIZE")]
    pub(super) pack_cache: Option<Size>,
    /// With no S3 key, ask the machine's metadata service for one [default: false]
    #[arg(long, env = "BLOBFERRY_S3_INSTANCE_CREDENTIALS", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    pub(super) s3_instance_credentials: Option<bool>,
    /// Take another server for dead after this long without a heartbeat [default: 30s]
    #[arg(long, env = "BLOBFERRY_SERVER_TIMEOUT", value_name = "TIME")]
    pub(super) server_timeout: Option<Time>,
    /// Replace the copies on a provider that is out of reach for this long [default: 10m]
    #[arg(long, env = "BLOBFERRY_PROVIDER_TIMEOUT", value_name = "TIME")]
    pub(super) provider_timeout: Option<Time>,
    /// Longest time until a commit is in the journal on the providers [default: 30s]
    #[arg(long, env = "BLOBFERRY_JOURNAL_INTERVAL", value_name = "TIME")]
    pub(super) journal_interval: Option<Time>,
    /// Server over the same repository that moves a stripe of striped transfers; repeatable
    #[arg(long, env = "BLOBFERRY_DATA_NODE", value_name = "HOST:PORT", value_delimiter = ',')]
    pub(super) data_node: Vec<String>,
    /// Subject of a host that may use this server as a data node, for any user; repeatable
    #[arg(long, env = "BLOBFERRY_FRONT_END", value_name = "SUBJECT")]
    pub(super) front_end: Vec<String>,
    /// Received data that the blob backend holds before it is packed [default: 64MiB]
    #[arg(long, env = "BLOBFERRY_UPLOAD_QUEUE", value_name = "SIZE")]
    pub(super) upload_queue: Option<Size>,
    /// How long an unfinished upload can be resumed after its last progress [default: 24h]
    #[arg(long, env = "BLOBFERRY_UPLOAD_EXPIRY", value_name = "TIME")]
    pub(super) upload_expiry: Option<Time>,
    /// How finely the blob backend cuts new data: a multiple of 4KiB, up to 1MiB [default: 48KiB]
    #[arg(long, env = "BLOBFERRY_CHUNK_SIZE", value_name = "SIZE")]
    pub(super) chunk_size: Option<Size>,
    /// How long a deleted file keeps its history [default: 7d]
    #[arg(long, env = "BLOBFERRY_KEEP_DELETED", value_name = "TIME")]
    pub(super) keep_deleted: Option<Age>,
    /// Quota of users for whom none is set [default: no limit]
    #[arg(long, env = "BLOBFERRY_DEFAULT_QUOTA", value_name = "SIZE")]
    pub(super) default_quota: Option<Size>,
    /// Pause between background collections; 0s leaves all of it to `blobferry gc` [default: 1m]
    #[arg(long, env = "BLOBFERRY_GC_INTERVAL", value_name = "TIME")]
    pub(super) gc_interval: Option<Age>,
    /// Encrypt the packs and the journal, from the store's first start on; make the key with `openssl rand -hex 32`
    #[arg(long, env = "BLOBFERRY_KEY_FILE", value_name = "FILE")]
    pub(super) key_file: Option<PathBuf>,
    /// Key that the store has had so far, to change over to --key-file
    #[arg(long, env = "BLOBFERRY_PREVIOUS_KEY_FILE", value_name = "FILE")]
    pub(super) previous_key_file: Option<PathBuf>,
    /// Host certificate; with the next three flags, it replaces the first-run CA
    #[arg(long, env = "BLOBFERRY_HOST_CERT", value_name = "FILE")]
    pub(super) host_cert: Option<PathBuf>,
    /// Private key of the host certificate
    #[arg(long, env = "BLOBFERRY_HOST_KEY", value_name = "FILE")]
    pub(super) host_key: Option<PathBuf>,
    /// Hashed folder of the CAs whose users may log in
    #[arg(long, env = "BLOBFERRY_CA_DIR", value_name = "DIR")]
    pub(super) ca_dir: Option<PathBuf>,
    /// grid-mapfile that gives those users their accounts
    #[arg(long, env = "BLOBFERRY_GRIDMAP", value_name = "FILE")]
    pub(super) gridmap: Option<PathBuf>,
    /// Name or address by which clients reach this host, which its certificate must have; repeatable
    #[arg(long, env = "BLOBFERRY_HOST_NAME", value_name = "NAME", value_delimiter = ',')]
    pub(super) host_name: Vec<String>,
    /// Account that writes to /public and reaches every home; repeatable
    #[arg(long, env = "BLOBFERRY_ADMIN", value_name = "USER", value_delimiter = ',')]
    pub(super) admin: Vec<String>,
    /// Let anyone read /public, as the user anonymous [default: false]
    #[arg(long, env = "BLOBFERRY_ANONYMOUS", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    pub(super) anonymous: Option<bool>,
    /// Control connections at one time [default: 1024]
    #[arg(long, env = "BLOBFERRY_MAX_CONNECTIONS", value_name = "N")]
    pub(super) max_connections: Option<NonZeroUsize>,
    /// Control connections of one user at one time [default: 768]
    #[arg(long, env = "BLOBFERRY_MAX_USER_CONNECTIONS", value_name = "N")]
    pub(super) max_user_connections: Option<NonZeroUsize>,
    /// Disconnect a client that has not logged in after this long [default: 1m]
    #[arg(long, env = "BLOBFERRY_LOGIN_TIMEOUT", value_name = "TIME")]
    pub(super) login_timeout: Option<Time>,
    /// Ports for data connections [default: any free one]
    #[arg(long, env = "BLOBFERRY_DATA_PORTS", value_name = "FIRST-LAST")]
    pub(super) data_ports: Option<Ports>,
    /// Address that clients are told to open data connections to, behind NAT
    #[arg(long, env = "BLOBFERRY_DATA_ADDRESS", value_name = "IP")]
    pub(super) data_address: Option<IpAddr>,
    /// Refuse transfers and listings whose data is not encrypted
    #[arg(long, env = "BLOBFERRY_REQUIRE_ENCRYPTION", num_args = 0..=1, default_missing_value = "true", value_name = "BOOL")]
    pub(super) require_encryption: Option<bool>,
    /// Allow unauthenticated data connections with hosts other than the client's
    #[arg(long, env = "BLOBFERRY_ALLOW_THIRD_HOSTS", num_args = 0..=1, default_missing_value = "true", value_name = "BOOL")]
    pub(super) allow_third_hosts: Option<bool>,
    /// Have Globus clients use GET and PUT: one round trip less, but new connections for each file
    #[arg(long, env = "BLOBFERRY_OFFER_GETPUT", num_args = 0..=1, default_missing_value = "true", value_name = "BOOL")]
    pub(super) offer_getput: Option<bool>,
    /// Offer QUIC data channels, on the UDP port with the control port's number [default: true]
    #[arg(long, env = "BLOBFERRY_QUIC", num_args = 0..=1, default_missing_value = "true", value_name = "BOOL")]
    pub(super) quic: Option<bool>,
    /// Time between the markers of a MODE E upload [default: 5s]
    #[arg(long, env = "BLOBFERRY_MARKER_INTERVAL", value_name = "TIME")]
    pub(super) marker_interval: Option<Time>,
    /// Fail a transfer that moves no data for this long [default: 5m]
    #[arg(long, env = "BLOBFERRY_STALL_TIMEOUT", value_name = "TIME")]
    pub(super) stall_timeout: Option<Time>,
    /// Disconnect a client that sends no command for this long [default: 10m]
    #[arg(long, env = "BLOBFERRY_IDLE_TIMEOUT", value_name = "TIME")]
    pub(super) idle_timeout: Option<Time>,
    /// What to log to standard error: error, warn, info or debug [default: info]
    #[arg(long, env = "BLOBFERRY_LOG", value_name = "LEVEL")]
    pub(super) log: Option<String>,
    /// How to write the log: text or json [default: text]
    #[arg(long, env = "BLOBFERRY_LOG_FORMAT", value_name = "FORMAT")]
    pub(super) log_format: Option<LogFormat>,
    /// Address for /metrics, /healthz and /readyz over HTTP, without a login [default: none]
    #[arg(long, env = "BLOBFERRY_MONITOR", value_name = "HOST:PORT")]
    pub(super) monitor: Option<String>,
    /// After SIGTERM, how long running transfers get to finish [default: 1m]
    #[arg(long, env = "BLOBFERRY_DRAIN_TIMEOUT", value_name = "TIME")]
    pub(super) drain_timeout: Option<Age>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum LogFormat {
    #[default]
    Text,
    Json,
}
