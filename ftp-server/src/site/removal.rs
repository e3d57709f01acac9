//! SITE REMOVE: many names at once, so that they share the catalog's syncs.

use blobferry_dsi::{Result, StorePath};
use futures::{StreamExt, stream};

use super::Request;
use crate::failure::Outcome;

const AT_ONCE: usize = 128;

/// Returns how many names were removed. A refusal, of which the first is reported, stops no other name.
pub(super) async fn remove(request: &Request<'_>, root: &StorePath) -> Outcome<u64> {
    let paths = |key| -> Result<Vec<StorePath>> {
        let below = |path: &str| path.split('/').try_fold(root.clone(), |folder, name| folder.join(name));
        request.call.text(key).unwrap_or_default().split_terminator('\n').map(below).collect()
    };
    let mut count = 0;
    for (paths, are_folders) in [(paths("files")?, false), (paths("folders")?, true)] {
        let removals = stream::iter(paths).map(|path| remove_one(request, path, are_folders));
        for outcome in removals.buffered(AT_ONCE).collect::<Vec<_>>().await {
            outcome?;
            count += 1;
        }
    }
    Ok(count)
}

/// Logs what DELE and RMD do.
async fn remove_one(request: &Request<'_>, path: StorePath, is_folder: bool) -> Result<()> {
    let storage = &request.storage;
    let removal = if is_folder { storage.remove_dir(&path) } else { storage.remove_file(&path) };
    removal.await.map_err(|error| error.with_message(format!("{error}, for {path}")))?;
    tracing::info!(path = path.as_str(), "removed a {}", if is_folder { "folder" } else { "file" });
    Ok(())
}
