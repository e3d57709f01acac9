//! What versions cost, through the library's own API.

use std::{sync::Arc, time::Instant};

use blobferry_blob_backend::{BlobBackend, BlobId, Config, Engine, WriteOptions};
use blobferry_dsi::{Backend, Terms, UploadOptions, User, WriteMode};
use futures::{StreamExt, future::join_all, stream};

use crate::{
    harness::data::{Scratch, noise},
    report::{Spread, mib, row, table},
};

const MIB: u64 = 1 << 20;
const REPEATS: usize = 31;

pub(super) async fn costs() {
    let scratch = Scratch::new();
    let mut config = Config::new(scratch.path("store"));
    config.collect_interval = None;
    let backend = Arc::new(BlobBackend::open(config).await.unwrap());
    let engine = Engine::from(backend.clone());
    table("Milliseconds for operations on versions", 2, &["Operation", "Of", "Milliseconds"]);
    clones(&engine).await;
    old_and_new_versions(&engine).await;
    deletions(&engine).await;
    appenders(&engine).await;
    purges(&backend).await;
    assert!(engine.scrub().await.unwrap().is_clean());
    engine.close().await;
}

async fn write(engine: &Engine, blob: BlobId, mode: WriteMode, data: Vec<u8>) -> u64 {
    engine.write(blob, WriteOptions::new(mode), data.into()).await.unwrap()
}

async fn milliseconds<T>(work: impl Future<Output = blobferry_dsi::Result<T>>) -> f64 {
    let start = Instant::now();
    work.await.unwrap();
    start.elapsed().as_secs_f64() * 1000.0
}

/// Times two operations in turns, and prints a row for each.
async fn compare(what: &str, cases: [&str; 2], work: impl AsyncFn(usize) -> f64) {
    let mut times = [Vec::new(), Vec::new()];
    for turn in 0..2 * REPEATS {
        times[turn % 2].push(work(turn % 2).await);
    }
    for (case, times) in cases.iter().zip(times) {
        row(&[&what, case, &Spread::from_iter(times)]);
    }
}

/// Both blobs have data in every span: the large one is the small one merged into itself.
async fn clones(engine: &Engine) {
    let blob = engine.create().await.unwrap();
    write(engine, blob, WriteMode::Replace, noise(1, 16 << 20)).await;
    for doubling in 0..16 {
        let append = WriteOptions::new(WriteMode::Append);
        engine.merge((blob, doubling + 1), 0..u64::MAX, blob, append).await.unwrap();
    }
    let numbers = [7, 17];
    let sizes =
        join_all(numbers.map(async |number| engine.read(blob, Some(number)).await.unwrap().metadata().size));
    assert_eq!(sizes.await, [1 << 30, 1 << 40]);
    compare("clone", ["1 GiB", "1 TiB"], async |case| {
        milliseconds(engine.clone_blob(blob, Some(numbers[case]))).await
    })
    .await;
}

async fn old_and_new_versions(engine: &Engine) {
    let (blob, size) = (engine.create().await.unwrap(), 256 * MIB);
    write(engine, blob, WriteMode::Replace, noise(2, size as usize)).await;
    let patch = |seed: u64| {
        write(
            engine,
            blob,
            WriteMode::Patch(fastrand::Rng::with_seed(seed).u64(..size / 4096) * 4096),
            noise(seed, 4096),
        )
    };
    stream::iter(100..100 + 9999).for_each_concurrent(32, async |seed| assert!(patch(seed).await > 1)).await;
    for (what, length) in [("open and read 4 KiB", 4096), ("open and read 32 MiB", 32 * MIB)] {
        let read = async |number| {
            let start = fastrand::u64(..=(size - length) / 4096) * 4096;
            engine.read(blob, Some(number)).await?.read(start..start + length).await
        };
        compare(what, ["version 1", "version 10,000"], async |case| {
            milliseconds(read([1, 10_000][case])).await
        })
        .await;
    }
}

