//! The servers under test behind one face, and the transfers that are timed.

use std::{
    fmt,
    fs::{self, File},
    io::{self, Read},
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use rustix::fs::{Advice, fadvise, sync};

use crate::{
    harness::{
        data::{Scratch, file_url, files_below},
        process::{Launch, command},
        server::{Dsi, Server, Setup},
        stock::StockServer,
        url_copy::UrlCopy,
    },
    usage::{Usage, measure},
};

pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(3600);
/// The name of the file that most scenarios store.
pub(crate) const FILE: &str = "file";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Stock,
    Ours(Dsi),
    /// The blob backend, with room in its upload queue for one span beside the one at work.
    ShallowQueue,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stock => "stock",
            Self::Ours(Dsi::Blob) => "blob",
            Self::Ours(Dsi::Posix) => "posix",
            Self::ShallowQueue => "blob, queue of 1",
        })
    }
}

/// A running server.
pub(crate) enum Contender {
    Stock(StockServer),
    Ours(Server),
}

impl Contender {
    pub(crate) fn start(kind: Kind) -> Self {
        match kind {
            Kind::Stock => Self::Stock(StockServer::start()),
            Kind::Ours(dsi) => Self::Ours(Server::start(dsi)),
            Kind::ShallowQueue => {
                Self::Ours(Setup::new(Dsi::Blob).flags(&["--upload-queue", "8MiB"]).start())
            }
        }
    }

    pub(crate) fn url(&self, name: &str) -> String {
        match self {
            Self::Stock(server) => server.url(name),
            Self::Ours(server) => server.url(name),
        }
    }

    pub(crate) fn is_stock(&self) -> bool {
        matches!(self, Self::Stock(_))
    }

    pub(crate) fn measure(&self, work: impl FnOnce()) -> Usage {
        let process = match self {
            Self::Stock(server) => &server.process,
            Self::Ours(server) => &server.process,
        };
        sync();
        measure(process.id(), work)
    }

    /// The stock tools do not sync what they write, so `sync` follows on their clock.
    pub(crate) fn durably(&self, work: impl FnOnce()) -> Usage {
        self.measure(|| {
            work();
            if self.is_stock() {
                sync();
            }
        })
    }

    pub(crate) fn upload(&self, client: &UrlCopy, source: &Path) -> Usage {
        self.durably(|| copy(client, &file_url(source), &self.url(FILE)))
    }

    /// A download that the client throws away, so that its disk plays no part.
    pub(crate) fn download(&self, client: &UrlCopy) -> Usage {
        self.measure(|| copy(client, &self.url(FILE), "file:///dev/null"))
    }

    /// Downloads `name` and compares it with `source`, which also warms the caches.
    pub(crate) fn verify(&self, user: &'static str, name: &str, source: &Path) {
        verify_file(user, &self.url(name), source);
    }

    /// Takes the store out of the page cache, and out of the server's own memory.
    pub(crate) fn cool(&mut self) {
        let store = match self {
            Self::Stock(server) => server.path(""),
            Self::Ours(server) => {
                server.restart();
                server.setup.store()
            }
        };
        drop_from_page_cache(&store);
    }
}

pub(crate) fn drop_from_page_cache(folder: &Path) {
    sync();
    // A running server may remove a part of its journal meanwhile.
    for file in files_below(folder).into_iter().filter_map(|file| File::open(file).ok()) {
        fadvise(file, 0, None, Advice::DontNeed).unwrap();
    }
}

pub(crate) fn finish(command: &mut Command) {
    command.launch().wait(TIME_LIMIT).succeeds();
}

pub(crate) fn copy(client: &UrlCopy, from: &str, to: &str) {
    finish(client.command().args([from, to]));
}

/// Downloads `url`, and compares it with `source`.
pub(crate) fn verify_file(user: &'static str, url: &str, source: &Path) {
    let mut download = UrlCopy::new(user).command();
    let mut download = download.args([url, "-"]).stdout(Stdio::piped()).spawn().unwrap();
    finish(command("cmp").arg(source).stdin(download.stdout.take().unwrap()));
    assert!(download.wait().unwrap().success());
}

/// Downloads the folder at `url` as alice, and compares it with `source`.
pub(crate) fn verify_tree(url: &str, source: &Path) {
    let back = Scratch::new();
    copy(&UrlCopy::new("alice").with("-r -fast -cd"), url, &file_url(&back.path("tree/")));
    finish(command("diff").arg("-r").args([source, &back.path("tree")]));
}

/// A file of `size` random bytes, called `source`.
pub(crate) fn random_file(size: u64) -> Scratch {
    let scratch = Scratch::new();
    write_random(&scratch.path("source"), size);
    scratch
}

/// No two calls give the same bytes.
pub(crate) fn write_random(path: &Path, size: u64) {
    let noise = blake3::Hasher::new().update(&fastrand::u64(..).to_le_bytes()).finalize_xof().take(size);
    io::copy(&mut io::BufReader::with_capacity(1 << 20, noise), &mut fs::File::create(path).unwrap())
        .unwrap();
}

/// Reads `source` into the page cache, so that no server pays for the client's disk.
pub(crate) fn warm(source: &Path) {
    let mut reader = io::BufReader::with_capacity(1 << 20, File::open(source).unwrap());
    io::copy(&mut reader, &mut io::sink()).unwrap();
}
