//! What an admission concludes about a catalog. After `TookOver` the store searches for chunks that lost
//! commits have moved: without that it would lose them, and with it at every start it would be slow.

use std::{fs, sync::Arc, time::Duration};

use blobferry_dsi::{Backend, Result};

use super::fixture::{Repo, SavedCatalog, noise};
use crate::{
    Config,
    catalog::Catalog,
    engine::{
        journal::{AdmitOutcome, Journal},
        lifecycle::open,
    },
};

/// Does only the admission of a start. Returns whether the catalog was current, and whether it took over.
async fn admit(config: &Config) -> Result<(bool, bool)> {
    let config = Arc::new(config.clone());
    let admitting = tokio::task::spawn_blocking(move || {
        let store = open::open_store(&config)?;
        let providers = open::configured_providers(&config, &*store)?;
        let catalog = Catalog::new(store)?;
        let admission =
            Journal::new(&config, &catalog, open::attach(&config, &catalog, &providers)?).admission;
        let is_current = admission.is_current()?;
        let outcome = admission.admit(false, &|| false);
        catalog.close();
        Ok((is_current, outcome? == AdmitOutcome::TookOver))
    });
    admitting.await?
}

/// A running store, and a copy of its catalog from before its one file was stored.
async fn store_and_older_catalog() -> (Repo, SavedCatalog) {
    let repo = Repo::embedded(|config| config.journal_interval = Duration::from_hours(1)).await;
    let user = repo.login("alice").await;
    repo.ship().await;
    user.0.create_dir(&user.path("synced")).await.unwrap();
    let older = repo.save_catalog();
    user.put("f", &noise(1, 5000)).await;
    (repo, older)
}

#[tokio::test]
async fn a_catalog_that_was_closed_cleanly_continues() {
    let (repo, _) = store_and_older_catalog().await;
    repo.backend.shutdown().await;
    assert_eq!(admit(&repo.config).await.unwrap(), (true, false));
}

#[tokio::test]
async fn a_catalog_that_replays_segments_has_taken_over() {
    let (repo, older) = store_and_older_catalog().await;
    repo.backend.shutdown().await;
    repo.put_catalog_back(&older);
    assert_eq!(admit(&repo.config).await.unwrap(), (false, true));
}

#[tokio::test]
async fn a_catalog_that_gets_commits_back_from_its_tail_has_taken_over() {
    let (mut repo, older) = store_and_older_catalog().await;
    // With the catalog closed first, the shutdown ships nothing.
    repo.backend.store.catalog.close();
    repo.backend.shutdown().await;
    repo.put_catalog_back(&older);
    assert_eq!(admit(&repo.config).await.unwrap(), (true, true));
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("f", &noise(1, 5000)).await;
}

#[tokio::test]
async fn a_catalog_has_taken_over_after_a_rivals_claim_even_with_nothing_to_replay() {
    let (repo, _) = store_and_older_catalog().await;
    repo.backend.shutdown().await;
    let copy = repo.save_catalog();
    admit(&repo.config).await.unwrap();
    repo.put_catalog_back(&copy);
    assert_eq!(admit(&repo.config).await.unwrap(), (false, true));
}

#[tokio::test]
async fn a_claim_that_cannot_be_written_stops_only_a_catalog_that_takes_over() {
    for is_older in [false, true] {
        let (repo, older) = store_and_older_catalog().await;
        repo.backend.shutdown().await;
        if is_older {
            repo.put_catalog_back(&older);
        }
        // Such a folder lists as empty, and takes no file.
        let claims = repo.config.dir.join("packs/journal/claims");
        fs::remove_dir_all(&claims).unwrap();
        std::os::unix::fs::symlink("/proc/none", claims).unwrap();
        let outcome = admit(&repo.config).await;
        assert_eq!(outcome.is_err(), is_older, "{outcome:?}");
    }
}
