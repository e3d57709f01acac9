//! When an upgrade from format 1 is refused.

use std::time::Duration;

use crate::catalog::{Durability, Space, Table};
use crate::tests::{fixture::Repo, services::new_catalog};

#[tokio::test]
async fn a_cluster_is_not_upgraded_while_one_of_its_servers_sends_heartbeats() {
    let repo = Repo::with(|config| {
        config.catalog = Some(new_catalog());
        config.providers = vec![config.dir.join("packs").to_str().unwrap().to_owned()];
        config.server_timeout = Duration::from_secs(8);
    })
    .await;
    // Heartbeats are the same in both formats, so this server can stand for one of format 1.
    let downgrade = repo.backend.store.catalog.write(Durability::Synced, |txn| {
        Table::new(Space::Settings).put(txn, &"format".to_owned(), &1_u32);
        Ok(())
    });
    downgrade.await.unwrap();
    let refusal = repo.second(|config| config.adopt = true).await.err().unwrap().to_string();
    assert!(refusal.contains(&format!("(process {}) still uses format 1", std::process::id())), "{refusal}");
}
