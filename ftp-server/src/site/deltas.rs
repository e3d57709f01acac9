//! The SITE commands of a backend that moves chunks.

use std::time::Duration;

use blobferry_dsi::{
    Deltas,
    records::{Cutting, Found, Pinned},
};
use blobferry_ftp_proto::extension::{Call, Verb};
use serde_json::{Value, json};

use crate::{
    failure::{Outcome, unsupported},
    files::Files,
};

pub(super) async fn perform(store: &dyn Deltas, files: &Files, call: &Call) -> Outcome<Value> {
    let holder = call.text("holder").unwrap_or_default();
    Ok(match call.verb() {
        Verb::ChunkSize => json!(Cutting::from(store.chunk_size(&files.path_in(call, "path")?).await?)),
        Verb::Find => {
            let fingerprint = call.text("fingerprint").map(hex::FromHex::from_hex).transpose();
            let fingerprint =
                fingerprint.map_err(|_| call.fault("a fingerprint has 64 hexadecimal digits"))?;
            json!(Found::from(store.find(call.required("size")?, fingerprint).await?))
        }
        Verb::Pin => {
            let lease = Duration::from_millis(call.required("lease_ms")?);
            json!(Pinned::from(store.pin(&files.path_in(call, "path")?, holder, lease).await?))
        }
        Verb::Unpin => store.unpin(&files.path_in(call, "path")?, holder).await.map(|()| json!({}))?,
        other => return Err(unsupported(other).into()),
    })
}
