//! Memory as the catalog grows, and what reading all of it costs the commits.

use std::{
    fs,
    io::Write,
    ops::Range,
    path::PathBuf,
    time::{Duration, Instant},
};

use blobferry_blob_backend::{BlobBackend, ChunkSize, Config, Engine, WriteOptions};
use blobferry_dsi::{Backend, User};
use futures::{StreamExt, TryStreamExt, stream};

use super::four_streams;
use crate::{
    Options, catalog_files,
    contender::TIME_LIMIT,
    harness::{
        data::{Scratch, file_url, stored_bytes},
        pki::command_as,
        process::{Launch, command},
        server::{BLOBFERRY, Dsi, Setup},
        services::Services,
    },
    report::{mib, row, table},
    usage::{measure, to_its_end},
};

/// Each block of 4 KiB is a chunk of its own that compresses to a few bytes.
pub(super) fn write_blocks(scratch: &Scratch, numbers: Range<u64>) -> PathBuf {
    let path = scratch.path("source");
    let mut source = std::io::BufWriter::with_capacity(1 << 20, fs::File::create(&path).unwrap());
    let mut block = [1; 4096];
    for number in numbers {
        block[..8].copy_from_slice(&number.to_le_bytes());
        source.write_all(&block).unwrap();
    }
    source.flush().unwrap();
    path
}

pub(super) fn recoveries(options: &Options) {
    let (mut server, scratch) =
        (Setup::new(Dsi::Blob).flags(&["--chunk-size", "4KiB"]).start(), Scratch::new());
    let (store, mut stored) = (server.setup.store(), 0);
    table("Recovering an embedded catalog", 1, &["Chunks", "Journal MiB", "Seconds", "Peak MiB"]);
    for chunks in [8, 4, 2, 1].map(|part| options.chunks / part) {
        let source = file_url(&write_blocks(&scratch, stored..chunks));
        four_streams("alice")
            .command()
            .args([source, server.url("file")])
            .launch()
            .wait(TIME_LIMIT)
            .succeeds();
        stored = chunks;
        server.stop();
        catalog_files::remove(&store);
        let journal = stored_bytes(&store.join("packs/journal"));
        let (seconds, peak) =
            to_its_end(command(BLOBFERRY).args(["recover", "--data"]).arg(store.parent().unwrap()).launch());
        row(&[&chunks, &mib(journal), &format!("{seconds:.1}"), &mib(peak)]);
        server.restart();
    }
    command_as("admin", BLOBFERRY).args(["scrub", &server.url("/")]).launch().wait(TIME_LIMIT).succeeds();
}

pub(super) fn by_chunks(options: &Options) {
    let server = Setup::new(Dsi::Blob).flags(&["--chunk-size", "4KiB"]).start();
    let (scratch, step) = (Scratch::new(), options.chunks / 10);
    let columns = [
        "Chunks",
        "Catalog MiB",
        "Upload seconds",
        "Upload peak MiB",
        "Download seconds",
        "Download peak MiB",
    ];
    table(&format!("Server memory as {step} new chunks at a time join the catalog"), 1, &columns);
    for first in (0..10).map(|round| round * step) {
        let url = server.url(&first.to_string());
        let copy = |from: &str, to: &str| {
            let mut command = four_streams("alice").command();
            command.args([from, to]).launch().wait(TIME_LIMIT).succeeds();
        };
        let source = write_blocks(&scratch, first..first + step);
        let up = measure(server.process.id(), || copy(&file_url(&source), &url));
        let down = measure(server.process.id(), || copy(&url, "file:///dev/null"));
        let catalog = catalog_files::size(&server.setup.store());
        let seconds = |seconds: f64| format!("{seconds:.1}");
        row(&[
            &(first + step),
            &mib(catalog),
            &seconds(up.seconds),
            &mib(up.peak_bytes),
            &seconds(down.seconds),
            &mib(down.peak_bytes),
        ]);
    }
}

/// The last row is the peer: a snapshot that stays open, as that of `pg_dump` does.
pub(super) async fn commits_beside_a_backup() {
    const TIME: Duration = Duration::from_secs(20);
    let (services, scratch) = (Services::start(0), Scratch::new());
    let (url, mut config) = (services.new_database(), Config::new(scratch.path("store")));
    (config.catalog, config.providers) =
        (Some(url.clone()), vec![scratch.path("packs").display().to_string()]);
    config.chunk_size = ChunkSize::new(4096).unwrap();
    let engine = Engine::open(config).await.unwrap();
    let (blob, data) = (engine.create().await.unwrap(), fs::read(write_blocks(&scratch, 0..50_000)).unwrap());
    engine.write(blob, WriteOptions::default(), data.into()).await.unwrap();
    let rate = async || {
        let (start, mut commits) = (Instant::now(), 0.0);
        while start.elapsed() < TIME {
            engine.create().await.unwrap();
            commits += 1.0;
        }
        commits / start.elapsed().as_secs_f64()
    };
    table(
        "Commits to PostgreSQL, one after another for 20 s",
        1,
        &["Beside", "A second", "Ratio to nothing"],
    );
    let alone = rate().await;
    let report = |beside: &str, rate: f64| row(&[&beside, &rate.round(), &format!("{:.2}", rate / alone)]);
    report("nothing", alone);

    let mut stalled = engine.backup();
    stalled.by_ref().take(3).try_collect::<Vec<_>>().await.unwrap();
    report("a backup whose reader stalls", rate().await);
    drop(stalled);

    let backups = async {
        loop {
            engine.backup().try_for_each(async |_| Ok(())).await.unwrap();
        }
    };
    tokio::select! {
        rate = rate() => report("one backup after another", rate),
        () = backups => {}
    }

    let snapshot = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_sleep(600) FROM blobferry";
    let _holder = command("psql").args(["-Xc", snapshot, &url]).launch();
    report("a snapshot held by psql", rate().await);
    engine.close().await;
}

pub(super) async fn by_listing() {
    table("Server memory while it lists a folder", 1, &["Files", "Seconds", "Peak MiB"]);
    for count in [1000, 10_000, 100_000] {
        let setup = Setup::new(Dsi::Blob);
        let backend = BlobBackend::open(Config::new(setup.store())).await.unwrap();
        let storage = backend.login(&User::new("alice")).await.unwrap();
        let create = async |number| {
            let path = storage.home().join(&format!("file-{number}")).unwrap();
            storage.upload(&path, Default::default()).await.unwrap().commit().await.unwrap();
        };
        stream::iter(0..count).for_each_concurrent(256, create).await;
        backend.shutdown().await;

        let server = setup.start();
        let list = || assert_eq!(four_streams("alice").list(&server.url("")).len(), count);
        let usage = measure(server.process.id(), list);
        row(&[&count, &format!("{:.2}", usage.seconds), &mib(usage.peak_bytes)]);
    }
}
