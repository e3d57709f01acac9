//! Commits or discards a state folder: through the socket of the mirror that runs on it, or else directly.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use blobferry_client::{Error, ErrorKind, Options, Result, Url};
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep};

use crate::control::{RETRY_DELAY, TIMEOUT, request_commit, socket_path};
use crate::disk::{At, blocking};
use crate::overlay::Overlay;
use crate::state::{Folder, State};
use crate::{Cache, Commit, Committed, Mirror, Remote, Settings, pin};

/// Like [`Mirror::commit`], for the mirror whose state is in `folder`, whether it runs or not.
/// `login`, as for [`Remote::new`], is used only if it does not.
pub async fn commit(
    folder: &Path,
    commit: &Commit,
    login: impl Fn() -> Result<Options> + Send + Sync + 'static,
) -> Result<Committed> {
    let path = folder.to_owned();
    let (state, opened) =
        blocking(move || Ok((State::require(&path)?, File::open(&path).at(&path)?))).await?;
    let url: Url = state.origin.parse()?;
    let remote = Remote::new(&url, login, Remote::DEFAULT_PATIENCE);
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Ok(stream) = UnixStream::connect(socket_path(&opened)).await {
            return request_commit(stream, commit).await;
        }
        let (cache, limit) = (state.cache.clone(), state.cache_limit);
        let settings = Settings::new(url.clone(), blocking(move || Cache::open(&cache, limit)).await?);
        match Mirror::open_without_hint(remote.clone(), &settings.state(folder)).await {
            Ok(mirror) => {
                let committed = mirror.commit(commit).await;
                let closed = mirror.close().await;
                return committed.and_then(|committed| closed.map(|()| committed));
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists && Instant::now() < deadline => {
                sleep(RETRY_DELAY).await;
            }
            Err(error) => return Err(error),
        }
    }
}

/// Releases the pin of the stopped mirror whose state is in `folder`, and deletes the state.
///
/// Without `force` it refuses if that would lose changes, or if the pin cannot be released.
pub async fn discard(
    folder: &Path,
    force: bool,
    login: impl Fn() -> Result<Options> + Send + Sync + 'static,
) -> Result<()> {
    let path = folder.to_owned();
    let (folder, state) = blocking(move || {
        State::require(&path)?;
        let (folder, state) = (Folder::lock(&path)?, State::require(&path)?);
        if !force {
            let overlay = Overlay::open(&path, &state.layers).at(&path)?;
            if !overlay.is_empty() || overlay.size() != state.base.size {
                let message =
                    format!("{} has changes; commit them, or force their loss (--force)", path.display());
                return Err(Error::new(ErrorKind::Invalid, message));
            }
        }
        Ok((folder, state))
    })
    .await?;
    let remote = Remote::new(&state.base.url.parse()?, login, Duration::ZERO);
    match pin::release(&remote, &state.base, &state.holder).await {
        Err(error) if force => tracing::warn!(%error, "cannot release the pin; it is left to expire"),
        released => released?,
    }
    blocking(move || folder.remove()).await
}
