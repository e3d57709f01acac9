//! What holds for every input to this crate's parsers. A seeded test and the `pki` fuzz target check it.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DnType, IsCa, Issuer, KeyIdMethod,
    KeyPair, PublicKeyData, RevokedCertParams,
};
use rustls_pki_types::PrivatePkcs8KeyDer;

use crate::certificate::Certificate;
use crate::crl::{self, Crl};
use crate::policy::SigningPolicy;
use crate::proxy::{self, Template};
use crate::proxy_info::{self, ProxyInfo};
use crate::{
    Acceptor, Credential, Dn, GridMap, Initiator, Step, TlsVersions, TrustStore, chain, pem, private_key,
};

/// Ed25519 keys from fixed seeds make the same certificates in every run, so a corpus stays useful.
struct World {
    trust: TrustStore,
    /// A proxy, its user and the CA.
    proxy: Credential,
    /// Revokes the user.
    crl: Vec<u8>,
    pem: String,
}

static WORLD: LazyLock<World> = LazyLock::new(|| {
    let key = |seed| {
        let header = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
        KeyPair::try_from([&header[..], &[seed; 32]].concat()).unwrap()
    };
    let credential = |ders: &[&[u8]], seed| {
        let chain = ders.iter().map(|der| Certificate::parse(der).unwrap().into()).collect();
        Credential::new(chain, PrivatePkcs8KeyDer::from(key(seed).serialize_der()).into()).unwrap()
    };
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(1));
    let (root, issuer) = (params.self_signed(&key(1)).unwrap(), Issuer::new(params, key(1)));
    let mut params = CertificateParams::new(["localhost".into(), "::1".into()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, "Zoë");
    params.serial_number = Some(5.into());
    let user = params.signed_by(&key(2), &issuer).unwrap();
    let signer = credential(&[user.der()], 2);
    let info = ProxyInfo {
        critical: true,
        max_proxies_below: Some(1),
        policy: proxy_info::LIMITED.into(),
        has_rules: false,
    };
    let template = Template {
        serial: 7,
        subject: proxy::extend_name(&signer.chain[0].subject.der, "7"),
        key: &key(3).subject_public_key_info(),
        validity: [UNIX_EPOCH, UNIX_EPOCH + Duration::from_secs(1 << 33)],
        critical_extensions: vec![(proxy_info::EXTENSION, info.to_der())],
    };
    let proxy = credential(&[&template.sign(&signer).unwrap(), user.der(), root.der()], 3);
    let (start, end) = (params.not_before, params.not_after);
    let list = CertificateRevocationListParams {
        this_update: start,
        next_update: end,
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![RevokedCertParams {
            serial_number: 5.into(),
            revocation_time: start,
            reason_code: None,
            invalidity_date: None,
        }],
        key_identifier_method: KeyIdMethod::Sha256,
    };
    World {
        trust: TrustStore { cas: [proxy.chain[2].clone()].into(), folder: Default::default(), pinned: None },
        proxy,
        crl: list.signed_by(&issuer).unwrap().der().to_vec(),
        pem: user.pem() + &key(2).serialize_pem(),
    }
});

const TEXTS: [&str; 4] = [
    "/O=Grid/CN=Zoë \"Z\" \\ \\x41/Email=z@example.org",
    "# users\r\n\"/O=Grid/CN=Zo\\xC3\\xAB \\\"Z\\\"/E=z\" zoe, staff # both\r\n/CN=bob bob\n",
    "# policy\naccess_id_CA X509 '/CN=CA'\npos_rights globus CA:sign\ncond_subjects globus '\"/O=G?id/*\" \"/C=*/CN=*\"'\n",
    "-----BEGIN RSA PRIVATE KEY-----\nProc-Type: 4,ENCRYPTED\nDEK-Info: DES-EDE3-CBC,0011223344556677\n\n\
     AAECAwQFBgc=\n-----END RSA PRIVATE KEY-----\n",
];

