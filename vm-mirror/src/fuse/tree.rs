//! The server's names with the locally written files laid over them. Paths are relative to the
//! mounted folder, which is the empty path.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use blobferry_client::{Entry, EntryKind, Error, ErrorKind, Url};
use fuser::Errno;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{Volume, errors::errno, image::Image, states::States};
use crate::{Mirror, Settings};

/// The kernel reports a close after `close` has returned, so a removal waits this long for it.
const CLOSE_LAG: Duration = Duration::from_secs(2);

/// Calls a method of the client with a path.
macro_rules! ask {
    ($tree:expr, $method:ident, $path:expr) => {{
        let path = $tree.url($path).path().to_owned();
        $tree.volume.remote.run(move |client| {
            let path = path.clone();
            Box::pin(async move { client.$method(&path).await })
        })
    }};
}

pub(super) struct Facts {
    pub(super) is_folder: bool,
    pub(super) is_writable: bool,
    pub(super) size: u64,
    pub(super) modified: SystemTime,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
    Create,
}

/// A file that is open, or has a state. All its handles share one mirror, and so one version.
#[derive(Default)]
struct Slot {
    image: Option<Arc<Image>>,
    version: Option<u64>,
    handles: usize,
    /// The time of the file, if its state was made for an open and may never be written.
    pristine: Option<SystemTime>,
}

pub(super) struct Tree {
    volume: Volume,
    pub(super) states: Option<States>,
    slots: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Slot>>>>,
    /// The paths that have a state.
    local: Mutex<BTreeSet<String>>,
}

