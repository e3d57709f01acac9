//! The work that people time, beside the stock server.

use std::{fs, path::Path, thread};

use super::{four_streams, images};
use crate::{
    Options,
    contender::{Contender, FILE, Kind, copy, finish, random_file, verify_tree, warm, write_random},
    harness::{
        data::{Scratch, file_url},
        pki::command_as,
        process::command,
        server::{BLOBFERRY, Dsi},
        url_copy::UrlCopy,
    },
    race::{PAIR, Races},
    report::{Spread, at_most, row, table},
    syncs,
    usage::Usage,
};

const SMALL_FILES: u64 = 2000;
const SMALL_SIZE: u64 = 16 << 10;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Work {
    Random,
    Encrypted,
    Image,
    Gfal,
    Clients,
    Login,
    SmallFiles,
    OwnSmallFiles,
    OwnRandom,
    OwnImages,
}

pub(super) fn beside_stock(options: &Options) {
    let (scratch, size) = (random_file(options.size.as_u64()), options.size);
    let (source, races) = (scratch.path("source"), Races::new(options.rounds));
    let all = <Work as clap::ValueEnum>::value_variants();
    let mut sync_figures = None;
    for work in if options.work.is_empty() { all } else { &options.work } {
        match work {
            Work::Random => {
                let kinds = [PAIR, &[Kind::Ours(Dsi::Posix), Kind::ShallowQueue]].concat();
                up_and_down(&races, &kinds, (&format!("{size} random, `-p 4`"), [0.8, 0.85]), "", &source);
            }
            Work::Encrypted => {
                up_and_down(&races, PAIR, ("The same, `-dcpriv`", [0.8, 0.9]), "-dcpriv", &source)
            }
            Work::Image => image(&races, &images::folder(options).join("v1.raw")),
            Work::Gfal => checked_by_gfal(&races, &source),
            Work::Clients => many_clients(&races, size.as_u64() / 4),
            Work::Login => logins(&races),
            Work::SmallFiles => sync_figures = Some(small_files(&races, options.rounds)),
            Work::OwnSmallFiles => own_small_files(&races),
            Work::OwnRandom => own_random(&races, &source),
            Work::OwnImages => own_images(&races, &images::folder(options)),
        }
    }
    sync_figures.iter().for_each(SyncFigures::print);
}

/// `up` and `down` are the targets.
fn up_and_down(
    races: &Races,
    kinds: &[Kind],
    (name, [up, down]): (&str, [f64; 2]),
    options: &str,
    source: &Path,
) {
    let client = four_streams("alice").with(options);
    let steps = [("up", up), ("down, warm", down), ("down, cold", down)]
        .map(|(step, target)| (format!("{name}, {step}"), target));
    races.run(kinds, steps.each_ref().map(|(step, target)| (step.as_str(), *target)), |server, checks| {
        warm(source);
        let upload = server.upload(&client, source);
        if checks {
            server.verify("alice", FILE, source);
        }
        // The blob backend caches what is read twice.
        for _ in usize::from(checks)..if server.is_stock() { 1 } else { 2 } {
            server.download(&client);
        }
        let warm_download = server.download(&client);
        server.cool();
        [upload, warm_download, server.download(&client)]
    });
}

fn stored(server: &Contender, checks: bool, source: &Path, upload: impl FnOnce(&str)) -> Usage {
    warm(source);
    let usage = server.durably(|| upload(&server.url(FILE)));
    if checks {
        server.verify("alice", FILE, source);
    }
    usage
}

fn image(races: &Races, image: &Path) {
    races.run(PAIR, [("Debian image v1, `-p 4`, up", 0.9)], |server, checks| {
        [stored(server, checks, image, |url| copy(&four_streams("alice"), &file_url(image), url))]
    });
}

fn checked_by_gfal(races: &Races, source: &Path) {
    races.run(PAIR, [("`gfal-copy -K ADLER32`, up", 0.8)], |server, checks| {
        let mut gfal = command_as("alice", "gfal-copy");
        gfal.env("GFAL_PYTHONBIN", "/usr/bin/python3").args(["-K", "ADLER32", &file_url(source)]);
        [stored(server, checks, source, |url| finish(gfal.arg(url)))]
    });
}

fn many_clients(races: &Races, size: u64) {
    let (scratch, names) = (Scratch::new(), Vec::from_iter((0..16).map(|client| client.to_string())));
    names.iter().for_each(|name| write_random(&scratch.path(name), size));
    races.run(
        PAIR,
        [(&format!("16 clients at once, {} MiB each, up", size >> 20), 0.85)],
        |server, checks| {
            names.iter().for_each(|name| warm(&scratch.path(name)));
            let ends: Vec<_> =
                names.iter().map(|name| (file_url(&scratch.path(name)), server.url(name))).collect();
            let usage = server.durably(|| {
                thread::scope(|scope| {
                    ends.iter()
                        .for_each(|(from, to)| drop(scope.spawn(|| copy(&UrlCopy::new("alice"), from, to))));
                });
            });
            names
                .iter()
                .filter(|_| checks)
                .for_each(|name| server.verify("alice", name, &scratch.path(name)));
            [usage]
        },
    );
}

