//! The SITE commands on versions, policies and shares.

use std::{ops::Range, time::Duration};

use blobferry_dsi::{
    Policy, Versioned,
    records::{Access, Extent, Page, Placement, Policies, Published, Removed, Share, Status, Version},
    shares_after,
};
use blobferry_ftp_proto::extension::{Call, MAX_PAGE, Verb};
use serde_json::{Value, json};

use super::removal::remove_many;
use crate::{
    failure::{Outcome, unsupported},
    files::Files,
};

pub(super) async fn perform(store: &dyn Versioned, files: &Files, call: &Call) -> Outcome<Value> {
    if call.verb() == Verb::Shares {
        let after = ["after_path", "after_user"].map(|key| call.text(key).unwrap_or_default().to_owned());
        return Ok(json!(Page::<Share>::from_iter(shares_after(store, after.into(), limit(call)?).await?)));
    }
    let (path, from) = (&files.path_in(call, "path")?, || files.path_in(call, "from"));
    let number = |key| call.optional::<u64>(key).map(Option::unwrap_or_default);
    Ok(match call.verb() {
        Verb::Status => json!(Status::from(store.status(path).await?)),
        Verb::Versions => {
            json!(Page::<Version>::from_iter(store.versions(path, number("after")?, limit(call)?).await?))
        }
        Verb::Watch => {
            json!(Page::<Version>::from_iter(store.watch(path, number("after")?, limit(call)?).await?))
        }
        Verb::Clone => json!(Published::from(store.clone_file(&from()?, path, files.terms_in(call)?).await?)),
        Verb::Merge => {
            let (from, range, offset) = (from()?, range(call, "start")?, call.optional("offset")?);
            json!(Published::from(store.merge(&from, range, path, offset, files.terms_in(call)?).await?))
        }
        Verb::Rollback => {
            let (version, terms) = (call.required("version")?, files.terms_in(call)?);
            json!(Published::from(store.rollback(path, version, terms).await?))
        }
        Verb::Diff => {
            let ranges = store.diff(&from()?, path, number("offset")?, limit(call)?).await?;
            json!(Page::<Extent>::from_iter(ranges))
        }
        Verb::Locate => {
            let parts = store.locate(path, range(call, "offset")?, limit(call)?).await?;
            json!(Page::<Placement>::from_iter(parts))
        }
        Verb::RemoveVersion => {
            store.delete_version(path, call.required("version")?).await?;
            json!(Removed::from(1))
        }
        Verb::Prune => json!(Removed::from(store.prune(path, call.required("before")?).await?)),
        Verb::Purge => json!(Removed::from(store.purge(path).await?)),
        Verb::Remove => json!(Removed::from(remove_many(&*files.storage, path, call).await?)),
        Verb::Policy => json!(Policies::from(store.policy(path).await?)),
        Verb::SetPolicy => {
            let mut policy = Policy::default();
            (policy.chunk_size, policy.keep_last) =
                (call.optional("chunk_size")?, call.optional("keep_last")?);
            policy.replicas = call.optional("replicas")?;
            policy.keep_for = call.optional("keep_for_ms")?.map(Duration::from_millis);
            store.set_policy(path, policy).await.map(|()| json!({}))?
        }
        Verb::Share | Verb::Unshare => {
            let access = call.optional::<Access>("access")?.map(Into::into);
            store.share(path, &call.required::<String>("user")?, access).await.map(|()| json!({}))?
        }
        other => return Err(unsupported(other).into()),
    })
}

/// The most items that `call` wants in a page.
fn limit(call: &Call) -> Outcome<usize> {
    match call.optional("limit")?.unwrap_or(MAX_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(call.fault(format_args!("limit must be from 1 to {MAX_PAGE}")).into()),
    }
}

/// Without a length it ends at `u64::MAX`, which stands for the end of the file.
fn range(call: &Call, start_key: &str) -> Outcome<Range<u64>> {
    let start: u64 = call.optional(start_key)?.unwrap_or(0);
    Ok(start
        ..call
            .optional("length")?
            .map_or(u64::MAX, |length| start.saturating_add(length).min(u64::MAX - 1).max(start)))
}
