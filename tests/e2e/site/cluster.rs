//! First-run CAs over one PostgreSQL catalog.

use std::fs;

use super::{FirstRun, ISSUE_JANE, LOG_IN, read, shell};
use crate::harness::{
    data::{Scratch, files_below},
    process::{Launch, wait_for},
    services::{Services, sql},
};

struct Cluster {
    scratch: Scratch,
    catalog: String,
}

impl Cluster {
    fn new() -> Self {
        Self { scratch: Scratch::new(), catalog: Services::shared().new_catalog() }
    }

    fn flags(&self, more: &str) -> String {
        format!("--catalog {} --provider packs --server-timeout 6s {more}", self.catalog)
    }

    fn start(&self, data: &str, flags: &str) -> FirstRun {
        FirstRun::start(&self.scratch, data, &self.flags(flags))
    }

    #[track_caller]
    fn admits(&self, servers: &[&FirstRun], folder: &str) {
        servers.iter().for_each(|server| drop(server.run(&self.scratch, folder, LOG_IN).succeeds()));
    }

    #[track_caller]
    fn has_revoked(&self, servers: &[&FirstRun], folder: &str) {
        servers.iter().for_each(|server| server.run(&self.scratch, folder, LOG_IN).fails_with("revoked"));
    }

    /// The secret row, in hexadecimal.
    fn secret(&self) -> String {
        sql(&self.catalog, "SELECT encode(value, 'hex') FROM blobferry_secrets")
    }
}

fn hex(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}

/// The servers never look for news, so only the account's record can tell them of a revocation.
#[test]
fn an_issued_folder_works_on_a_server_that_joins_later_until_any_server_revokes_it() {
    let (cluster, flags) = (Cluster::new(), "--marker-interval 1h");
    let (scratch, a) = (&cluster.scratch, cluster.start("a", flags));
    a.run(scratch, "a", ISSUE_JANE).succeeds();
    let b = cluster.start("b", flags);
    cluster.admits(&[&a, &b], "jane");

    b.run(scratch, "a", "blobferry user revoke jane; blobferry user issue jane --out second").succeeds();
    cluster.has_revoked(&[&a, &b], "jane");
    cluster.admits(&[&a, &b], "second");
    a.run(
        scratch,
        "b",
        "blobferry user remove jane; blobferry user add jane; blobferry user issue jane --out third",
    )
    .succeeds();
    cluster.has_revoked(&[&a, &b], "second");
    cluster.admits(&[&b], "third");

    // A restart is the way back for an administrator who has revoked their own certificates.
    a.run(scratch, "a", "cp -a b old; blobferry user add admin; blobferry user revoke admin").succeeds();
    cluster.has_revoked(&[&b], "b");
    b.stop();
    let b = cluster.start("b", flags);
    cluster.admits(&[&a, &b], "b");
    cluster.has_revoked(&[&a, &b], "old");
}

#[test]
fn servers_that_have_different_cas_keep_them_and_trust_each_other() {
    let (cluster, flags) = (Cluster::new(), "--marker-interval 100ms");
    let scratch = &cluster.scratch;
    // As in 0.1.0, `b` has issued and revoked by itself, and the catalog holds only the subject.
    let b = FirstRun::start(scratch, "b", "");
    let issue = "blobferry user issue jane --out revoked; blobferry user revoke jane; blobferry user issue jane --out old";
    b.run(scratch, "b", &format!("blobferry user add jane; {issue}")).succeeds();
    b.stop();
    let migrate =
        format!("blobferry migrate --data b --catalog '{}' --provider packs; rm -r b/store", cluster.catalog);
    shell(scratch, "sh", &migrate).succeeds();
    let ca = read(scratch, "b/pki/ca.pem");

    let (a, b) = (cluster.start("a", flags), cluster.start("b", flags));
    assert!(read(scratch, "b/pki/ca.pem") == ca && read(scratch, "a/pki/ca.pem") != ca);
    cluster.admits(&[&b], "old");
    let with_all_cas = format!("X509_CERT_DIR=$PWD/b/pki/certificates; {LOG_IN}");
    wait_for("a to trust b", || a.run(scratch, "old", &with_all_cas).status.success().then_some(()));
    a.run(scratch, "revoked", &with_all_cas).fails_with("revoked");

    b.run(scratch, "b", "blobferry user issue jane --out new").succeeds();
    let c = cluster.start("c", flags);
    cluster.admits(&[&a, &b, &c], "new");
    c.run(scratch, "c", "blobferry user revoke jane").succeeds();
    b.run(scratch, "b", "blobferry user issue jane --out last").succeeds();
    ["old", "new"].iter().for_each(|folder| cluster.has_revoked(&[&b], folder));
    cluster.admits(&[&a], "last");
}

#[test]
fn the_key_of_the_ca_is_in_no_journal_or_backup_and_outlasts_the_database() {
    let mut cluster = Cluster::new();
    let a = cluster.start("a", "");
    a.run(&cluster.scratch, "a", &format!("{ISSUE_JANE}; blobferry backup $BLOBFERRY_URL backup")).succeeds();
    a.stop();
    assert!(cluster.secret().contains(&hex("PRIVATE KEY")));
    let (scratch, restored, recovered) =
        (&cluster.scratch, Services::shared().new_catalog(), Services::shared().new_catalog());
    // The journal and the backup are compressed, so they are judged by what they bring back.
    let rebuild = format!(
        "cp -a packs copy
         blobferry restore --data spare --catalog '{restored}' --provider copy backup
         blobferry recover --data a --catalog '{recovered}' --provider packs"
    );
    shell(scratch, "sh", &rebuild).succeeds();
    for file in files_below(&scratch.path("packs")) {
        assert!(!String::from_utf8_lossy(&fs::read(file).unwrap()).contains("PRIVATE KEY"));
    }
    for catalog in [restored, recovered] {
        cluster.catalog = catalog;
        assert_eq!(cluster.secret(), "");
    }
    let (a, b) = (cluster.start("a", ""), cluster.start("b", ""));
    cluster.admits(&[&a, &b], "jane");
}

#[test]
fn servers_that_start_together_agree_on_one_ca_which_an_encrypted_store_seals() {
    let cluster = Cluster::new();
    let (scratch, flags) = (&cluster.scratch, cluster.flags("--key-file key"));
    shell(scratch, "sh", "umask 077; openssl rand -hex 32 >key").succeeds();
    // A server with a site's certificates makes the store, and no CA.
    let [key, packs] = ["key", "packs"].map(|name| scratch.path(name).display().to_string());
    let maker = Services::shared().server(&cluster.catalog, &[&packs]);
    maker.flags(&["--key-file", &key, "--server-timeout", "6s"]).start().stop();
    assert_eq!(cluster.secret(), "");
    let _servers =
        ["a", "b", "c"].map(|data| FirstRun::command(scratch, data, &flags).launch()).map(FirstRun::from);
    let [a, b, c] = ["a", "b", "c"].map(|data| read(scratch, &format!("{data}/pki/ca.pem")));
    assert!(a == b && a == c);
    let secret = cluster.secret();
    assert!(secret.len() > 2 * a.len() && !secret.contains(&hex("PRIVATE KEY")));
}
