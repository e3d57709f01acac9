//! Typed settings, grid-mapfiles, issued certificates and wrong clocks.

mod clocks;
mod cluster;
mod folders;
mod gridmap;
mod settings;

use std::{fs, path::Path, process::Command};

use rustix::process::Signal;

use crate::harness::{
    data::Scratch,
    process::{Launch, Outcome, PATIENCE, Process, command},
    server::{BLOBFERRY, announced_port},
};

/// A server on its first-run CA.
struct FirstRun {
    process: Process,
    port: u16,
}

impl FirstRun {
    /// `flags` are words with spaces between them.
    fn command(scratch: &Scratch, data: &str, flags: &str) -> Command {
        let mut serve = command(BLOBFERRY);
        serve.args(["serve", "--listen", "127.0.0.1:0", "--data", data]).args(flags.split_whitespace());
        serve.current_dir(scratch.path(""));
        serve
    }

    fn start(scratch: &Scratch, data: &str, flags: &str) -> Self {
        Self::from(Self::command(scratch, data, flags).launch())
    }

    fn url(&self) -> String {
        format!("gsiftp://localhost:{}", self.port)
    }

    fn stop(self) {
        self.process.signal(Signal::TERM);
        self.process.wait(PATIENCE).succeeds();
    }

    /// Runs `script` with the `client.env` of `folder`, and with this server as `$BLOBFERRY_URL`.
    fn run(&self, scratch: &Scratch, folder: &str, script: &str) -> Outcome {
        shell(scratch, "sh", &format!(". {folder}/client.env; BLOBFERRY_URL={}; {script}", self.url()))
    }
}

impl From<Process> for FirstRun {
    fn from(mut process: Process) -> Self {
        Self { port: announced_port(&mut process), process }
    }
}

/// Logs in with our client and with the stock one.
const LOG_IN: &str = "blobferry ls $BLOBFERRY_URL/public; globus-url-copy -list $BLOBFERRY_URL/public/";
const ISSUE_JANE: &str = "blobferry user add jane; blobferry user issue jane --out jane";

/// Runs a script as a user with `blobferry` on their PATH would.
fn shell(scratch: &Scratch, program: &str, script: &str) -> Outcome {
    let script = format!("PATH={}:$PATH\n{script}", Path::new(BLOBFERRY).parent().unwrap().display());
    command(program).args(["-euc", &script]).current_dir(scratch.path("")).run()
}

fn read(scratch: &Scratch, name: &str) -> String {
    fs::read_to_string(scratch.path(name)).unwrap()
}
