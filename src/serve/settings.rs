//! The options merged and checked: a flag wins over its variable, and that over the file's key.

use std::{num::NonZeroU8, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use blobferry_blob_backend::PlacementStrategy;
use blobferry_chunker::ChunkSize;
use blobferry_ftp_server::DataPolicy;
use tracing::Level;

use super::{
    config_file,
    options::{LogFormat, Options},
    units::Time,
};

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
    pub(super) placement: PlacementStrategy,
    pub(super) cache_size: Option<u64>,
    pub(super) s3_instance_credentials: bool,
    pub(super) server_timeout: Option<Duration>,
    pub(super) provider_timeout: Option<Duration>,
    pub(super) journal_interval: Option<Duration>,
    pub(super) adopt: bool,
    pub(super) data_nodes: Vec<String>,
    pub(super) front_ends: Vec<String>,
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

impl Options {
    pub(super) fn resolve(self) -> Result<Settings> {
        let file = match &self.config {
            Some(path) => {
                config_file::read(path).with_context(|| format!("cannot use {}", path.display()))?
            }
            None => Self::default(),
        };
        let list = |first: Vec<String>, second| {
            let chosen = if first.is_empty() { second } else { first };
            chosen.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
        };
        let time = |first: Option<Time>, second| first.or(second).map(|time| time.0);
        let (host_cert, host_key) = (self.host_cert.or(file.host_cert), self.host_key.or(file.host_key));
        let log = self.log.or(file.log).unwrap_or_else(|| "info".to_owned());
        let mut data_policy = DataPolicy::default();
        data_policy.ports = self.data_ports.or(file.data_ports).map(|ports| ports.0);
        data_policy.address = self.data_address.or(file.data_address);
        data_policy.require_encryption = self.require_encryption.or(file.require_encryption).unwrap_or(false);
        data_policy.allow_third_hosts = self.allow_third_hosts.or(file.allow_third_hosts).unwrap_or(false);
        data_policy.offer_getput = self.offer_getput.or(file.offer_getput).unwrap_or(false);
        data_policy.quic = self.quic.or(file.quic).unwrap_or(data_policy.quic);
        let settings = Settings {
            data: self.data.or(file.data).unwrap_or_else(|| "blobferry-data".into()),
            listen: self.listen.or(file.listen).unwrap_or_else(|| "127.0.0.1:2811".to_owned()),
            dsi: self.dsi.or(file.dsi).unwrap_or_else(|| BLOB.to_owned()),
            root: self.root.or(file.root),
            catalog: self.catalog.or(file.catalog),
            providers: list(self.provider, file.provider),
            replicas: self.replicas.or(file.replicas),
            placement: match self.placement.or(file.placement).as_deref() {
                None | Some("even") => PlacementStrategy::Even,
                Some("load-aware") => PlacementStrategy::LoadAware,
                Some(other) => bail!("{other:?} is not a placement; use even or load-aware"),
            },
            cache_size: self.pack_cache.or(file.pack_cache).map(|size| size.0),
            s3_instance_credentials: self
                .s3_instance_credentials
                .or(file.s3_instance_credentials)
                .unwrap_or(false),
            server_timeout: time(self.server_timeout, file.server_timeout),
            provider_timeout: time(self.provider_timeout, file.provider_timeout),
            journal_interval: time(self.journal_interval, file.journal_interval),
            adopt: self.adopt,
            data_nodes: list(self.data_node, file.data_node),
            front_ends: list(self.front_end, file.front_end),
            upload_queue: self.upload_queue.or(file.upload_queue).map(|size| size.0),
            upload_expiry: time(self.upload_expiry, file.upload_expiry),
            chunk_size: self.chunk_size.or(file.chunk_size).map(|size| ChunkSize::new(size.0)).transpose()?,
            keep_deleted: self.keep_deleted.or(file.keep_deleted).map(|age| age.0),
            default_quota: self.default_quota.or(file.default_quota).map(|size| size.0),
            gc_interval: self.gc_interval.or(file.gc_interval).map(|age| age.0),
            key_file: self.key_file.or(file.key_file),
            previous_key_file: self.previous_key_file.or(file.previous_key_file),
            credentials: match (
                host_cert,
                host_key,
                self.ca_dir.or(file.ca_dir),
                self.gridmap.or(file.gridmap),
            ) {
                (Some(host_cert), Some(host_key), Some(ca_dir), Some(gridmap)) => {
                    Some(Credentials { host_cert, host_key, ca_dir, gridmap })
                }
                (None, None, None, None) => None,
                _ => bail!(
                    "give all of --host-cert, --host-key, --ca-dir and --gridmap, or none for a private CA"
                ),
            },
            host_names: list(self.host_name, file.host_name),
            admins: list(self.admin, file.admin),
            anonymous: self.anonymous.or(file.anonymous).unwrap_or(false),
            max_connections: self.max_connections.or(file.max_connections).map(usize::from),
            max_user_connections: self.max_user_connections.or(file.max_user_connections).map(usize::from),
            login_timeout: time(self.login_timeout, file.login_timeout),
            data_policy,
            marker_interval: time(self.marker_interval, file.marker_interval),
            stall_timeout: time(self.stall_timeout, file.stall_timeout),
            idle_timeout: time(self.idle_timeout, file.idle_timeout),
            log_format: self.log_format.or(file.log_format).unwrap_or_default(),
            monitor: self.monitor.or(file.monitor),
            drain_timeout: self.drain_timeout.or(file.drain_timeout).map(|age| age.0),
            log: log
                .parse()
                .ok()
                .with_context(|| format!("{log:?} is not a log level; use error, warn, info or debug"))?,
        };
        ensure!((settings.dsi == POSIX) == settings.root.is_some(), "--dsi posix and --root DIR go together");
        ensure!(
            settings.upload_queue.is_none_or(|bytes| (8 << 20..=64 << 30).contains(&bytes)),
            "--upload-queue must be from 8MiB to 64GiB"
        );
        ensure!(
            settings.key_file.is_some() || settings.previous_key_file.is_none(),
            "--previous-key-file needs --key-file"
        );
        ensure!(
            settings.server_timeout.is_none_or(|time| time.as_secs() >= 2),
            "--server-timeout must be at least 2s"
        );
        ensure!(
            settings
                .journal_interval
                .is_none_or(|time| (Duration::from_millis(100)..=Duration::from_hours(1)).contains(&time)),
            "--journal-interval must be from 100ms to 1h"
        );
        let has_port =
            |node: &String| node.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        ensure!(
            has_port(&settings.listen) && settings.monitor.iter().all(has_port),
            "--listen and --monitor are HOST:PORT"
        );
        ensure!(
            [BLOB, POSIX].contains(&&*settings.dsi),
            "unknown storage backend {:?}; use one of: blob, posix",
            settings.dsi
        );
        ensure!(
            settings.data_nodes.iter().all(has_port) && settings.data_nodes.len() <= 32,
            "--data-node is HOST:PORT, and there are 32 at most"
        );
        // To ignore one of these would break a promise.
        let needs_store = settings.key_file.is_some()
            || settings.default_quota.is_some()
            || settings.keep_deleted.is_some()
            || settings.catalog.is_some()
            || settings.replicas.is_some()
            || !settings.providers.is_empty();
        ensure!(
            settings.dsi == BLOB || !needs_store,
            "--catalog, --provider, --replicas, --key-file, --default-quota and --keep-deleted need the blob backend"
        );
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn flags_win_and_paths_start_at_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("blobferry.toml");
        let text = "\u{feff}data = 'store'\r\nlisten = 'a:1'\r\nadmin = ['jane']\r\nupload-queue = 8388608\r\nupload-expiry = '2 days'\r\nmarker-interval = '1m 200ms'\r\n";
        fs::write(&path, text).unwrap();
        let options = Options { config: Some(path), listen: Some("b:2".to_owned()), ..Options::default() };
        let settings = options.resolve().unwrap();
        assert_eq!((settings.data, settings.listen.as_str()), (folder.path().join("store"), "b:2"));
        assert_eq!(
            (settings.upload_queue, settings.upload_expiry),
            (Some(8 << 20), Some(Duration::from_hours(48)))
        );
        assert_eq!(settings.admins, ["jane"]);
        assert_eq!(settings.marker_interval, Some(Duration::from_millis(60_200)));
    }

    #[test]
    fn faults_are_named() {
        for (text, cause) in [
            (&b"\ndatta = 'x'"[..], "line 2"),
            (b"lissen = 'x'", "line 1: unknown key `lissen`; did you mean `listen`?"),
            (b"data_ports = '1-2'", "did you mean `data-ports`?"),
            (b"catalog = postgres://jane:secret@db", "line 1"),
            (b"listen = '2811'", "HOST:PORT"),
            (b"marker-interval = '0s'", "not a time"),
            (b"journal-interval = '2h'", "from 100ms to 1h"),
            (b"adopt = true", "`adopt` is no key; give --adopt on the command line"),
            (b"d\0a\0", "not UTF-8"),
            (b"log = 'loud'", "not a log level"),
            (b"upload-queue = '64'", "from 8MiB"),
            (b"chunk-size = 'big'", "not a size"),
            (b"keep-deleted = '-1d'", "not a time"),
            (b"previous-key-file = 'x'", "needs --key-file"),
            (b"dsi = 'posix'\nroot = 'x'\nkey-file = 'k'", "need the blob backend"),
            (b"root = 'x'", "go together"),
            (b"host-cert = 'x'", "give all of"),
        ] {
            let error = config_file::parse(text).and_then(Options::resolve).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{error}");
        }
    }
}
