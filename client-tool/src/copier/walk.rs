//! A local tree, read a few thousand names at a time.

use std::fs::{self, DirEntry, ReadDir};
use std::io;
use std::path::Path;

use crate::local::blocking;
use crate::tree::check_limits;
use crate::{Result, url};

const NAMES_AT_A_TIME: usize = 4096;

pub(super) enum Found {
    Folder,
    File(u64),
    /// A link to a folder or to nothing, a device or the like.
    Unsuitable,
}

pub(super) struct LocalWalk<'a> {
    root: &'a Path,
    /// The folders that are left; the last may be partly read.
    unlisted: Vec<(String, Option<ReadDir>)>,
    seen: usize,
}

impl<'a> LocalWalk<'a> {
    pub(super) fn new(root: &'a Path) -> Self {
        Self { root, unlisted: vec![(String::new(), None)], seen: 0 }
    }

    /// More entries with their relative paths; each folder comes before its content.
    pub(super) async fn next_entries(&mut self) -> Result<Option<Vec<(String, Found)>>> {
        let Some((folder, reader)) = self.unlisted.pop() else { return Ok(None) };
        let (mut entries, reader) = blocking(&self.root.join(&folder), |path| {
            let mut reader = reader.map_or_else(|| fs::read_dir(path), Ok)?;
            let entries = reader.by_ref().take(NAMES_AT_A_TIME).map(|entry| describe(&entry?));
            Ok((entries.collect::<io::Result<Vec<_>>>()?, reader))
        })
        .await?;
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        for (name, found) in &mut entries {
            self.seen += 1;
            check_limits(&folder, self.seen).map_err(|error| error.about(self.root.display()))?;
            *name = url::join(&folder, name);
            self.unlisted.extend(matches!(found, Found::Folder).then(|| (name.clone(), None)));
        }
        self.unlisted.extend((entries.len() == NAMES_AT_A_TIME).then_some((folder, Some(reader))));
        Ok(Some(entries))
    }
}

fn describe(entry: &DirEntry) -> io::Result<(String, Found)> {
    let name = entry.file_name();
    let Some(name) = name.to_str().filter(|name| !name.contains(['\r', '\n'])) else {
        return Err(io::Error::other(format!("rename {name:?}: a name must be UTF-8 without line breaks")));
    };
    let kind = entry.file_type()?;
    let found = match fs::metadata(entry.path()) {
        _ if kind.is_dir() => Found::Folder,
        Ok(target) if target.is_file() => Found::File(target.len()),
        Err(error) if !kind.is_symlink() => return Err(error),
        _ => Found::Unsuitable,
    };
    Ok((name.to_owned(), found))
}
