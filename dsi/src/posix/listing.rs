use std::{ffi::CStr, sync::Arc};

use aws_lc_rs::digest::{SHA256, digest};
use futures::{StreamExt, TryStreamExt, stream};
use rustix::{
    fs::{AtFlags, Dir, statat},
    io::Errno,
};

use super::{
    blocking::{failed, unblock},
    root::FOLDER,
    shared::Shared,
};
use crate::{
    DirEntry, Error, ErrorKind, FileKind, Listing, Metadata, Result, StorePath, User,
    layout::{self, Access},
    listing::SortedPage,
};

/// The names read on one visit to the blocking pool.
const BATCH: usize = 256;

pub(super) struct Lister {
    shared: Arc<Shared>,
    user: User,
    path: StorePath,
    names: Dir,
}

impl Lister {
    pub(super) fn open(shared: Arc<Shared>, user: User, path: StorePath) -> Result<Self> {
        let names = Dir::new(shared.root.lookup(&path, FOLDER)?).map_err(failed("cannot list"))?;
        Ok(Self { shared, user, path, names })
    }

    pub(super) fn into_stream(self) -> Listing {
        stream::try_unfold(self, |mut lister| {
            unblock(move || Ok(lister.next_batch()?.map(|batch| (batch, lister))))
        })
        .map_ok(|batch| stream::iter(batch).map(Ok::<_, Error>))
        .try_flatten()
        .boxed()
    }

    fn next_batch(&mut self) -> Result<Option<Vec<DirEntry>>> {
        let found: Result<Vec<_>, _> = self.names.by_ref().take(BATCH).collect();
        let found = found.map_err(failed("cannot list"))?;
        if found.is_empty() {
            return Ok(None);
        }
        let entries = found.iter().filter_map(|entry| self.describe(entry.file_name()).transpose());
        entries.collect::<Result<_>>().map(Some)
    }

    /// See [`Storage::list_after`](crate::Storage::list_after). A file system keeps names in no order, so
    /// this reads all names of the folder; but it describes only those of the page.
    pub(super) fn page(mut self, after: &str, limit: usize) -> Result<Vec<DirEntry>> {
        let (mut entries, mut after) = (Vec::new(), after.to_owned());
        // Another pass makes up for names that turn out to be hidden, or gone.
        while entries.len() < limit {
            let wanted = limit - entries.len();
            let mut page = SortedPage::new(&after, wanted);
            self.names.rewind();
            for entry in self.names.by_ref() {
                let name = entry.map_err(failed("cannot list"))?.file_name().to_owned();
                if let Some(text) = name.to_str().ok().filter(|text| !matches!(*text, "." | "..")) {
                    page.offer(text.to_owned(), name);
                }
            }
            let page: Vec<_> = page.into_sorted().collect();
            for (_, name) in &page {
                entries.extend(self.describe(name)?);
            }
            match page.into_iter().nth(wanted - 1) {
                Some((last, _)) => after = last,
                None => break,
            }
        }
        Ok(entries)
    }

    fn is_gone(&self, name: &str) -> bool {
        self.names
            .fd()
            .is_ok_and(|folder| matches!(statat(folder, name, AtFlags::SYMLINK_NOFOLLOW), Err(Errno::NOENT)))
    }

    /// `None` for what is no part of the store, or not the user's to see.
    fn describe(&self, name: &CStr) -> Result<Option<DirEntry>> {
        let Some((name, path)) = name.to_str().ok().and_then(|name| Some((name, self.path.join(name).ok()?)))
        else {
            if name != c"." && name != c".." {
                tracing::warn!(
                    folder = self.path.as_str(),
                    ?name,
                    "a listing leaves out a name that no path can hold"
                );
            }
            return Ok(None);
        };
        let found = layout::check(&self.user, &path, Access::Read)
            .and_then(|()| self.shared.root.stat_entry(&self.user, &path));
        match found {
            Ok(metadata) => Ok(Some(DirEntry::new(name.to_owned(), metadata))),
            Err(error) => match error.kind() {
                ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::PermissionDenied => {
                    let is_shown = layout::is_changeable(&path) && !self.is_gone(name);
                    let unique = hex::encode(digest(&SHA256, path.as_str().as_bytes()));
                    Ok(is_shown
                        .then(|| DirEntry::new(name.to_owned(), Metadata::new(FileKind::Other, unique))))
                }
                _ => Err(error),
            },
        }
    }
}
