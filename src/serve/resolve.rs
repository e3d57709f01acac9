//! Merges the options into settings, and checks those: a flag wins over its variable, and that over the file's key.

use std::{fs, path::Path};

use anyhow::{Context, Result, anyhow, bail};
use blobferry_blob_backend::PlacementStrategy;
use blobferry_chunker::ChunkSize;
use blobferry_ftp_server::DataPolicy;

use super::{
    checks, config_file, lists,
    options::Options,
    settings::{BLOB, Credentials, Settings},
    typed_path,
};
use crate::units::Time;

impl Options {
    /// Expands the paths, as [`typed_path::resolve`] does. Relative ones start at `base`.
    fn resolve_paths(&mut self, base: &Path, warnings: &mut Vec<String>) -> Result<()> {
        let paths = [
            ("config", &mut self.config),
            ("data", &mut self.data),
            ("root", &mut self.root),
            ("host-cert", &mut self.host_cert),
            ("host-key", &mut self.host_key),
            ("ca-dir", &mut self.ca_dir),
            ("gridmap", &mut self.gridmap),
            ("key-file", &mut self.key_file),
            ("previous-key-file", &mut self.previous_key_file),
        ];
        for (name, path) in paths {
            let Some(path) = path else { continue };
            *path = typed_path::resolve(path, base, warnings).map_err(|why| anyhow!("--{name}: {why}"))?;
        }
        self.provider = lists::providers(&self.provider, base, warnings)?;
        Ok(())
    }

    fn from_file(path: &Path, warnings: &mut Vec<String>) -> Result<Self> {
        let mut file = config_file::parse(&fs::read(path)?)?;
        file.resolve_paths(path.parent().unwrap_or(path), warnings)?;
        Ok(file)
    }

    pub(super) fn resolve(mut self) -> Result<Settings> {
        let mut warnings = config_file::stray_variables();
        let has_providers = !self.provider.is_empty();
        self.resolve_paths(Path::new(""), &mut warnings)?;
        let file = match &self.config {
            Some(path) => Self::from_file(path, &mut warnings)
                .with_context(|| format!("cannot use {}", path.display()))?,
            None => Self::default(),
        };
        let list = |first: Vec<String>, second| if first.is_empty() { second } else { first };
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
            providers: if has_providers { self.provider } else { file.provider },
            replicas: self.replicas.or(file.replicas),
            placement: match self.placement.or(file.placement).as_deref() {
                None => None,
                Some("even") => Some(PlacementStrategy::Even),
                Some("load-aware") => Some(PlacementStrategy::LoadAware),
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
            data_nodes: lists::split(&list(self.data_node, file.data_node)),
            front_ends: lists::front_ends(&list(self.front_end, file.front_end))?,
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
            host_names: lists::host_names(&list(self.host_name, file.host_name))?,
            admins: lists::admins(&list(self.admin, file.admin))?,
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
            warnings,
        };
        checks::check(&settings)?;
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn flags_override_the_file_and_relative_paths_start_at_its_folder() {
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
    fn commas_separate_the_items_of_a_file_unless_they_are_part_of_a_location() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("blobferry.toml");
        fs::create_dir(folder.path().join("old,packs")).unwrap();
        let text = "admin = ['jane, bob']\nhost-name = ['a,::1']\ndata-node = ['a:1,[::1]:2']\n\
            front-end = ['/O=Acme, Inc./CN=a']\nprovider = ['old,packs', '/a,/b', 's3://b/x,y', 's3://b/c, s3://b/d']";
        fs::write(&path, text).unwrap();
        let settings = Options { config: Some(path), ..Options::default() }.resolve().unwrap();
        assert_eq!(
            [settings.admins, settings.host_names, settings.data_nodes],
            [["jane", "bob"], ["a", "::1"], ["a:1", "[::1]:2"]]
        );
        assert_eq!(settings.front_ends, ["/O=Acme, Inc./CN=a".parse().unwrap()]);
        let old = folder.path().join("old,packs");
        assert_eq!(
            settings.providers,
            [old.to_str().unwrap(), "/a", "/b", "s3://b/x,y", "s3://b/c", "s3://b/d"]
        );
    }

    #[test]
    fn errors_name_the_faulty_setting() {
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
            ("data =\u{a0}'x'".as_bytes(), "replace U+00A0"),
            (b"log = 'loud'", "not a log level"),
            (b"upload-queue = '64'", "from 8MiB"),
            (b"chunk-size = 'big'", "not a size"),
            (b"default-quota = '1.5B'", "not a whole number"),
            (b"pack-cache = '99999EiB'", "too large"),
            (b"catalog = 'mysql://jane:secret@db/images'", "postgres://"),
            (b"keep-deleted = '-1d'", "not a time"),
            (b"previous-key-file = 'x'", "needs --key-file"),
            (b"dsi = 'posix'\nroot = 'x'\nkey-file = 'k'", "need the blob backend"),
            (b"root = 'x'", "go together"),
            (b"host-cert = 'x'", "give all of"),
            (b"log = 'warn'\r\rlissen = 'x'\r", "line 3: unknown key"),
            (
                b"dsi = 'posix'\nroot = 'x'\ngc-interval = '1s'\nplacement = 'even'",
                "--gc-interval, --placement",
            ),
            (b"data = '~jane/store'", "only ~ and ~/"),
            (b"data = '$HOME/store'", "variables are not expanded"),
            (b"data = 's3://bucket'", "looks like a URL"),
            (b"data = '\"/srv\"'", "quotes"),
            (b"data = '/srv/store '", "space"),
            (b"key-file = '-'", "standard input"),
            (b"gridmap = ''", "--gridmap: the path is empty"),
            (b"provider = ['s3:/bucket']", "s3://BUCKET/PREFIX"),
            (b"provider = ['gs://bucket']", "s3://BUCKET/PREFIX"),
            (b"admin = ['jane bob']", "with commas"),
            (b"admin = ['/O=Grid/CN=jane']", "not an account name"),
            (b"host-name = ['images.example.org:2811']", "leave out any scheme and port"),
            (b"front-end = ['/CN=a, /CN=b']", "several subjects"),
            (b"front-end = ['a']", "not a distinguished name"),
            (b"data-node = ['a:1 b:2']", "HOST:PORT"),
            (b"listen = ':2811'", "HOST:PORT"),
            (b"monitor = 'http://localhost:9811'", "HOST:PORT"),
            (b"data-address = '0.0.0.0'", "cannot connect"),
            (b"data-address = '::1'", "both be IPv4"),
        ] {
            let error = config_file::parse(text).and_then(Options::resolve).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{error}");
        }
    }
}
