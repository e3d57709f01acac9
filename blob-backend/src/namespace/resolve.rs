//! Resolves a path to what it names, and checks the user's right to it.

use std::time::SystemTime;

use blobferry_dsi::{
    Error, ErrorKind, FileKind, Metadata, Result, StorePath,
    layout::{self, Access, VERSIONS},
};

use super::{
    entry::{self, DELETED, ENTRIES, Entry, FolderId, Slot, Target},
    handle::Namespace,
    pinned,
    rights::{self, Right},
};
use crate::{
    catalog::View,
    engine::blobs::{BlobId, Version, versions},
    errors::{denied, is_failure},
};

/// What a path names.
#[derive(Clone, Copy)]
pub(super) enum Resolved {
    Folder(FolderId, Entry),
    /// A file and its latest version.
    File(Entry, Version),
    /// `DIR/.versions`, or `DIR/.versions/NAME` where that was a folder.
    Histories(FolderId),
    /// `DIR/.versions/NAME`, and its latest version.
    History(Version),
    /// `DIR/.versions/NAME/N`
    Version(Version),
}

/// Whether a path may lead through folders that were removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Folders {
    Present,
    AlsoRemoved,
}

impl Resolved {
    /// Returns the entry whose shares apply to this.
    fn target(&self) -> Option<Target> {
        match self {
            Self::Folder(_, entry) | Self::File(entry, _) => Some(entry.target),
            Self::History(latest) => Some(Target::File(latest.blob)),
            Self::Histories(_) | Self::Version(_) => None,
        }
    }
}

