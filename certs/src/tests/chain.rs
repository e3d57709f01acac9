use std::time::SystemTime;

use rcgen::{
    BasicConstraints, CustomExtension, DnType, ExtendedKeyUsagePurpose, GeneralSubtree, IsCa,
    KeyUsagePurpose, NameConstraints,
};
use rustls_pki_types::alg_id;

use super::pki::{Ca, HOUR, JANE, name, proxy_info, proxy_of, proxy_template, proxy_with, trusting};
use crate::crl::{self, Crl};
use crate::proxy::{self, extend_name};
use crate::proxy_info::{self, INHERIT_ALL, LIMITED};
use crate::{CertificateDer, ChainError, Credential, Peer, host_name};

const EMPTY_SEQUENCE: &[u8] = b"\x30\x00";
const IS_CA: (&str, &[u8]) = ("2.5.29.19", b"\x30\x03\x01\x01\xff");

fn ders(credential: &Credential) -> Vec<CertificateDer<'static>> {
    credential.chain.iter().map(|each| each.der.clone()).collect()
}

fn validate(ca: &Ca, credential: &Credential) -> Result<Peer, ChainError> {
    ca.trust().validate(&ders(credential), SystemTime::now())
}

#[track_caller]
fn assert_refused(outcome: Result<Peer, ChainError>, cause: &str) {
    let message = outcome.expect_err(cause).to_string();
    assert!(message.contains(cause), "{message:?} does not say {cause:?}");
}

