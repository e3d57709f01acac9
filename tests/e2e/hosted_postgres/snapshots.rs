//! Work on the whole catalog must keep no snapshot open, since PostgreSQL then keeps every old row.

use std::{
    collections::HashMap,
    io::Cursor,
    sync::{Arc, Mutex},
};

use blobferry_blob_backend::{BlobBackend, BlobId, ChunkSize, Config, Engine, WriteOptions};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};

use super::Database;
use crate::harness::{
    data::noise,
    process::wait_for,
    relay::Relay,
    services::{Services, sql},
};

/// Enough for 16 pages of the chunk index.
const CHUNKS: u64 = 16 * 1024;

fn config(database: &Database, catalog: Option<String>) -> Config {
    let mut config = Config::new(database.folder.path("store"));
    (config.catalog, config.providers) = (catalog, vec![database.folder.path("packs").display().to_string()]);
    (config.chunk_size, config.collect_interval) = (ChunkSize::new(4096).unwrap(), None);
    config
}

async fn store(engine: &Engine, data: impl Into<Bytes>) -> BlobId {
    let blob = engine.create().await.unwrap();
    engine.write(blob, WriteOptions::default(), data.into()).await.unwrap();
    blob
}

/// Each block is a chunk of its own that compresses to a few bytes.
async fn filled(config: Config) -> Engine {
    let engine = Engine::open(config).await.unwrap();
    let mut data = vec![1; CHUNKS as usize * 4096];
    data.chunks_mut(4096)
        .zip(0..CHUNKS)
        .for_each(|(block, number)| block[..8].copy_from_slice(&number.to_le_bytes()));
    store(&engine, data).await;
    engine
}

#[tokio::test]
async fn a_backup_whose_reader_stalls_holds_no_snapshot() {
    let database = Database::new();
    let engine = filled(config(&database, Some(database.url.clone()))).await;
    let mut backup = engine.backup();
    assert_eq!(backup.by_ref().take(3).try_collect::<Vec<_>>().await.unwrap().len(), 3);
    let stalled_at = database.sql("SELECT clock_timestamp()");
    let older = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE datname = 'NAME' AND backend_xmin IS NOT NULL AND xact_start < '{stalled_at}'"
    );
    wait_for("all snapshots to end", || (database.sql(&older) == "0").then_some(()));
    assert!(backup.try_collect::<Vec<_>>().await.unwrap().len() > 3);
    engine.close().await;
}

#[tokio::test]
async fn a_scrub_reads_a_few_pages_in_each_snapshot_and_finds_a_row_that_was_just_damaged() {
    let (database, pages) = (Database::new(), Arc::new(Mutex::new(HashMap::<String, u32>::new())));
    let (url, counts) = (database.url.clone(), pages.clone());
    let relay = Relay::watching("127.0.0.1", database.port(), move |request| {
        if String::from_utf8_lossy(request).contains("FROM blobferry_chunks WHERE key >=") {
            let open = "SELECT xact_start FROM pg_stat_activity WHERE datname = current_database() \
                        AND backend_xmin IS NOT NULL AND query LIKE 'SELECT key, value FROM blobferry_chunks%'";
            sql(&url, open)
                .lines()
                .for_each(|start| *counts.lock().unwrap().entry(start.to_owned()).or_default() += 1);
        }
    });
    let engine = filled(config(&database, Some(database.through(&database.url, &[relay.port])))).await;
    // Its commit has not reached the journal yet.
    database.sql("UPDATE blobferry_versions SET value = value || '\\x00'::bytea");
    let faults = engine.scrub().await.unwrap().faults;
    assert!(faults.iter().any(|fault| fault.contains("catalog record versions/")), "{faults:?}");
    let most = pages.lock().unwrap().values().copied().max();
    assert!(most.is_some_and(|pages| pages <= 6), "{most:?} pages in one snapshot");
    engine.close().await;
}

/// A blob is added after each piece that is read, and one is deleted once its chunks have been copied.
/// With `ships`, the commits go on to the journal meanwhile; otherwise they stay in the outbox.
async fn assert_backup_is_one_state(ships: bool, is_shared: bool) {
    let database = Database::new();
    let mut settings = config(&database, is_shared.then(|| database.url.clone()));
    settings.journal_interval = std::time::Duration::from_hours(1);
    let engine = filled(settings.clone()).await;
    let doomed = store(&engine, noise(0, 100_000)).await;
    let (mut pieces, mut backup, mut added) = (engine.backup(), Vec::new(), Vec::new());
    while let Some(piece) = pieces.try_next().await.unwrap() {
        backup.extend(piece);
        let content = noise(added.len() as u64 + 1, 20_000);
        added.push((store(&engine, content.clone()).await, content));
        if added.len() == 3 {
            engine.delete(doomed).await.unwrap();
        }
        if ships {
            engine.collect().await.unwrap();
        }
    }
    engine.close().await;

    settings.catalog = Some(Services::shared().new_catalog());
    assert_eq!(BlobBackend::restore(settings.clone(), Cursor::new(backup)).await.unwrap(), 0);
    let engine = Engine::open(settings).await.unwrap();
    assert_eq!(engine.scrub().await.unwrap().faults, [""; 0]);
    assert!(engine.read(doomed, None).await.is_err());
    for (blob, content) in &added[..5] {
        assert!(engine.read(*blob, None).await.unwrap().read(0..20_000).await.unwrap().concat() == *content);
    }
    engine.close().await;
}

#[tokio::test]
async fn a_backup_beside_commits_that_wait_in_the_outbox_is_one_state() {
    assert_backup_is_one_state(false, true).await;
}

#[tokio::test]
async fn a_backup_beside_commits_that_go_to_the_journal_is_one_state() {
    assert_backup_is_one_state(true, true).await;
}

#[tokio::test]
async fn a_backup_of_an_embedded_catalog_beside_commits_is_one_state() {
    assert_backup_is_one_state(true, false).await;
}

#[tokio::test]
async fn a_backup_fails_if_a_commit_that_it_has_seen_is_undone() {
    let database = Database::new();
    let mut settings = config(&database, Some(database.url.clone()));
    settings.journal_interval = std::time::Duration::from_hours(1);
    let engine = Engine::open(settings).await.unwrap();
    store(&engine, noise(1, 1000)).await;
    let mut backup = engine.backup();
    backup.by_ref().take(2).try_collect::<Vec<_>>().await.unwrap();
    // What a crash of PostgreSQL does to a commit that was not synced.
    database.sql("DELETE FROM blobferry_outbox");
    let error = backup.try_collect::<Vec<_>>().await.unwrap_err();
    assert!(error.to_string().contains("has restarted"), "{error}");
    engine.close().await;
}
