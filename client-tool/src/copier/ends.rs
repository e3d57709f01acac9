//! What is asked alike of local and remote files.

use std::fs;

use super::facts::Facts;
use crate::local::{Links, blocking, length_of};
use crate::{Copier, EntryKind, Error, Place, Result};

pub(super) enum Node {
    Folder,
    File(Facts),
}

impl Copier {
    pub(super) async fn look(&self, place: &Place, links: Links) -> Result<Node> {
        match place {
            Place::Local(path) => {
                blocking(path, move |path| {
                    let found =
                        if links == Links::Follow { path.metadata() } else { fs::symlink_metadata(path) }?;
                    if found.is_dir() {
                        return Ok(Node::Folder);
                    }
                    length_of(path, &found).map(|size| Node::File(Facts::local(&found, size)))
                })
                .await
            }
            Place::Remote(url) => match self.pool.lease(url).stat(url.path()).await? {
                entry if entry.kind == EntryKind::Directory => Ok(Node::Folder),
                entry => Facts::remote(&entry).map(Node::File).map_err(|error| error.about(url.path())),
            },
            Place::Stdio => Err(Error::invalid("`-` is not a file")),
        }
    }

    pub(super) async fn facts(&self, place: &Place) -> Result<Facts> {
        match self.look(place, Links::Follow).await? {
            Node::File(facts) => Ok(facts),
            Node::Folder => Err(Error::invalid(format!("{place} is a directory"))),
        }
    }
}
