//! Which certificates log in, and how the server follows changes to its site's files.

use std::{io::Write, process::Command};

use crate::harness::{
    data::Scratch,
    pki,
    process::{Launch, Outcome, Process, command, wait_for},
    server::{BLOBFERRY, announced_port},
};

/// Shell functions over a copy of the test PKI. Every certificate is for alice's key, or for `$key`.
const TOOLS: &str = r#"
set -eu
hash=$(openssl x509 -in ca.pem -noout -hash)
alice=/O=Grid/OU=Test/CN=alice
ca() { openssl ca -config ca.cnf -batch -cert "${by:-ca}.pem" -keyfile "${by_key:-${by:-ca}}.key" "$@"; }
issue() { # name, subject, options of openssl ca
  openssl req -new -utf8 -key "${key:-alice}.key" -subj "$2" -out request
  name=$1; shift 2
  ca -in request -preserveDN -notext -out "$name.pem" "$@"
  cat "$name.pem" "${key:-alice}.key" >"$name.proxy"; chmod 600 "$name.proxy"
  [ -z "${by:-}" ] || cat "$by.pem" ${above:-} >>"$name.proxy"
}
crl() { ca -gencrl -out crl "$@"; mv crl "certificates/$hash.r0"; }
"#;

const OPENSSL_CONFIG: &str = "[ca]\ndefault_ca=own\n\
    [own]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\nunique_subject=no\ndefault_md=sha256\n\
    default_days=2\ndefault_crl_days=2\npolicy=any\nx509_extensions=user\n[any]\ncommonName=supplied\n\
    [user]\nbasicConstraints=CA:FALSE\nsubjectAltName=DNS:localhost\n\
    [proxy]\nproxyCertInfo=critical,language:id-ppl-inheritAll\n\
    [voms]\nproxyCertInfo=critical,language:id-ppl-inheritAll\n\
    1.3.6.1.4.1.8005.100.100.5=DER:30:04:30:02:30:00\n1.3.6.1.4.1.8005.100.100.6=DER:30:33\n";

/// A server with a PKI of its own to change. Clients keep the shared CA folder, so refusals are the server's.
struct Site {
    server: Process,
    port: u16,
    folder: Scratch,
}

impl Site {
    fn start() -> Self {
        let folder = Scratch::new();
        command("cp").arg("-rT").arg(pki::file("")).arg(folder.path("")).run().succeeds();
        folder.write("ca.cnf", OPENSSL_CONFIG.as_bytes());
        folder.write("index", b"");
        let flags = "serve --listen 127.0.0.1:0 --data data --dsi posix --root root --host-cert host.pem \
            --host-key host.key --ca-dir certificates --gridmap grid-mapfile";
        let mut server = command(BLOBFERRY).current_dir(folder.path("")).args(flags.split(' ')).launch();
        Self { port: announced_port(&mut server), server, folder }
    }

    #[track_caller]
    fn shell(&self, script: &str) {
        command("bash")
            .current_dir(self.folder.path(""))
            .args(["-c", &format!("{TOOLS}{script}")])
            .run()
            .succeeds();
    }

    /// Runs `script`, and waits until the log has `message` once more.
    #[track_caller]
    fn change(&self, script: &str, message: &str) {
        let count = || self.server.stderr().matches(message).count();
        let before = count();
        self.shell(script);
        wait_for(message, || (count() > before).then_some(()));
    }

    fn url(&self) -> String {
        format!("gsiftp://localhost:{}/public/", self.port)
    }

    fn client(&self, program: &str, name: &str) -> Command {
        let mut client = pki::command_as("alice", program);
        client.env("X509_USER_PROXY", self.folder.path(&format!("{name}.proxy")));
        client
    }

    #[track_caller]
    fn list(&self, name: &str) -> Outcome {
        self.client("globus-url-copy", name).args(["-list", &self.url()]).run()
    }
}

