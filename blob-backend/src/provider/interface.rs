//! The interface that a data provider implements.

use std::ops::Range;

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;

use super::pack_id::PackId;
use crate::disk::ALIGNMENT;

pub(super) const LABEL_FILE: &str = "repository";
pub(super) const MAX_LABEL: u32 = 1024;
pub(super) const JOURNAL_FOLDER: &str = "journal";
/// The most bytes of one object of the journal.
pub(crate) const MAX_OBJECT: u32 = 256 << 20;

/// Packs lie in memory at a multiple of this, and are a multiple of it long, for direct I/O.
pub(crate) const PACK_ALIGNMENT: usize = ALIGNMENT;

/// How the message of an error ends when its object is in cold storage.
pub(super) const ARCHIVED: &str = "archived; restore it in the object store";

/// Whether a read failed only because its pack is in cold storage. Such a pack cannot be read now, but it
/// is there and may be whole, so nothing may be given up for its sake.
pub(crate) fn is_archived(error: &Error) -> bool {
    error.kind() == ErrorKind::Damaged && error.to_string().ends_with(ARCHIVED)
}

/// An object that was to be deleted, and still takes room.
#[derive(Clone)]
pub(crate) struct Leftover {
    pub(crate) state: LeftoverState,
    pub(crate) why: Error,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LeftoverState {
    /// The store refused.
    InPlace,
    /// It is no longer listed or read. A later try may remove the version that the store keeps.
    Hidden,
    /// Like `Hidden`, but no later try can remove that version, or learn that it is gone.
    Untraceable,
}

pub(crate) type VisitPacks<'a> = dyn FnMut(&[(PackId, u32)]) -> Result<()> + 'a;

/// Ranks the writes that compete for the last room on a disk. The first listed is the first to be refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Upload,
    Checkpoint,
    /// A pack that replaces a larger one.
    Compaction,
    /// A segment, or another small object of the journal.
    Segment,
}

/// The parts of the journal that are listed apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JournalFolder {
    Claims,
    Keys,
    Segments,
    Checkpoints,
}

impl JournalFolder {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Claims => "claims",
            Self::Keys => "keys",
            Self::Segments => "segments",
            Self::Checkpoints => "checkpoints",
        }
    }
}

/// A store of packs. Every call may block. When a change returns it is durable, and every later
/// listing shows it.
pub(crate) trait Provider: Send + Sync {
    /// Whether its reads are worth keeping on the local disk.
    fn is_remote(&self) -> bool {
        false
    }

    /// Stores a new pack. After an error, a part of it may be left.
    fn put(&self, pack: PackId, data: Bytes, priority: Priority) -> Result<()>;

    /// Whether [`Self::put_unsynced`] is quicker than `put`. If not, the four calls that follow need no code.
    fn can_defer_syncs(&self) -> bool {
        false
    }

    /// Like `put`, but the pack need not be durable before [`Self::sync_packs`].
    fn put_unsynced(&self, pack: PackId, data: &Bytes, priority: Priority) -> Result<()> {
        self.put(pack, data.clone(), priority)
    }

    /// Does ahead what it can of the next `put_unsynced`, while nobody waits for it.
    fn prepare_put(&self) {}

    /// Makes `packs` durable as they are now. Some may be absent.
    fn sync_packs(&self, _packs: &[PackId]) -> Result<()> {
        Ok(())
    }

    /// Stores a pack again, durably, unless the disk has exactly `data`.
    fn restore_pack(&self, _pack: PackId, _data: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Returns all of `range`. A pack that is absent, too short or [archived](is_archived) is `Damaged`.
    fn read(&self, pack: PackId, range: Range<u32>) -> Result<Bytes>;

    /// Removes packs, of which some may be absent. Returns those that the store keeps.
    fn delete(&self, packs: &[PackId]) -> Result<Vec<(PackId, Leftover)>>;

    /// Shows `visit` all packs, with their sizes, some thousands at a time.
    fn list(&self, visit: &mut VisitPacks) -> Result<()>;

    /// The text that says which repository the packs belong to, if it has been set.
    fn label(&self) -> Result<Option<String>>;

    fn set_label(&self, label: &str) -> Result<()>;

    /// Stores an object of the journal, whole or not at all. It replaces one of the same name.
    fn put_object(&self, folder: JournalFolder, name: &str, data: Bytes) -> Result<()>;

    /// Returns the first [`MAX_OBJECT`] bytes. An object that is absent is `Damaged`.
    fn get_object(&self, folder: JournalFolder, name: &str) -> Result<Bytes>;

    /// Names and sizes, in any order.
    fn list_objects(&self, folder: JournalFolder) -> Result<Vec<(String, u64)>>;

    /// Removes objects, of which some may be absent.
    fn delete_objects(&self, folder: JournalFolder, names: &[String]) -> Result<()>;

    /// The bytes that uploads may still take, if that is known. Refills the ballast.
    fn room(&self) -> Option<u64> {
        None
    }
}
