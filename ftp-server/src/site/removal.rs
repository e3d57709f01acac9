//! SITE REMOVE: many names at once, so that they share the catalog's syncs.

use blobferry_dsi::{Result, Storage, StorePath};
use blobferry_ftp_proto::extension::Call;
use futures::{StreamExt, stream};

use crate::failure::Outcome;

const AT_ONCE: usize = 128;

/// Removes the files, and then the empty folders, that `call` names below `root`; returns how many. A refusal
/// stops no other name of the same list, and the first one is reported.
pub(super) async fn remove_many(storage: &dyn Storage, root: &StorePath, call: &Call) -> Outcome<u64> {
    let paths = |key| -> Result<Vec<StorePath>> {
        let below = |path: &str| path.split('/').try_fold(root.clone(), |folder, name| folder.join(name));
        call.text(key).unwrap_or_default().split_terminator('\n').map(below).collect()
    };
    let mut count = 0;
    for (paths, are_folders) in [(paths("files")?, false), (paths("folders")?, true)] {
        let removals = stream::iter(paths).map(|path| remove_one(storage, path, are_folders));
        for outcome in removals.buffered(AT_ONCE).collect::<Vec<_>>().await {
            outcome?;
            count += 1;
        }
    }
    Ok(count)
}

/// The error names the path, since the call has many.
async fn remove_one(storage: &dyn Storage, path: StorePath, is_folder: bool) -> Result<()> {
    let removal = if is_folder { storage.remove_dir(&path) } else { storage.remove_file(&path) };
    removal.await.map_err(|error| error.with_message(format!("{error}, for {path}")))
}
