//! The read interface that snapshots and transactions share.

use blobferry_dsi::Result;

use super::space::Space;
use crate::encoding::Timestamp;

/// A key and its value, as a store holds them.
pub(crate) type Row = (Vec<u8>, Vec<u8>);

/// One consistent state of the catalog.
pub(crate) trait View {
    /// The time by the database's clock, which decides every age and time-out.
    fn now(&self) -> Timestamp {
        Timestamp::local_now()
    }

    /// One answer for each key, in their order.
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>>;

    /// The first `limit` rows, in `order`, of those with keys from `start` up to but not `end`.
    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>>;

    /// A scan that a commit does not depend on. It shows one recent committed state, without the
    /// transaction's own changes, and others may change the rows before the transaction commits.
    fn peek(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.scan(space, start, end, order, limit)
    }

    /// In a transaction that runs beside those of other servers, a random number of this server. Rows with it in
    /// their key stand in for a row that all would change. Two servers with the same lane only slow each other.
    fn lane(&self) -> Option<u16> {
        None
    }
}

/// The direction of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Order {
    Ascending,
    Descending,
}
