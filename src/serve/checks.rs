//! Settings that could not take effect are refused here, with the reason.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{
    lists::is_host,
    settings::{BLOB, POSIX, Settings},
};

const CATALOG_SCHEMES: [&str; 2] = ["postgres://", "postgresql://"];
const MAX_DATA_NODES: usize = 32;

pub(super) fn check(settings: &Settings) -> Result<()> {
    check_backend(settings)?;
    check_addresses(settings)?;
    ensure!(
        settings.data.is_dir() || !settings.data.exists(),
        "--data: {} is not a folder",
        settings.data.display()
    );
    ensure!(
        settings.upload_queue.is_none_or(|bytes| (8 << 20..=64 << 30).contains(&bytes)),
        "--upload-queue must be from 8MiB to 64GiB"
    );
    ensure!(
        settings.key_file.is_some() || settings.previous_key_file.is_none(),
        "--previous-key-file needs --key-file"
    );
    ensure!(
        settings.server_timeout.is_none_or(|time| time.as_secs() >= 2),
        "--server-timeout must be at least 2s"
    );
    let journal_intervals = Duration::from_millis(100)..=Duration::from_hours(1);
    ensure!(
        settings.journal_interval.is_none_or(|time| journal_intervals.contains(&time)),
        "--journal-interval must be from 100ms to 1h"
    );
    Ok(())
}

fn check_backend(settings: &Settings) -> Result<()> {
    let dsi = &*settings.dsi;
    ensure!([BLOB, POSIX].contains(&dsi), "unknown storage backend {dsi:?}; use one of: blob, posix");
    ensure!((dsi == POSIX) == settings.root.is_some(), "--dsi posix and --root DIR go together");
    // The message leaves the value out, since that may hold a password.
    let is_postgres = |url: &String| CATALOG_SCHEMES.iter().any(|scheme| url.starts_with(scheme));
    ensure!(settings.catalog.iter().all(is_postgres), "--catalog is a URL that starts with postgres://");
    let only_for_blob = [
        ("--adopt", settings.adopt),
        ("--catalog", settings.catalog.is_some()),
        ("--chunk-size", settings.chunk_size.is_some()),
        ("--data-node", !settings.data_nodes.is_empty()),
        ("--default-quota", settings.default_quota.is_some()),
        ("--front-end", !settings.front_ends.is_empty()),
        ("--gc-interval", settings.gc_interval.is_some()),
        ("--journal-interval", settings.journal_interval.is_some()),
        ("--keep-deleted", settings.keep_deleted.is_some()),
        ("--key-file", settings.key_file.is_some()),
        ("--pack-cache", settings.cache_size.is_some()),
        ("--placement", settings.placement.is_some()),
        ("--provider", !settings.providers.is_empty()),
        ("--provider-timeout", settings.provider_timeout.is_some()),
        ("--replicas", settings.replicas.is_some()),
        ("--s3-instance-credentials", settings.s3_instance_credentials),
        ("--server-timeout", settings.server_timeout.is_some()),
        ("--upload-queue", settings.upload_queue.is_some()),
    ];
    let given: Vec<_> =
        only_for_blob.into_iter().filter_map(|(flag, is_given)| is_given.then_some(flag)).collect();
    ensure!(
        dsi == BLOB || given.is_empty(),
        "these settings need the blob backend, and would do nothing with --dsi posix: {}",
        given.join(", ")
    );
    Ok(())
}

fn check_addresses(settings: &Settings) -> Result<()> {
    let port = |address: &str| {
        let (host, port) = address.rsplit_once(':')?;
        let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')?.split('%').next());
        port.parse::<u16>().ok().filter(|_| is_host(bare.unwrap_or(host)))
    };
    for (flag, address) in [("--listen", Some(&settings.listen)), ("--monitor", settings.monitor.as_ref())] {
        let Some(address) = address else { continue };
        ensure!(port(address).is_some(), "{flag}: {address:?} is not HOST:PORT, such as 0.0.0.0:2811");
    }
    for node in &settings.data_nodes {
        ensure!(port(node).is_some_and(|port| port != 0), "--data-node: {node:?} is not HOST:PORT");
    }
    ensure!(
        settings.data_nodes.len() <= MAX_DATA_NODES,
        "--data-node is limited to {MAX_DATA_NODES} servers"
    );
    if let Some(address) = settings.data_policy.address {
        ensure!(
            !address.is_unspecified() && !address.is_multicast(),
            "--data-address: clients cannot connect to {address}; give the address by which they reach this host"
        );
        // A server on `[::]` has clients of both kinds.
        let own = settings.listen.parse::<std::net::SocketAddr>().ok().map(|own| own.ip().to_canonical());
        let is_named = |own: std::net::IpAddr| {
            own.is_ipv4() == address.is_ipv4() || (own.is_ipv6() && own.is_unspecified())
        };
        ensure!(own.is_none_or(is_named), "--data-address and --listen must both be IPv4 or both IPv6");
    }
    Ok(())
}
