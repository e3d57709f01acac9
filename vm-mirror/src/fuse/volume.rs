use std::path::PathBuf;

use blobferry_client::Url;

use crate::{Cache, Remote};

/// What to mount.
pub struct Volume {
    pub(super) remote: Remote,
    pub(super) root: Url,
    pub(super) cache: Cache,
    pub(super) state: Option<PathBuf>,
    pub(super) read_only: bool,
}

impl Volume {
    /// The folder `root`. It is read-only until it is given a [state](Self::state).
    pub fn new(remote: Remote, root: Url, cache: Cache) -> Self {
        Self { remote, root, cache, state: None, read_only: false }
    }

    /// Keeps what is written in `folder`, and shows what earlier mounts have left there.
    #[must_use]
    pub fn state(self, folder: impl Into<PathBuf>) -> Self {
        Self { state: Some(folder.into()), ..self }
    }

    /// Refuses writes, even with a state.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }
}
