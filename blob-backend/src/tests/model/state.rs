//! The model: what each operation means, with no chunks, trees or transactions.

use std::{collections::BTreeMap, num::NonZeroU64, ops::Range};

use blobferry_dsi::{ErrorKind, WriteMode};

use super::Image;

/// A file in the owner's home or, if it starts with `#`, a blob that has no path.
pub(super) type Name = String;
/// A name and the number of a version.
pub(super) type Source = (Name, u64);

pub(super) const OWNER: &str = "owner";
/// An administrator, whose versions are the ones to revert.
pub(super) const GUEST: &str = "guest";

pub(super) fn is_blob(name: &str) -> bool {
    name.starts_with('#')
}

/// Where a new version goes, and on what terms.
#[derive(Clone, Debug)]
pub(in crate::tests) struct Target {
    pub(super) name: Name,
    pub(super) mode: WriteMode,
    pub(super) expect: Option<u64>,
    pub(super) author: &'static str,
}

impl Target {
    pub(in crate::tests) fn new(name: &str, mode: WriteMode) -> Self {
        Self { name: name.to_owned(), mode, expect: None, author: OWNER }
    }
}

#[derive(Clone, Debug)]
pub(in crate::tests) enum Op {
    Upload(Target, Image),
    /// Sends only the range, has it checkpointed, and drops the handle.
    Interrupt(Target, Image, Range<u64>),
    /// Sends the rest of an interrupted upload.
    Resume(Target, Image),
    Create(Name),
    Clone(Source, Target),
    Merge(Source, Range<u64>, Target),
    Rollback(u64, Target),
    Rename(Name, Name),
    Remove(Name),
    DeleteVersion(Source),
    Prune(Name, u64),
    Purge(Name),
    Revert,
    KeepLast(Name, Option<NonZeroU64>),
    Collect,
}

#[derive(Clone, Debug, Default)]
pub(super) struct History {
    /// Each with its author.
    pub(super) versions: BTreeMap<u64, (Image, String)>,
    pub(super) deleted: bool,
    pub(super) keep_last: Option<NonZeroU64>,
    numbered: u64,
}

/// Compares what a user can see.
impl PartialEq for History {
    fn eq(&self, other: &Self) -> bool {
        (&self.versions, self.deleted) == (&other.versions, other.deleted)
            && (self.deleted || self.keep_last == other.keep_last)
    }
}

impl History {
    /// The version that the name stands for.
    pub(super) fn current(&self) -> Option<(u64, &Image)> {
        self.versions.last_key_value().filter(|_| !self.deleted).map(|(number, (image, _))| (*number, image))
    }

    fn push(&mut self, version: (Image, String)) -> u64 {
        (self.numbered, self.deleted) = (self.numbered + 1, false);
        self.versions.insert(self.numbered, version);
        self.numbered
    }

    /// Drops the oldest versions for as long as `may_go(number, count)`, but never the latest.
    fn trim(&mut self, may_go: impl Fn(u64, u64) -> bool) -> u64 {
        let before = self.versions.len();
        while let count @ 2.. = self.versions.len() as u64
            && self.versions.keys().next().is_some_and(|oldest| may_go(*oldest, count))
        {
            self.versions.pop_first();
        }
        (before - self.versions.len()) as u64
    }
}

/// The number of a new version, a count of versions, or 0.
pub(super) type Outcome = Result<u64, ErrorKind>;

#[derive(Clone, Debug, Default)]
pub(super) struct State {
    pub(super) histories: BTreeMap<Name, History>,
    displaced: u64,
}

