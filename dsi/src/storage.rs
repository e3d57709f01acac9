//! The two traits that every backend implements.

use std::{ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;

use crate::{
    Accounts, Algorithm, Deltas, DirEntry, Error, ErrorKind, Listing, Metadata, Reader, Result, StorePath,
    Stripes, Unfinished, Upkeep, Upload, UploadOptions, User, Versioned, digest_range, first_entries_after,
};

/// A place that keeps files for many users.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Gives `user` a handle, and makes their home if this is their first login.
    async fn login(&self, user: &User) -> Result<Arc<dyn Storage>>;

    /// Says why the backend could not serve users now, for readiness probes. It should be cheap.
    async fn check(&self) -> Result<()> {
        Ok(())
    }

    /// Where the server keeps the accounts that it manages. Without it, only the grid-mapfile
    /// gives access.
    fn accounts(&self) -> Option<Arc<dyn Accounts>> {
        None
    }

    /// Stops background work. Everything acknowledged is durable whether or not this is called.
    async fn shutdown(&self) {}
}

/// The most bytes that [`Storage::put`] takes: 4 MiB.
pub const MAX_PUT_LEN: usize = 4 << 20;

/// Refuses what [`Storage::put`] must refuse, for a backend that has its own.
pub fn check_put(data: &[u8], options: &UploadOptions) -> Result<()> {
    if data.len() > MAX_PUT_LEN || options.resume.is_some() {
        let why = format!("a put is a whole file of up to {MAX_PUT_LEN} bytes; use an upload");
        return Err(Error::new(ErrorKind::Invalid, why));
    }
    Ok(())
}

/// One user's view of a backend. The backend checks the user's rights in every call, and a
/// change is durable when its call returns.
#[async_trait]
pub trait Storage: Send + Sync {
    /// Where `~` and relative paths start.
    fn home(&self) -> StorePath;

    /// Describes a file or folder.
    async fn stat(&self, path: &StorePath) -> Result<Metadata>;

    /// Lists a folder in any order, leaving out what the user may not read.
    async fn list(&self, path: &StorePath) -> Result<Listing>;

    /// The first `limit` entries of a folder whose names sort after `after`, in the byte order of the
    /// names. `after` need not be a name that exists; `""` starts at the first. Fewer than `limit`
    /// entries means that there are no more. [`list_keys`](crate::list_keys) builds on this.
    ///
    /// The default reads the whole folder for each page.
    async fn list_after(&self, path: &StorePath, after: &str, limit: usize) -> Result<Vec<DirEntry>> {
        first_entries_after(self.list(path).await?, after, limit).await
    }

    /// Makes a folder in an existing one. A path that the user can see already gives
    /// `AlreadyExists`, even where they may not write: clients make every ancestor in turn.
    async fn create_dir(&self, path: &StorePath) -> Result<()>;

    /// Removes an empty folder.
    async fn remove_dir(&self, path: &StorePath) -> Result<()>;

    /// Removes a file, and gives up the user's unfinished upload to its name; `NotFound` if there
    /// is neither. Readers that have it open keep reading.
    async fn remove_file(&self, path: &StorePath) -> Result<()>;

    /// Moves a file or folder in one step. A file replaces a file; any other existing target is
    /// an error. So is a move that takes anything in a folder past the limits of a [`StorePath`].
    async fn rename(&self, from: &StorePath, to: &StorePath) -> Result<()>;

    /// Sets [`Metadata::modified`].
    async fn set_modified(&self, path: &StorePath, time: SystemTime) -> Result<()>;

    /// Sets [`Metadata::mode`] to the low nine bits of `mode`.
    async fn set_mode(&self, path: &StorePath, mode: u32) -> Result<()>;

    /// Opens the file as it is now.
    async fn open(&self, path: &StorePath) -> Result<Arc<dyn Reader>>;

    /// Starts writing a file in an existing folder. What can be refused before any data has
    /// moved is refused here.
    async fn upload(&self, path: &StorePath, options: UploadOptions) -> Result<Arc<dyn Upload>>;

    /// Stores `data` as a whole upload to `path`: [`upload`](Self::upload), one write and the commit.
    /// More than [`MAX_PUT_LEN`] bytes, or a resume, is `Invalid`.
    async fn put(&self, path: &StorePath, data: Bytes, options: UploadOptions) -> Result<Metadata> {
        check_put(&data, &options)?;
        let upload = self.upload(path, options).await?;
        if !data.is_empty() {
            upload.write(0, data).await?;
        }
        upload.commit().await
    }

    /// The user's latest upload to `path`, if it has not been committed: the one that
    /// [`UploadOptions::resume`] continues. It may still be running. `None` also for a path that
    /// the user cannot write.
    ///
    /// An upload to an existing file shows here from the moment it starts, also after a crash, and
    /// even once its data has expired; for a client could take the old file for a part of the new.
    /// That ends when the user starts another upload to the name, or removes or moves the file.
    async fn unfinished(&self, path: &StorePath) -> Result<Option<Unfinished>>;

    /// The operations on versions, if the backend keeps them. Earlier versions of `DIR/NAME` are then
    /// read as `DIR/.versions/NAME/N`, and uploads take [`Terms`](crate::Terms).
    fn versioned(&self) -> Option<&dyn Versioned> {
        None
    }

    /// The operations on chunks, if the backend keeps files as such.
    fn deltas(&self) -> Option<&dyn Deltas> {
        None
    }

    /// Uploads that several servers write, if the backend has them.
    fn stripes(&self) -> Option<&dyn Stripes> {
        None
    }

    /// The operations on the store as a whole, if the backend has them.
    fn upkeep(&self) -> Option<&dyn Upkeep> {
        None
    }

    /// The lower-case hexadecimal digest of `range`, cut off at the end of the file.
    /// A range that starts beyond the end is `Invalid`.
    async fn checksum(&self, path: &StorePath, algorithm: Algorithm, range: Range<u64>) -> Result<String> {
        digest_range(self.open(path).await?, algorithm, range).await
    }
}
