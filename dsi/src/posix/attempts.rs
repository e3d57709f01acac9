//! Each user's latest unfinished upload to each path, kept in `ROOT/.uploads` for a resume.
//!
//! `KEY.state` describes it, and `KEY.data` is a second name of its temporary file. Neither is
//! made for a new file that is committed before its first checkpoint.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use aws_lc_rs::digest::{SHA256, digest};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::staging::{StagedFile, Staging};
use crate::{
    ByteRanges, Conflict, Error, ErrorKind, Result, StorePath, Unfinished, UploadOptions, User, WriteMode,
};

const FORMAT_VERSION: u32 = 1;

/// True once another handle has taken the temporary file over. It is held, shared, by whatever
/// touches that file.
pub(super) type Fence = RwLock<bool>;

/// Stands for a user and a path.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Key(String);

impl Key {
    pub(super) fn new(user: &User, path: &StorePath) -> Self {
        Self(hex::encode(digest(&SHA256, format!("{}\0{path}", user.name()).as_bytes())))
    }

    fn state(&self) -> String {
        format!("{}.state", self.0)
    }

    fn data(&self) -> String {
        format!("{}.data", self.0)
    }
}

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub(super) struct State {
    appends: bool,
    patch_offset: Option<u64>,
    size_hint: Option<u64>,
    tag: Option<u64>,
    /// A file was there when the upload began, so the state outlasts the data.
    overwrites: bool,
    stored: Vec<Range<u64>>,
}

impl State {
    pub(super) fn new(options: &UploadOptions, overwrites: bool) -> Self {
        let patch_offset = if let WriteMode::Patch(offset) = options.mode { Some(offset) } else { None };
        let stored = options.resume.iter().flat_map(ByteRanges::iter).cloned().collect();
        Self {
            appends: options.mode == WriteMode::Append,
            patch_offset,
            size_hint: options.size_hint,
            tag: options.tag,
            overwrites,
            stored,
        }
    }

    fn describe(&self) -> Unfinished {
        let mode = if self.appends {
            WriteMode::Append
        } else {
            self.patch_offset.map_or(WriteMode::Replace, WriteMode::Patch)
        };
        Unfinished::new(
            mode,
            self.size_hint,
            self.tag,
            self.stored.iter().filter(|range| !range.is_empty()).cloned().collect(),
        )
    }
}

type Handles = HashMap<Key, Weak<Fence>>;

pub(super) struct Attempts {
    staging: Arc<Staging>,
    expiry: Duration,
    /// The handle of each latest upload. A key's files change only under the lock of its stripe.
    handles: [Mutex<Handles>; 16],
}

impl Attempts {
    pub(super) fn new(staging: Arc<Staging>, expiry: Duration) -> Self {
        Self { staging, expiry, handles: Default::default() }
    }

    pub(super) fn get(&self, key: &Key) -> Result<Option<Unfinished>> {
        let _lock = self.lock(key);
        Ok(self.load(key)?.as_ref().map(State::describe))
    }

    /// Makes a new upload the latest one.
    pub(super) fn begin(&self, key: &Key, state: &State) -> Result<Arc<Fence>> {
        let mut handles = self.lock(key);
        handles.remove(key);
        if state.overwrites {
            self.save(key, state)?;
            self.staging.remove(&[key.data()])?;
        } else {
            self.staging.remove(&[key.state(), key.data()])?;
        }
        Ok(register(&mut handles, key))
    }

    /// Takes the latest upload over from its handle, if it still has one.
    pub(super) fn resume(
        &self,
        key: &Key,
        options: &UploadOptions,
        state: &State,
    ) -> Result<(Arc<Fence>, Option<StagedFile>)> {
        let check =
            || Unfinished::check_resume(self.load(key)?.as_ref().map(State::describe).as_ref(), options);
        let (earlier, fence) = {
            let mut handles = self.lock(key);
            check()?;
            (handles.get(key).and_then(Weak::upgrade), register(&mut handles, key))
        };
        if let Some(earlier) = earlier {
            *earlier.write() = true;
        }
        let Some(_lock) = self.lock_if_latest(key, &fence) else {
            return Err(Error::conflict(
                Conflict::Busy,
                "cannot resume: another upload to this name has begun",
            ));
        };
        check()?;
        self.save(key, state)?;
        Ok((fence, self.staging.reopen(&key.data())?))
    }

