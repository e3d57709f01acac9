//! The verbs of a backend that looks after its space.

use blobferry_dsi::{ProviderState, Upkeep, VersionList};
use blobferry_ftp_proto::extension::{
    Verb,
    records::{Time, VersionName},
};
use serde_json::{Value, json};

use super::{Request, record, require_possible_user, unsupported};
use crate::failure::Outcome;

pub(super) async fn perform(request: &Request<'_>, store: &dyn Upkeep) -> Outcome<Value> {
    let call = request.call;
    let user = call.text("user").unwrap_or(&request.user);
    Ok(match call.verb() {
        Verb::Usage => {
            let usage = store.usage(&request.path("path")?).await?;
            json!(record!(Usage {
                files: usage.files,
                versions: usage.versions,
                logical_bytes: usage.logical_bytes,
                charged_bytes: usage.charged_bytes,
                store: usage.store.map(|all| record!(StoreUsage {
                    logical_bytes: all.logical_bytes,
                    live_bytes: all.live_bytes,
                    stored_bytes: all.stored_bytes,
                    packs: all.packs,
                })),
            }))
        }
        Verb::Quota => {
            let quota = store.quota(user).await?;
            let unfinished = (quota.unfinished.iter())
                .map(|(path, bytes)| record!(UnfinishedUpload { path: path.to_string(), bytes: *bytes }));
            json!(record!(Quota {
                user: user.to_owned(),
                limit_bytes: quota.limit,
                used_bytes: quota.used,
                deleted_bytes: quota.deleted,
                unfinished: unfinished.collect(),
                // A backend may leave the count at 0.
                unfinished_count: Some(quota.unfinished_count.max(quota.unfinished.len() as u64)),
            }))
        }
        Verb::SetQuota => {
            let limit = call.optional("bytes")?;
            if limit.is_some() && user != "/public" {
                require_possible_user(user)?;
            }
            store.set_quota(user, limit).await.map(|()| json!({}))?
        }
        Verb::Revert => {
            let (Time(since), dry_run) = (call.required("since")?, call.optional("dry_run")?);
            let found = store.revert(user, since, dry_run.unwrap_or(false)).await?;
            json!(record!(Reverted { count: found.count, versions: names(found) }))
        }
        Verb::Gc => {
            let removes_unknown = call.optional("remove_unknown")?.unwrap_or(false);
            let done = if removes_unknown { store.remove_unknown() } else { store.collect() }.await?;
            json!(record!(Collected {
                versions_expired: done.versions_expired,
                files_purged: done.files_purged,
                packs_removed: done.packs_removed,
                bytes_removed: done.bytes_removed,
                bytes_moved: done.bytes_moved,
                unreadable: done.unreadable,
                unknown_packs: done.unknown_packs,
                unknown_bytes: done.unknown_bytes,
            }))
        }
        Verb::Scrub => {
            let report = store.scrub().await?;
            if !report.is_clean() {
                tracing::error!(
                    faults = report.fault_count,
                    versions = report.damaged.count,
                    "a scrub found damage"
                );
            }
            json!(record!(ScrubReport {
                chunks: report.chunks,
                bytes: report.bytes,
                fault_count: report.fault_count,
                faults: report.faults,
                unreachable_chunks: report.unreachable_chunks,
                damaged_count: report.damaged.count,
                damaged: names(report.damaged),
            }))
        }
        Verb::Providers => {
            let providers = store.providers().await?.into_iter().map(|provider| {
                let state = match provider.state {
                    ProviderState::Active => "active",
                    ProviderState::Draining => "draining",
                    _ => "joining",
                };
                record!(Provider {
                    name: provider.name,
                    location: provider.location,
                    state: state.to_owned(),
                    packs: provider.packs,
                    bytes: provider.bytes,
                    fault: provider.fault
                })
            });
            json!({ "items": providers.collect::<Vec<_>>() })
        }
        Verb::AddProvider => {
            store.add_provider(&call.required::<String>("location")?).await.map(|()| json!({}))?
        }
        Verb::DrainProvider => {
            store.drain_provider(&call.required::<String>("name")?).await.map(|()| json!({}))?
        }
        other => return Err(unsupported(other).into()),
    })
}

fn names(list: VersionList) -> Vec<VersionName> {
    list.named
        .into_iter()
        .map(|(path, number)| record!(VersionName { path: path, version: number }))
        .collect()
}
