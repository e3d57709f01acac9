//! What the Globus server accepts.

mod commands;
mod handshakes;
mod listings;
mod markers;

use crate::harness::{ftps::Proof, raw::Control, server::Server};

const ALICE: Proof = Proof::Certificate("alice");

/// Logs alice in, and gives her the folder `d`. Each file holds its path.
fn with_tree(server: &Server) -> Control {
    let mut control = Control::login(server.port, "alice");
    plant_tree(&mut control);
    control
}

fn plant_tree(control: &mut Control) {
    for folder in ["d", "d/sub", "d/sub/empty"] {
        control.ask(&format!("MKD {folder}")).is(257);
    }
    for file in ["d/a.raw", "d/long name.txt", "d/sub/b.raw"] {
        control.store(file, file.as_bytes()).is(226);
    }
}
