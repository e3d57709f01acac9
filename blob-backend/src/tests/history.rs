//! Versions under `.versions`, and what names do to them.

use blobferry_dsi::{ErrorKind, StorePath, Terms, WriteMode};

use super::fixture::{Repo, noise};

#[tokio::test]
async fn versions_are_read_only_paths_that_no_listing_shows() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    for number in 1..=3 {
        assert_eq!(user.put("f", &noise(number, 100)).await.version, Some(number));
    }
    assert_eq!(user.names(".").await, ["f"]);
    assert_eq!(user.names(".versions").await, ["f"]);
    assert_eq!(user.names(".versions/f").await, ["1", "2", "3"]);
    user.assert_holds(".versions/f/2", &noise(2, 100)).await;
    for name in ["0", "4", "02", "+2", "x"] {
        assert_eq!(user.get(&format!(".versions/f/{name}")).await.unwrap_err().kind(), ErrorKind::NotFound);
    }
    for name in [".versions", ".versions/f", ".versions/f/1"] {
        let refusal = user.write(name, WriteMode::Replace, &noise(0, 1)).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
    }
    let refusal = repo.login("bob").await.get("../alice/.versions/f/1").await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
}

#[tokio::test]
async fn writing_to_a_deleted_name_continues_its_history_but_starts_empty() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.0.create_dir(&user.path("d")).await.unwrap();
    user.put("d/f", &noise(1, 100)).await;
    user.0.remove_file(&user.path("d/f")).await.unwrap();
    assert_eq!(user.get("d/f").await.unwrap_err().kind(), ErrorKind::NotFound);
    user.0.remove_dir(&user.path("d")).await.unwrap();
    user.0.create_dir(&user.path("d")).await.unwrap();
    assert_eq!(user.names("d/.versions").await, ["f"]);

    assert_eq!(user.write("d/f", WriteMode::Append, &noise(2, 7)).await.unwrap().version, Some(2));
    user.assert_holds("d/f", &noise(2, 7)).await;
    user.assert_holds("d/.versions/f/1", &noise(1, 100)).await;
}

#[tokio::test]
async fn a_rename_loses_no_history() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, 100)).await;
    user.put("f.partial", &noise(2, 100)).await;
    user.0.rename(&user.path("f.partial"), &user.path("f")).await.unwrap();
    assert_eq!(user.names(".versions/f").await, ["1", "2"]);

    user.put("g", &noise(3, 100)).await;
    user.0.rename(&user.path("f"), &user.path("g")).await.unwrap();
    repo.collect().await;
    assert_eq!(user.names(".versions").await, ["g", "g~1"]);
    for (name, seed) in [("g", 2), (".versions/g/1", 1), (".versions/g~1/1", 3)] {
        user.assert_holds(name, &noise(seed, 100)).await;
    }
}

#[tokio::test]
async fn the_histories_in_a_removed_folder_can_be_listed_read_and_purged() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    for folder in ["stays", "d", "d/e"] {
        user.0.create_dir(&user.path(folder)).await.unwrap();
    }
    for name in ["d/e/f", "d/e/g"] {
        user.put(name, &noise(1, 100)).await;
        user.0.remove_file(&user.path(name)).await.unwrap();
    }
    for folder in ["d/e", "d"] {
        user.0.remove_dir(&user.path(folder)).await.unwrap();
    }
    assert_eq!(user.names(".versions").await, ["d"]);
    assert_eq!(user.names(".versions/d").await, ["e"]);
    assert_eq!(user.names("d/e/.versions").await, ["f", "g"]);
    let bob = repo.login("bob").await;
    for version in [".versions/d/e/f/1", "d/e/.versions/f/1"] {
        user.assert_holds(version, &noise(1, 100)).await;
        assert_eq!(
            bob.get(user.path(version).as_str()).await.unwrap_err().kind(),
            ErrorKind::PermissionDenied
        );
    }
    assert_eq!(user.0.stat(&user.path("d/e")).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(user.versioned().purge(&user.path("d/e/g")).await.unwrap(), 1);
    for name in ["d/e/f", "d/e"] {
        let refusal = user.versioned().rollback(&user.path(name), 1, Terms::default()).await.unwrap_err();
        assert!(
            refusal.kind() == ErrorKind::NotFound && refusal.to_string().contains("mkdir -p"),
            "{refusal}"
        );
    }
    assert_eq!(user.versioned().purge(&user.path("d")).await.unwrap(), 1);
    assert_eq!(repo.rows(crate::catalog::Space::Deleted).await, 0);
}

#[tokio::test]
async fn a_file_at_the_limits_of_a_path_has_readable_versions_and_pins() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    for (name, levels) in [("d".to_owned(), 61), ("n".repeat(250), 16)] {
        let mut folder = user.0.home();
        for _ in 0..levels {
            folder = folder.join(&name).unwrap();
            user.0.create_dir(&folder).await.unwrap();
        }
        let name = "f".repeat((StorePath::MAX_LEN - folder.as_str().len() - 1).min(100));
        let file = folder.join(&name).unwrap();
        assert!(file.as_str().len() == StorePath::MAX_LEN || file.names().count() == StorePath::MAX_DEPTH);
        for seed in 1..=2 {
            user.put(file.as_str(), &noise(seed, 100 + levels)).await;
        }
        let first = folder.resolve(&format!(".versions/{name}/1")).unwrap();
        let pin = user.deltas().pin(&first, "holder", std::time::Duration::from_hours(1)).await.unwrap();
        assert!(user.deltas().find(100 + levels as u64, None).await.unwrap().is_some());
        user.0.remove_file(&file).await.unwrap();
        assert_eq!(user.versioned().rollback(&file, 1, Terms::default()).await.unwrap().version, Some(3));
        for source in [first, pin] {
            user.assert_holds(source.as_str(), &noise(1, 100 + levels)).await;
        }
    }
}
