//! The interface that a database implements to hold the catalog.

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use super::{outbox::Batch, txn::Changes, view::View};

/// How much is free on a catalog's disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Room {
    #[default]
    Ample,
    /// Nothing should wait in the catalog that could leave it now.
    Low,
    /// Only deletions should be committed.
    Short,
}

/// Identifies the database that holds a catalog, well enough to tell it from its copies.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Site {
    /// A physical copy or a standby keeps this value; a database loaded from a dump gets another.
    pub(crate) database: String,
    /// Tells apart two installations of PostgreSQL in which `database` is the same by chance.
    /// `None` where the host does not tell.
    pub(crate) system: Option<i64>,
    /// Rises when a standby takes over. `None` where the host does not tell.
    pub(crate) timeline: Option<u32>,
    /// Changes whenever a copy may have taken the database's place, such as at a restart.
    pub(crate) instance: String,
}

impl Site {
    /// Whether the two are one database, or physical copies of one.
    pub(crate) fn is_same_database(&self, other: &Self) -> bool {
        self.database == other.database
            && self.system.zip(other.system).is_none_or(|(own, other)| own == other)
    }

    /// True only if it is certain that no standby has taken over between the two.
    pub(crate) fn is_same_timeline(&self, other: &Self) -> bool {
        self == other || self.timeline.is_some() && self.timeline == other.timeline
    }

    /// True only if it is certain that `other` has taken over from this one.
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        self.timeline.zip(other.timeline).is_some_and(|(own, other)| own < other)
    }
}

/// Ignores `system` and `timeline`, because one role may see them and another not.
impl PartialEq for Site {
    fn eq(&self, other: &Self) -> bool {
        (&self.database, &self.instance) == (&other.database, &other.instance)
    }
}

/// A database that can hold the catalog. Every call may block.
pub(crate) trait Store: Send + Sync {
    /// Opens a snapshot of the last committed state. It waits for no commit.
    fn read(&self) -> Result<Box<dyn View + '_>>;

    /// Begins a write transaction on the last committed state.
    fn write(&self) -> Result<Box<dyn WriteTxn + '_>>;

    /// Whether other servers may use it too.
    fn is_shared(&self) -> bool {
        false
    }

    /// Identifies the database on which a transaction would run now.
    fn site(&self) -> Result<Site>;

    /// Gives a database of format 1 the tables of format 2, and shuts out the servers of format 1.
    fn upgrade(&self) -> Result<()> {
        Ok(())
    }

    /// How full its disk is.
    fn room(&self) -> Room {
        Room::Ample
    }

    /// Returns the space of deleted rows to the disk if they are many. If `thorough` is set, or the disk is
    /// nearly full, a few are enough. Commits go on meanwhile.
    fn shrink(&self, _thorough: bool) -> Result<()> {
        Ok(())
    }

    /// Releases the database; later calls fail.
    fn close(&self);
}

/// An open write transaction. Dropping it changes nothing. Its reads may be guesses that contradict each other, so
/// nothing may be concluded from them until `commit` has succeeded, if only with no changes.
pub(crate) trait WriteTxn: View {
    /// The [`Site::instance`] that this transaction runs on.
    fn instance(&self) -> &str;

    /// Applies all of `changes` or none, and with them adds `batch` to the outbox, numbered above every
    /// commit that they depend on. `Conflict` means that nothing was applied, and that the transactions
    /// should run again. With `Conflict::Precondition` that is certain; otherwise a database that has since
    /// been replaced may have applied them.
    fn commit(
        self: Box<Self>,
        changes: &Changes,
        batch: Option<&Batch>,
        durability: Durability,
    ) -> Result<()>;
}

/// When a commit must be on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Durability {
    /// The commit is durable with the next synced one at the latest. A failure may undo it until then, so
    /// nothing outside the catalog may be promised or destroyed because of it.
    Deferred,
    /// The commit, and every commit that was visible when it began, is durable before the call returns.
    Synced,
}
