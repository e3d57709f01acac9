//! Lists folders a page at a time, so that a folder of any size takes little memory.

use blobferry_dsi::{DirEntry, ErrorKind, Result, StorePath, layout};

use super::{
    entry::{self, ENTRIES, Entry, FolderId, Target},
    handle::Namespace,
    resolve::{self, Resolved, without_versions},
    rights::{self, Right},
};
use crate::{
    catalog::View,
    engine::blobs::{BlobId, versions},
};

/// The most entries that are read in one snapshot.
const MAX_PAGE: usize = 512;

/// The position at which a listing goes on.
#[derive(Clone)]
pub(crate) struct Cursor {
    path: StorePath,
    position: Position,
    /// The user's right to the folder when the listing began.
    right: Right,
}

#[derive(Clone)]
enum Position {
    Entries { folder: FolderId, after: Option<String> },
    Histories { folder: FolderId, after: Option<String> },
    Versions { blob: BlobId, after: u64 },
}

impl Cursor {
    /// Moves a new cursor past the name `after`. `None` for a listing of versions, which is in the order
    /// of their numbers and not of their names.
    pub(crate) fn skip_to(mut self, after: &str) -> Option<Self> {
        let (Position::Entries { after: position, .. } | Position::Histories { after: position, .. }) =
            &mut self.position
        else {
            return None;
        };
        // A key ends at a NUL. No name holds one, so what follows it does not change the order.
        *position = after.split('\0').next().map(str::to_owned);
        Some(self)
    }
}

pub(crate) fn start_listing(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<Cursor> {
    let (found, right) = resolve::find(namespace, view, path)?;
    let position = match found {
        Resolved::Folder(folder, _) => Position::Entries { folder, after: None },
        Resolved::Histories(folder) => Position::Histories { folder, after: None },
        Resolved::History(latest) => Position::Versions { blob: latest.blob, after: 0 },
        Resolved::File(..) | Resolved::Version(_) => return Err(ErrorKind::NotADirectory.into()),
    };
    Ok(Cursor { path: path.clone(), position, right })
}

/// Up to `limit` further entries, and the cursor for those after them if there may be any.
pub(crate) fn next_page(
    namespace: &Namespace,
    view: &dyn View,
    cursor: Cursor,
    limit: usize,
) -> Result<(Vec<DirEntry>, Option<Cursor>)> {
    let limit = limit.clamp(1, MAX_PAGE);
    let (found, next) = match cursor.position {
        Position::Entries { folder, after } => {
            let rows = ENTRIES.page(view, &folder, after.map(|name| (folder, name)).as_ref(), limit)?;
            let rows: Vec<_> = rows.into_iter().map(|((_, name), entry)| (name, entry)).collect();
            let next =
                rows.get(limit - 1).map(|(name, _)| Position::Entries { folder, after: Some(name.clone()) });
            (with_versions(view, rows)?, next)
        }
        Position::Histories { folder, after } => {
            let rows = entry::occupants(view, folder, after, limit)?;
            let next = rows
                .get(limit - 1)
                .map(|last| Position::Histories { folder, after: Some(last.name.clone()) });
            // A folder that is there has a `.versions` of its own.
            let rows = rows.into_iter().filter(|row| row.is_deleted || row.entry.blob().is_some());
            let rows = with_versions(view, rows.map(|row| (row.name, row.entry)).collect())?;
            let histories = rows.into_iter().map(|(name, found)| match found {
                Resolved::File(_, latest) => (name, Resolved::History(latest)),
                Resolved::Folder(removed, _) => (name, Resolved::Histories(removed)),
                other => (name, other),
            });
            (histories.collect(), next)
        }
        Position::Versions { blob, after } => {
            let page = versions::page(view, blob, after, limit)?;
            let next = page.get(limit - 1).map(|last| Position::Versions { blob, after: last.number });
            (
                page.into_iter()
                    .map(|version| (version.number.to_string(), Resolved::Version(version)))
                    .collect(),
                next,
            )
        }
    };
    let entries = found.into_iter().filter_map(|(name, found)| {
        // A store of format 1 may have entries beyond the longest path; they are still listed.
        let path = cursor.path.join(&name).unwrap_or_else(|_| cursor.path.clone());
        // Above the homes, each entry has rights of its own.
        let right = if cursor.path.names().count() < 2 && !layout::is_changeable(&path) {
            rights::right_by_layout(namespace, &path)
        } else {
            cursor.right
        };
        (right > Right::None).then(|| DirEntry::new(name, resolve::describe(&path, found, right)))
    });
    Ok((
        entries.collect(),
        next.map(|position| Cursor { path: cursor.path.clone(), position, right: cursor.right }),
    ))
}

fn with_versions(view: &dyn View, rows: Vec<(String, Entry)>) -> Result<Vec<(String, Resolved)>> {
    let blobs: Vec<_> = rows.iter().filter_map(|(_, entry)| entry.blob()).collect();
    let mut latest = versions::latest_of_many(view, &blobs)?.into_iter();
    let pair = |(name, entry): (String, Entry)| match entry.target {
        Target::Folder(folder) => Ok((name, Resolved::Folder(folder, entry))),
        Target::File(blob) => {
            Ok((name, Resolved::File(entry, latest.next().flatten().ok_or_else(|| without_versions(blob))?)))
        }
    };
    rows.into_iter().map(pair).collect()
}
