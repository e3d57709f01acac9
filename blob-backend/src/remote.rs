//! Calling PostgreSQL and S3 from the engine's blocking threads.

use std::sync::OnceLock;

use blobferry_dsi::Result;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::errors::disk_error;

/// The runtime that drives their connections. It is apart from the caller's, so that a store
/// keeps its heartbeat and can close whatever state that one is in.
pub(crate) fn runtime() -> Result<Handle> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let runtime =
        RUNTIME.get_or_init(|| Builder::new_multi_thread().thread_name("remote").enable_all().build());
    Ok(runtime.as_ref().map_err(|error| disk_error("cannot start threads", error))?.handle().clone())
}

/// An error with its causes, on one line.
pub(crate) fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = String::new();
    for cause in std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text += if text.is_empty() { "" } else { ": " };
            text += &cause;
        }
    }
    text.replace(char::is_control, " ")
}
