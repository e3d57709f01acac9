//! The engine over PostgreSQL and Ceph.

use std::{
    fs,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use object_store::{ObjectStoreExt, aws::AmazonS3Builder};
use rustix::fs::sync;

use super::four_streams;
use crate::{
    Options,
    contender::{Contender, FILE, copy, random_file},
    cores::{self, Load},
    harness::{
        data::{MIB, file_url},
        process::{Launch, command},
        relay::Relay,
        server::{Dsi, Setup},
        services::Services,
        url_copy::UrlCopy,
    },
    report::{Spread, at_least, row, table},
    usage::timed,
};

/// Plain S3 moves objects of the size of a pack, this many at a time.
const OBJECT: usize = 16 * MIB;
const REQUESTS: usize = 4;
/// An idle PostgreSQL session reports its figures this late.
const STATISTICS_DELAY: Duration = Duration::from_secs(11);
/// Ceph frees deleted objects late, and its disk is 10 GiB.
const SIZE: u64 = 512 << 20;
/// Each step, and the lowest ratio to plain S3 that the project aims to have in it.
const STEPS: [(&str, f64); 2] = [("upload", 0.8), ("download, empty cache", 0.65)];

pub(super) fn beside_plain_s3(options: &Options) {
    let (services, scratch) = (Services::start(1), random_file(SIZE));
    let (source, client) = (scratch.path("source"), four_streams("alice"));
    let turn = |round: u32| {
        let ours = || {
            let server = services.server(&services.new_catalog(), &[&services.new_prefix()]).start();
            let server = Contender::Ours(server);
            let (local, remote) = (file_url(&source), server.url(FILE));
            let loads = [(&*local, &*remote), (&remote, "file:///dev/null")].map(|(from, to)| {
                sync();
                cores::during(|| copy(&client, from, to))
            });
            server.verify("alice", FILE, &source);
            loads
        };
        let plain = || put_and_get(&services, &source);
        let early = round.is_multiple_of(2).then(ours);
        (plain(), early.unwrap_or_else(ours))
    };
    let (plain, ours): (Vec<_>, Vec<_>) = (0..options.rounds).map(turn).unzip();
    let title = format!("MiB a second for 512 MiB of random data on one Ceph OSD, {} rounds", options.rounds);
    let columns = ["Work", "Plain S3", "Blobferry", "Ratio", "Target", "Cores busy, %: plain", "Ours"];
    table(&title, 1, &columns);
    for (step, (work, target)) in STEPS.into_iter().enumerate() {
        let rate = |rounds: &[[Load; 2]]| -> Spread {
            rounds.iter().map(|loads| (SIZE >> 20) as f64 / loads[step].seconds).collect()
        };
        let busy = |rounds: &[[Load; 2]]| {
            format!("{:.0}", Spread::from_iter(rounds.iter().map(|loads| loads[step].busy_percent)).median())
        };
        let ratio = rate(&ours).median() / rate(&plain).median();
        let target = at_least(target, ratio);
        row(&[
            &work,
            &rate(&plain),
            &rate(&ours),
            &format!("{ratio:.2}"),
            &target,
            &busy(&plain),
            &busy(&ours),
        ]);
    }
}

fn put_and_get(services: &Services, source: &Path) -> [Load; 2] {
    let settings = services.environment();
    let settings = settings.iter().filter_map(|pair| pair.split_once('='));
    let bucket = settings
        .filter_map(|(key, value)| Some((key.to_ascii_lowercase().parse().ok()?, value)))
        .fold(AmazonS3Builder::new(), |builder, (key, value)| builder.with_config(key, value));
    let bucket = bucket.with_bucket_name(services.variable("S3_BUCKET")).build().unwrap();
    let (content, folder) = (Bytes::from(fs::read(source).unwrap()), fastrand::u64(..));
    let objects = || {
        let object = |start| (format!("{folder}/{start}").into(), content.slice(start..start + OBJECT));
        stream::iter((0..content.len()).step_by(OBJECT).map(object))
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let put = async |(path, data): (_, Bytes)| drop(bucket.put(&path, data.into()).await.unwrap());
    let get = async |(path, data): (_, Bytes)| {
        let pieces = bucket.get(&path).await.unwrap().into_stream();
        assert_eq!(pieces.fold(0, async |sum, piece| sum + piece.unwrap().len()).await, data.len());
    };
    [
        cores::during(|| runtime.block_on(objects().for_each_concurrent(REQUESTS, put))),
        cores::during(|| runtime.block_on(objects().for_each_concurrent(REQUESTS, get))),
    ]
}

fn port_of(url: &str) -> u16 {
    url.split_once("127.0.0.1:").unwrap().1.split('/').next().unwrap().parse().unwrap()
}

/// `url`, with `relay` on `host` in the place of the service on loopback.
pub(super) fn through(url: &str, host: &str, inspect: fn(&[u8])) -> (Relay, String) {
    let relay = Relay::watching(host, port_of(url), inspect);
    let url = url.replace(&format!("127.0.0.1:{}", port_of(url)), &format!("{host}:{}", relay.port));
    (relay, url)
}

pub(super) fn catalog_costs() {
    let (services, scratch) = (Services::start(1), random_file(SIZE));
    let catalog = services.new_catalog();
    let (relay, relayed) = through(&catalog, "127.0.0.1", |_| {});
    let server = services.server(&relayed, &[&services.new_prefix()]).start();
    let ask = |query: &str| -> f64 {
        command("psql").args(["-XAtc", query, &catalog]).run().succeeds().trim().parse().unwrap()
    };
    let totals = || {
        let round_trips = relay.round_trips() as f64;
        [
            ask("SELECT max(batch) FROM blobferry_last_commits"),
            ask("SELECT count(*) FROM blobferry_chunks"),
            ask("SELECT sum(pg_total_relation_size(oid)) / 1024 FROM pg_class
                 WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace"),
            round_trips,
            ask("SELECT sum(active_time) FROM pg_stat_database"),
        ]
    };
    table(
        "Catalog work for each GiB",
        1,
        &["Work", "Commits", "Chunks added", "KiB added", "Round trips", "Database busy, ms"],
    );
    thread::sleep(STATISTICS_DELAY);
    let (local, remote) = (file_url(&scratch.path("source")), server.url("file"));
    for (work, from, to) in [
        ("upload, new", &local, remote.as_str()),
        ("upload, known", &local, &server.url("again")),
        ("download", &remote, "file:///dev/null"),
    ] {
        let before = totals();
        copy(&four_streams("alice"), from, to);
        let mut after = totals();
        thread::sleep(STATISTICS_DELAY);
        after[4] = totals()[4];
        let [a, b, c, d, e] =
            [0, 1, 2, 3, 4].map(|at| ((after[at] - before[at]) * (1 << 30) as f64 / SIZE as f64).round());
        row(&[&work, &a, &b, &c, &d, &e]);
    }
}

pub(super) fn with_a_slow_provider() {
    const FILES: usize = 12;
    const LENGTH: usize = 16 * MIB;
    let services = Services::start(1);
    let (catalog, bucket) = (services.new_catalog(), services.variable("S3_BUCKET"));
    let delay = |request: &[u8]| {
        if request.starts_with(b"GET /test/slow/") {
            thread::sleep(Duration::from_millis(500));
        }
    };
    let (_relay, endpoint) = through(services.variable("AWS_ENDPOINT_URL"), "127.0.0.1", delay);
    let providers = ["slow", "first", "second"].map(|name| format!("s3://{bucket}/{name}")).join(",");
    let start = |placement| {
        let setup = Setup::new(Dsi::Blob).wrapper(services.environment());
        let setup = setup.wrapper([format!("AWS_ENDPOINT_URL={endpoint}")]).flags(&["--replicas", "2"]);
        setup.flags(&["--catalog", &catalog, "--provider", &providers, "--placement", placement]).start()
    };
    let (writer, client) = (start("even"), UrlCopy::new("alice"));
    for file in 0..FILES {
        client
            .put(&crate::harness::data::noise(file as u64, LENGTH), &writer.url(&file.to_string()))
            .succeeds();
    }
    let title = "MiB a second of 12 reads of 16 MiB, 2 at a time; 2 replicas on 3 providers, of which one answers 0.5 s late";
    table(title, 1, &["Placement", "Median (lowest to highest)", "Seconds in all"]);
    for placement in ["even", "load-aware"] {
        let (server, begin) = (start(placement), Instant::now());
        let rate = |file: usize| {
            (LENGTH / MIB) as f64
                / timed(|| copy(&client, &server.url(&file.to_string()), "file:///dev/null"))
        };
        let rates: Spread = thread::scope(|scope| {
            let readers = [0, 1]
                .map(|first| scope.spawn(move || (first..FILES).step_by(2).map(rate).collect::<Vec<_>>()));
            readers.into_iter().flat_map(|reader| reader.join().unwrap()).collect()
        });
        row(&[&placement, &rates, &format!("{:.1}", begin.elapsed().as_secs_f64())]);
    }
}
