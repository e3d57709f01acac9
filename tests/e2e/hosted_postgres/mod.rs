//! PostgreSQL as hosts run it: few rights, several hosts, limits, poolers and their own certificates.

mod hosts;
mod limits;
mod roles;
mod slips;
mod snapshots;
mod tls;

use crate::{
    cluster::alice,
    harness::{
        data::{KIB, Scratch},
        server::{Dsi, Server, Setup},
        services::{Services, free_port, sql},
    },
    repository::{admin, put},
};

/// An empty database, a role that has no rights in it yet, and a folder for packs.
struct Database {
    /// The superuser's URL.
    url: String,
    /// Of the database, and of the role.
    name: String,
    folder: Scratch,
}

impl Database {
    fn new() -> Self {
        Self::on(&Services::shared())
    }

    fn on(services: &Services) -> Self {
        let url = services.new_database();
        let name = url.rsplit('/').next().unwrap().to_owned();
        sql(&url, &format!("CREATE ROLE {name} LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC"));
        Self { url, name, folder: Scratch::new() }
    }

    /// With tables that the superuser owns, and that the role may read and write.
    fn with_tables(self) -> Self {
        self.server(&self.url).start().stop();
        self.sql("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO NAME");
        self
    }

    /// Runs as the superuser. `NAME` stands for the role or the database.
    fn sql(&self, statement: &str) -> String {
        sql(&self.url, &statement.replace("NAME", &self.name)).trim().to_owned()
    }

    fn role_url(&self) -> String {
        self.url.replace("//blobferry@", &format!("//{}@", self.name))
    }

    fn port(&self) -> u16 {
        self.url.rsplit([':', '/']).nth(1).unwrap().parse().unwrap()
    }

    /// `url` with these ports on loopback as its hosts.
    fn through(&self, url: &str, ports: &[u16]) -> String {
        let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        url.replace(&format!("127.0.0.1:{}", self.port()), &hosts.join(","))
    }

    fn server(&self, url: &str) -> Setup {
        let packs = self.folder.path("packs").display().to_string();
        Setup::new(Dsi::Blob).flags(&["--catalog", url, "--provider", &packs, "--server-timeout", "4s"])
    }
}

/// Stores a file, has the stock client read it, and checks the store.
#[track_caller]
fn assert_serves(server: &Server) {
    let (desk, seed) = (alice(server), fastrand::u64(..));
    desk.expect("probe", &put(&desk, "probe", seed, 100 * KIB));
    admin(server).run("scrub @").succeeds();
}
