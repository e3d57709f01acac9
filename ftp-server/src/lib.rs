//! A GridFTP server in front of any [`Backend`](blobferry_dsi::Backend).
//!
//! [`Server::run`] accepts control connections. Each goes through `login`, and then becomes a
//! `session` whose commands are found by verb in `commands`.

mod commands;
mod config;
mod control;
mod failure;
#[path = "data/ftps.rs"]
mod ftps;
mod login;
#[path = "data/node.rs"]
mod node;
mod server;
mod session;
#[path = "transfer/log.rs"]
mod transfers;
#[path = "control/urgent.rs"]
mod urgent;

pub use blobferry_access::metrics::Metrics;
use blobferry_access::{accounts, connections as lobby};
pub use config::{Config, DataPolicy, Limits};
pub use server::Server;