#[test]
fn each_refusal_names_its_cause() {
    let site = Site::start();
    site.shell(
        "issue early $alice -startdate 20900101000000Z -enddate 20910101000000Z
         issue late $alice -startdate 20200101000000Z -enddate 20210101000000Z
         by=late by_key=alice issue expired $alice/CN=1 -extensions proxy
         openssl genrsa -out weak.key 1024; key=weak issue weak $alice
         by=bob issue posing $alice
         by=bob issue borrowed $alice/CN=1 -extensions proxy
         issue foreign /O=Elsewhere/CN=alice
         by=alice by_key=alice above=; subject=$alice
         for n in $(seq 16); do
           subject=$subject/CN=$n; issue deep$n $subject -extensions proxy; above=\"$by.pem $above\"; by=deep$n
         done",
    );
    for (name, cause) in [
        ("early", "is not yet valid"),
        ("foreign", "does not allow the subject /O=Elsewhere/CN=alice"),
        ("deep16", "longer than the limit of 16"),
    ] {
        site.list(name).fails_with(cause);
    }
    // OpenSSL has to be told to use a weak key at all.
    let lax =
        b"openssl_conf=a\n[a]\nssl_conf=b\n[b]\nsystem_default=c\n[c]\nCipherString=DEFAULT@SECLEVEL=0\n";
    let lax = site.folder.write("lax.cnf", lax);
    let mut weak = site.client("globus-url-copy", "weak");
    weak.env("OPENSSL_CONF", &lax).args(["-list", &site.url()]).run().fails_with("1024-bit RSA key");

    // globus-url-copy holds back most of these chains, and curl sends any.
    for (name, cause) in [
        ("expired", "CN=alice expired on"),
        ("posing", "CN=bob, which is not a CA"),
        ("borrowed", "is not that of its signer"),
        ("weak", "1024-bit RSA key"),
    ] {
        let mut curl = command("curl");
        curl.env("OPENSSL_CONF", &lax).args(["-v", "--ssl-reqd", "--user", "alice:", "--cacert"]);
        curl.arg(pki::file("ca.pem")).arg("--cert").arg(site.folder.path(&format!("{name}.proxy")));
        curl.arg(site.url().replace("gsiftp", "ftp")).run().fails_with(cause);
    }
}

#[test]
fn voms_proxies_and_names_as_sites_write_them_log_in() {
    let site = Site::start();
    site.change(
        r#"by=alice issue voms $alice/CN=1 -extensions voms
           issue zoe '/O=Grid/OU=Test/CN=Zoë Doe/emailAddress=zoe@example.org'
           issue rene '/O=Grid/OU=Test/CN=René'
           printf '%s\r\n' '# new users' '"/o=grid/OU=Test/CN=Zoë Doe/Email=zoe@example.org" zoe,alice' \
             '"/O=Grid/OU=Test/CN=Ren\xc3\xa9" rene' >>grid-mapfile"#,
        "reloaded the grid-mapfile",
    );
    for name in ["voms", "zoe", "rene"] {
        site.list(name).succeeds();
    }
}

#[test]
fn revocation_lists_take_effect_while_the_server_runs() {
    let site = Site::start();
    site.change("ca -revoke bob.pem; crl", "reloaded the CA folder");
    site.list("bob").fails_with("CN=bob was revoked");
    site.list("alice").succeeds();
    site.change("truncate -s 200 certificates/$hash.r0", "its earlier content stays in force");
    site.list("bob").fails_with("CN=bob was revoked");
    site.change("crl -md sha1", "reloaded the CA folder");
    site.list("alice").succeeds();
    for (script, cause) in [
        ("crl -crl_lastupdate 20200101000000Z -crl_nextupdate 20210101000000Z", "Test CA expired on"),
        ("crl -crl_lastupdate 20900101000000Z -crl_nextupdate 20910101000000Z", "Test CA is not yet valid"),
        (
            "openssl req -x509 -key bob.key -subj '/O=Grid/OU=Test/CN=Test CA' -out twin.pem; by=twin by_key=bob crl",
            "does not have that CA's signature",
        ),
        ("rm certificates/$hash.0", "unknown CA"),
    ] {
        site.change(script, "reloaded the CA folder");
        site.list("alice").fails_with(cause);
    }
}

