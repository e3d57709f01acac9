//! A GridFTP server in front of any [`Backend`](blobferry_dsi::Backend).
//!
//! It only translates: logins, rights, shared limits and the audit log are in `blobferry-access`.
//!
//! [`Server::run`] accepts control connections. Each goes through `login`, and then `command_loop` hands
//! its commands to a `session`. A session is made of parts that own their state. From the bottom up:
//! `control` (the control connection), `data` (data connections), `files` (the current folder, names and
//! listings), `transfer` (uploads and downloads) and `site` (Blobferry's own commands).

mod command_loop;
mod config;
mod control;
mod data;
mod failure;
mod files;
mod homes;
mod info;
mod login;
mod server;
mod session;
mod site;
mod transfer;

pub use blobferry_access::Metrics;
pub use config::{Config, DataPolicy, Limits};
pub use server::Server;
