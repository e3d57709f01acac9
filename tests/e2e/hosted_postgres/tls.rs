//! The certificates of PostgreSQL's manual ("Creating Certificates"), client certificates, and direct TLS.

use std::{fs, process::Command};

use blobferry_blob_backend::{Config, Engine};

use super::free_port;
use crate::harness::{
    data::Scratch,
    process::{Launch, command, wait_for},
    services::sql,
};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts");
const AS_CA: &str = "-extfile /etc/ssl/openssl.cnf -extensions v3_ca";
const ADVICE: &str = "add sslchecks=libpq";

/// A PostgreSQL of the test's own. Certificates lie beside its folder `data`.
struct Postgres {
    folder: Scratch,
    port: u16,
}

impl Postgres {
    fn start(programs: Option<&str>) -> Self {
        let postgres = Self { folder: Scratch::new(), port: free_port() };
        let mut up = postgres.script("up");
        up.envs(programs.map(|folder| ("POSTGRES_PROGRAMS", folder)))
            .arg(postgres.port.to_string())
            .run()
            .succeeds();
        postgres
    }

    /// PostgreSQL refuses root. Under another number, it can still read all that this test can.
    fn script(&self, verb: &str) -> Command {
        let mut script = command("unshare");
        script.args(["--map-user=1", &format!("{SCRIPTS}/start-postgres"), verb]).arg(self.folder.path(""));
        script
    }

    fn sql(&self, statement: &str) -> String {
        sql(&format!("postgres://blobferry@127.0.0.1:{}/postgres?sslmode=disable", self.port), statement)
    }

    /// Returns once new connections have these settings. `@` stands for the folder.
    fn configure(&self, settings: &[&str]) {
        settings
            .iter()
            .for_each(|setting| drop(self.sql(&format!("ALTER SYSTEM SET {}", self.in_folder(setting)))));
        let before = self.sql("SELECT pg_conf_load_time()");
        self.sql("SELECT pg_reload_conf()");
        wait_for("the new settings", || (self.sql("SELECT pg_conf_load_time()") != before).then_some(()));
    }

    fn show(&self, name: &str) {
        self.configure(&[
            &format!("ssl_cert_file = '@{name}.crt'"),
            &format!("ssl_key_file = '@{name}.key'"),
        ]);
    }

    fn openssl(&self, line: &str) {
        command("openssl").args(line.split(' ')).current_dir(self.folder.path("")).run().succeeds();
    }

    /// Makes `NAME.key`, and `NAME.crt` by `openssl x509 -req` with `signing`. Without extensions, OpenSSL
    /// before 3.2 makes that of version 1.
    fn issue(&self, name: &str, common_name: &str, signing: &str) {
        self.openssl(&format!(
            "req -new -nodes -text -out {name}.csr -keyout {name}.key -subj /CN={common_name}"
        ));
        self.openssl(&format!("x509 -req -in {name}.csr -text -days 365 -out {name}.crt {signing}"));
    }

    fn make_root(&self, name: &str) {
        self.issue(name, &format!("{name}.example.org"), &format!("{AS_CA} -signkey {name}.key"));
    }

    fn in_folder(&self, text: &str) -> String {
        text.replace('@', &format!("{}/", self.folder.path("").display()))
    }

    /// The server is on loopback whatever `host` is.
    fn url(&self, host: &str, query: &str) -> String {
        format!(
            "postgres://blobferry@{host}:{}/postgres?hostaddr=127.0.0.1&{}",
            self.port,
            self.in_folder(query)
        )
    }

    fn open(&self, host: &str, query: &str) -> Result<(), String> {
        let mut config = Config::new(self.folder.path("store"));
        config.catalog = Some(self.url(host, query));
        config.providers = vec![self.folder.path("packs").display().to_string()];
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let engine = Engine::open(config).await.map_err(|error| error.to_string())?;
            let plain = "SELECT count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
                         WHERE application_name = 'blobferry' AND NOT ssl";
            assert_eq!(self.sql(plain), "0\n");
            engine.close().await;
            Ok(())
        })
    }

    #[track_caller]
    fn assert_refused(&self, host: &str, query: &str, cause: &str) {
        let refusal = self.open(host, query).expect_err(query);
        assert!(refusal.contains(cause), "{query}: {refusal}");
    }

    /// With `sslchecks=libpq` the outcome must be that of psql: success, or else a refusal with `cause`.
    #[track_caller]
    fn assert_like_psql(&self, host: &str, query: &str, cause: Option<&str>) {
        let psql = command("psql").args(["-Xc", "SELECT", &self.url(host, query)]).run();
        assert_eq!(psql.status.success(), cause.is_none(), "{psql:?}");
        let query = format!("{query}&sslchecks=libpq");
        match cause {
            None => self.open(host, &query).unwrap(),
            Some(cause) => self.assert_refused(host, &query, cause),
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.script("down").run();
    }
}