/// Each deleted version is a patch to the same 256 MiB, so only what it frees differs.
async fn deletions(engine: &Engine) {
    let blob = engine.create().await.unwrap();
    write(engine, blob, WriteMode::Replace, noise(3, 256 << 20)).await;
    engine.collect().await.unwrap();
    for freed in [0, 4 * MIB, 32 * MIB, 256 * MIB] {
        let mut times = Vec::new();
        for round in 0..3 {
            let number = write(engine, blob, WriteMode::Patch(0), noise(freed + round, freed as usize)).await;
            let before = engine.usage().await.unwrap().live_bytes;
            times.push(
                milliseconds(async { engine.delete_version(blob, number).await.and(engine.collect().await) })
                    .await,
            );
            assert_eq!(before - engine.usage().await.unwrap().live_bytes, freed);
        }
        row(&[
            &"delete and collect",
            &format!("a version that frees {} MiB", mib(freed)),
            &Spread::from_iter(times),
        ]);
    }
}

/// Each case has a home of its own, with empty files of which some are deleted.
async fn purges(backend: &BlobBackend) {
    const EMPTY_FILE_CHARGE: u64 = 512;
    for (deleted, staying, is_for_room) in
        [(5000, 0, false), (5000, 15_000, false), (1000, 0, true), (4000, 0, true)]
    {
        let name = format!("user-{deleted}-{staying}");
        let user = backend.login(&User::admin(&name)).await.unwrap();
        let (versions, upkeep, home) = (user.versioned().unwrap(), user.upkeep().unwrap(), user.home());
        let put = async |name: &str, length: u64| {
            let upload = user.upload(&home.join(name)?, UploadOptions::default()).await?;
            upload.write(0, noise(deleted, length as usize).into()).await?;
            upload.commit().await
        };
        put("empty", 0).await.unwrap();
        let make = async |number: u64| {
            let path = home.join(&format!("{number:05}")).unwrap();
            versions.clone_file(&home.join("empty").unwrap(), &path, Terms::default()).await.unwrap();
            if number.is_multiple_of((deleted + staying) / deleted) {
                user.remove_file(&path).await.unwrap();
            }
        };
        stream::iter(0..deleted + staying).for_each_concurrent(128, &make).await;
        upkeep.set_quota(&name, Some(upkeep.quota(&name).await.unwrap().used)).await.unwrap();
        let (what, time) = if is_for_room {
            ("upload that purges for room", milliseconds(put("new", (deleted - 1) * EMPTY_FILE_CHARGE)).await)
        } else {
            ("purge a folder", milliseconds(versions.purge(&home)).await)
        };
        assert_eq!(upkeep.quota(&name).await.unwrap().deleted, 0);
        row(&[&what, &format!("{deleted} deleted files beside {staying}"), &format!("{time:.2}")]);
    }
}

async fn appenders(engine: &Engine) {
    const WRITERS: u64 = 64;
    const APPENDS: u64 = 50;
    const LENGTH: u64 = 5000;
    let blob = engine.create().await.unwrap();
    let record = |writer, index| noise(1_000_000 + writer * APPENDS + index, LENGTH as usize);
    let start = Instant::now();
    let append_all = |writer| {
        stream::iter(0..APPENDS)
            .then(move |index| write(engine, blob, WriteMode::Append, record(writer, index)))
    };
    let numbers = join_all((0..WRITERS).map(|writer| append_all(writer).collect::<Vec<_>>())).await;
    let each = start.elapsed().as_secs_f64() * 1000.0 / (WRITERS * APPENDS) as f64;

    let whole = engine.read(blob, None).await.unwrap().read(0..u64::MAX).await.unwrap().concat();
    assert_eq!(whole.len() as u64, WRITERS * APPENDS * LENGTH);
    for (writer, numbers) in (0..).zip(numbers) {
        assert!(numbers.is_sorted());
        for (index, number) in (0..).zip(numbers) {
            assert!(whole[((number - 1) * LENGTH) as usize..][..LENGTH as usize] == record(writer, index));
        }
    }
    row(&[&"append, 64 writers at once", &"3,200 records, all found in order", &format!("{each:.2}")]);
}
