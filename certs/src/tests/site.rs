use std::fs;
use std::time::SystemTime;

use tempfile::tempdir;

use crate::policy::SigningPolicy;
use crate::*;

fn verdict(trust: &TrustStore, certificate: &str) -> String {
    let der = pem::certificates(certificate.as_bytes()).unwrap().remove(0).into();
    trust.validate(&[der], SystemTime::now()).map_or_else(|error| error.to_string(), |_| "valid".into())
}

#[test]
fn a_revocation_covers_all_earlier_certificates_and_no_later_one() {
    let dir = tempdir().unwrap();
    let (ca, pending) = (LocalCa::open_or_create(dir.path()).unwrap(), PendingCertificate::new().unwrap());
    let sign = |name| ca.sign_request(name, pending.request());
    let (signed, bob) = (sign("jane").unwrap(), sign("bob").unwrap());
    let kept = fs::read_to_string(ca.user("jane").unwrap().cert).unwrap();
    let credential = Credential::from_pem((signed.pem.clone() + &pending.key_pem()).as_bytes()).unwrap();
    assert_eq!(credential.identity(), &signed.subject);
    assert!(sign("Jane").unwrap_err().to_string().contains("only in case"));
    assert!(ca.sign_request("jane", b"junk").unwrap_err().to_string().contains("bad request"));

    assert_eq!([ca.revoke("jane").unwrap(), ca.revoke("jane").unwrap()], [2, 0]);
    let later =
        [sign("jane").unwrap().pem, fs::read_to_string(ca.user("jane").unwrap().cert).unwrap(), bob.pem];
    fs::remove_dir_all(ca.trust_dir()).unwrap();
    let trust = TrustStore::load(&LocalCa::open_or_create(dir.path()).unwrap().trust_dir()).unwrap();
    assert!([signed.pem, kept].iter().all(|old| verdict(&trust, old).contains("was revoked")));
    assert_eq!(later.map(|new| verdict(&trust, &new)), ["valid"; 3]);
}

#[test]
fn a_changed_file_is_read_once_it_rests_and_a_damaged_one_lifts_nothing() {
    let dir = tempdir().unwrap();
    let ca = LocalCa::open_or_create(dir.path()).unwrap();
    let (host, jane, gridmap) = (ca.host(&[]).unwrap(), ca.user("jane").unwrap(), dir.path().join("map"));
    let certificate = fs::read_to_string(&jane.cert).unwrap();
    fs::write(&gridmap, "").unwrap();
    let site = Site::load(SiteFiles::new(host.cert, host.key, ca.trust_dir(), gridmap.clone())).unwrap();
    for account in ["j", "jane"] {
        fs::write(&gridmap, GridMap::line(&jane.subject, account)).unwrap();
        assert!(site.poll().is_empty());
    }
    assert_eq!([site.poll().len(), site.poll().len()], [1, 0]);
    assert_eq!(site.current().gridmap.accounts(&jane.subject), ["jane"]);

    for name in ["0123abcd.0", "0123abcd.r0", "0123abcd.signing_policy"] {
        fs::write(ca.trust_dir().join(name), "junk").unwrap();
    }
    site.reload();
    assert_eq!(site.current().trust.warnings().len(), 3);
    assert_eq!(verdict(&site.current().trust, &certificate), "valid");

    ca.revoke("jane").unwrap();
    site.reload();
    let hash = site.current().trust.cas[0].subject.openssl_hash();
    fs::write(ca.trust_dir().join(format!("{hash}.r0")), "-----BEGIN X509 CRL-----\nMIIB").unwrap();
    site.reload();
    assert!(verdict(&site.current().trust, &certificate).contains("was revoked"));
    assert!(verdict(&TrustStore::load(&ca.trust_dir()).unwrap(), &certificate).contains(".r0 is unusable"));

    fs::remove_file(ca.trust_dir().join(format!("{hash}.0"))).unwrap();
    site.reload();
    assert!(verdict(&site.current().trust, &certificate).contains("unknown CA"));
}

