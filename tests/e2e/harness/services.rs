//! PostgreSQL and Ceph: those that `scripts/services` shares among all tests, or a test's own.

use std::{
    collections::BTreeMap,
    fs,
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{
    process::{Launch, command},
    server::{Dsi, Setup},
};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts");

pub(crate) struct Services {
    variables: BTreeMap<String, String>,
    /// The folder and the first port of services that end with this.
    own: Option<(TempDir, u16)>,
}

impl Services {
    pub(crate) fn shared() -> Self {
        let is_ours = |name: &str| name.starts_with("AWS_") || ["S3_BUCKET", "TEST_POSTGRES"].contains(&name);
        let variables: BTreeMap<_, _> = std::env::vars().filter(|(name, _)| is_ours(name)).collect();
        assert!(variables.contains_key("TEST_POSTGRES"), "run this under `scripts/services COMMAND`");
        Self { variables, own: None }
    }

    /// With more than one OSD, Ceph keeps two copies; with none, there is no Ceph.
    pub(crate) fn start(osds: u8) -> Self {
        Self::unstarted().up(osds)
    }

    /// A physical standby of this PostgreSQL that receives nothing more.
    pub(crate) fn standby(&self) -> Self {
        let standby = Self::unstarted();
        let (folder, primary) = (standby.folder("postgres"), self.variable("TEST_POSTGRES"));
        command("pg_basebackup")
            .args(["--no-sync", "-c", "fast", "-d", primary, "-D"])
            .arg(folder.join("data"))
            .run()
            .succeeds();
        fs::write(folder.join("data/standby.signal"), "").unwrap();
        command("chown")
            .arg("-R")
            .arg("--reference")
            .args([self.folder("postgres"), folder])
            .run()
            .succeeds();
        standby.up(0)
    }

    pub(crate) fn promote(&self) {
        sql(self.variable("TEST_POSTGRES"), "SELECT pg_promote()");
    }

    pub(crate) fn postgres_port(&self) -> u16 {
        self.own.as_ref().expect("the services are shared").1 + 2
    }

    fn unstarted() -> Self {
        let folder = tempfile::Builder::new().prefix("services").tempdir_in("/var/tmp").unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        Self { variables: BTreeMap::new(), own: Some((folder, free_port())) }
    }

    fn up(mut self, osds: u8) -> Self {
        let mut exports = self.start_postgres();
        if osds > 0 {
            exports +=
                &self.script("ceph", "up", &[(self.postgres_port() - 2).to_string(), osds.to_string()]);
        }
        let pairs = exports.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('='));
        self.variables = pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        self
    }

    pub(crate) fn variable(&self, name: &str) -> &str {
        &self.variables[name]
    }

    /// `NAME=VALUE` words for `env`.
    pub(crate) fn environment(&self) -> Vec<String> {
        self.variables.iter().map(|(name, value)| format!("{name}={value}")).collect()
    }

    /// The URL of an empty schema.
    pub(crate) fn new_catalog(&self) -> String {
        let (url, schema) = (self.variable("TEST_POSTGRES"), new_name());
        sql(url, &format!("CREATE SCHEMA {schema}"));
        format!("{url}?options=-csearch_path%3D{schema}")
    }

    /// The URL of an empty database.
    pub(crate) fn new_database(&self) -> String {
        let (url, name) = (self.variable("TEST_POSTGRES"), new_name());
        sql(url, &format!("CREATE DATABASE {name}"));
        format!("{}/{name}", url.rsplit_once('/').unwrap().0)
    }

    /// The URL of an empty place in the bucket.
    pub(crate) fn new_prefix(&self) -> String {
        format!("s3://{}/{}", self.variable("S3_BUCKET"), new_name())
    }

    /// A server that can reach the bucket.
    pub(crate) fn server(&self, catalog: &str, providers: &[&str]) -> Setup {
        let setup = Setup::new(Dsi::Blob).wrapper(self.environment()).flags(&["--catalog", catalog]);
        providers.iter().fold(setup, |setup, provider| setup.flags(&["--provider", provider]))
    }

    /// As a crash would.
    pub(crate) fn stop_postgres(&self) {
        self.script("postgres", "down", &[]);
    }

    /// Gives the `export` lines.
    pub(crate) fn start_postgres(&self) -> String {
        self.script("postgres", "up", &[self.postgres_port().to_string()])
    }

    pub(crate) fn kill_osd(&self, number: u8) {
        let id = fs::read_to_string(self.folder("ceph").join(format!("run/osd.{number}.pid"))).unwrap();
        kill_process(Pid::from_raw(id.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    }

    fn folder(&self, service: &str) -> PathBuf {
        self.own.as_ref().expect("the services are shared").0.path().join(service)
    }

    fn script(&self, service: &str, verb: &str, arguments: &[String]) -> String {
        let mut script = command(format!("{SCRIPTS}/start-{service}"));
        script.arg(verb).arg(self.folder(service)).args(arguments).run().succeeds()
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        for service in ["ceph", "postgres"].into_iter().filter(|_| self.own.is_some()) {
            let _ = command(format!("{SCRIPTS}/start-{service}")).arg("down").arg(self.folder(service)).run();
        }
    }
}

pub(crate) fn sql(url: &str, statement: &str) -> String {
    command("psql").args(["-XqAtc", statement, url]).run().succeeds()
}

pub(crate) fn copy_database(from: &str, to: &str) {
    command("bash")
        .args(["-o", "pipefail", "-c", r#"pg_dump "$0" | psql -Xq "$1""#, from, to])
        .run()
        .succeeds();
}

fn new_name() -> String {
    format!("t{:016x}", fastrand::u64(..))
}

/// For a program that cannot choose its own port. The two after it are free as well.
///
/// They lie below those that the kernel gives out, and are given out in turn: a port still looks free while the
/// program of another test starts.
pub(crate) fn free_port() -> u16 {
    const BLOCKS: usize = 5000;
    static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(..BLOCKS).into());
    let next = || 10_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % BLOCKS) as u16 * 4;
    let is_free = |port: &u16| (0..3).all(|step| TcpListener::bind(("127.0.0.1", port + step)).is_ok());
    std::iter::repeat_with(next).find(is_free).unwrap()
}
