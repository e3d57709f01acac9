use std::{
    fs::{File, Permissions},
    io,
    num::NonZeroU64,
    os::unix::fs::{FileExt, PermissionsExt},
    sync::Arc,
};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

use super::{
    attempts::{Fence, Key, State},
    blocking::{SlowDrop, failed, unblock},
    root::{describe, if_present, sync},
    shared::Shared,
    sparse,
    staging::StagedFile,
};
use crate::{
    ByteRanges, Conflict, Coverage, Error, ErrorKind, MAX_FILE_SIZE, Metadata, Result, StorePath, Upload,
    UploadOptions, User, WriteMode,
};

/// Smaller writes are left for the kernel to gather.
const EARLY_WRITE_BACK: usize = 64 << 10;

pub(super) struct PosixUpload(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    user: User,
    path: StorePath,
    mode: WriteMode,
    /// The uploaded data alone, from offset 0, whatever the mode.
    staged: SlowDrop<StagedFile>,
    key: Key,
    state: State,
    fence: Arc<Fence>,
    /// The file may hold bytes of the earlier handle, so zeros must be written too.
    resumed: bool,
    progress: Mutex<Progress>,
    /// The kernel reports a failed write-back to one sync only, so syncs must not overlap.
    syncing: Mutex<()>,
}

#[derive(Default)]
struct Progress {
    accepted: Coverage,
    written: ByteRanges,
    /// Why nothing more is accepted: the first failure, or the commit.
    closed: Option<Error>,
}

impl PosixUpload {
    pub(super) fn start(
        shared: Arc<Shared>,
        user: User,
        path: StorePath,
        options: &UploadOptions,
    ) -> Result<Self> {
        if options.terms != crate::Terms::default() {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "this store keeps no versions, so it takes no condition and no message",
            ));
        }
        let (folder, _) = shared.root.parent(&path)?;
        let old = if_present(shared.root.stat(&user, &path))?;
        refuse_folder(old.as_ref())?;
        let mode = options.mode;
        if let WriteMode::Patch(offset) = mode {
            checked_end(offset, 0)?;
        }
        let (key, state) = (Key::new(&user, &path), State::new(options, old.is_some()));
        let fresh = shared.staging.create(&folder)?;
        let (fence, earlier) = match options.resume {
            Some(_) => shared.attempts.resume(&key, options, &state)?,
            None => (shared.attempts.begin(&key, &state)?, None),
        };
        let (resumed, staged) = (earlier.is_some(), SlowDrop::new(earlier.unwrap_or(fresh)));
        let written = options.resume.clone().unwrap_or_default();
        let progress = Mutex::new(Progress { accepted: written.clone().into(), written, closed: None });
        let syncing = Mutex::default();
        Ok(Self(Arc::new(Inner {
            shared,
            user,
            path,
            mode,
            staged,
            key,
            state,
            fence,
            resumed,
            progress,
            syncing,
        })))
    }
}

#[async_trait]
impl Upload for PosixUpload {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let inner = self.0.clone();
        unblock(move || inner.close_on_failure(|| inner.write(offset, &data))).await
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        let inner = self.0.clone();
        unblock(move || {
            let _syncing = inner.syncing.lock();
            inner.close_on_failure(|| inner.checkpoint())
        })
        .await
    }

    async fn commit(&self) -> Result<Metadata> {
        let inner = self.0.clone();
        let guards = inner.shared.locks.lock(&[&inner.path]).await;
        unblock(move || {
            let _held = (guards, inner.syncing.lock());
            inner.close_on_failure(|| inner.commit())
        })
        .await
    }
}

