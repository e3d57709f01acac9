//! The catalog: ordered tables of small records, read in snapshots and changed in transactions.
//!
//! All logic is written once above [`Store`], whose calls are batched so that a remote database
//! can implement it. Transactions are closures, which one thread runs in turn and commits in
//! groups: those that arrive together share a sync. Each commit also leaves its batch in the
//! [`outbox`], from where it goes to the journal.

pub(crate) mod dump;
pub(crate) mod embedded;
mod gate;
mod handle;
mod key;
#[cfg(test)]
pub(crate) mod memory;
pub(crate) mod outbox;
mod postgres;
mod redb_file;
mod rolling;
mod space;
pub(crate) mod store;
pub(crate) mod table;
mod table_copy;
pub(crate) mod tail;
mod txn;
pub(crate) mod view;
mod writer;

pub(crate) use dump::Encoder;
pub(crate) use embedded::EmbeddedStore;
pub(crate) use handle::Catalog;
pub(crate) use key::{Key, newtype_key};
pub(crate) use outbox::Batch;
pub(crate) use postgres::PostgresStore;
pub(crate) use redb_file::RedbFile;
pub(crate) use rolling::read_rolling;
pub(crate) use space::Space;
pub(crate) use store::{Durability, Room, Site, Store};
pub(crate) use table::{Table, key_after, next_batch};
pub(crate) use table_copy::TableCopy;
pub(crate) use txn::{Changes, Txn};
pub(crate) use view::{Order, View};
pub(crate) use writer::Pending;
