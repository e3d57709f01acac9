//! Surveys of local and remote trees.

mod removal;
mod walk;

use std::fs;
use std::io;
use std::path::Path;

pub(crate) use walk::Walk;

use crate::local::blocking;
use crate::{Client, Entry, Error, ErrorKind, Result, url};

const MAX_DEPTH: usize = 256;
const MAX_ENTRIES: usize = 10_000_000;

/// What a local survey found at a path.
#[allow(dead_code)]
pub(crate) enum Found {
    Folder,
    File(u64),
    Unsuitable,
}

impl Client {
    /// All entries below `root` with their relative paths, each folder before its content.
    #[allow(dead_code)]
    pub(crate) async fn survey(&mut self, root: &str) -> Result<Vec<(String, Entry)>> {
        let (mut tree, mut walk) = (Vec::new(), Walk::new(root));
        while let Some(page) = walk.next(self).await? {
            tree.extend(page);
        }
        Ok(tree)
    }
}

/// All entries below a local folder with their relative paths, each folder before its content.
#[allow(dead_code)]
pub(crate) async fn survey_local(root: &Path) -> Result<Vec<(String, Found)>> {
    let (mut tree, mut unlisted) = (Vec::new(), vec![String::new()]);
    while let Some(folder) = unlisted.pop() {
        for (name, found) in blocking(&root.join(&folder), list_local).await? {
            check_limits(&folder, tree.len() + 1).map_err(|error| error.about(root.display()))?;
            let path = url::join(&folder, &name);
            if matches!(found, Found::Folder) {
                unlisted.push(path.clone());
            }
            tree.push((path, found));
        }
    }
    Ok(tree)
}

fn list_local(folder: &Path) -> io::Result<Vec<(String, Found)>> {
    let mut entries = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let Some(name) = name.to_str().filter(|name| !name.contains(['\r', '\n'])) else {
            return Err(io::Error::other(format!(
                "rename {name:?}: a name must be UTF-8 without line breaks"
            )));
        };
        let kind = entry.file_type()?;
        let found = match fs::metadata(entry.path()) {
            _ if kind.is_dir() => Found::Folder,
            Ok(target) if target.is_file() => Found::File(target.len()),
            Err(error) if !kind.is_symlink() => return Err(error),
            _ => Found::Unsuitable,
        };
        entries.push((name.to_owned(), found));
    }
    entries.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}

pub(crate) fn check_limits(folder: &str, entries: usize) -> Result<()> {
    if folder.split('/').count() > MAX_DEPTH || entries > MAX_ENTRIES {
        let message = format!("a tree is limited to {MAX_DEPTH} levels and {MAX_ENTRIES} entries");
        return Err(Error::new(ErrorKind::Other, message));
    }
    Ok(())
}
