//! Going through all that lies below a folder, for recursive listings.

use std::{collections::HashSet, sync::Arc};

use blobferry_dsi::{DirEntry, ErrorKind, Listing, Metadata, Result, Storage, StorePath};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

#[derive(Clone, Copy, Default)]
pub(super) struct WalkOptions {
    /// Whether a folder that the user may not read is marked, and does not fail the walk.
    pub(super) continues: bool,
    pub(super) follows_links: bool,
}

/// One entry that the walk has reached.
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

/// A folder that the walk has entered and not finished.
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
