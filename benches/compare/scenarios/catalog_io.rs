//! The disk traffic of an embedded catalog that holds many chunks.

use std::{collections::BTreeSet, path::PathBuf};

use super::{catalog::write_blocks, four_streams};
use crate::{
    Options, catalog_files,
    contender::{copy, drop_from_page_cache, random_file, verify_file},
    harness::{
        data::{MIB, Scratch, file_url, files_below},
        raw::Control,
        server::{Dsi, Server, Setup},
    },
    report::{Spread, at_most, mib, row, table},
    usage::{bytes_read, bytes_written},
};

/// As many as a GiB has at the default chunk size.
const NEW_CHUNKS: u64 = 24_000;
const UPLOAD_SIZE: u64 = NEW_CHUNKS * 4096;
/// The median is of the first uploads, while the store is near its stated size.
const SINGLE_UPLOADS: usize = 5;
const CHUNKS_PER_FILL: u64 = 250_000;

pub(super) fn writes_and_restart(options: &Options) {
    let (mut server, stored) =
        (Setup::new(Dsi::Blob).flags(&["--chunk-size", "4KiB"]).start(), options.stored_chunks);
    table(&format!("An embedded catalog with {stored} chunks"), 1, &["Figure", "MiB", "Target"]);
    let scratch = Scratch::new();
    let (last_name, last_source) = fill(&server, &scratch, stored);
    row(&[&"The catalog's size", &mib(catalog_files::size(&server.setup.store())), &""]);

    let read = read_by_restart(&mut server);
    verify_file("alice", &server.url(&last_name), &last_source);
    let read_mib = read as f64 / MIB as f64;
    row(&[&"Read by a restart after kill -9, until its first upload", &mib(read), &at_most(100.0, read_mib)]);

    // A checkpoint is due when the journal has outgrown the last one, so the run doubles the catalog.
    let uploads = stored.div_ceil(NEW_CHUNKS).max(SINGLE_UPLOADS as u64);
    let (written, checkpoints) = written_by_uploads(&server, uploads);
    let single: Spread = written[..SINGLE_UPLOADS].iter().copied().collect();
    let figure = "Written besides the data for 24,000 new chunks";
    row(&[
        &format!("{figure}: the median of {SINGLE_UPLOADS} uploads"),
        &single,
        &at_most(20.0, single.median()),
    ]);
    let mean = written.iter().sum::<f64>() / uploads as f64;
    let figure = format!("The same: the mean of {uploads} uploads (checkpoints meanwhile: {checkpoints})");
    row(&[&figure, &format!("{mean:.1}"), &at_most(20.0, mean)]);
}

/// Returns the name and the source of the last file.
fn fill(server: &Server, scratch: &Scratch, chunks: u64) -> (String, PathBuf) {
    let mut last = None;
    for first in (0..chunks).step_by(CHUNKS_PER_FILL as usize) {
        let (name, source) =
            (format!("fill-{first}"), write_blocks(scratch, first..chunks.min(first + CHUNKS_PER_FILL)));
        copy(&four_streams("alice"), &file_url(&source), &server.url(&name));
        last = Some((name, source));
    }
    last.unwrap()
}

/// The upload makes work count that a start has only put off.
fn read_by_restart(server: &mut Server) -> u64 {
    server.process.kill();
    drop_from_page_cache(&server.setup.store());
    server.restart();
    Control::login(server.port, "alice").store("first", b"abc").is(226);
    let read = bytes_read(server.process.id());
    assert!(read > 0, "the store was still cached");
    read
}

/// The MiB besides its data from the start of each upload to that of the next, so that all background work
/// counts; and how many checkpoints were written.
fn written_by_uploads(server: &Server, uploads: u64) -> (Vec<f64>, usize) {
    let (mut seen, mut before) = (checkpoints(server), bytes_written(server.process.id()));
    let old_checkpoints = seen.len();
    let upload = |number| {
        let (file, url) = (random_file(UPLOAD_SIZE), server.url(&format!("new-{number}")));
        copy(&four_streams("alice"), &file_url(&file.path("source")), &url);
        verify_file("alice", &url, &file.path("source"));
        seen.extend(checkpoints(server));
        let after = bytes_written(server.process.id());
        let written = after - std::mem::replace(&mut before, after);
        written.checked_sub(UPLOAD_SIZE).expect("not even the data was counted") as f64 / MIB as f64
    };
    ((0..uploads).map(upload).collect(), seen.len() - old_checkpoints)
}

fn checkpoints(server: &Server) -> BTreeSet<PathBuf> {
    let journal = files_below(&server.setup.store().join("packs/journal")).into_iter();
    let found = BTreeSet::from_iter(journal.filter(|file| file.extension() == Some("checkpoint".as_ref())));
    assert!(!found.is_empty(), "no checkpoint is recognised in the journal");
    found
}
