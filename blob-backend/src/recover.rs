//! What goes into a recovery, and what comes of it.

use std::time::SystemTime;

use blobferry_dsi::VersionList;

/// How [`BlobBackend::recover`](crate::BlobBackend::recover) works.
#[derive(Default)]
#[non_exhaustive]
pub struct RecoverOptions {
    /// Reads and checks the journal, and writes nothing.
    pub dry_run: bool,
    /// Goes on if the journal has a gap, and gives up all that follows it.
    pub accept_loss: bool,
    /// Is told how many bytes of the journal have been read, and of how many. It may start over.
    pub progress: Option<Box<dyn Fn(u64, u64) + Send>>,
}

/// What a recovery has brought back or, in a dry run, would.
#[derive(Debug)]
#[non_exhaustive]
pub struct Recovered {
    /// When the last commit was made that is back.
    pub time: SystemTime,
    /// Why later commits cannot be read, if there are any.
    pub gap: Option<String>,
    /// The locations of the providers that the repository had, and no longer uses.
    pub providers_left_out: Vec<String>,
    /// How many chunks no pack holds. A dry run does not look.
    pub missing_chunks: u64,
    /// The versions that need those chunks.
    pub damaged: VersionList,
}
