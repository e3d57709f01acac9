//! Shares, on every path to the data.

use blobferry_dsi::{
    ErrorKind::{NotFound, PermissionDenied},
    Terms, WriteMode,
    layout::Access,
};

use super::fixture::{Repo, Session, noise};

/// For each way to read `file`, whether it is allowed. A refusal is never `NotFound`.
async fn reads(user: &Session, file: &str) -> Vec<bool> {
    let (versions, path) = (user.versioned(), user.path(file));
    let first = path.parent().unwrap().resolve(&format!(".versions/{}/1", path.name().unwrap())).unwrap();
    let outcomes = [
        user.get(file).await.map(drop),
        user.get(first.as_str()).await.map(drop),
        user.0.list(&first.parent().unwrap()).await.map(drop),
        user.0.checksum(&path, blobferry_dsi::Algorithm::Md5, 0..9).await.map(drop),
        versions.status(&path).await.map(drop),
        versions.versions(&path, 0, 9).await.map(drop),
        versions.watch(&path, 0, 9).await.map(drop),
        versions.clone_file(&first, &user.path("clone"), Terms::default()).await.map(drop),
        versions.merge(&path, 0..9, &user.path("merged"), None, Terms::default()).await.map(drop),
        versions.diff(&path, &first, 0, 9).await.map(drop),
        versions.locate(&path, 0..9, 9).await.map(drop),
        versions.policy(&path).await.map(drop),
        user.upkeep().usage(&path).await.map(drop),
    ];
    outcomes
        .map(|outcome| outcome.inspect_err(|error| assert_eq!(error.kind(), PermissionDenied)).is_ok())
        .into()
}

#[tokio::test]
async fn a_read_share_allows_every_kind_of_read_and_nothing_else() {
    let repo = Repo::new().await;
    let (alice, bob) = (repo.login("alice").await, repo.login("bob").await);
    alice.0.create_dir(&alice.path("d")).await.unwrap();
    for name in ["d/f", "d/g", "h"] {
        alice.put(name, &noise(1, 100)).await;
    }
    for (shared, readable) in [("d/f", &["d/f"][..]), ("d", &["d/f", "d/g"]), (".", &["d/f", "d/g", "h"])] {
        alice.versioned().share(&alice.path(shared), "bob", Some(Access::Read)).await.unwrap();
        assert_eq!(bob.versioned().shares(9).await.unwrap()[0].path, alice.path(shared));
        for name in ["d/f", "d/g", "h"] {
            let path = format!("../alice/{name}");
            assert_eq!(reads(&bob, &path).await, [readable.contains(&name); 13], "{shared}: {name}");
            assert_eq!(
                bob.write(&path, WriteMode::Append, &noise(2, 1)).await.unwrap_err().kind(),
                PermissionDenied
            );
        }
        alice.versioned().share(&alice.path(shared), "bob", None).await.unwrap();
        assert_eq!(reads(&bob, "../alice/d/f").await, [false; 13]);
        assert_eq!(reads(&bob, "../alice/d/missing").await, [false; 13]);
    }
}

#[tokio::test]
async fn a_write_share_allows_new_versions_but_not_deleting_any() {
    let repo = Repo::new().await;
    let (alice, bob) = (repo.login("alice").await, repo.login("bob").await);
    alice.put("f", &noise(1, 100)).await;
    let (path, versions) = (alice.path("f"), bob.versioned());
    alice.versioned().share(&path, "bob", Some(Access::Write)).await.unwrap();
    bob.0.remove_file(&path).await.unwrap();
    assert_eq!(bob.0.stat(&path).await.unwrap_err().kind(), NotFound);
    assert_eq!(bob.put(path.as_str(), &noise(2, 100)).await.version, Some(2));
    assert_eq!(versions.status(&path).await.unwrap().latest.author, "bob");
    let refusals = [
        versions.delete_version(&path, 1).await,
        versions.prune(&path, 9).await.map(drop),
        versions.purge(&path).await.map(drop),
        versions.share(&path, "eve", Some(Access::Read)).await,
        versions.set_policy(&path, Default::default()).await,
        bob.0.rename(&path, &bob.path("mine")).await,
        bob.write("../alice/other", WriteMode::Replace, &noise(2, 1)).await.map(drop),
        bob.upkeep().collect().await.map(drop),
        bob.upkeep().scrub().await.map(drop),
        bob.upkeep().backup().await.map(drop),
        bob.upkeep().quota("alice").await.map(drop),
        bob.upkeep().set_quota("bob", None).await,
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap_err().kind()), [PermissionDenied; 12]);

    let upload = bob.begin(path.as_str(), WriteMode::Replace).await.unwrap();
    alice.versioned().share(&path, "bob", None).await.unwrap();
    assert_eq!(upload.commit().await.unwrap_err().kind(), PermissionDenied);
}

#[tokio::test]
async fn a_version_made_by_a_rename_has_the_renaming_user_as_author() {
    let repo = Repo::new().await;
    let (alice, admin) = (repo.login("alice").await, repo.admin().await);
    for name in ["junk", "golden"] {
        alice.put(name, &noise(1, 10)).await;
    }
    admin.0.rename(&alice.path("junk"), &alice.path("golden")).await.unwrap();
    let versions = alice.versioned().versions(&alice.path("golden"), 0, 9).await.unwrap();
    assert_eq!(Vec::from_iter(versions.iter().map(|version| &*version.author)), ["alice", "admin"]);
}
