//! Large uploads whose limit is the server's link, so that any other wait shows.

use std::{path::Path, thread};

use super::{four_streams, object_store::through};
use crate::{
    Options,
    contender::{FILE, copy, random_file, verify_file, warm},
    harness::{
        data::{Scratch, file_url},
        server::{Dsi, Server, Setup},
        services::Services,
    },
    network::{Host, address, link_rate_for, star},
    report::{at_least, at_most, mib, row, table},
    slow_disk::SlowDisk,
    usage::timed,
};

/// A file is as large as a link carries in this time.
const SECONDS: u64 = 12;

/// The servers share PostgreSQL, which they reach through their links, and a local folder as their provider.
pub(super) fn four_servers(options: &Options) {
    let (rate, size) = (options.slow_rate.as_u64(), options.slow_rate.as_u64() * SECONDS);
    let (hosts, services) = (star([2, 3, 4, 5], link_rate_for(rate)), Services::start(0));
    let files = [0; 4].map(|_| random_file(size));
    let bytes_per_second = |count: usize| {
        let (catalog, packs) = (format!("{}&sslmode=disable", services.new_catalog()), Scratch::new());
        let (_relay, relayed) = through(&catalog, &address(1), |_| {});
        let setup = |catalog| services.server(catalog, &[packs.path("").to_str().unwrap()]);
        let servers =
            Vec::from_iter((2..).zip(&hosts[..count]).map(|(at, host)| Node::on(host, at, setup(&relayed))));
        let uploads = Vec::from_iter(servers.iter().zip(&files).enumerate());
        files[..count].iter().for_each(|file| warm(&file.path("source")));
        rustix::fs::sync();
        let seconds = timed(|| {
            thread::scope(|scope| {
                for &(name, (server, file)) in &uploads {
                    scope.spawn(move || upload(&file.path("source"), &server.url(&name.to_string())));
                }
            })
        });
        let near = setup(&catalog).start();
        for (name, (_, file)) in uploads {
            verify_file("alice", &near.url(&name.to_string()), &file.path("source"));
        }
        (count as u64 * size) as f64 / seconds
    };
    let title = format!(
        "A distinct file of {} MiB to each server, behind links of {} a second, one round",
        size >> 20,
        options.slow_rate
    );
    table(&title, 1, &["Servers", "MiB a second", "Share of their links", "Over one server", "Target"]);
    let [one, four] = [1, 4].map(bytes_per_second);
    let share = |total: f64, links: f64| format!("{:.2}", total / links / rate as f64);
    row(&[&1, &mib(one as u64), &share(one, 1.0), &"", &""]);
    row(&[
        &4,
        &mib(four as u64),
        &share(four, 4.0),
        &format!("{:.2}", four / one),
        &at_least(3.5, four / one),
    ]);
    assert!(one < 1.1 * rate as f64, "the link did not hold the upload back");
}

/// A server that received and stored in turns would take twice as long with both limits as with either.
pub(super) fn with_a_slow_provider(options: &Options) {
    let (rate, size) = (options.slow_rate.as_u64(), options.slow_rate.as_u64() * SECONDS);
    let ([host], file) = (star([2], link_rate_for(rate)), random_file(size));
    let source = file.path("source");
    let seconds = |is_link_slow: bool, is_provider_slow: bool| {
        let disk = is_provider_slow.then(|| SlowDisk::new(size + (512 << 20), rate));
        let setup = disk.iter().fold(Setup::new(Dsi::Blob), |setup, disk| disk.provide_for(setup));
        let server = if is_link_slow { Node::on(&host, 2, setup) } else { Node::local(setup) };
        warm(&source);
        rustix::fs::sync();
        let seconds = timed(|| upload(&source, &server.url(FILE)));
        assert!(seconds > 0.9 * SECONDS as f64, "the limit did not hold the upload back");
        verify_file("alice", &server.url(FILE), &source);
        seconds
    };
    let title =
        format!("An upload of {} MiB, with limits of {} a second, one round", size >> 20, options.slow_rate);
    table(&title, 1, &["Limited", "Seconds", "Both, over this", "Target"]);
    let both = seconds(true, true);
    row(&[&"link and provider", &format!("{both:.2}"), &"", &""]);
    for (limited, alone) in [("link", seconds(true, false)), ("provider", seconds(false, true))] {
        row(&[
            &limited,
            &format!("{alone:.2}"),
            &format!("{:.2}", both / alone),
            &at_most(1.1, both / alone),
        ]);
    }
}

fn upload(source: &Path, url: &str) {
    copy(&four_streams("alice"), &file_url(source), url);
}

/// A server, and the address at which it listens.
struct Node {
    server: Server,
    address: String,
}

impl Node {
    fn on(host: &Host, number: u8, setup: Setup) -> Self {
        let address = address(number);
        Self { server: setup.listen(&format!("{address}:0")).wrapper(host.enter()).start(), address }
    }

    fn local(setup: Setup) -> Self {
        Self { server: setup.start(), address: "localhost".to_owned() }
    }

    fn url(&self, name: &str) -> String {
        self.server.url(name).replace("localhost", &self.address)
    }
}