impl Tree {
    pub(super) async fn new(volume: Volume, states: Option<States>) -> Result<Self, Error> {
        let local = Mutex::new(states.iter().flat_map(|states| states.found.clone()).collect());
        let tree = Self { volume, states, slots: Mutex::default(), local };
        if ask!(tree, stat, "").await?.kind != EntryKind::Directory {
            let message = format!("{} is not a folder; `blobferry nbd` offers one file", tree.volume.root);
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(tree)
    }

    pub(super) async fn facts(&self, path: &str) -> Result<Facts, Errno> {
        let is_writable = self.check_writable(path).is_ok();
        if let Some(image) = self.current(path).await? {
            let (size, modified) = (image.mirror.size(), image.modified());
            return Ok(Facts { is_folder: false, is_writable, size, modified });
        }
        let entry = ask!(self, stat, path).await.map_err(errno)?;
        let is_folder = entry.kind == EntryKind::Directory;
        Ok(Facts { is_folder, is_writable, size: entry.size.unwrap_or(0), modified: time_of(&entry) })
    }

    /// The names in a folder, each with whether it is a folder.
    pub(super) async fn list(&self, path: &str) -> Result<Vec<(String, bool)>, Errno> {
        let entries = ask!(self, list, path).await.map_err(errno)?.into_iter();
        let mut names: BTreeMap<_, _> =
            entries.map(|entry| (entry.name, entry.kind == EntryKind::Directory)).collect();
        names.extend(self.local_names(path).into_iter().map(|name| (name, false)));
        Ok(names.into_iter().collect())
    }

    pub(super) async fn make_folder(&self, path: &str) -> Result<(), Errno> {
        self.check_writable(path)?;
        ask!(self, create_dir, path).await.map_err(errno)
    }

    pub(super) async fn remove_folder(&self, path: &str) -> Result<(), Errno> {
        self.check_writable(path)?;
        if !self.local_names(path).is_empty() {
            return Err(Errno::ENOTEMPTY);
        }
        ask!(self, remove_dir, path).await.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Errno::ENOTEMPTY,
            _ => errno(error),
        })
    }

    /// Deletes a file on the server, and drops what was written to it here.
    pub(super) async fn remove_file(&self, path: &str) -> Result<(), Errno> {
        self.check_writable(path)?;
        self.current(path).await?;
        let start = Instant::now();
        let mut slot = loop {
            match self.slot(path).await {
                slot if slot.handles == 0 => break slot,
                _ if start.elapsed() > CLOSE_LAG => return Err(Errno::EBUSY),
                slot => drop(slot),
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        };
        match ask!(self, remove_file, path).await {
            Err(error) if error.kind() == ErrorKind::NotFound && slot.image.is_some() => {}
            removed => removed.map_err(errno)?,
        }
        self.discard(path, &mut slot).await.map_err(errno)
    }

    /// Each success needs a [`Self::release`].
    pub(super) async fn open(&self, path: &str, access: Access) -> Result<(), Errno> {
        if access != Access::Read {
            self.check_writable(path)?;
        }
        let mut slot = self.slot(path).await;
        self.load(path, &mut slot, access).await?;
        slot.handles += 1;
        Ok(())
    }

    pub(super) async fn release(&self, path: &str) -> Result<(), Error> {
        let mut slot = self.slot(path).await;
        slot.handles = slot.handles.saturating_sub(1);
        let Some(image) = slot.image.clone().filter(|_| slot.handles == 0) else { return Ok(()) };
        if image.mirror.is_read_only() {
            *slot = Slot::default();
            image.mirror.close().await
        } else if slot.pristine == Some(image.modified()) {
            self.discard(path, &mut slot).await
        } else {
            image.mirror.flush().await
        }
    }

    /// The mirror of a file that is open or has a state.
    pub(super) async fn current(&self, path: &str) -> Result<Option<Arc<Image>>, Errno> {
        let mut slot = self.slot(path).await;
        if self.local.lock().contains(path) {
            self.load(path, &mut slot, Access::Read).await?;
        }
        Ok(slot.image.clone())
    }

    /// Closes every mirror, and returns the first failure.
    pub(super) async fn close(&self) -> Result<(), Error> {
        let slots: Vec<_> = self.slots.lock().values().cloned().collect();
        let mut outcome = Ok(());
        for slot in slots {
            if let Some(image) = &slot.lock().await.image {
                outcome = outcome.and(image.mirror.close().await);
            }
        }
        outcome
    }

    async fn slot(&self, path: &str) -> OwnedMutexGuard<Slot> {
        let slot = {
            let mut slots = self.slots.lock();
            if !slots.contains_key(path) {
                let is_empty =
                    |slot: &tokio::sync::Mutex<Slot>| slot.try_lock().is_ok_and(|slot| slot.image.is_none());
                slots.retain(|_, slot| Arc::strong_count(slot) > 1 || !is_empty(slot));
            }
            slots.entry(path.to_owned()).or_default().clone()
        };
        slot.lock_owned().await
    }

    /// Gives the slot a mirror that allows `access`.
    async fn load(&self, path: &str, slot: &mut Slot, access: Access) -> Result<(), Errno> {
        if slot.image.as_ref().is_some_and(|image| access == Access::Read || !image.mirror.is_read_only()) {
            return Ok(());
        }
        let has_state = self.local.lock().contains(path);
        let state = self.states.as_ref().filter(|_| has_state || access != Access::Read);
        let state = state.map(|states| states.of(path));
        let mut settings = Settings::new(self.url(path), self.volume.cache.clone());
        let mut modified = SystemTime::now();
        if let Some(state) = &state {
            if state.file_name().is_some_and(|name| name.len() > 255) {
                return Err(Errno::ENAMETOOLONG);
            }
            settings = settings.state(state);
        }
        if !has_state && access == Access::Create {
            settings = settings.create(0);
        } else if !has_state {
            if let Some(reading) = &slot.image {
                modified = reading.modified();
            } else {
                let entry = ask!(self, stat, path).await.map_err(errno)?;
                (modified, slot.version) = (time_of(&entry), entry.version);
            }
            if let Some(version) = slot.version.filter(|_| !self.is_history(path)) {
                settings = settings.version(version);
            }
        }
        let opened = Mirror::open(self.volume.remote.clone(), settings).await;
        if let (Ok(mirror), Some(reading)) = (&opened, &slot.image)
            && access == Access::Write
            && !has_state
            && mirror.core.base().anchor.pin != reading.mirror.core.base().anchor.pin
        {
            // Another file has the name and the number now, and must not appear under the readers.
            mirror.clone().discard().await.map_err(errno)?;
            return Err(Errno::ESTALE);
        }
        if let Some(state) = state.filter(|_| !has_state) {
            match opened {
                Ok(_) => _ = self.local.lock().insert(path.to_owned()),
                Err(_) => _ = tokio::fs::remove_dir_all(state).await,
            }
        }
        // Reads in flight finish on the mirror that a writer's replaces.
        slot.image = Some(Arc::new(Image::new(opened.map_err(errno)?, modified)));
        slot.pristine = (!has_state && access == Access::Write).then_some(modified);
        Ok(())
    }

    async fn discard(&self, path: &str, slot: &mut Slot) -> Result<(), Error> {
        let Some(image) = std::mem::take(slot).image else { return Ok(()) };
        image.mirror.clone().discard().await?;
        self.local.lock().remove(path);
        Ok(())
    }

    fn local_names(&self, folder: &str) -> Vec<String> {
        let name = |path: &String| {
            let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
            (parent == folder).then(|| name.to_owned())
        };
        self.local.lock().iter().filter_map(name).collect()
    }

    fn check_writable(&self, path: &str) -> Result<(), Errno> {
        let refused = self.volume.read_only || self.states.is_none() || self.is_history(path);
        if refused { Err(Errno::EROFS) } else { Ok(()) }
    }

    fn is_history(&self, path: &str) -> bool {
        self.volume.root.path().split('/').chain(path.split('/')).any(|name| name == ".versions")
    }

    fn url(&self, path: &str) -> Url {
        if path.is_empty() { self.volume.root.clone() } else { self.volume.root.join(path) }
    }
}

fn time_of(entry: &Entry) -> SystemTime {
    entry.modified.unwrap_or(SystemTime::UNIX_EPOCH)
}
