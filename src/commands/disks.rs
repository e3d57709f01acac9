//! `nbd` and `mount`, which serve until they are told to stop.

use std::{net::SocketAddr, path::PathBuf, process::ExitCode};

use blobferry_client::{Error, ErrorKind, Result, Url};
use blobferry_vm_mirror::{
    Cache, Mirror, Remote, Settings,
    fuse::Volume,
    nbd::{Export, Listener},
};
use clap::Args;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{
    arguments::{self, local_path},
    log, passphrase,
    report::{self, Report},
};
use crate::units::{Size, Time};

pub(super) const NBD_EXAMPLES: &str = "Examples:\n  \
    blobferry nbd --state vm1 --socket vm1.sock gsiftp://localhost/public/debian.raw\n  \
    blobferry nbd --state new --create 20GiB gsiftp://localhost/~/new.raw";

#[derive(Args)]
pub(crate) struct Nbd {
    /// The image
    #[arg(value_parser = arguments::file)]
    url: Url,
    /// Offer version N instead of the latest
    #[arg(long, value_name = "N")]
    at: Option<u64>,
    /// The Unix socket to listen on [default: nbd.sock in the state folder]
    #[arg(long, value_name = "PATH", value_parser = local_path(), required_unless_present_any = ["state", "listen"])]
    socket: Option<PathBuf>,
    /// Listen on a loopback address instead, which every user of this host can reach
    #[arg(long, value_name = "ADDRESS:PORT", conflicts_with = "socket")]
    listen: Option<SocketAddr>,
    /// Start a new image of this size, all zeros; the first commit makes it on the server
    #[arg(long, value_name = "SIZE", conflicts_with_all = ["at", "read_only"])]
    create: Option<Size>,
    /// Store the order of the reads of this long with the image, to prefetch later boots
    #[arg(long, value_name = "TIME")]
    record_hint: Option<Time>,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub(crate) struct Mount {
    /// The folder to offer
    url: Url,
    /// An empty local folder
    #[arg(value_parser = local_path())]
    mountpoint: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Common {
    /// The folder that keeps what is written; one that exists is continued
    #[arg(long, value_name = "DIR", value_parser = local_path(), required_unless_present = "read_only")]
    state: Option<PathBuf>,
    /// Refuse writes
    #[arg(long)]
    read_only: bool,
    /// The cache of chunks, which mirrors can share [default: in ~/.cache]
    #[arg(long, value_name = "DIR", value_parser = local_path())]
    cache: Option<PathBuf>,
    /// The most that the cache holds
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// How long a read waits for an unreachable server before it fails [default: 2m]
    #[arg(long, value_name = "TIME")]
    wait: Option<Time>,
    /// Print the line that says where it serves, or the error, as JSON
    #[arg(long)]
    json: bool,
}

impl Nbd {
    pub(super) async fn run(self) -> ExitCode {
        finish(self.serve().await, self.common.json)
    }

    async fn serve(&self) -> Result<()> {
        if self.at.is_some() && self.url.path().split('/').any(|name| name == ".versions") {
            return Err(Error::new(ErrorKind::Invalid, "the URL names a version already; leave out --at"));
        }
        let stop = start()?;
        let (remote, cache) = self.common.open(&self.url)?;
        let mut settings = Settings::new(self.url.clone(), cache);
        if let Some(state) = &self.common.state {
            settings = settings.state(state);
        }
        if let Some(version) = self.at {
            settings = settings.version(version);
        }
        if let Some(Size(size)) = self.create {
            settings = settings.create(size);
        }
        if let Some(Time(time)) = self.record_hint {
            settings = settings.record_hint(time);
        }
        // A bad address should leave no state behind; only the default one needs the folder first.
        let listener = match (self.listen, &self.socket) {
            (Some(address), _) => Some(Listener::tcp(address).await?),
            (None, Some(path)) if !self.is_in_state(path) => Some(Listener::unix(path).await?),
            _ => None,
        };
        let Some(mirror) = stop.run_until_cancelled(Mirror::open(remote, settings)).await else {
            return Ok(());
        };
        let mirror = mirror?;
        let listener = match listener {
            Some(listener) => listener,
            None => {
                let default = self.common.state.clone().unwrap_or_default().join("nbd.sock");
                Listener::unix(self.socket.as_ref().unwrap_or(&default)).await?
            }
        };
        let export = Export::new(mirror.clone());
        let export = if self.common.read_only { export.read_only() } else { export };
        self.common.announce(listener.uri(), json!({ "uri": listener.uri(), "size": mirror.size() }))?;
        export.serve(listener, stop.cancelled()).await;
        mirror.close().await
    }

    fn is_in_state(&self, path: &std::path::Path) -> bool {
        self.common.state.as_ref().is_some_and(|state| path.starts_with(state))
    }
}

impl Mount {
    pub(super) async fn run(self) -> ExitCode {
        finish(self.serve().await, self.common.json)
    }

    async fn serve(&self) -> Result<()> {
        let stop = start()?;
        let (remote, cache) = self.common.open(&self.url)?;
        let mut volume = Volume::new(remote, self.url.clone(), cache);
        if let Some(state) = &self.common.state {
            volume = volume.state(state);
        }
        if self.common.read_only {
            volume = volume.read_only();
        }
        let Some(mount) = stop.run_until_cancelled(volume.mount(&self.mountpoint)).await else {
            return Ok(());
        };
        let (mount, place) = (mount?, self.mountpoint.display().to_string());
        self.common.announce(&place, json!({ "mountpoint": place }))?;
        mount.serve(stop.cancelled()).await
    }
}

impl Common {
    fn open(&self, url: &Url) -> Result<(Remote, Cache)> {
        let folder = self.cache.clone().map_or_else(Cache::default_folder, Ok)?;
        let cache = Cache::open(&folder, self.cache_size.map_or(Cache::DEFAULT_LIMIT, |size| size.0))?;
        let patience = self.wait.map_or(Remote::DEFAULT_PATIENCE, |time| time.0);
        Ok((Remote::new(url, passphrase::discover_options, patience), cache))
    }

    /// The one line of standard output, for which scripts wait.
    fn announce(&self, line: &str, json: Value) -> Result<()> {
        report::show(&Report { lines: vec![line.to_owned()], json }, self.json).map(drop)
    }
}

/// Starts the log, and returns what a signal cancels.
fn start() -> Result<CancellationToken> {
    log::start()?;
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let mut signals = signal(kind)
            .map_err(|error| Error::new(ErrorKind::Other, format!("cannot watch for signals: {error}")))?;
        let stop = stop.clone();
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

fn finish(outcome: Result<()>, as_json: bool) -> ExitCode {
    outcome.map_or_else(|error| report::fail(&error, as_json), |()| ExitCode::SUCCESS)
}