#[test]
fn globus_tools_accept_the_revocation_list_of_the_local_ca() {
    let folder = Scratch::new();
    let ca = blobferry_certs::LocalCa::open_or_create(&folder.path("ca")).unwrap();
    let (jane, bob) = (ca.user("jane").unwrap(), ca.user("bob").unwrap());
    ca.revoke("bob").unwrap();
    let verify = |user: &blobferry_certs::CredentialFiles| {
        let mut init = command("grid-proxy-init");
        init.env("X509_CERT_DIR", ca.trust_dir())
            .args(["-debug", "-verify", "-out"])
            .arg(folder.path("proxy"));
        init.arg("-cert").arg(&user.cert).arg("-key").arg(&user.key).run()
    };
    verify(&jane).succeeds();
    verify(&bob).fails_with("revoked");
}

#[test]
fn the_host_certificate_and_the_grid_mapfile_are_reloaded() {
    let site = Site::start();
    site.change(
        "cp bob.key host.key",
        "keeping the earlier host certificate: host.key: the private key does not",
    );
    site.change(
        "printf '\"/CN=half' >>grid-mapfile",
        "keeping the earlier grid-mapfile: grid-mapfile: its last",
    );
    site.list("alice").succeeds();

    site.change("key=bob issue host /O=Grid/OU=Test/CN=renewed", "reloaded the host certificate");
    site.change("sed -i '/half/d; /alice/d' grid-mapfile", "reloaded the grid-mapfile");
    site.list("alice").fails_with("CN=alice is not in the grid-mapfile");
    let mut list = site.client("globus-url-copy", "bob");
    list.args(["-ss", "/O=Grid/OU=Test/CN=renewed", "-list", &site.url()]).run().succeeds();

    // The folder has not changed, so only the signal can cause this.
    site.change(&format!("kill -HUP {}", site.server.id()), "reloaded the CA folder");
    site.list("bob").succeeds();
}

#[test]
fn the_client_unlocks_a_key_from_a_file_or_the_terminal() {
    let site = Site::start();
    site.shell(
        "(cat alice.pem; openssl rsa -in alice.key -traditional -des3 -passout 'pass:open sesame') >locked.proxy
         chmod 600 locked.proxy",
    );
    let list = |passphrase: &[u8]| {
        let file = site.folder.write("passphrase", passphrase);
        site.client(BLOBFERRY, "locked")
            .env("BLOBFERRY_PASSPHRASE_FILE", file)
            .args(["ls", &site.url()])
            .run()
    };
    list(b"open sesame\r\n").succeeds();
    list(b"open barley\n").fails_with("wrong passphrase");
    let mut detached = site.client("setsid", "locked");
    detached.args(["--wait", BLOBFERRY, "ls", &site.url()]).run().fails_with("set BLOBFERRY_PASSPHRASE_FILE");

    for (typed, shown) in [("open sesame\n", "public"), ("open\x03", "none was typed")] {
        let (line, screen) = (format!("'{BLOBFERRY}' stat {}", site.url()), site.folder.path("screen"));
        let mut script = site.client("script", "locked");
        let mut terminal =
            script.args(["-qfc", &line]).arg(&screen).stdin(std::process::Stdio::piped()).launch();
        wait_for("the prompt", || terminal.stdout().contains("Passphrase for").then_some(()));
        let mut keyboard = terminal.take_stdin();
        keyboard.write_all(typed.as_bytes()).unwrap();
        wait_for(shown, || terminal.stdout().contains(shown).then_some(()));
        assert!(!terminal.stdout().contains("open"), "the passphrase was echoed");
    }
}
