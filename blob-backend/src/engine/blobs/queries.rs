//! Queries about versions that need only the catalog, and read no file data.

use std::{ops::Range, sync::Arc, time::Duration};

use blobferry_dsi::{Placement, Result, StoreUsage, VersionInfo};

use super::{
    records::{BLOBS, BlobId, Version},
    versions,
};
use crate::{
    catalog::{Catalog, View},
    engine::{
        packs::{chunk_index::CHUNKS, registry::PACKS},
        providers::Providers,
        tree::{Forest, compare},
    },
    reports::add_bytes,
};

/// A watcher checks at least once per `WATCH_POLL`, and at most once per `WATCH_PAUSE`.
const WATCH_POLL: Duration = Duration::from_secs(1);
const WATCH_PAUSE: Duration = Duration::from_millis(10);

/// See [`blobferry_dsi::Versioned::diff`].
pub(crate) fn diff(
    view: &dyn View,
    a: &Version,
    b: &Version,
    start: u64,
    limit: usize,
) -> Result<Vec<Range<u64>>> {
    let (shorter, longer) = (a.record.size.min(b.record.size), a.record.size.max(b.record.size));
    let mut ranges =
        compare::differences(&mut Forest::new(view), a.record.tree, b.record.tree, start..shorter, limit)?;
    ranges.extend(Some(start.max(shorter)..longer).filter(|tail| !tail.is_empty()));
    Ok(ranges.into_iter().take(limit).collect())
}

pub(crate) fn store_usage(view: &dyn View) -> Result<StoreUsage> {
    let mut usage = StoreUsage::default();
    BLOBS.for_each(view, |_, blob| {
        usage.logical_bytes = add_bytes(usage.logical_bytes, blob?.logical_bytes);
        Ok(())
    })?;
    PACKS.for_each(view, |_, pack| {
        let pack = pack?;
        usage.packs += u64::from(pack.size > 0);
        usage.stored_bytes += u64::from(pack.size) * pack.copies.len() as u64;
        usage.live_bytes += u64::from(pack.live_bytes);
        Ok(())
    })?;
    Ok(usage)
}

/// See [`blobferry_dsi::Versioned::locate`].
pub(crate) fn placements(
    providers: &Providers,
    view: &dyn View,
    version: &Version,
    mut rest: Range<u64>,
    limit: usize,
) -> Result<Vec<Placement>> {
    let mut placements: Vec<Placement> = Vec::new();
    // Only the start of one more placement shows that the last wanted one is complete.
    while placements.len() <= limit {
        let extents = Forest::new(view).extents(version.record.tree, rest.clone(), 4096)?;
        let Some(last) = extents.last() else { break };
        rest.start = last.range().end;
        let records =
            CHUNKS.require_many(view, &extents.iter().map(|extent| extent.chunk.id).collect::<Vec<_>>())?;
        let packs = PACKS
            .require_many(view, &records.iter().map(|record| record.location.pack).collect::<Vec<_>>())?;
        for ((extent, record), pack) in extents.iter().zip(records).zip(packs) {
            let members = pack.copies.iter().filter_map(|copy| providers.member(*copy));
            let mut providers: Vec<_> = members
                .filter(|member| !record.damaged && member.outage().is_none())
                .map(|member| member.record().name)
                .collect();
            providers.sort_unstable();
            match placements.last_mut() {
                Some(open) if open.range.end == extent.start && open.providers == providers => {
                    open.range.end = extent.range().end
                }
                _ => placements.push(Placement::new(extent.range(), providers)),
            }
        }
    }
    placements.truncate(limit);
    Ok(placements)
}

/// Waits until the blob that `find` picks has versions above `after`.
pub(crate) async fn watch(
    catalog: &Catalog,
    find: impl Fn(&dyn View) -> Result<BlobId> + Send + Sync + 'static,
    after: u64,
    limit: usize,
) -> Result<Vec<VersionInfo>> {
    let (find, mut commits) = (Arc::new(find), catalog.synced_commits());
    loop {
        let find = find.clone();
        let found =
            catalog.read(move |view| versions::describe_page(view, find(view)?, after, limit.max(1))).await?;
        if !found.is_empty() {
            return Ok(found);
        }
        tokio::time::sleep(WATCH_PAUSE).await;
        // After a commit or a time-out alike, it is time to check again.
        let _ = tokio::time::timeout(WATCH_POLL, commits.changed()).await;
    }
}
