//! Looks a local or remote path up, with one result type for both.

use std::fs;

use super::file_state::FileState;
use crate::local::{Links, blocking, length_of};
use crate::{Copier, EntryKind, Error, Place, Result};

pub(super) enum Node {
    Folder,
    File(FileState),
}

impl Copier {
    pub(super) async fn stat(&self, place: &Place, links: Links) -> Result<Node> {
        match place {
            Place::Local(path) => {
                blocking(path, move |path| {
                    let found =
                        if links == Links::Follow { path.metadata() } else { fs::symlink_metadata(path) }?;
                    if found.is_dir() {
                        return Ok(Node::Folder);
                    }
                    length_of(path, &found).map(|size| Node::File(FileState::local(&found, size)))
                })
                .await
            }
            Place::Remote(url) => match self.pool.lease(url).stat(url.path()).await? {
                entry if entry.kind == EntryKind::Directory => Ok(Node::Folder),
                entry => FileState::remote(&entry).map(Node::File).map_err(|error| error.about(url.path())),
            },
            Place::Stdio => Err(Error::invalid("`-` is not a file")),
        }
    }

    pub(super) async fn file_state(&self, place: &Place) -> Result<FileState> {
        match self.stat(place, Links::Follow).await? {
            Node::File(facts) => Ok(facts),
            Node::Folder => Err(Error::invalid(format!("{place} is a directory"))),
        }
    }
}