fn with_extension(signer: &Credential, (oid, value): (&'static str, &[u8])) -> Credential {
    proxy_with(signer, |proxy| proxy.critical_extensions.push((oid, value.to_vec())))
}

fn with_policy(signer: &Credential, policy: &str, limit: Option<u32>) -> Credential {
    proxy_with(signer, |proxy| proxy.critical_extensions = vec![proxy_info(policy, limit)])
}

#[test]
fn proxies_carry_the_identity_of_their_user() {
    let ca = Ca::root();
    let jane = ca.subordinate("Sub", |_| {}).jane();
    let proxy = proxy_of(&jane);
    let limited = with_policy(&proxy, LIMITED, None);
    for (credential, is_limited) in [(&jane, false), (&proxy, false), (&limited, true)] {
        let with_root = ders(credential);
        for chain in [&with_root[..], &with_root[..with_root.len() - 1]] {
            let peer = ca.trust().validate(chain, SystemTime::now()).unwrap();
            assert_eq!((peer.identity().as_str(), peer.is_limited()), (JANE, is_limited));
            assert_eq!((peer.identity(), peer.expires()), (credential.identity(), credential.expires()));
        }
    }
}

#[test]
fn the_store_supplies_intermediates_but_must_hold_the_root() {
    let ca = Ca::root();
    let sub = ca.subordinate("Sub", |_| {});
    let (alone, now) = (&ders(&sub.jane())[..1], SystemTime::now());
    trusting(&[&ca, &sub]).validate(alone, now).unwrap();
    assert_refused(ca.trust().validate(alone, now), "issued by /O=Grid/CN=Sub, which is not trusted");
    assert_refused(sub.trust().validate(alone, now), "issued by /O=Grid/CN=Root, which is not trusted");
}

#[test]
fn a_presented_root_earns_no_trust() {
    let (ca, namesake) = (Ca::root(), Ca::root());
    let stranger = Ca::root_with(|root| root.distinguished_name.push(DnType::CommonName, "Other"));
    assert_refused(validate(&ca, &stranger.jane()), &format!("unknown CA: certificate {JANE} was issued by"));
    assert_refused(validate(&ca, &namesake.jane()), "bad signature");
}

#[test]
fn two_trusted_cas_may_share_a_name() {
    let (first, second) = (Ca::root(), Ca::root());
    for ca in [&first, &second] {
        trusting(&[&first, &second]).validate(&ders(&ca.jane())[..1], SystemTime::now()).unwrap();
    }
}

#[test]
fn no_changed_or_missing_byte_passes() {
    let ca = Ca::root();
    let chain = ders(&proxy_of(&ca.jane()));
    for target in 0..2 {
        for position in 0..chain[target].len() {
            let mut flipped = chain[target].to_vec();
            flipped[position] ^= 0x01;
            for damaged in [flipped, chain[target][..position].to_vec()] {
                let mut chain = chain.clone();
                chain[target] = damaged.into();
                let outcome = ca.trust().validate(&chain, SystemTime::now());
                assert!(outcome.is_err(), "byte {position} of certificate {target}");
            }
        }
    }
}

#[test]
fn every_certificate_must_be_current() {
    let ca = Ca::root();
    let (chain, now) = (ders(&proxy_of(&ca.jane())), SystemTime::now());
    assert_refused(ca.trust().validate(&chain, now + 2 * HOUR), "CN=7 expired on");
    assert_refused(ca.trust().validate(&chain, now - 2 * HOUR), "CN=7 is not yet valid");
    let past = rcgen::date_time_ymd(2001, 1, 1);
    let old_user = ca.issue("Old", |user| user.not_after = past);
    assert_refused(validate(&ca, &proxy_of(&old_user)), "CN=Old expired on Jan  1 00:00:00 2001");
    let old_ca = Ca::root_with(|root| root.not_after = past);
    assert_refused(validate(&old_ca, &old_ca.jane()), "CN=Root expired");
}

#[test]
fn chains_have_a_length_limit() {
    let ca = Ca::root();
    assert_refused(ca.trust().validate(&[], SystemTime::now()), "no certificate");
    let longest = (0..14).fold(ca.jane(), |signer, _| proxy_of(&signer));
    validate(&ca, &longest).unwrap();
    let too_long = ders(&proxy_of(&longest));
    for chain in [&too_long[..], &too_long[..16]] {
        assert_refused(ca.trust().validate(chain, SystemTime::now()), "limit of 16");
    }
}

#[test]
fn only_cas_issue_identities() {
    let ca = Ca::root();
    let posing = ca.subordinate("Mallory", |user| user.is_ca = IsCa::ExplicitNoCa);
    assert_refused(validate(&ca, &posing.jane()), "signed by /O=Grid/CN=Mallory, which is not a CA");
    let below_proxy = proxy_with(&with_extension(&ca.jane(), IS_CA), |user| {
        user.critical_extensions = vec![(IS_CA.0, EMPTY_SEQUENCE.into())];
    });
    assert_refused(validate(&ca, &below_proxy), "which is not a CA");
    let sub = ca.subordinate("Sub", |_| {});
    for credential in [&ca.credential, &sub.credential, &proxy_of(&ca.credential), &proxy_of(&sub.credential)]
    {
        assert_refused(validate(&ca, credential), "is a CA certificate");
    }
}

#[test]
fn path_lengths_are_enforced() {
    let ca = Ca::root_with(|root| root.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)));
    let last = with_policy(&with_policy(&ca.jane(), INHERIT_ALL, Some(1)), INHERIT_ALL, Some(5));
    validate(&ca, &last).unwrap();
    assert_refused(validate(&ca, &proxy_of(&last)), "42/CN=7 exceeds its path length constraint of 1");
    let (_, request) = proxy::PendingDelegation::start().unwrap();
    assert!(
        proxy::answer_request(&last, &request).unwrap_err().to_string().contains("allows no further one")
    );
    assert_refused(validate(&ca, &ca.subordinate("Sub", |_| {}).jane()), "Root exceeds its path length");
}

#[test]
fn name_constraints_are_enforced() {
    let ca = Ca::root_with(|root| {
        root.name_constraints = Some(NameConstraints {
            permitted_subtrees: vec![GeneralSubtree::DnsName("example.org".into())],
            excluded_subtrees: vec![GeneralSubtree::DnsName("secret.example.org".into())],
        });
    });
    validate(&ca, &ca.jane()).unwrap();
    validate(&ca, &ca.host("host", &["a.example.org"])).unwrap();
    for outside in ["badexample.org", "a.secret.example.org"] {
        assert_refused(
            validate(&ca, &ca.host("host", &["example.org", outside])),
            "outside the name constraints",
        );
    }
    let ca = Ca::root_with(|root| {
        // Permits the directory name /O=Grid.
        let der = b"\x30\x17\xa0\x15\x30\x13\xa4\x11\x30\x0f\x31\x0d\x30\x0b\x06\x03\x55\x04\x0a\x13\x04GRID";
        root.custom_extensions.push(CustomExtension::from_oid_content(&[2, 5, 29, 30], der.into()));
    });
    validate(&ca, &proxy_of(&ca.jane())).unwrap();
    let outsider = ca.issue("", |user| user.distinguished_name = name(&[(DnType::OrganizationName, "Else")]));
    assert_refused(validate(&ca, &outsider), "outside the name constraints");
}

