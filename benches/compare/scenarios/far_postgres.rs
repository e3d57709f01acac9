//! Small uploads whose limit is the round trip to PostgreSQL.

use std::{fs, thread, time::Duration};

use crate::{
    Options,
    contender::{copy, verify_tree, write_random},
    harness::{
        data::{Scratch, file_url},
        relay::Relay,
        server::Server,
        services::Services,
        url_copy::UrlCopy,
    },
    report::{Spread, at_least, at_most, row, table},
    usage::timed,
};

const ROUND_TRIP: Duration = Duration::from_millis(10);
/// The files that each client sends in a short run and in a long one. The difference leaves the logins out.
const SHORT_RUN: usize = 2;
const LONG_RUN: usize = 32;

pub(super) fn small_uploads(options: &Options) {
    let services = Services::start(0);
    let title = format!(
        "Files of 16 KiB by `globus-url-copy -r -fast`, one user in one folder, PostgreSQL 10 ms away, {} rounds",
        options.rounds
    );
    table(&title, 1, &["Figure", "Measured", "Target"]);
    let one = files_per_second(&services, 1, options.rounds);
    let round_trips: Spread = one.iter().map(|rate| 1.0 / rate / ROUND_TRIP.as_secs_f64()).collect();
    row(&[&"The time of one upload, in round trips", &round_trips, &at_most(9.0, round_trips.median())]);
    let one = Spread::from_iter(one);
    row(&[&"Files a second, one server", &one, &""]);
    let eight = Spread::from_iter(files_per_second(&services, 8, options.rounds));
    row(&[&"Files a second, eight servers", &eight, &""]);
    let ratio = eight.median() / one.median();
    row(&[&"Eight servers over one", &format!("{ratio:.2}"), &at_least(5.5, ratio)]);
}

/// The rate of each round, in a new repository with one client for each of its servers.
fn files_per_second(services: &Services, servers: usize, rounds: u32) -> Vec<f64> {
    let (near, port) = (services.new_catalog(), services.postgres_port());
    let relay = Relay::with_latency(port, ROUND_TRIP);
    let far = near.replace(&format!(":{port}/"), &format!(":{}/", relay.port));
    let (packs, sent) = (Scratch::new(), Scratch::new());
    let start = |catalog: &str| services.server(catalog, &[packs.path("").to_str().unwrap()]).start();
    let servers = Vec::from_iter((0..servers).map(|_| start(&far)));

    // Opens the servers' connections to the database.
    upload_at_once(&servers, SHORT_RUN, &sent);
    let round = |_| {
        let [short, long] = [SHORT_RUN, LONG_RUN].map(|files| upload_at_once(&servers, files, &sent));
        (servers.len() * (LONG_RUN - SHORT_RUN)) as f64 / (long - short)
    };
    let rates = (0..rounds).map(round).collect();
    verify_tree(&start(&near).url(""), &sent.path(""));
    rates
}

/// Sends `files` new files through each server into the home, and returns the seconds. `sent` gets them too.
fn upload_at_once(servers: &[Server], files: usize, sent: &Scratch) -> f64 {
    let new_folder = |_| {
        let folder = Scratch::new();
        for name in (0..files).map(|_| format!("{:016x}", fastrand::u64(..))) {
            write_random(&folder.path(&name), 16 << 10);
            fs::hard_link(folder.path(&name), sent.path(&name)).unwrap();
        }
        folder
    };
    let (folders, client) =
        (Vec::from_iter(servers.iter().map(new_folder)), UrlCopy::new("alice").with("-r -fast"));
    rustix::fs::sync();
    timed(|| {
        thread::scope(|scope| {
            for (server, folder) in servers.iter().zip(&folders) {
                scope.spawn(|| copy(&client, &file_url(&folder.path("")), &server.url("")));
            }
        })
    })
}
