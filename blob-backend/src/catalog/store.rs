//! The interface that a database implements to hold the catalog.

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use super::{outbox::Batch, txn::Changes, view::View};

/// Which database a catalog is in, as far as that tells it from its copies.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Site {
    /// The same in a physical copy or a standby; another in a dump that is loaded.
    pub(crate) database: String,
    /// Tells apart two installations of PostgreSQL in which `database` is the same by chance.
    /// `None` where the host does not tell.
    pub(crate) system: Option<i64>,
    /// Rises when a standby takes over. `None` where the host does not tell.
    pub(crate) timeline: Option<u32>,
    /// The same only for as long as no copy can have taken the database's place.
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

/// Two roles may be told different amounts about one instance.
impl PartialEq for Site {
    fn eq(&self, other: &Self) -> bool {
        (&self.database, &self.instance) == (&other.database, &other.instance)
    }
}

/// A database that can hold the catalog. Every call may block.
pub(crate) trait Store: Send + Sync {
    /// The last committed state. It waits for no commit.
    fn read(&self) -> Result<Box<dyn View + '_>>;

    /// The last committed state, to make changes from.
    fn write(&self) -> Result<Box<dyn WriteTxn + '_>>;

    /// Whether other servers may use it too.
    fn is_shared(&self) -> bool {
        false
    }

    /// Where a transaction would run now.
    fn site(&self) -> Result<Site>;

    /// Gives a database of format 1 the tables of format 2, and shuts out the servers of format 1.
    fn upgrade(&self) -> Result<()> {
        Ok(())
    }

    /// Whether the room that is left on its disk must go to deletions.
    fn is_short_of_room(&self) -> bool {
        false
    }

    /// Gives the disk back what deleted rows took, if it is short of room or, being `thorough`, if that is quick.
    fn shrink(&self, _thorough: bool) -> Result<()> {
        Ok(())
    }

    /// Releases the database; later calls fail.
    fn close(&self);
}

/// The right to change the catalog.
pub(crate) trait WriteTxn: View {
    /// The [`Site::instance`] that this transaction runs on.
    fn instance(&self) -> &str;

    /// Applies all of `changes` or none, and with them adds `batch` to the outbox, numbered above
    /// every commit that they depend on. `Conflict` says that none was, and that the transactions
    /// should run again.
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
    /// With the next synced commit at the latest. A failure may undo it until then, so nothing
    /// outside the catalog may be promised or destroyed on its strength.
    Deferred,
    /// Before it returns, with every commit before it.
    Synced,
}
