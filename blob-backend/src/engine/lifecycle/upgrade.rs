//! Upgrades a repository of format 1, which has no journal and names no owner. Everything here blocks.
//!
//! No record and no pack is rewritten. One transaction changes the format; the claim, the labels and the
//! first checkpoint then follow as at any start that finds them missing.

use blobferry_dsi::{Conflict, Error, Result};

use super::embedded_catalog;
use crate::{
    catalog::{Catalog, Durability},
    config::Config,
    engine::{
        cluster::peers,
        journal::{JournalCopies, state},
        providers::Providers,
        repository::{
            Counter,
            advice::recovery_advice,
            settings::{self, FORMAT_VERSION},
        },
    },
    provider::PackId,
};

/// Upgrades the catalog if it has format 1, and returns whether it did.
pub(super) fn upgrade(config: &Config, catalog: &Catalog, copies: &JournalCopies) -> Result<bool> {
    let catalog = catalog.direct();
    let is_done = || Ok::<_, Error>(catalog.read_blocking(settings::format)? == Some(FORMAT_VERSION));
    if is_done()? {
        return Ok(false);
    }
    if let Err(error) = check_upgrade(config, &catalog, copies) {
        // The check may have failed only because another server is upgrading too.
        return if is_done()? { Ok(false) } else { Err(error) };
    }
    catalog.store().upgrade()?;
    let own = copies.identity.server;
    let upgrade = catalog.write(Durability::Synced, move |txn| {
        if settings::format(txn)? != Some(FORMAT_VERSION) {
            settings::set_current_format(txn);
            state::create(txn);
            // The count of heartbeat requests starts again, so old heartbeats would seem to answer new
            // requests.
            peers::forget_dead(txn, own, std::time::Duration::ZERO)?;
        }
        Ok(())
    });
    upgrade.wait()?;
    if !catalog.is_shared() {
        embedded_catalog::remove_format_1(config);
    }
    tracing::info!("the store is upgraded to format {FORMAT_VERSION}");
    Ok(true)
}

fn check_upgrade(config: &Config, catalog: &Catalog, copies: &JournalCopies) -> Result<()> {
    let refuse = |why: String| Err(Error::conflict(Conflict::Precondition, why));
    let (locations, adopts) = (copies.providers.locations(), config.adopt);
    if catalog.is_shared() && !adopts {
        return refuse(format!(
            "the catalog has format 1. Upgrading it claims its providers ({locations}) for this database, \
             so do not try it on a copy. Stop all servers, and start one with --adopt"
        ));
    } else if let Some(server) = peers::running_server(catalog, config.server_timeout)? {
        return refuse(format!(
            "the server {server} still uses format 1; stop all servers, and then upgrade"
        ));
    } else if adopts && !catalog.is_shared() {
        return Ok(());
    } else if copies.end()?.is_some() {
        let keep =
            if catalog.is_shared() { "" } else { ". Or, to keep this catalog, start once with --adopt" };
        return refuse(format!(
            "the catalog has format 1, and its providers ({locations}) were upgraded with another; nothing was \
             changed. Give that catalog. If it is lost, {}{keep}",
            recovery_advice(config)
        ));
    }
    let Some((count, first)) = packs_newer_than(catalog, &copies.providers)? else { return Ok(()) };
    let go_on = if catalog.is_shared() {
        format!("move the packs from {first} on out of the providers")
    } else {
        "start once with --adopt, which keeps them".to_owned()
    };
    refuse(format!(
        "the providers ({locations}) hold {count} packs that are newer than the catalog, so it is not upgraded; \
         nothing was changed. Give the catalog that was last in use. If that is lost, {go_on}"
    ))
}

/// Counts the packs with numbers that `catalog` never gave out, and returns the first too. Unknown packs with
/// lower numbers prove nothing, because format 1 forgot a dead pack while a copy was unreachable.
pub(super) fn packs_newer_than(catalog: &Catalog, providers: &Providers) -> Result<Option<(u64, PackId)>> {
    let (last, mut newer) = (catalog.read_blocking(|view| Counter::Packs.last(view))?, None);
    for member in
        providers.members().iter().filter(|member| member.is_writable() && member.outage().is_none())
    {
        member.provider()?.list(&mut |packs| {
            for &(pack, _) in packs.iter().filter(|(pack, _)| pack.0 > last) {
                newer = Some(newer.map_or((1, pack), |(count, first)| (count + 1, pack.min(first))));
            }
            Ok(())
        })?;
    }
    Ok(newer)
}
