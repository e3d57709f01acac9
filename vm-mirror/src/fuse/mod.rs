//! Offers a folder of a repository as a file system. Each file is a [`Mirror`](crate::Mirror).

mod errors;
mod image;
mod inodes;
mod operations;
mod states;
mod tree;
mod volume;

use std::{
    io,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use blobferry_client::{Error, ErrorKind, Result};
use fuser::{BackgroundSession, Config, MountOption};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

pub use self::states::states;
pub use self::volume::Volume;
use self::{errors::io_error, operations::Operations, states::States, tree::Tree};

impl Volume {
    /// Mounts the folder, for the calling user alone.
    pub async fn mount(mut self, mountpoint: &Path) -> Result<Mount> {
        let failed = |error| io_error(&format!("cannot mount on {}", mountpoint.display()), &error);
        let mountpoint = tokio::fs::canonicalize(mountpoint).await.map_err(failed)?;
        // The mount would wait for itself.
        if tokio::fs::canonicalize(self.cache.folder()).await.map_err(failed)?.starts_with(&mountpoint) {
            return Err(Error::new(ErrorKind::Invalid, "the cache cannot be inside the mount point"));
        }
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName("blobferry".into()),
            MountOption::NoDev,
            MountOption::NoSuid,
            MountOption::NoAtime,
            if self.read_only || self.state.is_none() { MountOption::RO } else { MountOption::RW },
        ];
        let (state, hidden) = (self.state.take(), mountpoint.clone());
        let states = spawn_blocking(move || state.map(|folder| States::open(&folder, &hidden)).transpose());
        let tree = Arc::new(Tree::new(self, states.await.map_err(|error| failed(error.into()))??).await?);
        let ended = CancellationToken::new();
        let operations = Operations::new(tree.clone(), ended.clone().drop_guard());
        let place = mountpoint.clone();
        let session = spawn_blocking(move || fuser::spawn_mount(operations, place, &config)).await;
        let session = session.unwrap_or_else(|error| Err(error.into())).map_err(failed)?;
        Ok(Mount { session, mountpoint, tree, ended })
    }
}

/// A mounted [`Volume`].
pub struct Mount {
    session: BackgroundSession,
    mountpoint: PathBuf,
    tree: Arc<Tree>,
    ended: CancellationToken,
}

impl Mount {
    /// Serves until `stop` is ready or someone unmounts, then unmounts and flushes every file.
    pub async fn serve(self, stop: impl Future<Output = ()>) -> Result<()> {
        let Self { session, mountpoint, tree, ended } = self;
        ended.run_until_cancelled(stop).await;
        let unmounted = spawn_blocking(move || match session.umount_and_join() {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                tracing::warn!("{} is still in use; its open files will fail", mountpoint.display());
                // Without privileges the mount is detached already, and this has nothing to do.
                Command::new("fusermount3").arg("-uzq").arg(&mountpoint).status().map(drop)
            }
            Err(_) if ended.is_cancelled() => Ok(()),
            other => other,
        });
        let unmounted = unmounted.await.unwrap_or_else(|error| Err(error.into()));
        tree.close().await?;
        unmounted.map_err(|error| io_error("cannot unmount", &error))
    }
}
