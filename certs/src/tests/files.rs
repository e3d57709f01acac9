use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Command;
use std::time::SystemTime;

use tempfile::tempdir;

use crate::*;

fn load(files: &CredentialFiles) -> Credential {
    Credential::load(&files.cert, &files.key).unwrap()
}

fn openssl(arguments: &str, file: &Path) -> String {
    let output =
        Command::new("openssl").args(arguments.split(' ')).arg(file).output().expect("openssl is needed");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

fn gridmap(text: &str) -> Result<GridMap, LoadError> {
    let dir = tempdir().unwrap();
    let path = dir.path().join("grid-mapfile");
    write_atomically(&path, text.as_bytes(), 0o644).unwrap();
    GridMap::load(&path)
}

#[test]
fn the_local_ca_issues_what_we_and_openssl_accept() {
    let dir = tempdir().unwrap();
    let ca = LocalCa::open_or_create(&dir.path().join("a/b")).unwrap();
    let trust = TrustStore::load(&ca.trust_dir()).unwrap();
    let (host, user) = (ca.host(&["grid.example.org".into()]).unwrap(), ca.user("Zoë \"Z\"  Doe").unwrap());
    assert!(user.subject.as_str().ends_with(r#"/CN=Zo\xC3\xAB "Z"  Doe"#));
    for files in [&host, &user] {
        let certificate = &load(files).chain[0];
        let peer = trust.validate(std::slice::from_ref(&certificate.der), SystemTime::now()).unwrap();
        assert_eq!(peer.identity(), &files.subject);
        assert_eq!(fs::metadata(&files.key).unwrap().mode() & 0o777, 0o600);
        assert_eq!(openssl("x509 -noout -hash -in", &files.cert), certificate.subject.openssl_hash());
        openssl(&format!("verify -x509_strict -CApath {}", ca.trust_dir().display()), &files.cert);
    }
    for name in ["localhost", "127.0.0.1", "::1", "grid.example.org"] {
        host_name::check_host(&load(&host).chain[0], name).unwrap();
    }
    assert_eq!(gridmap(&GridMap::line(&user.subject, "zoe")).unwrap().accounts(&user.subject), ["zoe"]);
    for name in ["", "a/CN=admin", "a\nb", "localhost", "blobferry  ca", &"x".repeat(65)] {
        assert!(matches!(ca.user(name), Err(CaError::InvalidName { .. })), "{name:?}");
    }
    assert!(matches!(ca.host(&["a b".into()]), Err(CaError::InvalidName { .. })));
}

#[test]
fn the_local_ca_keeps_what_fits_and_repairs_the_rest() {
    let dir = tempdir().unwrap();
    let first = LocalCa::open_or_create(dir.path()).unwrap();
    let files = first.host(&[]).unwrap();
    let (old_cert, old_key) = (fs::read(&files.cert).unwrap(), fs::read(&files.key).unwrap());
    fs::remove_dir_all(first.trust_dir()).unwrap();

    let ca = LocalCa::open_or_create(dir.path()).unwrap();
    assert_eq!(fs::read_dir(ca.trust_dir()).unwrap().count(), 2);
    assert_eq!(fs::read(ca.host(&[]).unwrap().cert).unwrap(), old_cert);
    assert_ne!(fs::read(ca.host(&["192.0.2.1".into()]).unwrap().cert).unwrap(), old_cert);

    fs::write(&files.key, old_key).unwrap();
    assert!(Credential::load(&files.cert, &files.key).unwrap_err().to_string().contains("does not belong"));
    load(&ca.host(&[]).unwrap());

    fs::write(dir.path().join("ca.pem"), "damaged").unwrap();
    assert!(
        LocalCa::open_or_create(dir.path()).unwrap_err().to_string().contains("ca.pem: no PEM certificate")
    );
}

#[test]
fn bad_credentials_and_ca_folders_name_their_fault() {
    let dir = tempdir().unwrap();
    let files = LocalCa::open_or_create(dir.path()).unwrap().host(&[]).unwrap();
    let refusal = |key: &Path| Credential::load(&files.cert, key).unwrap_err().to_string();
    let both = [fs::read(&files.cert).unwrap(), fs::read(&files.key).unwrap()].concat();
    assert_eq!(Credential::from_pem(&both).unwrap().identity(), &files.subject);

    assert!(refusal(&dir.path().join("absent")).contains("absent: No such file"));
    assert!(refusal(&files.cert).contains("no PEM private key"));
    fs::set_permissions(&files.key, Permissions::from_mode(0o644)).unwrap();
    assert!(refusal(&files.key).contains("chmod 600"));
    fs::write(&files.key, openssl("pkey -aes128 -passout pass:secret -in", &files.key)).unwrap();
    assert!(refusal(&files.key).contains("passphrase"));

    assert!(TrustStore::load(dir.path()).unwrap_err().to_string().contains("no CA certificate named HASH.0"));
    fs::write(dir.path().join("0123abcd.0"), "junk").unwrap();
    assert!(TrustStore::load(dir.path()).unwrap_err().to_string().contains("0123abcd.0: no PEM"));
}

#[test]
fn gridmaps_are_read_as_sites_write_them() {
    let map = gridmap(concat!(
        "\u{feff}# comment\r\n\r\n",
        "  \"/O=Grid/CN=Jane Doe\"\tjane, archive # both\r\n",
        "/O=Grid/CN=bob bob\n",
        "\"/CN=Zoë/Email=z@example.org\" zoe\n",
        "\"/O=Grid/CN=Jane Doe\" third",
    ))
    .unwrap();
    let accounts = |dn: &str| map.accounts(&dn.parse().unwrap()).to_vec();
    assert_eq!(accounts("/O=Grid/CN=Jane Doe"), ["jane", "archive", "third"]);
    assert_eq!(accounts("/O=Grid/CN=bob"), ["bob"]);
    assert_eq!(accounts(r"/CN=Zo\xC3\xAB/emailAddress=z@example.org"), ["zoe"]);
    assert!(accounts("/O=Grid/CN=Jane").is_empty());
    assert_eq!(["archive", "both"].map(|name| map.has_account(name)), [true, false]);

    for (line, cause) in [
        ("\"/CN=a b", "closing quote"),
        ("\"/CN=a\"", "no account"),
        ("jane jane", "not a distinguished name"),
        ("/CN=Jane Doe jane", "double quotes"),
        ("/CN=Jane Doe\tjane", "double quotes"),
        ("/CN=a \"jane\"", "without quotes"),
        ("/CN=a 'jane'", "without quotes"),
        ("/CN=a jane;bob", "with commas"),
        ("/CN=a \u{201c}jane\u{201d}", "letters, digits"),
        ("/CN=a jane\u{200b}", "letters, digits"),
        ("/CN=a home/jane", "letters, digits"),
        ("/CN=a $USER", "dollar sign"),
        ("/CN=a ..", "a dot"),
    ] {
        let message = gridmap(&format!("# first\n{line}\n")).unwrap_err().to_string();
        assert!(message.contains("line 2") && message.contains(cause), "{message}");
    }
}

#[test]
fn a_comment_needs_no_space_and_usual_names_stay_as_they_are() {
    let map = gridmap("/CN=a jane# note\n/CN=b Zoë,o'brien,LAB\\j.doe,j@EXAMPLE.ORG,host$\n").unwrap();
    assert_eq!(map.accounts(&"/CN=a".parse().unwrap()), ["jane"]);
    assert_eq!(
        map.accounts(&"/CN=b".parse().unwrap()),
        ["Zoë", "o'brien", r"LAB\j.doe", "j@EXAMPLE.ORG", "host$"]
    );
}

/// Homes are named so, and must be found again by every later release.
#[test]
fn a_pool_account_is_named_by_the_sha256_of_the_subject_in_lower_case() {
    let map = gridmap("/CN=Jane .atlas\n/CN=Bob .\n").unwrap();
    assert_eq!(map.accounts(&"/CN=Jane".parse().unwrap()), ["atlas-0e6c4c77f81aab5a"]);
    assert_eq!(map.accounts(&"/CN=Bob".parse().unwrap()), ["pool-8e214288e88efc45"]);
}

#[test]
fn a_bad_line_costs_only_what_follows_its_fault() {
    let text =
        format!("/CN=JANE other\n/CN=jane \"jane\"\n\"/CN=bob\" bob (Bob Doe)\n{}", "junk\n".repeat(100));
    let map = GridMap::parse(text.as_bytes(), "map");
    let (jane, bob) = ("/CN=jane".parse().unwrap(), "/CN=bob".parse().unwrap());
    assert_eq!((map.accounts(&jane), map.accounts(&bob)), (&[][..], &["bob".to_owned()][..]));
    assert_eq!(map.refusal(&jane), "line 2 of the grid-mapfile, for /CN=jane, is bad");
    assert_eq!((map.warnings().len(), &*map.warnings()[20]), (21, "map: 82 more lines are bad"));
}