fn signed_by(ca: &str) -> String {
    format!("-CA {ca}.crt -CAkey {ca}.key -CAcreateserial")
}

#[test]
fn the_certificates_of_the_manual_pass_only_with_the_checks_of_libpq() {
    let postgres = Postgres::start(None);
    ["root", "other"].into_iter().for_each(|name| postgres.make_root(name));
    postgres.openssl(
        "req -new -x509 -days 365 -nodes -text -out alone.crt -keyout alone.key -subj /CN=dbhost.test",
    );
    postgres.issue("direct", "dbhost.test", &signed_by("root"));
    postgres.issue("intermediate", "intermediate.example.org", &format!("{AS_CA} {}", signed_by("root")));
    postgres.issue("chained", "dbhost.test", &signed_by("intermediate"));
    let read = |name| fs::read(postgres.folder.path(name)).unwrap();
    postgres.folder.write("chained.crt", &[read("chained.crt"), read("intermediate.crt")].concat());

    for (name, root) in [("alone", "alone"), ("direct", "root"), ("chained", "root")] {
        postgres.show(name);
        let with_root = |mode| format!("sslmode={mode}&sslrootcert=@{root}.crt");
        for mode in ["require", "verify-ca", "verify-full"] {
            postgres.assert_refused("dbhost.test", &with_root(mode), ADVICE);
            let foreign = format!("sslmode={mode}&sslrootcert=@other.crt");
            postgres.assert_like_psql("dbhost.test", &foreign, Some("trusted"));
        }
        postgres.assert_like_psql("alias.test", "sslmode=require", None);
        postgres.assert_like_psql("alias.test", &with_root("verify-ca"), None);
        postgres.assert_like_psql("dbhost.test", &with_root("verify-full"), None);
        postgres.assert_like_psql("alias.test", &with_root("verify-full"), Some("alias.test"));
    }

    postgres.configure(&["ssl_max_protocol_version = 'TLSv1.2'"]);
    let query = "sslmode=verify-ca&sslrootcert=@root.crt";
    postgres.assert_like_psql("dbhost.test", query, None);
    postgres.issue("expired", "dbhost.test", &format!("{} -days -1", signed_by("root")));
    postgres.show("expired");
    postgres.assert_like_psql("dbhost.test", query, Some("expired"));
    postgres.issue("underling", "dbhost.test", &signed_by("direct"));
    postgres.folder.write("underling.crt", &[read("underling.crt"), read("direct.crt")].concat());
    postgres.show("underling");
    postgres.assert_like_psql("dbhost.test", query, Some("not a CA"));
}

#[test]
fn a_client_certificate_logs_in_and_the_name_of_the_server_is_checked_in_every_mode() {
    let postgres = Postgres::start(None);
    postgres.make_root("root");
    postgres.issue("client", "blobferry", &signed_by("root"));
    postgres.folder.write(
        "data/pg_hba.conf",
        b"hostssl all all 127.0.0.1/32 cert\nhostnossl all all 127.0.0.1/32 trust\n",
    );
    postgres.configure(&["ssl_ca_file = '@root.crt'"]);

    let query = "sslrootcert=@ca.pem&sslcert=@client.crt";
    postgres.open("localhost", &format!("{query}&sslkey=@client.key")).unwrap();
    postgres.assert_refused("alias.test", &format!("{query}&sslkey=@client.key&sslmode=require"), ADVICE);
    postgres.assert_refused("localhost", &format!("{query}&sslkey=@root.key"), "does not belong to");
    postgres.assert_refused("localhost", "sslrootcert=@ca.pem", "requires a valid client certificate");
    let direct = format!("{query}&sslkey=@client.key&sslnegotiation=direct");
    if postgres.sql("SHOW server_version_num").trim() < "170000" {
        postgres.assert_refused("localhost", &direct, "needs PostgreSQL 17");
    }
}

#[test]
fn direct_tls_reaches_postgresql_17() {
    let install =
        Command::new(format!("{SCRIPTS}/install-conda")).args(["postgres17", "postgresql=17"]).launch();
    let programs = install.wait(std::time::Duration::from_mins(10)).succeeds();
    let postgres = Postgres::start(Some(programs.trim()));
    postgres.open("localhost", "sslnegotiation=direct&sslrootcert=@ca.pem").unwrap();
}
