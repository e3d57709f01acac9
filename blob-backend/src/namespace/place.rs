//! Finds the path of an entry, and the folders above it.

use blobferry_dsi::{Error, ErrorKind, Result, layout};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    accounts::PUBLIC_ACCOUNT,
    entry::{FolderId, PLACES, Slot, Target},
};
use crate::{catalog::View, engine::blobs::BlobId};

/// Only folders that a damaged catalog has put inside each other go this deep.
pub(super) const MAX_ANCESTORS: usize = 65_536;

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Place {
    /// It is plain text, since a store of format 1 may have entries beyond the limits of a `StorePath`.
    pub(super) path: String,
    /// The folders above it, the nearest first, without the root.
    pub(super) folders: Vec<FolderId>,
}

impl Place {
    pub(super) fn at(view: &dyn View, (mut folder, name): Slot) -> Result<Self> {
        let (mut names, mut folders) = (vec![name], Vec::new());
        while folder != FolderId::ROOT {
            if folders.len() == MAX_ANCESTORS {
                return Err(Error::new(ErrorKind::Damaged, format!("folder {} lies in itself", folder.0)));
            }
            let (parent, name) = PLACES.require(view, &Target::Folder(folder))?;
            folders.push(std::mem::replace(&mut folder, parent));
            names.push(name);
        }
        names.reverse();
        Ok(Self { path: format!("/{}", names.join("/")), folders })
    }

    /// Returns where `target` lies, or `None` if it is purged.
    pub(super) fn of(view: &dyn View, target: Target) -> Result<Option<Self>> {
        PLACES.get(view, &target)?.map(|slot| Self::at(view, slot)).transpose()
    }

    /// Who is charged for what lies here.
    pub(super) fn account(&self) -> &str {
        let mut names = self.path.split('/').skip(1);
        names.next().filter(|top| *top == layout::HOMES).and(names.next()).unwrap_or(PUBLIC_ACCOUNT)
    }

    /// The folders above it with their paths, the nearest first.
    pub(super) fn ancestors(&self) -> impl Iterator<Item = (Target, &str)> {
        let paths = self.path.rmatch_indices('/').map(|(end, _)| &self.path[..end]);
        self.folders.iter().map(|folder| Target::Folder(*folder)).zip(paths)
    }
}

/// The path of a blob, or its number if it has none.
pub(crate) fn name_of(view: &dyn View, blob: BlobId) -> Result<String> {
    match Place::of(view, Target::File(blob)) {
        Ok(Some(place)) => Ok(place.path),
        Err(error) if error.kind() != ErrorKind::Damaged => Err(error),
        _ => Ok(format!("blob {}", blob.0)),
    }
}
