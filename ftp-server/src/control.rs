//! The control connection: commands in, replies out.

mod connection;
mod markers;
mod mechanism;
mod shutdown;
mod urgent;

pub(crate) use connection::Control;
pub(crate) use markers::Ticker;
pub(crate) use mechanism::Mechanism;
pub(crate) use shutdown::Shutdown;
pub(crate) use urgent::Inline;
