//! The log record of each transfer, and the reply that ends an upload.

use blobferry_access::Login;
use blobferry_dsi::Metadata;
use blobferry_ftp_proto::{Command, Reply, data::Progress, listing::split_options};

use crate::{
    data::DataLink,
    failure::{Failure, Outcome},
    files::Files,
};

/// Stands in for the path of a command that has none.
const NO_PATH: &str = "/";
/// What the reply to an upload says before the number of its version.
const STORED_AS: &str = "Transfer complete; stored as version ";

/// The record of a transfer that is under way.
pub(crate) struct TransferLog {
    pub(super) record: blobferry_access::Transfer,
    pub(crate) progress: Progress,
    /// The bytes of `progress` that are in earlier records. See [`Self::switch_file`].
    recorded: u64,
}

impl TransferLog {
    /// `None` if `command` is no transfer, which is to say that it uses no data connection.
    pub(crate) fn begin(login: &Login, files: &Files, data: &DataLink, command: &Command) -> Option<Self> {
        let (command, path) = match command {
            Command::Appe(path) => ("APPE", &path[..]),
            Command::Eret { path, .. } => ("ERET", &path[..]),
            Command::Esto { path, .. } => ("ESTO", &path[..]),
            // The others start with SITE; these start with ERET or ESTO.
            Command::Extension(call) if !call.verb().name().starts_with("SITE") => {
                (call.verb().name(), call.text("path").unwrap_or(NO_PATH))
            }
            Command::Get(request) => ("GET", &request.path[..]),
            Command::List(path) => ("LIST", split_options(path).1),
            Command::Mlsd(path) => ("MLSD", &path[..]),
            Command::Mlsr(path) => ("MLSR", &path[..]),
            Command::Nlst(path) => ("NLST", split_options(path).1),
            Command::Put(request) => ("PUT", &request.path[..]),
            Command::Retr(path) => ("RETR", &path[..]),
            Command::Stor(path) => ("STOR", &path[..]),
            _ => return None,
        };
        let path = files.path(path).map_or_else(|_| path.to_owned(), |path| path.to_string());
        let mut record = login.begin_transfer(command, path);
        record.quic = data.endpoint.channels.is_quic();
        Some(Self { record, progress: Progress::default(), recorded: 0 })
    }

    /// For a command that reads one file after another: ends the record of the last file, if this is a new one.
    pub(super) fn switch_file(&mut self, path: &str) {
        if ![path, NO_PATH].contains(&&*self.record.path) {
            self.write(None);
        }
        path.clone_into(&mut self.record.path);
    }

    pub(crate) fn end(mut self, outcome: &Outcome) {
        self.record.version = outcome.as_ref().ok().and_then(stored_version).or(self.record.version);
        self.write(outcome.as_ref().err());
    }

    fn write(&mut self, failure: Option<&Failure>) {
        let total = self.progress.bytes();
        self.record.bytes = total - std::mem::replace(&mut self.recorded, total);
        self.record.streams = self.progress.streams();
        self.record.finish(failure);
    }
}

/// The reply to an upload that has become `file`.
pub(super) fn stored(file: &Metadata) -> Reply {
    match file.version {
        Some(version) => Reply::new(226, format!("{STORED_AS}{version}.")),
        None => Reply::new(226, "Transfer complete."),
    }
}

/// The version that a reply of [`stored`] names.
fn stored_version(reply: &Reply) -> Option<u64> {
    reply.text().strip_prefix(STORED_AS)?.strip_suffix('.')?.parse().ok()
}
