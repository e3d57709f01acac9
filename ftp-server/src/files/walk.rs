//! All that lies below a folder: the walk of recursive listings, and SITE RDEL.

use std::{collections::HashSet, sync::Arc, time::Duration};

use blobferry_dsi::{DirEntry, Error, ErrorKind, Listing, Metadata, Result, Storage, StorePath, layout};
use blobferry_ftp_proto::Reply;
use futures::{
    StreamExt, TryStreamExt,
    future::try_join_all,
    stream::{self, BoxStream},
};

use crate::{
    failure::{Outcome, within},
    session::Session,
};

/// Files that are removed side by side, so that they share a sync.
const REMOVALS: usize = 32;

#[derive(Clone, Copy, Default)]
pub(crate) struct WalkOptions {
    /// Whether a folder that the user may not read is marked, and does not fail the walk.
    pub(super) continues: bool,
    pub(super) follows_links: bool,
}

/// What a walk has come to.
pub(super) struct Visit {
    /// Its name is the path from the top of the walk.
    pub(super) entry: DirEntry,
    pub(super) state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    File,
    /// A folder, whose entries follow.
    Entered,
    /// A folder whose entries are left out.
    Unreadable,
    /// A symbolic link that is not followed.
    Link,
}

/// A folder that a walk is in.
struct Level {
    path: StorePath,
    /// What goes before the names of its entries.
    prefix: String,
    unique: String,
    entries: Listing,
}

struct Walk {
    storage: Arc<dyn Storage>,
    options: WalkOptions,
    /// At most [`StorePath::MAX_DEPTH`], so a tree of any size takes little memory.
    levels: Vec<Level>,
    /// The folders that were entered through a link. Each is entered that way only once.
    linked: HashSet<String>,
}

/// Visits all below the folder `top`, which `metadata` describes, each folder before its entries.
pub(super) async fn walk(
    storage: Arc<dyn Storage>,
    top: StorePath,
    metadata: &Metadata,
    options: WalkOptions,
) -> Result<BoxStream<'static, Result<Visit>>> {
    let entries = storage.list(&top).await?;
    let levels = vec![Level { path: top, prefix: String::new(), unique: metadata.unique.clone(), entries }];
    let walk = Walk { storage, options, levels, linked: HashSet::new() };
    Ok(stream::try_unfold(walk, async |mut walk| Ok(walk.next().await?.map(|visit| (visit, walk)))).boxed())
}

impl Walk {
    async fn next(&mut self) -> Result<Option<Visit>> {
        while let Some(level) = self.levels.last_mut() {
            let Some(mut entry) = level.entries.try_next().await? else {
                self.levels.pop();
                continue;
            };
            let path = level.path.join(&entry.name);
            entry.name.insert_str(0, &level.prefix);
            let state = if entry.metadata.link.is_some() && !self.follows(&entry.metadata) {
                State::Link
            } else if entry.metadata.is_dir() {
                self.enter(path?, &entry).await?
            } else {
                State::File
            };
            return Ok(Some(Visit { entry, state }));
        }
        Ok(None)
    }

    /// Whether to follow a link to `target`. One to a folder above it would never end.
    fn follows(&mut self, target: &Metadata) -> bool {
        let is_above = self.levels.iter().any(|level| level.unique == target.unique);
        self.options.follows_links
            && (!target.is_dir() || (!is_above && self.linked.insert(target.unique.clone())))
    }

    async fn enter(&mut self, path: StorePath, folder: &DirEntry) -> Result<State> {
        let entries = match self.storage.list(&path).await {
            Err(error) if error.kind() == ErrorKind::PermissionDenied && self.options.continues => {
                return Ok(State::Unreadable);
            }
            // It was removed after its parent was read.
            Err(error) if error.kind() == ErrorKind::NotFound => stream::empty().boxed(),
            entries => entries?,
        };
        let (prefix, unique) = (format!("{}/", folder.name), folder.metadata.unique.clone());
        self.levels.push(Level { path, prefix, unique, entries });
        Ok(State::Entered)
    }
}

impl Session<'_> {
    pub(super) async fn rdel(&mut self, path: &str) -> Outcome {
        let (path, limit) = (self.path(path)?, self.shared.config.limits.storage_timeout);
        let metadata = within(limit, self.storage.stat(&path)).await?;
        // Otherwise the refusal would come last, when the folder has been emptied.
        if !layout::is_changeable(&path) || !metadata.writable {
            return Err(Error::new(
                ErrorKind::PermissionDenied,
                "you cannot remove this; nothing was removed",
            )
            .into());
        }
        tracing::info!(path = path.as_str(), "removing a tree");
        self.control.during(remove(&*self.storage, path, &metadata, limit)).await?;
        Ok(Reply::new(250, "Removed."))
    }
}

/// Of a link to a folder, only the link is removed.
fn is_real_folder(metadata: &Metadata) -> bool {
    metadata.is_dir() && metadata.link.is_none()
}

async fn remove(storage: &dyn Storage, path: StorePath, metadata: &Metadata, limit: Duration) -> Result<()> {
    if !is_real_folder(metadata) {
        return remove_file(storage, Ok(path), limit).await;
    }
    let mut batches = within(limit, storage.list(&path)).await?.try_ready_chunks(REMOVALS);
    while let Some(batch) = within(limit, async { batches.try_next().await.map_err(|error| error.1) }).await?
    {
        let (folders, files): (Vec<_>, Vec<_>) =
            batch.into_iter().partition(|entry| is_real_folder(&entry.metadata));
        try_join_all(files.into_iter().map(|file| remove_file(storage, path.join(&file.name), limit)))
            .await?;
        for folder in folders {
            Box::pin(remove(storage, path.join(&folder.name)?, &folder.metadata, limit)).await?;
        }
    }
    within(limit, storage.remove_dir(&path)).await?;
    tracing::info!(path = path.as_str(), "removed a folder");
    Ok(())
}

async fn remove_file(storage: &dyn Storage, path: Result<StorePath>, limit: Duration) -> Result<()> {
    let path = path?;
    within(limit, storage.remove_file(&path)).await?;
    tracing::info!(path = path.as_str(), "removed a file");
    Ok(())
}
