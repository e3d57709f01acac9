//! What `blobferry cp` accepts takes effect, or is refused.

mod destinations;
mod lists;
mod options;
mod sparse;
mod sync;
mod versions;

use std::process::Command;

use serde_json::Value;

use crate::{
    cli::Desk,
    harness::{
        pki::command_as,
        process::Launch,
        server::{BLOBFERRY, Dsi, Server},
    },
};

fn start() -> (Server, Desk) {
    let server = Server::start(Dsi::Blob);
    let desk = Desk::new(server.url(""));
    (server, desk)
}

/// `blobferry ARGUMENTS` behind a program such as `prlimit`.
fn wrapped(desk: &Desk, wrapper: &[&str], arguments: &[&str]) -> Command {
    let mut command = command_as("alice", wrapper[0]);
    command.args(&wrapper[1..]).arg(BLOBFERRY).args(arguments).current_dir(desk.folder.path(""));
    command
}

#[track_caller]
fn report_of(command: &mut Command) -> Value {
    serde_json::from_str(&command.arg("--json").run().succeeds()).unwrap()
}
