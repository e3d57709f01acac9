//! `blobferry serve`: from options to a running server.

mod checks;
mod config_file;
mod data_folder;
mod first_run;
mod lists;
mod logging;
mod monitor;
mod options;
mod ports;
mod resolve;
mod settings;
mod site;
mod stopped;
mod store;
pub(crate) mod typed_path;

use std::{io::Write, process::ExitCode, sync::Arc};

use anyhow::{Context, Result, ensure};
use blobferry_access::AccessControl;
use blobferry_blob_backend::BlobBackend;
use blobferry_certs::{GridMap, Site};
use blobferry_dsi::{Backend, PosixBackend, Registry};
use blobferry_ftp_proto::escape_invisible;
use blobferry_ftp_server::Server;
use data_folder::DataFolder;
use first_run::FirstRun;
use monitor::{Monitor, Watched};
pub(crate) use options::Options;
use settings::Settings;
pub(crate) use stopped::StoppedStore;
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

pub(crate) const EXAMPLES: &str = "\
Examples:
  blobferry serve                                        Try it on loopback, with a private CA
  blobferry serve --listen 0.0.0.0:2811 --host-name images.example.org
  blobferry serve --config blobferry.toml --check        Check a configuration without starting";

/// Serves until SIGTERM or SIGINT.
pub(crate) async fn run(options: Options) -> ExitCode {
    match serve(options).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("blobferry: {}", escape_invisible(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

async fn serve(options: Options) -> Result<()> {
    let is_check = options.check;
    let settings = options.resolve()?;
    logging::start(settings.log, settings.log_format);
    settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if is_check {
        return check(&settings).await;
    }
    let _lock = settings.uses_data_folder().then(|| DataFolder::lock(&settings.data)).transpose()?;
    let listener = bind(&settings.listen).await?;
    let site = settings.credentials.as_ref().map(|files| site::load(files, &settings)).transpose()?;
    // Unless it is handled, a SIGHUP ends the server while the store opens.
    let hangups = signal(SignalKind::hangup())?;
    // Probes are answered while the store opens, which may wait for its database.
    let monitor = match &settings.monitor {
        Some(address) => Some(Monitor::start(bind(address).await?)?),
        None => None,
    };
    let backend = open_backend(&settings).await?;
    let outcome = serve_backend(&settings, listener, site, hangups, monitor, backend.clone()).await;
    backend.shutdown().await;
    outcome
}

/// Without a `site`, the first-run CA makes one. That needs the backend, since a cluster shares its CA.
async fn serve_backend(
    settings: &Settings,
    listener: TcpListener,
    site: Option<Site>,
    hangups: Signal,
    monitor: Option<Arc<Monitor>>,
    backend: Arc<dyn Backend>,
) -> Result<()> {
    let address = listener.local_addr()?;
    let mut greeting = format!("Listening on gsiftp://{address}\n");
    let config = match site {
        Some(site) => access_config(site, settings),
        None => {
            let mut first_run = FirstRun::new(settings, address, backend.clone())?;
            let (credentials, ca) = first_run.prepare().await?;
            greeting += &first_run.advice();
            let mut config = access_config(site::load(&credentials, settings)?, settings);
            config.ca = Some(ca);
            config.admins.push(first_run::ADMIN.to_owned());
            tokio::spawn(first_run.keep_current(config.revocation_interval));
            config
        }
    };
    site::watch(config.site.clone(), hangups);

    let ftp = ftp_config(config.site.clone(), settings);
    let access = Arc::new(AccessControl::new(config, backend.clone()));
    let (server, (draining, hurried)) = (Server::with_access(ftp, access.clone()), stop_signals()?);
    if let Some(monitor) = monitor {
        greeting += &format!("Monitoring on http://{}\n", monitor.address);
        monitor.watch(Watched { metrics: access.metrics().clone(), backend, draining: draining.clone() });
    }
    // Nobody need be reading.
    let _ = std::io::stdout().write_all(greeting.as_bytes());
    hurried.run_until_cancelled(server.run(listener, draining.cancelled())).await;
    Ok(())
}

/// Reads what a start would read, and touches neither the store nor the network. Unlike a start, it
/// fails for a bad line in the grid-mapfile.
async fn check(settings: &Settings) -> Result<()> {
    let gridmap = match &settings.credentials {
        Some(credentials) => site::load(credentials, settings).map(|_| credentials.gridmap.clone())?,
        None => settings.data.join(first_run::GRIDMAP),
    };
    if gridmap.exists() {
        let map = GridMap::load_good_lines(&gridmap)?;
        ensure!(map.warnings().is_empty(), "bad grid-mapfile: {}", map.warnings().join("\n  "));
    }
    BlobBackend::check_config(store::config(settings)?).await?;
    Ok(writeln!(std::io::stdout(), "The configuration is valid.")?)
}

async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// The settings that hold for every protocol.
fn access_config(site: Site, settings: &Settings) -> blobferry_access::Config {
    let mut config = blobferry_access::Config::new(site);
    config.admins.extend(settings.admins.iter().cloned());
    config.front_ends = settings.front_ends.clone();
    config.anonymous = settings.anonymous;
    config.allow_third_hosts = settings.data_policy.allow_third_hosts;
    config.revocation_interval = settings.marker_interval.unwrap_or(config.revocation_interval);
    config.limits.connections = settings.max_connections.unwrap_or(config.limits.connections);
    config.limits.user_connections = settings.max_user_connections.unwrap_or(config.limits.user_connections);
    config.limits.login_timeout = settings.login_timeout.unwrap_or(config.limits.login_timeout);
    config
}

fn ftp_config(site: Site, settings: &Settings) -> blobferry_ftp_server::Config {
    let mut config = blobferry_ftp_server::Config::new(site);
    config.data_nodes = settings.data_nodes.clone();
    config.data = settings.data_policy.clone();
    config.marker_interval = settings.marker_interval.unwrap_or(config.marker_interval);
    config.limits.stall_timeout = settings.stall_timeout.unwrap_or(config.limits.stall_timeout);
    config.limits.idle_timeout = settings.idle_timeout.unwrap_or(config.limits.idle_timeout);
    config.limits.drain_timeout = settings.drain_timeout.unwrap_or(config.limits.drain_timeout);
    config
}

async fn open_backend(settings: &Settings) -> Result<Arc<dyn Backend>> {
    let mut registry = Registry::new();
    let blob = store::config(settings)?;
    let expiry = blob.upload_expiry;
    registry.register(settings::BLOB, move || BlobBackend::open(blob));
    let root = settings.root.clone().unwrap_or_default();
    registry.register(settings::POSIX, move || PosixBackend::open_with_expiry(root, expiry));
    Ok(registry.open(&settings.dsi).await?)
}

/// Takes over SIGTERM and SIGINT now. The tokens are cancelled by the first of them and the second.
fn stop_signals() -> Result<(CancellationToken, CancellationToken)> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // With SIGXFSZ handled, a write beyond `ulimit -f` fails instead of killing the server.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let (first, second) = (CancellationToken::new(), CancellationToken::new());
    let stages = [
        (first.clone(), "shutting down once transfers have finished"),
        (second.clone(), "shutting down now"),
    ];
    tokio::spawn(async move {
        for (stage, news) in stages {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            tracing::info!("{news}");
            stage.cancel();
        }
    });
    Ok((first, second))
}
