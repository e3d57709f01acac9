//! The commands that move data over a data connection.

mod ascii;
mod batches;
mod checksum;
mod chunks;
mod context;
pub(crate) mod download;
mod log;
mod markers;
pub(crate) mod node_side;
mod pending;
mod pipeline;
mod seek;
mod sink;
mod striped;
pub(crate) mod upload;

pub(crate) use chunks::eret_chunks;
pub(crate) use context::Transfer;
pub(crate) use log::TransferLog;
pub(crate) use pending::PendingTransfer;
pub(crate) use pipeline::Pipeline;
pub(crate) use seek::{OpenEndedUploads, Seeks};
