//! Listing a folder or a tree in the order of an object store, a page at a time.
//!
//! An entry's *key* is its path below the listed folder, with a `/` at the end if it is a folder.
//! Keys sort by their bytes. That is not the order of the names: `a-b` < `a/` < `a/x` < `a0`, because
//! `-` sorts before `/`. So a folder is held back until the names have passed its key.

use crate::{DirEntry, Error, ErrorKind, Metadata, Result, Storage, StorePath, layout::VERSIONS};

/// The most entries that are asked of the backend at once, and so held for each level of a tree.
const MAX_BATCH: usize = 1024;

/// How far down [`list_keys`] goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Depth {
    /// Only the folder's own entries.
    Children,
    /// Everything below the folder. A symbolic link to a folder is listed, but not entered.
    Recursive,
}

/// One result of [`list_keys`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyEntry {
    /// The path below the listed folder, such as `a/b`. That of a folder ends with `/`.
    pub key: String,
    /// What it names.
    pub metadata: Metadata,
}

/// The first `limit` entries below `folder` whose keys sort after `after`, in the byte order of the keys.
///
/// `after` may be any text: `""` for the first page, and the last key of a page for the next. Fewer
/// than `limit` entries means that there are no more. A page is no snapshot: what is moved
/// meanwhile may be met twice, or not at all.
pub async fn list_keys(
    storage: &dyn Storage,
    folder: &StorePath,
    depth: Depth,
    after: &str,
    limit: usize,
) -> Result<Vec<KeyEntry>> {
    let mut page = Page { storage, depth, after, limit, entries: Vec::new() };
    page.add_folder(folder, "").await?;
    Ok(page.entries)
}

struct Page<'a> {
    storage: &'a dyn Storage,
    depth: Depth,
    after: &'a str,
    limit: usize,
    entries: Vec<KeyEntry>,
}

impl Page<'_> {
    fn room(&self) -> usize {
        self.limit - self.entries.len()
    }

    /// Adds what `folder` holds, until the page is full. `prefix` is the folder's own key.
    async fn add_folder(&mut self, folder: &StorePath, prefix: &str) -> Result<()> {
        // What is left of `after` inside this folder. It is empty once the listing has passed `after`.
        let after = self.after.strip_prefix(prefix).unwrap_or_default();
        let mut last_name = after.split_inclusive('/').next().unwrap_or_default().to_owned();
        // Each name here starts with the one before it, so the last has the lowest key.
        let mut held = self.folders_still_to_come(folder, &last_name).await?;
        loop {
            // The extra name tells whether a folder at the end of the page is due.
            let wanted = self.room().saturating_add(1).min(MAX_BATCH);
            let batch = self.storage.list_after(folder, &last_name, wanted).await?;
            let is_last = batch.len() < wanted;
            for entry in batch {
                while let Some(due) = held.pop_if(|held| format!("{}/", held.name) < entry.name) {
                    self.add_entry(folder, prefix, due).await?;
                }
                last_name.clone_from(&entry.name);
                if entry.metadata.is_dir() {
                    held.push(entry);
                } else {
                    self.add_entry(folder, prefix, entry).await?;
                }
            }
            if is_last || self.room() == 0 {
                break;
            }
        }
        while let Some(due) = held.pop() {
            self.add_entry(folder, prefix, due).await?;
        }
        Ok(())
    }

    /// The subfolders whose names sort up to `position`, but whose keys do not sort before it: for
    /// `a-b`, the folders `a` and `a-b`. Shortest first.
    async fn folders_still_to_come(&self, folder: &StorePath, position: &str) -> Result<Vec<DirEntry>> {
        let ends = position.char_indices().filter(|(_, next)| *next <= '/').map(|(end, _)| end);
        let mut found = Vec::new();
        for end in ends.chain([position.len()]).take_while(|end| *end <= StorePath::MAX_NAME_LEN) {
            let name = &position[..end];
            // `.versions` can be looked up, but is in no listing.
            let is_hidden = name == VERSIONS && self.storage.versioned().is_some();
            let Some(path) = folder.join(name).ok().filter(|_| !is_hidden) else { continue };
            match self.storage.stat(&path).await {
                Ok(metadata) if metadata.is_dir() => found.push(DirEntry::new(name.to_owned(), metadata)),
                Err(error) if !is_gone(&error) && error.kind() != ErrorKind::PermissionDenied => {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(found)
    }

    /// Adds one entry of `folder` and, in a recursive listing, what it holds.
    async fn add_entry(&mut self, folder: &StorePath, prefix: &str, entry: DirEntry) -> Result<()> {
        let DirEntry { name, metadata } = entry;
        let key = format!("{prefix}{name}{}", if metadata.is_dir() { "/" } else { "" });
        let is_entered = self.depth == Depth::Recursive && metadata.is_dir() && metadata.link.is_none();
        if self.room() > 0 && key.as_str() > self.after {
            self.entries.push(KeyEntry { key: key.clone(), metadata });
        }
        if self.room() == 0 || !is_entered {
            return Ok(());
        }
        match Box::pin(self.add_folder(&folder.join(&name)?, &key)).await {
            // It was removed or replaced after its parent was read.
            Err(error) if is_gone(&error) => Ok(()),
            outcome => outcome,
        }
    }
}

fn is_gone(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}
