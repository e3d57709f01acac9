//! Opening a mirror, keeping its base pinned, and closing it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use blobferry_client::{EntryKind, Error, ErrorKind, Result, Url};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::base::{Base, ChunkSource};
use crate::disk::{At, blocking};
use crate::mirror::{Core, Local};
use crate::overlay::Overlay;
use crate::pin::{self, Lease};
use crate::prefetch::{Recording, hinted};
use crate::size::check_image_size;
use crate::state::{Anchor, Folder, State};
use crate::{Cache, Mirror, Remote, control};

/// How long closing waits for the server.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

/// What a [`Mirror`] shows, and where it keeps things.
#[derive(Clone, Debug)]
#[must_use]
pub struct Settings {
    url: Url,
    cache: Cache,
    version: Option<u64>,
    state: Option<PathBuf>,
    create: Option<u64>,
    record_hint: Option<Duration>,
}

impl Settings {
    /// The latest version of a file, or the version that `DIR/.versions/NAME/N` names, read-only.
    pub fn new(url: Url, cache: Cache) -> Self {
        let (url, version) = split_version(&url).map_or((url, None), |(file, number)| (file, Some(number)));
        Self { url, cache, version, state: None, create: None, record_hint: None }
    }

    /// This version instead of the latest.
    pub fn version(self, version: u64) -> Self {
        Self { version: Some(version), ..self }
    }

    /// Allows changes, and keeps them in `folder`. If that holds a state, it is continued, and the
    /// URL must be the one that it began with or the one that it commits to.
    pub fn state(self, folder: impl Into<PathBuf>) -> Self {
        Self { state: Some(folder.into()), ..self }
    }

    /// Begins a new image of `size` zeros, which the first commit makes on the server.
    pub fn create(self, size: u64) -> Self {
        Self { create: Some(size), ..self }
    }

    /// Keeps the order of the reads with the image, for `period` or until the mirror is closed.
    pub fn record_hint(self, period: Duration) -> Self {
        Self { record_hint: Some(period), ..self }
    }

    async fn first_anchor(&self, remote: &Remote, holder: &str, lease: Lease) -> Result<Anchor> {
        let url = &self.url;
        let refuse = |kind, why: &str| Err(Error::new(kind, format!("{url}: {why}")));
        let version = match (self.create, self.version) {
            (None, Some(version)) => version,
            (None, None) => match pin::stat(remote, url.path()).await? {
                entry if entry.kind != EntryKind::File => {
                    return refuse(ErrorKind::Invalid, "it is not a file");
                }
                entry => match entry.version {
                    Some(version) => version,
                    None => return refuse(ErrorKind::Unsupported, "the server keeps no versions to mirror"),
                },
            },
            (Some(size), None) if self.state.is_some() => {
                check_image_size(size)?;
                return match pin::stat(remote, url.path()).await {
                    Ok(_) => refuse(
                        ErrorKind::AlreadyExists,
                        "it exists already; open it as it is, or create another name",
                    ),
                    Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                    Err(_) => Ok(Anchor { url: url.to_string(), version: 0, size, pin: None }),
                };
            }
            (Some(_), _) => {
                return refuse(ErrorKind::Invalid, "a new image needs a state folder and has no versions");
            }
        };
        pin::take(remote, url, version, holder, lease).await
    }

    fn require_same_image(&self, state: &State, folder: &Folder) -> Result<()> {
        let is = |url: &str, version| {
            url == self.url.to_string() && self.version.is_none_or(|wanted| wanted == version)
        };
        let (Anchor { url, version, size, .. }, folder) = (&state.base, folder.path.display());
        if self.create.is_some_and(|wanted| state.origin_version != 0 || wanted != *size) {
            let message = format!(
                "{folder} holds an image of {size} bytes already; continue it without creating one, or use another folder"
            );
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        if is(&state.origin, state.origin_version) || is(url, *version) {
            return Ok(());
        }
        let message =
            format!("{folder} mirrors version {version} of {url}; use another folder, or discard it");
        Err(Error::new(ErrorKind::Invalid, message))
    }

    async fn open_local(&self, remote: &Remote, path: PathBuf, holder: String) -> Result<Local> {
        let (folder, found) = blocking(move || {
            let folder = Folder::lock(&path)?;
            let found = State::load(&folder.path)?;
            if found.is_none() {
                folder.require_unused()?;
            }
            Ok((folder, found))
        })
        .await?;
        let (cache, cache_limit, is_new) =
            (self.cache.folder().to_owned(), self.cache.limit(), found.is_none());
        let state = if let Some(state) = found {
            self.require_same_image(&state, &folder)?;
            pin::renew(remote, &state.base, &state.holder, Lease::STATE).await?;
            State { cache, cache_limit, ..state }
        } else {
            let base = self.first_anchor(remote, &holder, Lease::STATE).await?;
            let (origin, origin_version, layers) = (base.url.clone(), base.version, vec![Overlay::FIRST]);
            State { origin, origin_version, base, holder, layers, pending: None, cache, cache_limit }
        };
        blocking(move || {
            let path = &folder.path;
            if is_new {
                Overlay::create(path, state.base.size).at(path)?;
            }
            folder.save(&state).at(path)?;
            Ok(Local {
                overlay: Overlay::open(path, &state.layers).at(path)?,
                folder,
                state: Mutex::new(state),
            })
        })
        .await
    }
}

/// The file and the number in the URL of a version.
fn split_version(url: &Url) -> Option<(Url, u64)> {
    let text = url.to_string();
    let (folder, rest) = text.rsplit_once("/.versions/")?;
    let (name, number) = rest.split_once('/')?;
    Some((format!("{folder}/{name}").parse().ok()?, number.parse().ok()?))
}

impl Mirror {
    /// Pins the version and, if there is a state folder, takes `commit` requests on a socket in it.
    /// A folder that another mirror is using gives [`ErrorKind::AlreadyExists`].
    pub async fn open(remote: Remote, settings: Settings) -> Result<Self> {
        let mirror = Self::open_without_hint(remote, &settings).await?;
        let core = &mirror.core;
        if let Some(period) = settings.record_hint {
            *core.recording.lock() = Some(Recording::default());
            let recorder = core.clone();
            core.spawn(async move {
                sleep(period).await;
                recorder.save_hint().await;
            });
        } else {
            core.spawn(core.clone().follow_hint());
        }
        Ok(mirror)
    }