/// Sound inputs, to be changed at random.
pub fn samples() -> Vec<Vec<u8>> {
    let mut samples = TEXTS.map(Vec::from).to_vec();
    samples.extend(WORLD.proxy.chain.iter().map(|each| each.der.to_vec()));
    samples.extend([WORLD.crl.clone(), WORLD.pem.clone().into()]);
    for versions in [TlsVersions::Tls12, TlsVersions::Tls13] {
        let mut client =
            Initiator::new(&WORLD.proxy, &WORLD.trust, versions).unwrap().start("localhost").unwrap();
        let Ok(Step::Continue(hello)) = client.step(&[]) else { panic!("a login starts with a token") };
        samples.push(hello);
    }
    samples
}

/// Panics if a parser breaks its contract on `input`.
pub fn check(input: &[u8]) {
    names(input);
    policies(input);
    chains(input);
    revocation_lists(input);
    if let Ok(certificates) = pem::certificates(input) {
        assert!(!certificates.is_empty());
    }
    if let Err(why) = private_key::parse(input, || Ok(b"secret".to_vec())) {
        assert_printable(&why);
    }
    if input.first().is_some_and(|content_type| (20..=23).contains(content_type)) {
        tokens(input);
    }
}

fn assert_printable(text: &impl ToString) {
    assert!(!text.to_string().contains(char::is_control), "{:?}", text.to_string());
}

fn names(input: &[u8]) {
    for warning in GridMap::parse(input, "map").warnings() {
        assert_printable(warning);
    }
    let Ok(dn) = Dn::from_slash_form(input) else { return };
    assert_printable(&dn);
    assert_eq!(dn.as_str().parse::<Dn>().unwrap(), dn);
    assert_eq!(GridMap::parse(GridMap::line(&dn, "a").as_bytes(), "map").accounts(&dn), ["a"]);
}

fn policies(input: &[u8]) {
    match SigningPolicy::parse(input) {
        Ok(policy) if policy.allows(&Dn::escaped(b"/CN=CA"), &Dn::escaped(b"/C=x/CN=~y~")) => {
            assert!(input.iter().any(|byte| b"*?~".contains(byte)));
        }
        Ok(_) => {}
        Err(why) => assert_printable(&why),
    }
}

/// In the place of the proxy or the user, nothing passes but what was signed.
fn chains(input: &[u8]) {
    let Ok(certificate) = Certificate::parse(input).map(std::sync::Arc::new) else { return };
    for place in 0..WORLD.proxy.chain.len() {
        let mut presented = WORLD.proxy.chain.to_vec();
        presented[place] = certificate.clone();
        match chain::validate(presented, &WORLD.trust, SystemTime::now()) {
            Ok(peer) => {
                assert_eq!(peer.identity(), WORLD.proxy.identity());
                assert!(
                    place == 2
                        || WORLD.proxy.chain.iter().any(|signed| signed.key.der == certificate.key.der)
                );
            }
            Err(error) => assert_printable(&error),
        }
    }
}

/// No change to a list lets the revoked user in.
fn revocation_lists(input: &[u8]) {
    let Ok(lists) = Crl::parse_file(input) else { return };
    let (lists, chain): (Vec<_>, _) = (lists.iter().collect(), &WORLD.proxy.chain);
    assert_printable(&crl::check(&lists, &chain[1], &chain[2], SystemTime::now()).unwrap_err());
}

/// Tokens that were made without a key complete no login, wherever they are cut.
fn tokens(input: &[u8]) {
    let mut server = Acceptor::new(&WORLD.proxy, &WORLD.trust, TlsVersions::Any).unwrap().start().unwrap();
    let cut = usize::from(input[input.len() - 1]).min(input.len());
    for token in [&input[..cut], &input[cut..]] {
        assert!(!matches!(server.step(token), Ok(Step::Done { .. })));
    }
}
