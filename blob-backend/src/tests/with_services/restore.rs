//! Restoring a backup into PostgreSQL.

use futures::TryStreamExt;

use crate::{
    BlobBackend, Config,
    tests::{
        fixture::{Repo, noise},
        services::new_catalog,
    },
};

#[tokio::test]
async fn a_catalog_that_is_restored_onto_a_copy_forgets_the_original() {
    let (original, copy) = (
        Repo::with(|config| config.providers = vec![config.dir.join("a").display().to_string()]).await,
        tempfile::tempdir().unwrap(),
    );
    let admin = original.admin().await;
    admin.put("f", &noise(1, 5000)).await;
    let backup = admin.upkeep().backup().await.unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    let (from, to) = (original.config.dir.join("a"), copy.path().join("copy").display().to_string());
    assert!(std::process::Command::new("cp").arg("-a").arg(from).arg(&to).status().unwrap().success());
    let mut config = Config::new(copy.path());
    (config.catalog, config.providers) = (Some(new_catalog()), vec![to.clone()]);
    BlobBackend::restore(config.clone(), std::io::Cursor::new(backup)).await.unwrap();

    let rehearsal = original.second(|second| *second = Config { providers: vec![], ..config }).await.unwrap();
    let providers = rehearsal.admin().await.upkeep().providers().await.unwrap();
    assert!(matches!(&providers[..], [only] if only.location == to), "{providers:?}");
}
