//! The SITE verbs of a backend that moves chunks.

use std::time::Duration;

use blobferry_dsi::Deltas;
use blobferry_ftp_proto::extension::Verb;
use serde_json::{Value, json};

use super::{Request, record, unsupported};
use crate::failure::Outcome;

pub(super) async fn perform(request: &Request<'_>, store: &dyn Deltas) -> Outcome<Value> {
    let call = request.call;
    let holder = call.text("holder").unwrap_or_default();
    Ok(match call.verb() {
        Verb::ChunkSize => {
            json!(record!(Cutting { chunk_size: store.chunk_size(&request.path("path")?).await? }))
        }
        Verb::Find => {
            let fingerprint = call.text("fingerprint").map(hex::FromHex::from_hex).transpose();
            let fingerprint =
                fingerprint.map_err(|_| call.fault("a fingerprint has 64 hexadecimal digits"))?;
            let found = store.find(call.required("size")?, fingerprint).await?;
            json!(record!(Found { path: found.map(|path| path.to_string()) }))
        }
        Verb::Pin => {
            let lease = Duration::from_millis(call.required("lease_ms")?);
            json!(record!(Pinned {
                path: store.pin(&request.path("path")?, holder, lease).await?.to_string()
            }))
        }
        Verb::Unpin => store.unpin(&request.path("path")?, holder).await.map(|()| json!({}))?,
        other => return Err(unsupported(other).into()),
    })
}
