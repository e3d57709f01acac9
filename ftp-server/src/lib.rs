//! A GridFTP server in front of any [`Backend`](blobferry_dsi::Backend).
//!
//! [`Server::run`] accepts control connections. Each goes through `login`, and then becomes a
//! `session` whose commands are found by verb in `commands`.

mod accounts;
mod commands;
mod config;
mod control;
mod failure;
mod ftps;
mod lobby;
mod login;
mod metrics;
mod node;
mod server;
mod session;
mod transfers;
mod urgent;

pub use config::{Config, DataPolicy, Limits};
pub use metrics::Metrics;
pub use server::Server;