#[test]
fn key_usage_is_enforced() {
    let ca = Ca::root();
    let sub = ca.subordinate("Sub", |sub| sub.key_usages = vec![KeyUsagePurpose::CrlSign]);
    assert_refused(validate(&ca, &sub.jane()), "does not allow signing certificates");
    let user = ca.issue("Jane", |user| user.key_usages = vec![KeyUsagePurpose::KeyEncipherment]);
    assert_refused(validate(&ca, &proxy_of(&user)), "CN=Jane does not allow digital signatures");
    let proxy = with_extension(&ca.jane(), ("2.5.29.15", b"\x03\x02\x05\x20"));
    assert_refused(validate(&ca, &proxy), "CN=7 does not allow digital signatures");
    let user = ca.issue("Jane", |user| user.extended_key_usages = vec![ExtendedKeyUsagePurpose::CodeSigning]);
    assert_refused(validate(&ca, &user), "does not allow TLS authentication");
}

#[test]
fn a_proxy_has_no_purpose_that_a_signer_lacks() {
    let ca = Ca::root();
    let only_for = |signer: &Credential, role: u8| {
        with_extension(
            signer,
            ("2.5.29.37", &[b"\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03", &[role][..]].concat()),
        )
    };
    let (server, client) = (1, 2);
    let host = ca.host("a.example.org", &[]);
    validate(&ca, &only_for(&host, server)).unwrap().check_host("a.example.org").unwrap();
    let refusal = validate(&ca, &only_for(&host, client)).unwrap().check_host("a.example.org").unwrap_err();
    assert!(refusal.to_string().contains("acting as a server"), "{refusal}");
    assert_refused(validate(&ca, &only_for(&only_for(&host, client), server)), "TLS authentication");
}

#[test]
fn a_list_vouches_only_for_the_certificates_in_its_scope() {
    let ca = Ca::root();
    let (user, sub) = (ca.jane(), ca.subordinate("Sub", |_| {}).credential);
    let for_users = rcgen::CertificateRevocationListParams {
        this_update: rcgen::date_time_ymd(2001, 1, 1),
        next_update: rcgen::date_time_ymd(2999, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: Some(rcgen::CrlIssuingDistributionPoint {
            distribution_point: rcgen::CrlDistributionPoint { uris: vec!["http://example.org/".into()] },
            scope: Some(rcgen::CrlScope::UserCertsOnly),
        }),
        revoked_certs: Vec::new(),
        key_identifier_method: rcgen::KeyIdMethod::Sha256,
    };
    let lists = Crl::parse_file(for_users.signed_by(&ca.issuer).unwrap().der()).unwrap();
    let check = |of: &Credential| crl::check(&[&lists[0]], &of.chain[0], &of.chain[1], SystemTime::now());
    check(&user).unwrap();
    assert!(matches!(check(&sub), Err(ChainError::CrlPartial { .. })));
}

#[test]
fn only_critical_unknown_extensions_are_refused() {
    let ca = Ca::root();
    let extension = CustomExtension::from_oid_content(&[1, 2, 3, 4], EMPTY_SEQUENCE.into());
    let user = ca.issue("Jane", |user| user.custom_extensions.push(extension));
    validate(&ca, &user).unwrap();
    let proxy = with_extension(&user, ("1.2.3.4", EMPTY_SEQUENCE));
    assert_refused(validate(&ca, &proxy_of(&proxy)), "unknown critical extension 1.2.3.4");
}

#[test]
fn a_proxy_adds_exactly_one_common_name() {
    let ca = Ca::root();
    let (jane, bob) = (ca.jane(), ca.issue("Bob", |_| {}));
    let own = &jane.chain[0].subject.der;
    let subjects =
        [extend_name(&bob.chain[0].subject.der, "7"), extend_name(&extend_name(own, "7"), "8"), own.clone()];
    for subject in subjects {
        assert_refused(validate(&ca, &proxy_with(&jane, |proxy| proxy.subject = subject)), "plus one CN");
    }
}

#[test]
fn proxies_follow_rfc_3820() {
    let ca = Ca::root();
    let jane = ca.jane();
    assert_refused(validate(&ca, &with_extension(&jane, IS_CA)), "claims to be a CA");
    for oid in ["2.5.29.17", "2.5.29.18"] {
        assert_refused(
            validate(&ca, &with_extension(&jane, (oid, b"\x30\x03\x82\x01a"))),
            "alternative names",
        );
    }
    let with_rules = b"\x30\x12\x30\x10\x06\x08\x2b\x06\x01\x05\x05\x07\x15\x01\x04\x04deny";
    let ruled = proxy_with(&jane, |proxy| {
        proxy.critical_extensions = vec![(proxy_info::EXTENSION, with_rules.into())]
    });
    assert_refused(validate(&ca, &ruled), "its policy has rules");
    let independent = with_policy(&jane, "1.3.6.1.5.5.7.21.2", None);
    assert_refused(validate(&ca, &proxy_of(&independent)), "has the policy 1.3.6.1.5.5.7.21.2");
    assert_refused(validate(&ca, &proxy_of(&with_policy(&jane, LIMITED, None))), "signed by a limited proxy");
    let legacy = proxy_with(&jane, |proxy| {
        proxy.subject = extend_name(&jane.chain[0].subject.der, "proxy");
        proxy.critical_extensions = vec![(IS_CA.0, EMPTY_SEQUENCE.into())];
    });
    assert_refused(validate(&ca, &legacy), "legacy proxy");

    let signer = ca.subordinate("", |user| {
        user.is_ca = IsCa::ExplicitNoCa;
        user.distinguished_name = name(&[(DnType::OrganizationName, "Grid")]);
    });
    let info =
        CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 1, 14], proxy_info(INHERIT_ALL, None).1);
    assert_refused(
        validate(&ca, &signer.issue("7", |proxy| proxy.custom_extensions.push(info))),
        "not marked critical",
    );
}