    /// Records that `stored` of `staged` is durable, unless a later upload has begun.
    pub(super) fn checkpoint(
        &self,
        key: &Key,
        fence: &Arc<Fence>,
        state: &State,
        staged: &StagedFile,
        stored: &ByteRanges,
    ) -> Result<()> {
        let Some(_lock) = self.lock_if_latest(key, fence) else { return Ok(()) };
        let state = State { stored: stored.iter().cloned().collect(), ..state.clone() };
        if self.load(key)?.as_ref() == Some(&state) {
            return Ok(());
        }
        staged.link_as(&key.data())?;
        self.save(key, &state)
    }

    /// Lets go of the data. This precedes publishing it, so that no resume can write into a
    /// published file.
    pub(super) fn drop_data(&self, key: &Key, fence: &Arc<Fence>) -> Result<()> {
        let Some(_lock) = self.lock_if_latest(key, fence) else { return Ok(()) };
        self.staging.remove(&[key.data()]).map(drop)
    }

    /// Forgets an upload that has been published.
    pub(super) fn finish(&self, key: &Key, fence: &Arc<Fence>) -> Result<()> {
        let Some(mut handles) = self.lock_if_latest(key, fence) else { return Ok(()) };
        handles.remove(key);
        self.staging.remove(&[key.state()]).map(drop)
    }

    /// Gives the latest upload up; returns whether there was one.
    pub(super) fn forget(&self, key: &Key) -> Result<bool> {
        let mut handles = self.lock(key);
        handles.remove(key);
        self.staging.remove(&[key.state(), key.data()])
    }

    /// Removes the data of the uploads that have expired.
    pub(super) fn sweep(&self) -> Result<()> {
        self.handles.iter().for_each(|handles| handles.lock().retain(|_, fence| fence.strong_count() > 0));
        for name in self.staging.names()? {
            let Some((stem, "state" | "data")) = name.split_once('.') else { continue };
            let key = Key(stem.to_owned());
            let handles = self.lock(&key);
            if handles.get(&key).is_some_and(|fence| fence.strong_count() > 0) {
                continue;
            }
            match self.load(&key)? {
                Some(state) if !state.stored.is_empty() => false,
                Some(state) if state.overwrites => self.staging.remove(&[key.data()])?,
                _ => self.staging.remove(&[key.state(), key.data()])?,
            };
        }
        Ok(())
    }

    fn lock(&self, key: &Key) -> MutexGuard<'_, Handles> {
        let stripe = key.0.chars().next().and_then(|digit| digit.to_digit(16)).unwrap_or(0);
        self.handles[stripe as usize].lock()
    }

    fn lock_if_latest(&self, key: &Key, fence: &Arc<Fence>) -> Option<MutexGuard<'_, Handles>> {
        Some(self.lock(key))
            .filter(|handles| handles.get(key).is_some_and(|latest| latest.as_ptr() == Arc::as_ptr(fence)))
    }

    /// The state, with nothing stored if the data is gone or has expired.
    fn load(&self, key: &Key) -> Result<Option<State>> {
        let Some((bytes, age)) = self.staging.read(&key.state())? else { return Ok(None) };
        let damaged = |_| {
            Error::new(
                ErrorKind::Damaged,
                format!("the record {} of an unfinished upload is malformed", key.state()),
            )
        };
        let mut rest = &bytes[..];
        let version = u32::deserialize(&mut rest).map_err(damaged)?;
        if version != FORMAT_VERSION {
            let why = format!(
                "an unfinished upload has format version {version}, and this Blobferry reads {FORMAT_VERSION}"
            );
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        let mut state = State::try_from_slice(rest).map_err(damaged)?;
        if age >= self.expiry || !self.staging.has(&key.data())? {
            state.stored.clear();
        }
        Ok(Some(state))
    }

    fn save(&self, key: &Key, state: &State) -> Result<()> {
        let bytes = borsh::to_vec(&(FORMAT_VERSION, state))
            .map_err(|error| Error::io("cannot record the upload", &error))?;
        self.staging.write(None, &key.state(), &bytes)
    }
}

fn register(handles: &mut Handles, key: &Key) -> Arc<Fence> {
    let fence = Arc::default();
    handles.insert(key.clone(), Arc::downgrade(&fence));
    fence
}
