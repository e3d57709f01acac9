//! The verbs of a backend that keeps versions.

#[path = "removal.rs"]
mod removal;

use std::{ops::Range, time::Duration};

use blobferry_dsi::{Error, ErrorKind, Metadata, Policy, Share, VersionInfo, Versioned, layout::Access};
use blobferry_ftp_proto::extension::{
    Call, Verb,
    records::{self, Time},
};
use serde::Serialize;
use serde_json::{Value, json};

use super::{Request, record, require_possible_user, terms, unsupported};
use crate::failure::Outcome;

/// The most shares that one user can list.
const MAX_SHARES: usize = 1_000_000;

pub(super) async fn perform(request: &Request<'_>, store: &dyn Versioned) -> Outcome<Value> {
    let call = request.call;
    if call.verb() == Verb::Shares {
        return Ok(page(shares(request, store).await?, |share| {
            let access =
                if share.access == Access::Write { records::Access::Write } else { records::Access::Read };
            record!(Share { path: share.path.to_string(), user: share.user, access: access })
        }));
    }
    let path = &request.path("path")?;
    let number = |key| call.optional::<u64>(key).map(Option::unwrap_or_default);
    Ok(match call.verb() {
        Verb::Status => {
            let status = store.status(path).await?;
            json!(record!(Status {
                latest: version(status.latest),
                versions: status.versions,
                charged_bytes: status.charged,
                deleted: status.deleted.map(Time),
            }))
        }
        Verb::Versions => page(store.versions(path, number("after")?, request.limit()?).await?, version),
        Verb::Watch => page(store.watch(path, number("after")?, request.limit()?).await?, version),
        Verb::Clone => published(
            store
                .clone_file(
                    &request.path("from")?,
                    path,
                    terms(call, &request.storage.home(), &request.folder)?,
                )
                .await?,
        ),
        Verb::Merge => {
            let (from, range) = (request.path("from")?, range(call, "start")?);
            published(
                store
                    .merge(
                        &from,
                        range,
                        path,
                        call.optional("offset")?,
                        terms(call, &request.storage.home(), &request.folder)?,
                    )
                    .await?,
            )
        }
        Verb::Rollback => published(
            store
                .rollback(
                    path,
                    call.required("version")?,
                    terms(call, &request.storage.home(), &request.folder)?,
                )
                .await?,
        ),
        Verb::Diff => {
            let ranges =
                store.diff(&request.path("from")?, path, number("offset")?, request.limit()?).await?;
            page(ranges, |range| record!(Extent { offset: range.start, length: range.end - range.start }))
        }
        Verb::Locate => page(store.locate(path, range(call, "offset")?, request.limit()?).await?, |part| {
            let Range { start, end } = part.range;
            record!(Placement { offset: start, length: end - start, providers: part.providers })
        }),
        Verb::RemoveVersion => {
            removed(store.delete_version(path, call.required("version")?).await.map(|()| 1)?)
        }
        Verb::Prune => removed(store.prune(path, call.required("before")?).await?),
        Verb::Purge => removed(store.purge(path).await?),
        Verb::Remove => removed(removal::remove(request, path).await?),
        Verb::Policy => {
            let (own, in_force) = store.policy(path).await?;
            json!(record!(Policies { own: policy(own), in_force: policy(in_force) }))
        }
        Verb::SetPolicy => {
            let mut policy = Policy::default();
            (policy.chunk_size, policy.keep_last) =
                (call.optional("chunk_size")?, call.optional("keep_last")?);
            policy.replicas = call.optional("replicas")?;
            policy.keep_for = call.optional("keep_for_ms")?.map(Duration::from_millis);
            store.set_policy(path, policy).await.map(|()| json!({}))?
        }
        Verb::Share | Verb::Unshare => {
            let access = match call.optional("access")? {
                None => None,
                Some(records::Access::Read) => Some(Access::Read),
                Some(records::Access::Write) => Some(Access::Write),
                Some(_) => return Err(ErrorKind::Unsupported.into()),
            };
            let user = call.required::<String>("user")?;
            if access.is_some() {
                require_possible_user(&user)?;
            }
            store.share(path, &user, access).await.map(|()| json!({}))?
        }
        other => return Err(unsupported(other).into()),
    })
}

/// One page, in the order of path and user. Backends list shares in any order, and only from the start.
async fn shares(request: &Request<'_>, store: &dyn Versioned) -> Outcome<Vec<Share>> {
    let (limit, mut shares) = (request.limit()?, store.shares(MAX_SHARES + 1).await?);
    if shares.len() > MAX_SHARES {
        return Err(
            Error::new(ErrorKind::Invalid, format!("a list is limited to {MAX_SHARES} shares")).into()
        );
    }
    let [path, user] =
        ["after_path", "after_user"].map(|key| request.call.text(key).unwrap_or_default().to_owned());
    let paging = tokio::task::spawn_blocking(move || {
        fn key(share: &Share) -> (&str, &str) {
            (share.path.as_str(), &share.user)
        }
        shares.retain(|share| key(share) > (&path, &user));
        shares.sort_unstable_by(|a, b| key(a).cmp(&key(b)));
        shares.truncate(limit);
        shares
    });
    Ok(paging.await.map_err(Error::from)?)
}

/// Without a length it ends at `u64::MAX`, which stands for the end of the file.
fn range(call: &Call, start_key: &str) -> Outcome<Range<u64>> {
    let start: u64 = call.optional(start_key)?.unwrap_or(0);
    Ok(start
        ..call
            .optional("length")?
            .map_or(u64::MAX, |length| start.saturating_add(length).min(u64::MAX - 1).max(start)))
}

fn page<T, R: Default + Serialize>(items: Vec<T>, describe: impl Fn(T) -> R) -> Value {
    json!(record!(Page { items: items.into_iter().map(describe).collect::<Vec<_>>() }))
}

fn version(info: VersionInfo) -> records::Version {
    record!(Version {
        version: info.number,
        size: info.size,
        time: Time(info.time),
        author: info.author,
        message: info.message
    })
}

fn published(file: Metadata) -> Value {
    json!(record!(Published { version: file.version.unwrap_or_default(), size: file.size }))
}

fn removed(count: u64) -> Value {
    json!(record!(Removed { removed: count }))
}

fn policy(policy: Policy) -> records::Policy {
    let millis = policy.keep_for.map(|time| time.as_millis().try_into().unwrap_or(u64::MAX));
    record!(Policy {
        chunk_size: policy.chunk_size,
        keep_last: policy.keep_last,
        keep_for_ms: millis,
        replicas: policy.replicas
    })
}
