//! A backend that keeps each file as a plain file: `/home/USER/NAME` is `ROOT/home/USER/NAME`.

mod accounts;
mod attempts;
mod blocking;
mod limits;
mod listing;
mod locks;
mod reader;
mod root;
mod shared;
mod small_files;
mod sparse;
mod staging;
mod storage;
#[cfg(test)]
mod tests;
mod upload;

use std::{
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use async_trait::async_trait;

use self::{
    accounts::PosixAccounts, attempts::Attempts, blocking::unblock, locks::NameLocks, root::Root,
    shared::Shared, staging::Staging, storage::PosixStorage,
};
use crate::{Accounts, Backend, Error, Result, Storage, User, layout};

const DEFAULT_EXPIRY: Duration = Duration::from_hours(24);

/// Keeps files in a folder of the host, under the account that runs the server.
///
/// A symbolic link is followed only if it is relative and stays inside the home, or the `/public`,
/// in which it lies. Devices, pipes and sockets are neither listed nor opened. Uploads are put
/// together in `ROOT/.uploads`, so everything below the root has to be on one file system.
/// An append or patch copies the file, unless the file system shares blocks. Needs Linux 5.6.
/// A mode is the file's real one, so taking away the owner's bits also locks the server out of
/// the file until they are set again.
pub struct PosixBackend(Arc<Shared>);

impl PosixBackend {
    /// Opens the folder `root`, making it if it is missing. Only one backend at a time can have a
    /// folder open. Unfinished uploads are kept for a day.
    pub async fn open(root: impl Into<PathBuf>) -> Result<Self> {
        Self::open_with_expiry(root, DEFAULT_EXPIRY).await
    }

    /// Like [`open`](Self::open), keeping unfinished uploads for `expiry` after their last progress.
    pub async fn open_with_expiry(root: impl Into<PathBuf>, expiry: Duration) -> Result<Self> {
        let folder = root.into();
        let shared = unblock(move || {
            let open = || {
                let root = Root::open(&folder)?;
                let staging = Arc::new(Staging::open(&root)?);
                let attempts = Attempts::new(staging.clone(), expiry);
                attempts.sweep()?;
                let accounts = PosixAccounts::open(&root, staging.clone())?;
                Ok(Arc::new(Shared { root, staging, attempts, accounts, locks: NameLocks::new() }))
            };
            open().map_err(|error: Error| error.with_message(format!("{}: {error}", folder.display())))
        })
        .await?;
        let pause = expiry.clamp(Duration::from_millis(100), Duration::from_secs(60));
        tokio::spawn(sweep_while_open(Arc::downgrade(&shared), pause));
        Ok(Self(shared))
    }
}

async fn sweep_while_open(shared: Weak<Shared>, pause: Duration) {
    loop {
        tokio::time::sleep(pause).await;
        let Some(shared) = shared.upgrade() else { return };
        if let Err(error) = unblock(move || shared.attempts.sweep()).await {
            tracing::warn!(%error, "expired uploads were not removed");
        }
    }
}

#[async_trait]
impl Backend for PosixBackend {
    async fn login(&self, user: &User) -> Result<Arc<dyn Storage>> {
        let home = layout::home(user)?;
        let (shared, name) = (self.0.clone(), user.name().to_owned());
        if !user.is_anonymous() {
            unblock(move || shared.root.ensure_home(&name)).await?;
        }
        Ok(Arc::new(PosixStorage { shared: self.0.clone(), user: user.clone(), home }))
    }

    fn accounts(&self) -> Option<Arc<dyn Accounts>> {
        Some(Arc::new(self.0.accounts.clone()))
    }
}