impl Inner {
    fn close_on_failure<T>(&self, step: impl FnOnce() -> Result<T>) -> Result<T> {
        let taken_over = self.fence.read();
        if *taken_over {
            return Err(Error::conflict(Conflict::Busy, "the upload was resumed on another connection"));
        }
        step().inspect_err(|error| {
            self.progress.lock().closed.get_or_insert_with(|| error.clone());
            if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::QuotaExceeded) {
                // If this fails too, the upload expires in the usual way.
                let _ = self.shared.attempts.drop_data(&self.key, &self.fence);
            }
        })
    }

    /// Looks at the progress of an upload that is still open.
    fn while_open<T>(&self, look: impl FnOnce(&mut Progress) -> Result<T>) -> Result<T> {
        let mut progress = self.progress.lock();
        progress.closed.clone().map_or_else(|| look(&mut progress), Err)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let range = self.while_open(|progress| progress.accepted.add(offset, data.len()))?;
        let file = &self.staged.file;
        if self.resumed || !sparse::is_all_zeros(data) {
            file.write_all_at(data, offset).map_err(failed("cannot write"))?;
            if data.len() >= EARLY_WRITE_BACK {
                // On dirty pages this advice only starts the write-back, which keeps the final
                // sync short. A failure shows in that sync.
                let _ = fadvise(file, offset, NonZeroU64::new(data.len() as u64), Advice::DontNeed);
            }
        }
        if !range.is_empty() {
            self.progress.lock().written.insert(range);
        }
        Ok(())
    }

    fn checkpoint(&self) -> Result<ByteRanges> {
        let written = self.while_open(|progress| Ok(progress.written.clone()))?;
        sync(&self.staged.file)?;
        self.shared.attempts.checkpoint(&self.key, &self.fence, &self.state, &self.staged, &written)?;
        Ok(written)
    }

    fn commit(&self) -> Result<Metadata> {
        let length = self.while_open(|progress| {
            if progress.accepted.ranges() != &progress.written {
                return Err(Error::new(ErrorKind::Invalid, "a write to the upload has not finished"));
            }
            let length = progress.accepted.complete_length()?;
            progress.closed = Some(Error::new(ErrorKind::Invalid, "the upload has ended"));
            Ok(length)
        })?;
        self.shared.attempts.drop_data(&self.key, &self.fence)?;
        self.staged.file.set_len(length).map_err(failed("cannot write"))?;

        let root = &self.shared.root;
        let (folder, name) = root.parent(&self.path)?;
        let old = if_present(root.stat(&self.user, &self.path))?;
        refuse_folder(old.as_ref())?;
        let merged = match self.mode {
            WriteMode::Replace => None,
            WriteMode::Patch(offset) => Some(self.merge(&folder, Some(offset), length)?),
            WriteMode::Append => Some(self.merge(&folder, None, length)?),
        };
        let result = merged.as_ref().unwrap_or(&self.staged);
        if let Some(old) = old {
            let mode = Permissions::from_mode(old.mode);
            result.file.set_permissions(mode).map_err(failed("cannot set the mode"))?;
        }
        result.publish(&folder, name)?;
        self.shared.attempts.finish(&self.key, &self.fence)?;
        describe(&result.file, &self.user, &self.path)
    }

    /// Copies the present file with the uploaded data at `offset`, or else at its end.
    fn merge(&self, folder: &File, offset: Option<u64>, length: u64) -> Result<StagedFile> {
        let old = if_present(self.shared.root.open_entry(&self.user, &self.path))?;
        let old_size = old.as_ref().map_or(0, |(_, metadata)| metadata.size);
        let start = offset.unwrap_or(old_size);
        let end = checked_end(start, length)?;
        let merged = self.shared.staging.create(folder)?;
        let fill = || -> io::Result<()> {
            merged.file.set_len(end.max(old_size))?;
            if let Some((old, _)) = &old {
                sparse::copy(old, 0..start.min(old_size), &merged.file, 0)?;
                sparse::copy(old, end..old_size, &merged.file, 0)?;
            }
            sparse::copy(&self.staged.file, 0..length, &merged.file, start)
        };
        fill().map_err(failed("cannot write"))?;
        Ok(merged)
    }
}

fn refuse_folder(target: Option<&Metadata>) -> Result<()> {
    if target.is_some_and(Metadata::is_dir) { Err(ErrorKind::IsADirectory.into()) } else { Ok(()) }
}

fn checked_end(start: u64, length: u64) -> Result<u64> {
    start
        .checked_add(length)
        .filter(|end| *end <= MAX_FILE_SIZE)
        .ok_or_else(|| Error::new(ErrorKind::Invalid, format!("a file is limited to {MAX_FILE_SIZE} bytes")))
}
