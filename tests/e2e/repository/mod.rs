//! Versions and space, through the client commands and the stock clients.

mod care;
mod deleting;
mod homes;
mod paths;
mod primitives;
mod rights;
mod wire;

use serde_json::Value;

use crate::{
    cli::Desk,
    harness::{
        data::{files_below, noise},
        server::{Dsi, Server, Setup},
    },
};

/// A server that collects only on request, and alice's desk.
fn start(flags: &[&str]) -> (Server, Desk) {
    let server = Setup::new(Dsi::Blob).flags(&["--gc-interval", "0s"]).flags(flags).start();
    let alice = Desk::new(server.url(""));
    (server, alice)
}

/// `@` is the root.
pub(crate) fn admin(server: &Server) -> Desk {
    Desk::of("admin", server.url("/"))
}

/// Uploads noise as the next version of `name`, and returns it.
pub(crate) fn put(desk: &Desk, name: &str, seed: u64, length: usize) -> Vec<u8> {
    let content = noise(seed, length);
    desk.folder.write("up", &content);
    desk.run(&format!("cp up @{name}")).succeeds();
    content
}

pub(crate) fn numbers(desk: &Desk, name: &str) -> Vec<u64> {
    let number = |version: &Value| version["version"].as_u64().unwrap();
    desk.json(&format!("versions @{name}")).as_array().unwrap().iter().map(number).collect()
}

/// Oldest first.
fn packs(server: &Server) -> Vec<std::path::PathBuf> {
    files_below(&server.setup.store())
        .into_iter()
        .filter(|file| file.extension().is_some_and(|end| end == "pack"))
        .collect()
}

fn pack_bytes(server: &Server) -> usize {
    packs(server).iter().filter_map(|pack| pack.metadata().ok()).map(|pack| pack.len() as usize).sum()
}
