//! The one log record that each transfer leaves, and its count.

use std::time::Instant;

use blobferry_ftp_proto::{Command, data::Progress, listing::split_options};

use crate::{
    Metrics,
    commands::upload::stored_version,
    failure::{Failure, Outcome},
    session::Session,
};

/// Stands in for the path of a command that has none.
const NO_PATH: &str = "/";

/// A transfer that has begun.
pub(crate) struct Transfer {
    metrics: Metrics,
    command: &'static str,
    path: String,
    /// The file that `path` is a pin of.
    pub(crate) file: Option<String>,
    /// The version that it has read as chunks, or made.
    pub(crate) version: Option<u64>,
    is_quic: bool,
    start: Instant,
    pub(crate) progress: Progress,
    /// Of its bytes, those that earlier records have.
    recorded: u64,
}

impl Session<'_> {
    pub(crate) fn describe(&self, command: &Command) -> Transfer {
        let (command, path) = match command {
            Command::Appe(path) => ("APPE", &path[..]),
            Command::Eret { path, .. } => ("ERET", &path[..]),
            Command::Esto { path, .. } => ("ESTO", &path[..]),
            Command::Extension(call) => (call.verb().name(), call.text("path").unwrap_or(NO_PATH)),
            Command::Get(request) => ("GET", &request.path[..]),
            Command::List(path) => ("LIST", split_options(path).1),
            Command::Mlsd(path) => ("MLSD", &path[..]),
            Command::Mlsr(path) => ("MLSR", &path[..]),
            Command::Nlst(path) => ("NLST", split_options(path).1),
            Command::Put(request) => ("PUT", &request.path[..]),
            Command::Retr(path) => ("RETR", &path[..]),
            Command::Stor(path) => ("STOR", &path[..]),
            _ => ("", ""),
        };
        let path = self.path(path).map_or_else(|_| path.to_owned(), |path| path.to_string());
        Transfer {
            metrics: self.shared.metrics.clone(),
            command,
            path,
            file: None,
            version: None,
            is_quic: self.data.is_quic(),
            start: Instant::now(),
            progress: Progress::default(),
            recorded: 0,
        }
    }
}

impl Transfer {
    /// For a command that reads one file after another: each gets a record.
    pub(crate) fn switch_file(&mut self, path: &str) {
        if ![path, NO_PATH].contains(&&*self.path) {
            self.record(None);
            (self.start, self.recorded) = (Instant::now(), self.progress.bytes());
            (self.file, self.version) = (None, None);
        }
        path.clone_into(&mut self.path);
    }

    pub(crate) fn end(mut self, outcome: &Outcome) {
        self.version = outcome.as_ref().ok().and_then(stored_version).or(self.version);
        self.record(outcome.as_ref().err());
    }

    fn record(&self, failure: Option<&Failure>) {
        let Self { metrics, command, path, file, version, is_quic: quic, start, progress, recorded } = self;
        let result = failure.map_or_else(|| "complete".to_owned(), ToString::to_string);
        let (bytes, seconds) = (progress.bytes() - recorded, start.elapsed().as_micros() as f64 / 1e6);
        metrics.count_transfer(command, failure.is_none(), bytes, seconds);
        tracing::info!(
            command,
            path,
            bytes,
            streams = progress.streams(),
            quic,
            seconds,
            result,
            file,
            version,
            "transfer"
        );
    }
}