#[test]
fn malformed_and_weak_certificates_are_refused() {
    let ca = Ca::root();
    let jane = ca.jane();
    let refuses = |der: Vec<u8>, cause| {
        assert_refused(
            ca.trust().validate(&[vec![der.into()], ders(&jane)].concat(), SystemTime::now()),
            cause,
        );
    };
    let with_extensions = |extensions| {
        let mut template = proxy_template(&jane, &jane.chain[0].key.der);
        template.critical_extensions = extensions;
        template.sign(&jane).unwrap()
    };
    refuses(with_extensions(vec![proxy_info(LIMITED, None), proxy_info(INHERIT_ALL, None)]), "appears twice");
    refuses(with_extensions(vec![(proxy_info::EXTENSION, EMPTY_SEQUENCE.into())]), "cannot be decoded");
    refuses(with_extensions(vec![("2.5.29.15", vec![5, 0])]), "2.5.29.15 cannot be decoded");

    let modulus = [&b"\x30\x81\x89\x02\x81\x81\x00"[..], &[0xc1; 128], b"\x02\x03\x01\x00\x01"].concat();
    let short_key = gsi_rustls::crypto::public_key_to_spki(&alg_id::RSA_ENCRYPTION, modulus);
    refuses(proxy_template(&jane, &short_key).sign(&jane).unwrap(), "has a 1024-bit RSA key");

    let mut sha224 = proxy_of(&jane).chain[0].der.to_vec();
    while let Some(start) = sha224.windows(10).position(|bytes| bytes == alg_id::ECDSA_SHA256.as_ref()) {
        sha224[start + 9] = 1;
    }
    refuses(sha224, "weak or unsupported algorithm");
}

#[test]
fn host_names_are_checked_as_globus_does() {
    let ca = Ca::root();
    let with_alt_names = ca.host("cn.example.org", &["A.example.org", "*.pool.example.org", "*.org", "::1"]);
    let user =
        ca.issue("localhost", |user| user.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth]);
    for (credential, host, matches) in [
        (&with_alt_names, "a.EXAMPLE.org.", true),
        (&with_alt_names, "x.pool.example.org", true),
        (&with_alt_names, "0:0::1", true),
        (&with_alt_names, "cn.example.org", false),
        (&with_alt_names, "x.y.pool.example.org", false),
        (&with_alt_names, "example.org", false),
        (&with_alt_names, "127.0.0.1", false),
        (&ca.host("host/a.example.org", &[]), "a.example.org", true),
        (&ca.host("a.example.org", &[]), "a.example.org", true),
        (&ca.host("ldap/a.example.org", &[]), "a.example.org", false),
        (&ca.host("127.0.0.1", &[]), "127.0.0.1", false),
        (&user, "localhost", false),
    ] {
        assert_eq!(
            host_name::check_host(&credential.chain[0], host).is_ok(),
            matches,
            "{credential:?} for {host}"
        );
    }
}
