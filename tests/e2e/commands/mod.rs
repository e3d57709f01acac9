//! The client commands other than `cp` and `user`.

mod long_answers;
mod meaning;
mod terminal;
mod trees;

use crate::{
    cli::Desk,
    harness::server::{Dsi, Server},
};

/// A server, and the desk of alice, who has the file `f`.
fn start() -> (Server, Desk) {
    let server = Server::start(Dsi::Blob);
    let alice = Desk::new(server.url(""));
    alice.folder.write("f", &[7; 3000]);
    alice.run("cp f @f").succeeds();
    (server, alice)
}
