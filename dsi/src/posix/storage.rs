use std::{fs, os::fd::AsRawFd, os::unix::fs::PermissionsExt, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use rustix::fs::{AtFlags, OFlags, mkdirat, renameat, unlinkat};

use super::{
    attempts::Key,
    blocking::{failed, unblock},
    limits,
    listing::Lister,
    reader::PosixReader,
    root::{FOLDER_MODE, Root, describe, if_present, sync},
    shared::Shared,
    upload::PosixUpload,
};
use crate::{
    DirEntry, ErrorKind, Listing, Metadata, Reader, Result, Storage, StorePath, Unfinished, Upload,
    UploadOptions, User,
    layout::{self, Access},
};

pub(super) struct PosixStorage {
    pub(super) shared: Arc<Shared>,
    pub(super) user: User,
    pub(super) home: StorePath,
}

impl PosixStorage {
    /// Checks the user's rights, and runs `work` on the blocking pool.
    async fn run<T: Send + 'static>(
        &self,
        path: &StorePath,
        access: Access,
        work: impl FnOnce(&Arc<Shared>, &User, &StorePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        layout::check(&self.user, path, access)?;
        let (shared, user, path) = (self.shared.clone(), self.user.clone(), path.clone());
        unblock(move || work(&shared, &user, &path)).await
    }

    /// Runs `work` while nothing else changes the entry `path`.
    async fn change(
        &self,
        path: &StorePath,
        work: impl FnOnce(&Root, &User, &StorePath) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let guards = self.shared.locks.lock(&[path]).await;
        self.run(path, Access::Write, move |shared, user, path| {
            let _guards = guards;
            work(&shared.root, user, path)
        })
        .await
    }

    async fn remove(&self, path: &StorePath, flags: AtFlags) -> Result<()> {
        self.change(path, move |root, _, path| {
            let (folder, name) = root.parent(path)?;
            unlinkat(&folder, name, flags).map_err(failed("cannot remove"))?;
            sync(&folder)
        })
        .await
    }
}

#[async_trait]
impl Storage for PosixStorage {
    fn home(&self) -> StorePath {
        self.home.clone()
    }

    async fn stat(&self, path: &StorePath) -> Result<Metadata> {
        self.run(path, Access::Read, |shared, user, path| shared.root.stat_entry(user, path)).await
    }

    async fn list(&self, path: &StorePath) -> Result<Listing> {
        self.run(path, Access::Read, |shared, user, path| {
            Ok(Lister::open(shared.clone(), user.clone(), path.clone())?.into_stream())
        })
        .await
    }

    async fn list_after(&self, path: &StorePath, after: &str, limit: usize) -> Result<Vec<DirEntry>> {
        let after = after.to_owned();
        self.run(path, Access::Read, move |shared, user, path| {
            Lister::open(shared.clone(), user.clone(), path.clone())?.page(&after, limit)
        })
        .await
    }

    async fn create_dir(&self, path: &StorePath) -> Result<()> {
        if self.stat(path).await.is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.change(path, |root, _, path| {
            let (folder, name) = root.parent(path)?;
            mkdirat(&folder, name, FOLDER_MODE).map_err(failed("cannot make the folder"))?;
            sync(&folder)
        })
        .await
    }

    async fn remove_dir(&self, path: &StorePath) -> Result<()> {
        self.remove(path, AtFlags::REMOVEDIR).await
    }

    async fn remove_file(&self, path: &StorePath) -> Result<()> {
        let forget =
            self.run(path, Access::Write, |shared, user, path| shared.attempts.forget(&Key::new(user, path)));
        // The file goes first: until then, the unfinished upload warns of it.
        match (self.remove(path, AtFlags::empty()).await, forget) {
            (Ok(()), forget) => forget.await.map(drop),
            (Err(error), forget) if error.kind() == ErrorKind::NotFound => {
                forget.await?.then_some(()).ok_or(error)
            }
            (Err(error), _) => Err(error),
        }
    }

    async fn rename(&self, from: &StorePath, to: &StorePath) -> Result<()> {
        layout::check(&self.user, to, Access::Write)?;
        let guards = self.shared.locks.lock(&[from, to]).await;
        let to = to.clone();
        self.run(from, Access::Write, move |shared, user, from| {
            let (root, _guards) = (&shared.root, guards);
            let source = root.stat(user, from)?;
            match if_present(root.stat(user, &to))? {
                Some(_) if source.is_dir() => return Err(ErrorKind::AlreadyExists.into()),
                Some(target) if target.is_dir() => return Err(ErrorKind::IsADirectory.into()),
                _ => {}
            }
            if source.is_dir() && to.is_longer_or_deeper_than(from) && !to.starts_with(from) {
                limits::check_move(root, user, from, &to)?;
            }
            let ((old_folder, old_name), (new_folder, new_name)) = (root.parent(from)?, root.parent(&to)?);
            renameat(&old_folder, old_name, &new_folder, new_name).map_err(failed("cannot rename"))?;
            sync(&new_folder)?;
            sync(&old_folder)?;
            [from, &to]
                .into_iter()
                .try_for_each(|path| shared.attempts.forget(&Key::new(user, path)).map(drop))
        })
        .await
    }

    async fn set_modified(&self, path: &StorePath, time: SystemTime) -> Result<()> {
        self.change(path, move |root, user, path| {
            let (file, _) = root.open_entry(user, path)?;
            file.set_modified(time).map_err(failed("cannot set the time"))?;
            sync(&file)
        })
        .await
    }

    async fn set_mode(&self, path: &StorePath, mode: u32) -> Result<()> {
        self.change(path, move |root, user, path| {
            // Either mode may forbid the server to open the file, which `fchmod` and `fsync` need.
            let handle = root.lookup(path, OFlags::PATH)?;
            describe(&handle, user, path)?;
            let alias = format!("/proc/self/fd/{}", handle.as_raw_fd());
            fs::set_permissions(&alias, fs::Permissions::from_mode(mode & 0o777))
                .map_err(failed("cannot set the mode"))?;
            fs::File::open(alias).map_or_else(|_| root.sync_all(), |file| sync(&file))
        })
        .await
    }

    async fn open(&self, path: &StorePath) -> Result<Arc<dyn Reader>> {
        self.run(path, Access::Read, |shared, user, path| {
            let (file, metadata) = shared.root.open_entry(user, path)?;
            if metadata.is_dir() {
                return Err(ErrorKind::IsADirectory.into());
            }
            Ok(Arc::new(PosixReader::new(file, metadata)) as Arc<dyn Reader>)
        })
        .await
    }

    async fn upload(&self, path: &StorePath, options: UploadOptions) -> Result<Arc<dyn Upload>> {
        self.run(path, Access::Write, move |shared, user, path| {
            let upload = PosixUpload::start(shared.clone(), user.clone(), path.clone(), &options)?;
            Ok(Arc::new(upload) as Arc<dyn Upload>)
        })
        .await
    }

    async fn unfinished(&self, path: &StorePath) -> Result<Option<Unfinished>> {
        if layout::check(&self.user, path, Access::Write).is_err() {
            return Ok(None);
        }
        self.run(path, Access::Write, |shared, user, path| shared.attempts.get(&Key::new(user, path))).await
    }
}
