//! The client commands, against our server and the stock one.

mod basics;
mod jobs;
mod lying;
pub(crate) mod mock;
mod resume;
mod third_party;

use std::{fs, path::Path, process::Command};

use serde_json::Value;

use crate::harness::{
    data::{Scratch, files_below},
    pki::command_as,
    process::{Launch, Outcome},
    server::{BLOBFERRY, Dsi, Server, Setup},
    url_copy::UrlCopy,
};

/// Our server, with markers so frequent that a short upload can be resumed.
pub(crate) fn start(dsi: Dsi) -> Server {
    Setup::new(dsi).flags(&["--marker-interval", "200ms"]).start()
}

/// A user's working folder, and the server that they talk to.
pub(crate) struct Desk {
    user: &'static str,
    pub(crate) folder: Scratch,
    /// Where the client keeps its records for resuming.
    pub(crate) state: Scratch,
    /// The URL of a folder that is theirs, with its last slash.
    pub(crate) base: String,
}

impl Desk {
    pub(crate) fn new(base: String) -> Self {
        Self::of("alice", base)
    }

    pub(crate) fn of(user: &'static str, base: String) -> Self {
        Self {
            user,
            folder: Scratch::new(),
            state: Scratch::new(),
            base: format!("{}/", base.trim_end_matches('/')),
        }
    }

    /// `line` is split at spaces, and `@` stands for the base URL.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = command_as(self.user, BLOBFERRY);
        command
            .args(line.split(' ').map(|word| word.replace('@', &self.base)))
            .env("XDG_STATE_HOME", self.state.path(""))
            .current_dir(self.folder.path(""));
        command
    }

    pub(crate) fn run(&self, line: &str) -> Outcome {
        self.command(line).run()
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).succeeds()).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails(&self, line: &str, code: i32, cause: &str) {
        exits(self.run(line), code, cause);
    }

    /// The same server and folders, reached through `port`.
    pub(crate) fn by_port(&self, port: u16) -> Self {
        Self::new(self.base.replacen(&format!(":{}/", self.port()), &format!(":{port}/"), 1))
    }

    pub(crate) fn port(&self) -> u16 {
        self.base.parse::<blobferry_client::Url>().unwrap().port()
    }

    /// Has the stock client check a file on the server.
    #[track_caller]
    pub(crate) fn expect(&self, name: &str, content: &[u8]) {
        UrlCopy::new(self.user).expect(&format!("{}{name}", self.base), content);
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.folder.path(name)).unwrap()
    }
}

#[track_caller]
pub(crate) fn exits(outcome: Outcome, code: i32, cause: &str) {
    assert_eq!(outcome.status.code(), Some(code), "{outcome:?}");
    outcome.fails_with(cause);
}

macro_rules! on_each_server {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use $crate::{cli::Desk, harness::{server::Dsi, stock::StockServer}};

            #[test]
            fn blob() {
                let server = $crate::cli::start(Dsi::Blob);
                super::$name(&Desk::new(server.url("")));
            }

            #[test]
            fn posix() {
                let server = $crate::cli::start(Dsi::Posix);
                super::$name(&Desk::new(server.url("")));
            }

            #[test]
            fn stock() {
                let server = StockServer::start();
                super::$name(&Desk::new(server.url("")));
            }
        }
    )*};
}
pub(crate) use on_each_server;

pub(crate) fn contents_below(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let read =
        |path: &Path| (path.strip_prefix(folder).unwrap().display().to_string(), fs::read(path).unwrap());
    files_below(folder).iter().map(|path| read(path)).collect()
}
