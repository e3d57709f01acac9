//! The stock globus-gridftp-server.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::PathBuf,
};

use tempfile::TempDir;

use super::{
    pki,
    process::{Launch, Process, command},
    server::announced_port,
};

/// Lets alice into an empty folder.
pub(crate) struct StockServer {
    pub(crate) process: Process,
    pub(crate) port: u16,
    folder: TempDir,
}

impl StockServer {
    pub(crate) fn start() -> Self {
        Self::with_data_host("127.0.0.1")
    }

    /// Takes data connections on another loopback address, as a separate data node would.
    pub(crate) fn with_data_host(data_host: &str) -> Self {
        // Run by root, the server insists on changing to another account, which then needs to
        // reach the files and the CA.
        let account = match command("id").arg("-un").run().succeeds().trim() {
            "root" => "nobody".to_owned(),
            other => other.to_owned(),
        };
        let folder = TempDir::new().unwrap();
        let at = |name| folder.path().join(name);
        fs::create_dir(at("files")).unwrap();
        fs::set_permissions(at("files"), Permissions::from_mode(0o777)).unwrap();
        fs::write(at("grid-mapfile"), format!("\"/O=Grid/OU=Test/CN=alice\" {account}\n")).unwrap();
        command("cp").arg("-r").arg(pki::file("certificates")).arg(folder.path()).run().succeeds();
        command("chmod").args(["-R", "a+rX"]).arg(folder.path()).run().succeeds();

        let mut process = command("globus-gridftp-server")
            .args(["-c", "/dev/null", "-port", "0", "-allow-disabled-login", "-disable-usage-stats"])
            .args(["-control-interface", "127.0.0.1", "-data-interface", data_host])
            .env("X509_USER_CERT", pki::file("host.pem"))
            .env("X509_USER_KEY", pki::file("host.key"))
            .env("X509_CERT_DIR", at("certificates"))
            .env("GRIDMAP", at("grid-mapfile"))
            .launch();
        Self { port: announced_port(&mut process), process, folder }
    }

    /// Whether the process of any session still runs.
    pub(crate) fn has_sessions(&self) -> bool {
        let parent = format!("\nPPid:\t{}\n", self.process.id());
        let statuses = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path().join("status"));
        statuses
            .filter_map(|path| fs::read_to_string(path).ok())
            .any(|status| status.contains(&parent) && !status.contains("(zombie)"))
    }

    /// Where the file `name` lies on the host.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("files").join(name)
    }

    pub(crate) fn url(&self, name: &str) -> String {
        format!("gsiftp://localhost:{}{}", self.port, self.path(name).display())
    }
}
