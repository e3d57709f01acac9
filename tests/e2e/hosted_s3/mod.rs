//! Object stores as hosts run them.

mod deleting;
mod faults;
mod relay;
mod settings;
mod store;

use crate::{
    cli::Desk,
    harness::server::{Dsi, Server, Setup},
};

/// A server with these variables, which collects only on request and caches no pack. Like every command of a
/// test, it sees no other variable and has no home folder.
fn setup(variables: &[String], providers: &[&str]) -> Setup {
    let flags = ["--gc-interval", "0s", "--keep-deleted", "0s", "--pack-cache", "0"];
    let setup = Setup::new(Dsi::Blob).wrapper(variables).flags(&flags);
    providers.iter().fold(setup, |setup, provider| setup.flags(&["--provider", provider]))
}

/// The packs and bytes that `gc` says it has freed, and whether it succeeded.
fn collect(server: &Server) -> (u64, u64, bool) {
    let outcome = Desk::of("admin", server.url("/")).run("gc @ --json");
    let report: serde_json::Value =
        serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"));
    let number = |name: &str| report[name].as_u64().unwrap();
    (number("packs_removed"), number("bytes_removed"), outcome.status.success())
}
