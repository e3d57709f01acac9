//! `blobferry serve`.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use super::{
    data, pki,
    process::{Launch, Process, command, wait_for},
};

pub(crate) const BLOBFERRY: &str = env!("CARGO_BIN_EXE_blobferry");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dsi {
    Blob,
    Posix,
}

/// How to start a server. It trusts the test PKI, and `admin` is its administrator.
pub(crate) struct Setup {
    dsi: Dsi,
    folder: PathBuf,
    listen: String,
    wrapper: Vec<String>,
    flags: Vec<String>,
    _temporary: TempDir,
}

impl Setup {
    pub(crate) fn new(dsi: Dsi) -> Self {
        let temporary = TempDir::new().unwrap();
        let folder = temporary.path().to_owned();
        Self {
            dsi,
            folder,
            listen: "127.0.0.1:0".to_owned(),
            wrapper: Vec::new(),
            flags: Vec::new(),
            _temporary: temporary,
        }
    }

    pub(crate) fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|flag| flag.to_string()));
        self
    }

    pub(crate) fn listen(mut self, address: &str) -> Self {
        self.listen = address.to_owned();
        self
    }

    /// Keeps the server's files in `folder`.
    pub(crate) fn folder(mut self, folder: &Path) -> Self {
        self.folder = folder.to_owned();
        self
    }

    /// Starts the server through a command that ends by executing its arguments.
    pub(crate) fn wrapper(mut self, words: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.wrapper.extend(words.into_iter().map(Into::into));
        self
    }

    pub(crate) fn wrapper_words(&self) -> &[String] {
        &self.wrapper
    }

    pub(crate) fn command(&self) -> Command {
        let mut serve = command("env");
        serve.args(&self.wrapper).args([BLOBFERRY, "serve", "--listen", &self.listen, "--admin", "admin"]);
        serve.arg("--data").arg(self.folder.join("data")).args(&self.flags);
        for (flag, name) in [
            ("--host-cert", "host.pem"),
            ("--host-key", "host.key"),
            ("--ca-dir", "certificates"),
            ("--gridmap", "grid-mapfile"),
        ] {
            serve.arg(flag).arg(pki::file(name));
        }
        if self.dsi == Dsi::Posix {
            serve.args(["--dsi", "posix", "--root"]).arg(self.store());
        }
        serve
    }

    /// The folder in which the backend keeps everything.
    pub(crate) fn store(&self) -> PathBuf {
        self.folder.join(match self.dsi {
            Dsi::Blob => "data/store",
            Dsi::Posix => "root",
        })
    }

    pub(crate) fn start(self) -> Server {
        let mut process = self.command().launch();
        Server { port: announced_port(&mut process), process, setup: self }
    }
}

/// Waits until a server listens: both ours and the stock one end their first line with the port.
pub(crate) fn announced_port(server: &mut Process) -> u16 {
    let line = server.first_line();
    let port = line.rsplit(':').next().and_then(|port| port.trim_end_matches('/').parse().ok());
    port.unwrap_or_else(|| panic!("no port in {line:?}"))
}

pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) port: u16,
    pub(crate) setup: Setup,
}

impl Server {
    pub(crate) fn start(dsi: Dsi) -> Self {
        Setup::new(dsi).start()
    }

    /// The URL of a path that is absolute, or else relative to the user's home.
    pub(crate) fn url(&self, path: &str) -> String {
        let home = if path.starts_with('/') { "" } else { "/~/" };
        format!("gsiftp://localhost:{}{home}{path}", self.port)
    }

    /// Ends the server with SIGTERM, and waits for it.
    pub(crate) fn stop(&mut self) {
        self.process.signal(rustix::process::Signal::TERM);
        wait_for("the server to stop", || (!self.process.is_running()).then_some(()));
    }

    /// Ends the server with `kill -9`, if it runs, and starts it again on a new port.
    pub(crate) fn restart(&mut self) {
        self.process.kill();
        self.process = self.setup.command().launch();
        self.port = announced_port(&mut self.process);
    }

    pub(crate) fn sockets(&self) -> usize {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.process.id())).unwrap();
        let targets = descriptors.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
    }

    /// Those of a server that has had no client yet. It has opened them all once it greets one.
    pub(crate) fn own_sockets(&self) -> usize {
        let _greeted = super::raw::Control::connect(self.port);
        self.sockets() - 1
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        data::stored_bytes(&self.setup.store())
    }
}

impl Drop for Server {
    /// A panic in one of the server's tasks does not end it, and could pass unseen.
    fn drop(&mut self) {
        let log = self.process.stderr();
        assert!(std::thread::panicking() || !log.contains("panicked at"), "the server panicked:\n{log}");
    }
}
