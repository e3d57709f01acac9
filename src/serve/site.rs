//! The host certificate, the CA folder and the grid-mapfile: loaded, checked, and kept in step with
//! their files.

use std::{
    net::IpAddr,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use blobferry_certs::{Reload, Site, SiteFiles};
use tokio::signal::unix::Signal;

use super::settings::{Credentials, Settings};

/// Time enough to get a new certificate from a CA that is run by people.
const EXPIRY_WARNING: Duration = Duration::from_hours(21 * 24);
/// A change takes effect at the second look after it. Unlike inotify, looking works on NFS and CVMFS.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// Also warns of what clients would trip over.
pub(super) fn load(files: &Credentials, settings: &Settings) -> Result<Site> {
    let (cert, key) = (files.host_cert.clone(), files.host_key.clone());
    let site = Site::load(SiteFiles::new(cert, key, files.ca_dir.clone(), files.gridmap.clone()))?;
    let now = site.current();
    warn(now.trust.warnings());
    warn(now.gridmap.warnings());
    let left = now.credential.expires().duration_since(SystemTime::now()).unwrap_or_default();
    if left < EXPIRY_WARNING {
        tracing::warn!("the host certificate expires in {} hours; renew it", left.as_secs() / 3600);
    }
    for error in advertised_names(settings).iter().filter_map(|name| now.credential.check_host(name).err()) {
        tracing::warn!("clients will refuse the host certificate: {error}; get another, or set --host-name");
    }
    Ok(site)
}

/// Those of `--host-name`; else what `--listen` names; else, for a public address, the machine's name.
fn advertised_names(settings: &Settings) -> Vec<String> {
    let host = settings.listen.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']);
    match host.parse::<IpAddr>() {
        _ if !settings.host_names.is_empty() => settings.host_names.clone(),
        Ok(address) if address.is_loopback() => Vec::new(),
        Ok(_) => vec![rustix::system::uname().nodename().to_string_lossy().into()],
        Err(_) => vec![host.to_owned()],
    }
}

/// Watches the files for as long as the runtime lives.
pub(super) fn watch(site: Site, mut hangups: Signal) {
    tokio::spawn(async move {
        loop {
            let is_hangup = tokio::time::timeout(LOOK_INTERVAL, hangups.recv()).await.is_ok();
            let site = site.clone();
            let look =
                tokio::task::spawn_blocking(move || if is_hangup { site.reload() } else { site.poll() });
            look.await.unwrap_or_default().into_iter().for_each(log);
        }
    });
}

fn log(Reload { part, outcome, .. }: Reload) {
    match outcome {
        Ok(warnings) => {
            warn(&warnings);
            tracing::info!("reloaded the {part}");
        }
        Err(error) => tracing::warn!("keeping the earlier {part}: {error}"),
    }
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}
