//! The `operation` and `transfer` records of the log. Their fields are a promised interface.

use std::{fmt::Display, time::Instant};

use crate::Metrics;

/// Who writes the records of a session's transfers, and of its changes to versions, policies, shares,
/// quotas and providers. Removals, renames and changes of mode are always logged by the storage handle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Audit {
    /// The storage handle writes an `operation` record for each such call, and for each file that is opened or
    /// committed, so the protocol need do nothing.
    #[default]
    EachCall,
    /// The protocol writes one record for each request, in its own words, with [`log_operation`] or a [`Transfer`].
    EachRequest,
}

/// Logs an `operation`. Relative paths in `command` start at `folder`.
pub fn log_operation<T>(command: &dyn Display, folder: &str, outcome: &Result<T, impl Display>) {
    let result = outcome.as_ref().map_or_else(ToString::to_string, |_| "complete".to_owned());
    tracing::info!(command = ?command.to_string(), folder, result, "operation");
}

/// A transfer or listing that is under way. Only the protocol knows what went over the network, so it
/// fills in the fields and calls [`finish`](Self::finish).
#[derive(Debug)]
pub struct Transfer {
    metrics: Metrics,
    command: &'static str,
    start: Instant,
    /// The file or folder.
    pub path: String,
    /// If `path` is that of a pin, the file whose version is pinned.
    pub file: Option<String>,
    /// The version that was read as chunks, or made.
    pub version: Option<u64>,
    /// The bytes that were moved.
    pub bytes: u64,
    /// The connections that moved them.
    pub streams: u64,
    /// Whether they ran over QUIC.
    pub quic: bool,
}

impl Transfer {
    pub(crate) fn begin(metrics: Metrics, command: &'static str, path: String) -> Self {
        let start = Instant::now();
        Self { metrics, command, start, path, file: None, version: None, bytes: 0, streams: 0, quic: false }
    }

    /// Logs and counts the transfer. The value then stands for a new one, for a request that moves
    /// several files in turn.
    pub fn finish(&mut self, failure: Option<impl Display>) {
        let Self { metrics, command, start, path, file, version, bytes, streams, quic } = &*self;
        let seconds = start.elapsed().as_micros() as f64 / 1e6;
        metrics.count_transfer(command, failure.is_none(), *bytes, seconds);
        let result = failure.map_or_else(|| "complete".to_owned(), |failure| failure.to_string());
        tracing::info!(command, path, bytes, streams, quic, seconds, result, file, version, "transfer");
        (self.start, self.file, self.version, self.bytes) = (Instant::now(), None, None, 0);
    }
}