#[test]
fn signing_policies_match_as_in_globus() {
    let text = "# it's a comment\r\n access_id_CA X509 '/O=Côte d'Azur/Email=ca@x'\r\n pos_rights globus CA:sign\r\n\
        cond_subjects globus '\"/O=Grid/*\"\r\n \"/C=??/O=A B/*/CN=x\"'\r\n\
        access_id_CA X509 '/CN=Other' pos_rights globus CA:sign cond_subjects globus '\"*\"'";
    let (policy, ca) = (SigningPolicy::parse(text.as_bytes()).unwrap(), "/O=Côte d'Azur/emailAddress=ca@x");
    let allows = |subject: &str| policy.allows(&ca.parse().unwrap(), &subject.parse().unwrap());
    assert_eq!(["/O=Grid/CN=a", "/o=GRID/CN=a", "/C=DE/O=A B/OU=1/CN=y/CN=x"].map(allows), [true; 3]);
    assert_eq!(["/O=Grid2/CN=a", "/C=X/O=Grid/CN=a", "/C=DE/O=A B/OU=1/CN=xy"].map(allows), [false; 3]);
    for cut_short in [0, 30, 70, 100, 130] {
        assert!(SigningPolicy::parse(&text.as_bytes()[..cut_short]).is_err(), "{cut_short}");
    }
}

#[test]
fn gridmap_names_ignore_case_but_prefer_the_exact_one() {
    let map = GridMap::parse(b"/CN=Jane/EMAIL=j@x first\r/CN=jane/E=j@x second\r", "map");
    let accounts = |dn: &str| map.accounts(&dn.parse().unwrap()).to_vec();
    assert_eq!(accounts("/CN=JANE/emailAddress=J@X"), ["first"]);
    assert_eq!(accounts("/CN=jane/emailAddress=j@x"), ["second"]);
}

#[test]
fn the_parsers_keep_their_contracts_on_changed_samples() {
    super::mutation::check_changes_of(&properties::samples(), 5_000, properties::check);
}

/// Release 0.1.0 began its CA and its list at the time of the clock.
#[test]
fn a_ca_and_a_list_that_start_in_the_future_are_signed_again_with_the_same_key() {
    let dir = tempdir().unwrap();
    let ca = LocalCa::open_or_create(dir.path()).unwrap();
    let [jane, bob] = ["jane", "bob"].map(|name| fs::read_to_string(ca.user(name).unwrap().cert).unwrap());
    ca.revoke("bob").unwrap();
    let root = TrustStore::load(&ca.trust_dir()).unwrap().cas[0].clone();
    let key = rcgen::KeyPair::from_pem(&fs::read_to_string(dir.path().join("ca.pem")).unwrap()).unwrap();
    let [start, end] = [2200, 2230].map(|year| rcgen::date_time_ymd(year, 1, 1));
    let mut params = rcgen::CertificateParams::default();
    params.distinguished_name = rcgen::DistinguishedName::new();
    params.distinguished_name.push(rcgen::DnType::OrganizationName, "Blobferry");
    params
        .distinguished_name
        .push(rcgen::DnType::OrganizationalUnitName, certificate::local_ca_unit(&root).unwrap());
    params.distinguished_name.push(rcgen::DnType::CommonName, "Blobferry CA");
    (params.not_before, params.not_after) = (start, end);
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Constrained(0));
    let certificate = params.self_signed(&key).unwrap().pem();
    let entry = rcgen::RevokedCertParams {
        serial_number: 1.into(),
        revocation_time: start,
        reason_code: None,
        invalidity_date: None,
    };
    let list = rcgen::CertificateRevocationListParams {
        this_update: start,
        next_update: end,
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![entry],
        key_identifier_method: rcgen::KeyIdMethod::Sha256,
    };
    let list = list.signed_by(&rcgen::Issuer::from_params(&params, &key)).unwrap().pem().unwrap();
    let file = |suffix| ca.trust_dir().join(format!("{}.{suffix}", root.subject.openssl_hash()));
    let verdicts = || [&jane, &bob].map(|user| verdict(&TrustStore::load(&ca.trust_dir()).unwrap(), user));
    let ca_file = (dir.path().join("ca.pem"), key.serialize_pem() + &certificate);
    for damage in [vec![(file("r0"), list)], vec![ca_file, (file("0"), certificate)]] {
        damage.iter().for_each(|(path, text)| fs::write(path, text).unwrap());
        assert!(verdicts()[0].contains("a clock is wrong"));
        LocalCa::open_or_create(dir.path()).unwrap();
        let [jane, bob] = verdicts();
        assert!(jane == "valid" && bob.contains("was revoked"), "{jane}; {bob}");
    }
}