impl State {
    /// A refusal changes nothing.
    pub(super) fn apply(&mut self, op: &Op) -> Outcome {
        match op {
            Op::Upload(to, data) | Op::Resume(to, data) => self.publish(to, data, 0..data.size),
            Op::Interrupt(to, ..) => self.clone().publish(to, &Image::default(), 0..0).map(|_| 0),
            Op::Create(name) => {
                self.histories.insert(name.clone(), History::default());
                Ok(0)
            }
            Op::Clone(source, to) if is_blob(&to.name) => {
                let version = self.version(source)?;
                Ok(self.histories.entry(to.name.clone()).or_default().push(version))
            }
            Op::Clone(source, to) => self.copy(source, None, to),
            Op::Merge(source, range, to) => self.copy(source, Some(range.clone()), to),
            Op::Rollback(number, to) => self.copy(&(to.name.clone(), *number), None, to),
            Op::Rename(from, to) => self.rename(from, to).map(|()| 0),
            Op::Remove(name) => {
                self.live(name)?.deleted = true;
                Ok(0)
            }
            Op::DeleteVersion(source @ (name, number)) => {
                self.version(source)?;
                let versions = &mut self.history(name)?.versions;
                if versions.len() == 1 && !is_blob(name) {
                    return Err(ErrorKind::Invalid);
                }
                versions.remove(number);
                Ok(0)
            }
            Op::Prune(name, before) => Ok(self.history(name)?.trim(|number, _| number < *before)),
            Op::Purge(name) => self.histories.remove(name).map(|_| 0).ok_or(ErrorKind::NotFound),
            Op::Revert => Ok(self.revert()),
            Op::KeepLast(name, count) => {
                self.history(name)?.keep_last = *count;
                Ok(0)
            }
            Op::Collect => {
                let expire = |history: &mut History| {
                    let keep = history.keep_last.map_or(u64::MAX, NonZeroU64::get);
                    history.trim(|_, count| count > keep)
                };
                Ok(self.histories.values_mut().map(expire).sum())
            }
        }
    }

    pub(super) fn version(&self, (name, number): &Source) -> Result<(Image, String), ErrorKind> {
        self.histories
            .get(name)
            .and_then(|history| history.versions.get(number))
            .cloned()
            .ok_or(ErrorKind::NotFound)
    }

    fn history(&mut self, name: &str) -> Result<&mut History, ErrorKind> {
        self.histories.get_mut(name).ok_or(ErrorKind::NotFound)
    }

    fn live(&mut self, name: &str) -> Result<&mut History, ErrorKind> {
        Some(self.history(name)?).filter(|history| !history.deleted).ok_or(ErrorKind::NotFound)
    }

    fn copy(&mut self, source: &Source, range: Option<Range<u64>>, to: &Target) -> Outcome {
        let (image, _) = self.version(source)?;
        match range.unwrap_or(0..image.size) {
            range if range.end > image.size => Err(ErrorKind::Invalid),
            range => self.publish(to, &image, range),
        }
    }

    fn publish(&mut self, to: &Target, source: &Image, range: Range<u64>) -> Outcome {
        if is_blob(&to.name) {
            self.history(&to.name)?;
        }
        let current = self.histories.get(&to.name).and_then(History::current);
        if to.expect.is_some_and(|expected| expected != current.map_or(0, |(number, _)| number)) {
            return Err(ErrorKind::Conflict);
        }
        let base = current.map(|(_, image)| image.clone()).unwrap_or_default();
        let (at, mut image) = match to.mode {
            WriteMode::Patch(offset) => (offset, base),
            WriteMode::Append => (base.size, base),
            _ => (0, Image::default()),
        };
        image.overlay(at, source, &range);
        Ok(self.histories.entry(to.name.clone()).or_default().push((image, to.author.to_owned())))
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<(), ErrorKind> {
        let moved = self.live(from)?.clone();
        self.histories.remove(from);
        match (self.histories.get_mut(to), moved.current()) {
            (Some(history), Some((1, image))) => drop(history.push((image.clone(), OWNER.to_owned()))),
            _ => {
                if let Some(old) = self.histories.insert(to.to_owned(), moved) {
                    self.displaced += 1;
                    self.histories
                        .insert(format!("{to}~{}", self.displaced), History { deleted: true, ..old });
                }
            }
        }
        Ok(())
    }

    fn revert(&mut self) -> u64 {
        let mut count = 0;
        self.histories.retain(|name, history| {
            count +=
                history.versions.extract_if(.., |_, (_, author)| !is_blob(name) && author == GUEST).count();
            is_blob(name) || !history.versions.is_empty()
        });
        count as u64
    }
}