    /// Opens without recording or prefetching.
    pub(crate) async fn open_without_hint(remote: Remote, settings: &Settings) -> Result<Self> {
        remote.require_serves(&settings.url)?;
        let holder = format!("mirror-{:016x}", fastrand::u64(..));
        let (anchor, holder, local) = if let Some(path) = settings.state.clone() {
            let local = settings.open_local(&remote, path, holder).await?;
            let state = local.state.lock().clone();
            (state.base, state.holder, Some(Arc::new(local)))
        } else {
            (settings.first_anchor(&remote, &holder, Lease::READER).await?, holder, None)
        };
        let chunk_source =
            Arc::new(ChunkSource { remote, cache: settings.cache.clone(), fetched_bytes: 0.into() });
        let core = Arc::new(Core {
            base: Mutex::new(Base::new(anchor, chunk_source.clone())),
            chunk_source,
            local,
            holder,
            streams: Mutex::default(),
            recording: Mutex::default(),
            publishing: tokio::sync::Mutex::default(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        let mirror = Self { _stop_on_drop: Arc::new(core.stop.clone().drop_guard()), core: core.clone() };
        if let Some(local) = &core.local {
            core.spawn(control::serve(control::listen(&local.folder.path)?, core.clone()));
        }
        core.spawn(core.clone().keep_pinned());
        Ok(mirror)
    }

    /// Flushes, saves a hint that is being recorded, and frees the state folder for the next mirror.
    /// The state keeps its pin; a read-only mirror releases it. Every handle is useless afterwards.
    pub async fn close(&self) -> Result<()> {
        if self.core.stop.is_cancelled() {
            return Ok(());
        }
        let flushed = self.flush().await;
        _ = timeout(CLOSE_TIMEOUT, self.core.save_hint()).await;
        self.core.stop_tasks().await;
        if let Some(local) = self.core.local.clone() {
            // Writes may have been accepted since.
            blocking(move || local.folder.unlock_after(|| local.overlay.flush()).at(&local.folder.path))
                .await?;
        } else {
            // Otherwise it expires by itself.
            _ = timeout(CLOSE_TIMEOUT, self.core.release_pin(&self.core.base().anchor)).await;
        }
        flushed
    }

    /// Closes the mirror, releases its pin and deletes its state, with all changes not yet committed.
    pub async fn discard(self) -> Result<()> {
        let Some(local) = self.core.local.clone() else { return self.close().await };
        // A folder that has been closed may be another mirror's by now.
        self.core.with_local(|_| Ok(())).await?;
        self.core.stop_tasks().await;
        _ = timeout(CLOSE_TIMEOUT, self.core.release_pin(&self.core.base().anchor)).await;
        blocking(move || local.folder.remove()).await
    }
}

impl Core {
    async fn stop_tasks(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        _ = timeout(CLOSE_TIMEOUT, self.chunk_source.remote.stop_reading()).await;
    }

    async fn keep_pinned(self: Arc<Self>) {
        let lease = if self.local.is_some() { Lease::STATE } else { Lease::READER };
        loop {
            sleep(pin::RENEW_EVERY).await;
            let _publishing = self.publishing.lock().await;
            if let Err(error) =
                pin::renew(&self.chunk_source.remote, &self.base().anchor, &self.holder, lease).await
            {
                tracing::warn!(%error, "cannot renew the pin");
            }
        }
    }

    async fn follow_hint(self: Arc<Self>) -> Result<()> {
        let base = self.base();
        let Some(pin) = &base.anchor.pin else { return Ok(()) };
        let hint = self.chunk_source.remote.run(|client| {
            let pin = pin.clone();
            Box::pin(async move { client.hint(&pin).await })
        });
        let ranges = hinted(&hint.await?);
        base.prefetch(ranges).await
    }

    async fn save_hint(&self) {
        let Some(hint) = self.recording.lock().take().and_then(Recording::into_hint) else { return };
        let base = self.base();
        let saved = self.chunk_source.remote.run(|client| {
            let (url, hint) = (base.anchor.url.parse::<Url>(), Bytes::from(hint.clone()));
            Box::pin(async move { client.set_hint(url?.path(), hint).await })
        });
        match saved.await {
            Ok(()) => tracing::info!(url = base.anchor.url, "the order of the reads is saved"),
            Err(error) => tracing::warn!(%error, "cannot save the order of the reads"),
        }
    }
}