fn logins(races: &Races) {
    let scratch = Scratch::new();
    races.run(PAIR, [("Login and a 3-byte upload, 10 times", 0.6)], |server, checks| {
        let sources: Vec<_> =
            (100..110).map(|n| n.to_string()).map(|n| (scratch.write(&n, n.as_bytes()), n)).collect();
        let upload = |(source, name): &(_, String)| {
            copy(&UrlCopy::new("alice"), &file_url(Path::new(source)), &server.url(name))
        };
        let usage = server.durably(|| sources.iter().for_each(upload));
        sources.iter().filter(|_| checks).for_each(|(source, name)| server.verify("alice", name, source));
        [usage]
    });
}

/// Our client with our server, and else globus-url-copy with `stock_options`.
fn copy_as_pair(server: &Contender, (own_options, stock_options): (&[&str], &str), from: &str, to: &str) {
    if server.is_stock() {
        return copy(&UrlCopy::new("alice").with(stock_options), from, to);
    }
    let state = Scratch::new();
    let mut client = command_as("alice", BLOBFERRY);
    let ends = [from, to].map(|end| end.trim_start_matches("file://"));
    finish(client.env("XDG_STATE_HOME", state.path("")).arg("cp").args(own_options).args(ends));
}

/// A scratch folder whose `tree` holds the small files.
fn small_tree() -> Scratch {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("tree")).unwrap();
    (0..SMALL_FILES).for_each(|file| write_random(&scratch.path(&format!("tree/{file}")), SMALL_SIZE));
    scratch
}

fn stored_tree(server: &Contender, checks: bool, tree: &Path, upload: impl FnOnce(&str, &str)) -> Usage {
    let usage = server.durably(|| upload(&file_url(tree), &server.url("tree/")));
    if checks {
        verify_tree(&server.url("tree/"), tree);
    }
    usage
}

/// What explains the target for small files, whose client waits for each to be durable.
struct SyncFigures {
    bare_seconds: Spread,
    syncs_per_file: f64,
}

impl SyncFigures {
    fn print(&self) {
        table("Syncs, for 2,000 files of 16 KiB by `-r -fast`", 1, &["Figure", "Measured", "Target"]);
        let bare = "Seconds for 2,000 bare syncs; the target above is 1.5 times stock, plus these";
        row(&[&bare, &self.bare_seconds, &""]);
        let per_file = self.syncs_per_file;
        row(&[&"The server's syncs for each file", &format!("{per_file:.2}"), &at_most(1.0, per_file)]);
    }
}

fn small_files(races: &Races, rounds: u32) -> SyncFigures {
    let (scratch, client) = (small_tree(), UrlCopy::new("alice").with("-r -fast -cd"));
    let tree = scratch.path("tree/");
    let bare_seconds: Spread = (0..rounds).map(|_| syncs::time_bare(SMALL_FILES, SMALL_SIZE)).collect();
    let step = ("2,000 files of 16 KiB, `-r -fast`", 1.5);
    races.run_with_allowance(PAIR, [step], bare_seconds.median(), |server, checks| {
        [stored_tree(server, checks, &tree, |from, to| copy(&client, from, to))]
    });
    let count = syncs::count(|server| copy(&client, &file_url(&tree), &server.url("tree/")));
    assert!(count >= SMALL_FILES, "{count} syncs: a file was not synced, or in a way that is not counted");
    SyncFigures { bare_seconds, syncs_per_file: count as f64 / SMALL_FILES as f64 }
}

fn own_small_files(races: &Races) {
    let (scratch, options) = (small_tree(), (&["-r"][..], "-r -fast -cd"));
    races.run(PAIR, [("Our client: 2,000 files of 16 KiB", 0.8)], |server, checks| {
        [stored_tree(server, checks, &scratch.path("tree/"), |from, to| {
            copy_as_pair(server, options, from, to)
        })]
    });
}

fn own_random(races: &Races, source: &Path) {
    let steps =
        [("Our client: random, encrypted, up", 0.7), ("Our client: the same, down to a synced file", 0.7)];
    races.run(PAIR, steps, |server, checks| {
        let (options, back) = ((&[][..], "-p 4 -dcpriv"), Scratch::new());
        let up = stored(server, checks, source, |url| copy_as_pair(server, options, &file_url(source), url));
        let down =
            server.durably(|| copy_as_pair(server, options, &server.url(FILE), &file_url(&back.path(FILE))));
        finish(command("cmp").args([source, &back.path(FILE)]));
        [up, down]
    });
}

fn own_images(races: &Races, images: &Path) {
    races.run(
        PAIR,
        [("Our client: Debian image v1, up", 0.4), ("Our client: v2 over v1", 0.2)],
        |server, checks| {
            ["v1.raw", "v2.raw"].map(|name| {
                let image = images.join(name);
                stored(server, checks, &image, |url| {
                    copy_as_pair(server, (&[], "-p 4"), &file_url(&image), url)
                })
            })
        },
    );
}
