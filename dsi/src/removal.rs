//! Removing a folder with all that it holds, on top of any [`Storage`].

use futures::{TryStreamExt, future::try_join_all};

use crate::{Error, ErrorKind, Metadata, Result, Storage, StorePath, layout};

/// Files that are removed side by side, so that they share a sync.
const AT_ONCE: usize = 32;

/// Removes a file, or a folder and everything in it. Of a symbolic link, only the link is removed.
///
/// This takes many steps: after an error, or if the future is dropped, a part of the tree is gone.
pub async fn remove_tree(storage: &dyn Storage, path: &StorePath) -> Result<()> {
    let metadata = storage.stat(path).await?;
    // Otherwise the refusal would come last, when the folder has been emptied.
    if !layout::is_changeable(path) || !metadata.writable {
        return Err(Error::new(ErrorKind::PermissionDenied, "you cannot remove this; nothing was removed"));
    }
    tracing::info!(path = path.as_str(), "removing a tree");
    if is_real_folder(&metadata) {
        remove_folder(storage, path).await
    } else {
        storage.remove_file(path).await
    }
}

fn is_real_folder(metadata: &Metadata) -> bool {
    metadata.is_dir() && metadata.link.is_none()
}

async fn remove_folder(storage: &dyn Storage, path: &StorePath) -> Result<()> {
    let mut batches = storage.list(path).await?.try_ready_chunks(AT_ONCE);
    while let Some(batch) = batches.try_next().await.map_err(|error| error.1)? {
        let (folders, files): (Vec<_>, Vec<_>) =
            batch.into_iter().partition(|entry| is_real_folder(&entry.metadata));
        let remove_file = |name: String| async move { storage.remove_file(&path.join(&name)?).await };
        try_join_all(files.into_iter().map(|file| remove_file(file.name))).await?;
        for folder in folders {
            Box::pin(remove_folder(storage, &path.join(&folder.name)?)).await?;
        }
    }
    storage.remove_dir(path).await
}
