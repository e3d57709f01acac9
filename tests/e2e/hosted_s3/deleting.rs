//! What `gc` says it has freed is gone from the bucket, and what is not gone is not counted.

use super::{
    collect,
    relay::{Fault, Relay},
    setup,
    store::Store,
};
use crate::{
    cluster::alice,
    harness::{data::MIB, server::Server},
    repository::{admin, put},
};

/// Uploads and deletes a file. Returns the key and the size of its pack.
fn make_garbage(server: &Server, store: &Store, seed: u64) -> (String, u64) {
    let before = store.versions(".pack");
    put(&alice(server), "f", seed, MIB);
    alice(server).run("rm @f").succeeds();
    store.versions(".pack").into_iter().find(|pack| !before.contains(pack)).unwrap()
}

#[test]
fn in_a_versioned_bucket_packs_and_the_journal_go_with_all_their_versions() {
    for store in [Store::ceph(), Store::minio()] {
        let mut server = setup(&store.variables(&store.endpoint), &[&store.provider()]).start();
        let (_, unversioned) = make_garbage(&server, &store, 1);
        let store = store.with_versioning();
        let (pack, size) = make_garbage(&server, &store, 2);
        store.request("PUT", &format!("/{pack}"), &[], "as after a write that was repeated");
        let kept = put(&alice(&server), "kept", 3, MIB);
        assert_eq!(collect(&server), (2, unversioned + size, true));
        assert_eq!(store.versions(".pack").len(), 1);

        // Each start makes a claim, and removes the one before.
        let claims = store.versions("journal/claims/");
        server.stop();
        server.restart();
        admin(&server).run("scrub @").succeeds();
        assert!(
            !claims.is_empty()
                && store.versions("journal/claims/").iter().all(|claim| !claims.contains(claim))
        );
        assert_eq!(store.delete_markers(), 0);
        alice(&server).expect("kept", &kept);
    }
}

#[test]
fn a_locked_pack_counts_as_freed_only_once_its_lock_is_gone() {
    for store in [Store::ceph(), Store::minio()] {
        let store = store.with_new_bucket(&["x-amz-bucket-object-lock-enabled: true"]);
        let server = setup(&store.variables(&store.endpoint), &[&store.provider()]).start();
        let [(locked, locked_size), (_, size)] = [1, 2].map(|seed| make_garbage(&server, &store, seed));
        let listing =
            store.request("GET", &format!("?prefix={}&versions=", locked.replace('/', "%2F")), &[], "");
        let hold =
            format!("/{locked}?legal-hold=&versionId={}", super::store::elements(&listing, "VersionId")[0]);
        store.request("PUT", &hold, &[], "<LegalHold><Status>ON</Status></LegalHold>");

        assert_eq!([collect(&server), collect(&server)], [(1, size, false), (0, 0, false)]);
        assert_eq!((store.versions(".pack"), store.delete_markers()), (vec![(locked, locked_size)], 1));
        assert!(server.process.stderr().contains("Object Lock"));
        store.request("PUT", &hold, &[], "<LegalHold><Status>OFF</Status></LegalHold>");
        assert_eq!(collect(&server), (1, locked_size, true));
        assert_eq!((store.versions(".pack").len(), store.delete_markers()), (0, 0));
    }
}

#[test]
fn a_key_that_lacks_rights_frees_nothing_and_the_right_is_named() {
    let mut store = Store::minio();
    for (is_versioned, denied, advice) in [
        (false, &["s3:DeleteObjectVersion", "s3:ListBucketVersions"][..], None),
        (false, &["s3:DeleteObject"], Some("AccessDenied")),
        (true, &["s3:DeleteObjectVersion"], Some("s3:DeleteObjectVersion")),
    ] {
        store = store.with_new_bucket(&[]);
        store = if is_versioned { store.with_versioning() } else { store };
        let key = store.key_without(denied);
        let server = setup(&store.variables(&store.endpoint), &[&store.provider()]).wrapper(key).start();
        let pack = make_garbage(&server, &store, 1);
        let expected =
            if advice.is_some() { ((0, 0, false), vec![pack]) } else { ((1, pack.1, true), Vec::new()) };
        assert_eq!((collect(&server), store.versions(".pack")), expected, "{denied:?}");
        assert!(advice.is_none_or(|advice| server.process.stderr().contains(advice)));
    }
}

#[test]
fn a_store_without_bulk_deletes_or_versions_is_freed_and_a_failed_delete_is_not_counted() {
    let store = Store::ceph();
    let relay = Relay::to(&store);
    let setup = setup(&store.variables(&relay.endpoint), &[&store.provider()]);
    let server = setup.wrapper(["AWS_MAX_ATTEMPTS=1"]).start();
    let (_, size) = make_garbage(&server, &store, 1);
    for (status, code) in
        [(200, "InternalError"), (404, "NoSuchBucket"), (403, "AccessDenied"), (500, "InternalError")]
    {
        relay.always("DELETE", Fault::Refusal(status, code));
        assert_eq!(collect(&server), (0, 0, false), "{status}");
    }
    relay.set(|line| {
        (line.contains("?delete") || line.contains("versions"))
            .then_some(Fault::Refusal(501, "NotImplemented"))
    });
    assert_eq!((collect(&server), store.versions(".pack")), ((1, size, true), Vec::new()));
}

/// MinIO lists versions for any key that may list at all.
#[test]
fn a_version_that_cannot_be_listed_is_reported_once_and_never_counted() {
    let store = Store::ceph().with_versioning();
    let relay = Relay::to(&store);
    relay.set(|line| line.contains("versions").then_some(Fault::Refusal(403, "AccessDenied")));
    let server = setup(&store.variables(&relay.endpoint), &[&store.provider()]).start();
    let pack = make_garbage(&server, &store, 1);
    assert_eq!([collect(&server), collect(&server)], [(0, 0, false), (0, 0, true)]);
    assert_eq!((store.versions(".pack"), relay.requests("DELETE").len()), (vec![pack], 1));
    assert!(server.process.stderr().contains("s3:ListBucketVersions"));
}
