//! The SITE commands on the store as a whole: space, quotas, collection, scrubs and providers.

use blobferry_dsi::{
    Upkeep,
    records::{Collected, Page, Provider, Quota, Reverted, ScrubReport, Time, Usage},
};
use blobferry_ftp_proto::extension::{Call, Verb};
use serde_json::{Value, json};

use crate::{
    failure::{Outcome, unsupported},
    files::Files,
};

/// A call that names no user is about `caller`.
pub(super) async fn perform(store: &dyn Upkeep, files: &Files, caller: &str, call: &Call) -> Outcome<Value> {
    let user = call.text("user").unwrap_or(caller);
    Ok(match call.verb() {
        Verb::Usage => json!(Usage::from(store.usage(&files.path_in(call, "path")?).await?)),
        Verb::Quota => json!(Quota::from((user, store.quota(user).await?))),
        Verb::SetQuota => store.set_quota(user, call.optional("bytes")?).await.map(|()| json!({}))?,
        Verb::Revert => {
            let (Time(since), dry_run) = (call.required("since")?, call.optional("dry_run")?);
            json!(Reverted::from(store.revert(user, since, dry_run.unwrap_or(false)).await?))
        }
        Verb::Gc => {
            let removes_unknown = call.optional("remove_unknown")?.unwrap_or(false);
            json!(Collected::from(
                if removes_unknown { store.remove_unknown() } else { store.collect() }.await?
            ))
        }
        Verb::Scrub => json!(ScrubReport::from(store.scrub().await?)),
        Verb::Providers => json!(Page::<Provider>::from_iter(store.providers().await?)),
        Verb::AddProvider => {
            store.add_provider(&call.required::<String>("location")?).await.map(|()| json!({}))?
        }
        Verb::DrainProvider => {
            store.drain_provider(&call.required::<String>("name")?).await.map(|()| json!({}))?
        }
        other => return Err(unsupported(other).into()),
    })
}
