//! GridFTP as the server and the client share it.
//!
//! Commands, replies, addresses, MODE E blocks, markers and listings are parsed and printed
//! without I/O. [`LineReader`] frames the control channel, and [`data`] moves file contents.
//!
//! Only the items that the other crates re-export, or name in a signature, are supported API.

pub mod address;
pub mod block;
mod command;
mod command_error;
pub mod data;
pub mod delta;
pub mod extension;
mod line;
pub mod listing;
mod marker;
mod reply;
pub mod time;
mod visible;

pub use blobferry_dsi::records::ProtocolError;
pub use command::{
    Command, DataAuth, Mode, Password, Protection, Request, Restart, RetrieveModule, StoreModule,
    StripeLayout, TransferType, UserCommand,
};
pub use command_error::CommandError;
pub use line::{LineError, LineReader, printable};
pub use marker::{PerfMarker, RangeMarker};
pub use reply::{Reply, ReplyParser};
pub use visible::{escape_invisible, visible};