pub(crate) fn stat(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<Metadata> {
    let (found, right) = find(namespace, view, path)?;
    Ok(describe(path, found, right))
}

/// The version that reading `path` gives now.
pub(crate) fn readable(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
) -> Result<(Version, Metadata)> {
    match find(namespace, view, path)? {
        (found @ (Resolved::File(_, version) | Resolved::Version(version)), right) => {
            Ok((version, describe(path, found, right)))
        }
        _ => Err(ErrorKind::IsADirectory.into()),
    }
}

/// Looks up a path that the user may read.
pub(super) fn find(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<(Resolved, Right)> {
    if let Some(pinned) = pinned::find_pinned(namespace, view, path)? {
        return Ok((Resolved::Version(pinned), Right::Read));
    }
    let folders = if is_in_versions(path) { Folders::AlsoRemoved } else { Folders::Present };
    let (found, right) = follow(namespace, view, path, folders)?;
    if right == Right::None {
        // A file that is shared stays so while it is deleted.
        if right_to_history(namespace, view, path)? > Right::None {
            return Err(ErrorKind::NotFound.into());
        }
        layout::check(&namespace.user, path, Access::Read)?;
    }
    Ok((found?, right))
}

/// The slot for a path that the user may change. It may be free, but its folder exists.
pub(super) fn writable_slot(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<Slot> {
    let (slot, right) = slot(namespace, view, path, Folders::Present)?;
    require_write(
        namespace,
        path,
        if right < Right::Write { right_to_history(namespace, view, path)? } else { right },
    )?;
    slot
}

/// Like `writable_slot`, where a share of the file alone is not enough.
pub(super) fn slot_in_writable_folder(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
) -> Result<(Slot, Right)> {
    let (slot, right) = slot(namespace, view, path, Folders::Present)?;
    require_write(namespace, path, right)?;
    Ok((slot?, right))
}

/// Like `writable_slot`, for a path that exists.
pub(super) fn writable_entry(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
) -> Result<(Slot, Entry)> {
    let slot = writable_slot(namespace, view, path)?;
    let entry = ENTRIES.get(view, &slot)?.ok_or(ErrorKind::NotFound)?;
    Ok((slot, entry))
}

/// Looks up a top folder, or a file or folder that the user owns. It may have been deleted.
pub(super) fn owned(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<(Slot, Entry)> {
    require_owner(namespace, path)?;
    let slot = slot(namespace, view, path, Folders::AlsoRemoved)?.0?;
    let entry = entry::occupant(view, &slot)?.ok_or(ErrorKind::NotFound)?;
    Ok((slot, entry))
}

pub(super) fn require_owner(namespace: &Namespace, path: &StorePath) -> Result<()> {
    if rights::right_by_layout(namespace, path) < Right::Own {
        return Err(denied("only the owner and administrators can do this"));
    }
    Ok(())
}

/// Walks down `path`. Returns what it names or why it names nothing, and the user's right where the walk
/// ended. The caller must not reveal the first to a user without a right.
fn follow(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
    folders: Folders,
) -> Result<(Result<Resolved>, Right)> {
    let root = Entry::new(Target::Folder(FolderId::ROOT), SystemTime::UNIX_EPOCH.into());
    let (mut found, mut right) =
        (Resolved::Folder(FolderId::ROOT, root), rights::right_by_layout(namespace, path));
    for name in path.names() {
        found = match step(view, found, name, folders) {
            Ok(found) => found,
            Err(error) if is_failure(&error) => return Err(error),
            Err(error) => return Ok((Err(error), right)),
        };
        if let Some(target) = found.target() {
            right = rights::with_share(namespace, view, right, target)?;
        }
    }
    Ok((Ok(found), right))
}

/// Like `follow`, for the slot of `path` and the right to its folder.
fn slot(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
    folders: Folders,
) -> Result<(Result<Slot>, Right)> {
    let Some((parent, name)) = path.parent().zip(path.name()) else {
        return Ok((Err(denied("the root is fixed")), Right::None));
    };
    let (folder, right) = follow(namespace, view, &parent, folders)?;
    let slot = match folder {
        _ if is_in_versions(path) => Err(denied(&format!("{VERSIONS} is read-only"))),
        Ok(Resolved::Folder(folder, _)) => Ok((folder, name.to_owned())),
        Ok(_) => Err(ErrorKind::NotADirectory.into()),
        Err(error) => Err(error),
    };
    Ok((slot, right))
}

/// The right that a share of the file at `path`, which may be deleted, gives by itself.
fn right_to_history(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<Right> {
    let Ok(slot) = slot(namespace, view, path, Folders::AlsoRemoved)?.0 else { return Ok(Right::None) };
    entry::history(view, &slot)?
        .map_or(Ok(Right::None), |blob| rights::with_share(namespace, view, Right::None, Target::File(blob)))
}

fn require_write(namespace: &Namespace, path: &StorePath, right: Right) -> Result<()> {
    match right {
        Right::Write | Right::Own if layout::is_changeable(path) => Ok(()),
        Right::Read
            if layout::is_changeable(path) && rights::right_by_layout(namespace, path) == Right::None =>
        {
            Err(denied("it is shared with you for reading only"))
        }
        _ => layout::check(&namespace.user, path, Access::Write),
    }
}

pub(super) fn describe(path: &StorePath, found: Resolved, right: Right) -> Metadata {
    let (kind, unique) = match found {
        Resolved::Folder(folder, _) => (FileKind::Directory, format!("d{:x}", folder.0)),
        Resolved::File(_, version) => (FileKind::File, format!("f{:x}", version.blob.0)),
        Resolved::Histories(folder) => (FileKind::Directory, format!("d{:x}-v", folder.0)),
        Resolved::History(version) => (FileKind::Directory, format!("f{:x}-v", version.blob.0)),
        Resolved::Version(version) => (FileKind::File, format!("f{:x}-v{}", version.blob.0, version.number)),
    };
    let mut metadata = Metadata::new(kind, unique);
    if let Some(owner) = layout::home_owner(path) {
        metadata.owner = owner.to_owned();
    }
    if let Resolved::File(_, version) | Resolved::Version(version) = found {
        (metadata.size, metadata.version) = (version.record.size, Some(version.number));
    }
    match found {
        Resolved::Folder(_, entry) | Resolved::File(entry, _) => {
            (metadata.mode, metadata.modified) = (entry.mode, entry.modified.into());
            metadata.writable = right >= Right::Write;
        }
        Resolved::History(version) | Resolved::Version(version) => {
            (metadata.mode, metadata.modified) = (metadata.mode & 0o555, version.record.time.into());
        }
        Resolved::Histories(_) => metadata.mode &= 0o555,
    }
    metadata
}

fn is_in_versions(path: &StorePath) -> bool {
    path.names().any(|name| name == VERSIONS)
}

fn step(view: &dyn View, from: Resolved, name: &str, folders: Folders) -> Result<Resolved> {
    match from {
        Resolved::Folder(folder, _) if name == VERSIONS => Ok(Resolved::Histories(folder)),
        Resolved::Folder(folder, _) => {
            let slot = (folder, name.to_owned());
            let entry = match ENTRIES.get(view, &slot)? {
                None if folders == Folders::AlsoRemoved => removed_folder(view, &slot)?,
                entry => entry,
            };
            let entry = entry.ok_or(ErrorKind::NotFound)?;
            Ok(match entry.target {
                Target::Folder(folder) => Resolved::Folder(folder, entry),
                Target::File(blob) => Resolved::File(entry, latest(view, blob)?),
            })
        }
        Resolved::Histories(folder) => {
            let slot = (folder, name.to_owned());
            if let Some(blob) = entry::history(view, &slot)? {
                return Ok(Resolved::History(latest(view, blob)?));
            }
            let removed = removed_folder(view, &slot)?.and_then(|entry| entry.folder());
            Ok(Resolved::Histories(removed.ok_or(ErrorKind::NotFound)?))
        }
        Resolved::History(latest) => {
            // One spelling for each version: no sign and no leading zero.
            let number = name.parse::<u64>().ok().filter(|number| number.to_string() == name);
            let version =
                number.map(|number| versions::get(view, latest.blob, number)).transpose()?.flatten();
            let missing = || {
                Error::new(
                    ErrorKind::NotFound,
                    format!("there is no such version; the latest is {}", latest.number),
                )
            };
            version.map(Resolved::Version).ok_or_else(missing)
        }
        Resolved::File(..) | Resolved::Version(_) => Err(ErrorKind::NotADirectory.into()),
    }
}

fn removed_folder(view: &dyn View, slot: &Slot) -> Result<Option<Entry>> {
    Ok(DELETED.get(view, slot)?.map(|deleted| deleted.entry).filter(|entry| entry.folder().is_some()))
}

pub(super) fn latest(view: &dyn View, blob: BlobId) -> Result<Version> {
    versions::latest(view, blob)?.ok_or_else(|| without_versions(blob))
}

pub(super) fn without_versions(blob: BlobId) -> Error {
    Error::new(ErrorKind::Damaged, format!("blob {} has a name but no version", blob.0))
}
