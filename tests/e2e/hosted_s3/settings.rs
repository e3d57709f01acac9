//! The usual `AWS_*` settings take effect.

use super::{
    collect,
    relay::Relay,
    setup,
    store::{DOMAIN, Store},
};
use crate::{
    cluster::alice,
    harness::{
        data::{MIB, Scratch},
        pki,
        process::Launch,
        server::Setup,
    },
    repository::put,
};

/// Writes, reads and frees a pack, and looks for it in the bucket.
fn use_bucket(setup: Setup, store: &Store) {
    let server = setup.start();
    alice(&server).expect("f", &put(&alice(&server), "f", 1, MIB));
    let [(key, size)] = &store.versions(".pack")[..] else { panic!("not one pack") };
    assert!(key.starts_with("store/"), "{key}");
    alice(&server).run("rm @f").succeeds();
    assert_eq!((collect(&server), store.versions(".pack")), ((1, *size, true), Vec::new()));
}

#[test]
fn a_private_ca_is_trusted_by_variable_or_profile_and_not_otherwise() {
    let (store, home, ca) =
        (Store::minio_with_tls(), Scratch::new(), pki::file("ca.pem").display().to_string());
    let with = |variables: &[String]| {
        setup(&store.variables(&store.endpoint), &[&store.provider()]).wrapper(variables)
    };
    with(&[]).command().run().fails_with("UnknownIssuer; name the store's CA in AWS_CA_BUNDLE");
    with(&["AWS_CA_BUNDLE=/nonexistent".into()])
        .command()
        .run()
        .fails_with("cannot read the CA bundle /nonexistent");
    with(&[format!("AWS_CA_BUNDLE={}", pki::file("grid-mapfile").display())])
        .command()
        .run()
        .fails_with("certificates in PEM");
    use_bucket(with(&[format!("AWS_CA_BUNDLE={ca}")]), &store);

    let store = store.with_new_bucket(&[]);
    std::fs::create_dir(home.path(".aws")).unwrap();
    home.write(".aws/config", format!("[profile images]\nca_bundle = {ca}\n").as_bytes());
    let key = format!("aws_access_key_id = {}\naws_secret_access_key = {}", store.key[0], store.key[1]);
    home.write(
        ".aws/credentials",
        format!("[default]\naws_access_key_id = other\n[images]\n{key}\n").as_bytes(),
    );
    // The endpoint is a variable, so that no fault in reading the profile can lead to another host.
    let variables = [
        format!("HOME={}", home.path("").display()),
        "AWS_PROFILE=images".into(),
        format!("AWS_ENDPOINT_URL={}", store.endpoint),
    ];
    use_bucket(setup(&variables, &[&store.provider()]), &store);
}

#[test]
fn virtual_hosted_requests_to_an_endpoint_name_the_bucket() {
    let store = Store::minio();
    // As a proxy it takes the requests for any host, so no name is looked up.
    let relay = Relay::to(&store);
    let variables =
        [format!("AWS_PROXY_URL={}", relay.endpoint), "AWS_VIRTUAL_HOSTED_STYLE_REQUEST=true".into()];
    let port = store.endpoint.rsplit(':').next().unwrap();
    let setup = setup(&store.variables(&format!("http://{DOMAIN}:{port}")), &[&store.provider()]);
    use_bucket(setup.wrapper(variables), &store);
    let start = format!("DELETE http://{}.{DOMAIN}:{port}/store/", store.bucket);
    assert!(relay.requests("DELETE")[0].starts_with(&start));
}
