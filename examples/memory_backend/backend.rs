//! All that a backend has to do: a namespace, rights, readers and atomic uploads that can be resumed.
//! It passes `blobferry_dsi::conformance_tests!`; only its promise of durability is not kept.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    sync::{Arc, Mutex, MutexGuard},
    time::SystemTime,
};

use async_trait::async_trait;
use blobferry_dsi::{
    Backend, ByteRanges, Conflict, Coverage, DirEntry, Error, ErrorKind, FileKind, Listing, MAX_FILE_SIZE,
    Metadata, Reader, Result, Storage, StorePath, Terms, Unfinished, Upload, UploadOptions, User, WriteMode,
    layout::{self, Access},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use rangemap::RangeMap;

/// For each range that is no hole, the piece that it is a part of, and the offset where that starts.
type Content = RangeMap<u64, (u64, Bytes)>;

#[derive(Clone)]
struct Node {
    metadata: Metadata,
    content: Content,
}

#[derive(Default)]
struct Tree {
    nodes: BTreeMap<StorePath, Node>,
    /// Each user's latest unfinished upload to a path.
    attempts: HashMap<(String, StorePath), Arc<Mutex<Attempt>>>,
    serial: u64,
}

impl Tree {
    fn get(&self, path: &StorePath) -> Result<&Node> {
        self.nodes.get(path).ok_or_else(|| {
            path.parent().and_then(|up| self.folder(&up).err()).unwrap_or(ErrorKind::NotFound.into())
        })
    }

    fn folder(&self, path: &StorePath) -> Result<()> {
        if self.get(path)?.metadata.is_dir() { Ok(()) } else { Err(ErrorKind::NotADirectory.into()) }
    }

    /// The file at `path`, if there is one, provided that one could be there.
    fn file(&self, path: &StorePath) -> Result<Option<&Node>> {
        path.parent().map_or(Ok(()), |parent| self.folder(&parent))?;
        match self.nodes.get(path) {
            Some(node) if node.metadata.is_dir() => Err(ErrorKind::IsADirectory.into()),
            found => Ok(found),
        }
    }

    fn create(&mut self, path: &StorePath, kind: FileKind) -> &mut Node {
        self.serial += 1;
        let mut metadata = Metadata::new(kind, self.serial.to_string());
        metadata.modified = SystemTime::now();
        self.nodes.entry(path.clone()).or_insert(Node { metadata, content: Content::new() })
    }
}

#[derive(Default)]
pub(crate) struct MemoryBackend(Arc<Mutex<Tree>>);

impl MemoryBackend {
    pub(crate) async fn open() -> Result<Self> {
        let backend = Self::default();
        for path in ["/", "/home", "/public"] {
            lock(&backend.0).create(&StorePath::parse(path)?, FileKind::Directory);
        }
        Ok(backend)
    }
}

#[async_trait]
impl Backend for MemoryBackend {
    async fn login(&self, user: &User) -> Result<Arc<dyn Storage>> {
        let home = layout::home(user)?;
        lock(&self.0).create(&home, FileKind::Directory);
        Ok(Arc::new(Session { tree: self.0.clone(), user: user.clone(), home }))
    }
}

#[derive(Clone)]
struct Session {
    tree: Arc<Mutex<Tree>>,
    user: User,
    home: StorePath,
}

impl Session {
    /// The tree, for a user who has this right to `path`.
    fn tree(&self, path: &StorePath, access: Access) -> Result<MutexGuard<'_, Tree>> {
        layout::check(&self.user, path, access).map(|()| lock(&self.tree))
    }

    fn describe(&self, path: &StorePath, node: &Node) -> Metadata {
        let mut metadata = node.metadata.clone();
        metadata.owner = layout::home_owner(path).unwrap_or(layout::SYSTEM_OWNER).to_owned();
        metadata.writable = layout::is_writable(&self.user, path);
        metadata
    }

    fn change(&self, path: &StorePath, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        let mut tree = self.tree(path, Access::Write)?;
        tree.get(path)?;
        tree.nodes.entry(path.clone()).and_modify(|node| change(&mut node.metadata));
        Ok(())
    }

    fn key(&self, path: &StorePath) -> (String, StorePath) {
        (self.user.name().to_owned(), path.clone())
    }
}

#[async_trait]
impl Storage for Session {
    fn home(&self) -> StorePath {
        self.home.clone()
    }

    async fn stat(&self, path: &StorePath) -> Result<Metadata> {
        Ok(self.describe(path, self.tree(path, Access::Read)?.get(path)?))
    }

    async fn list(&self, path: &StorePath) -> Result<Listing> {
        let tree = self.tree(path, Access::Read)?;
        tree.folder(path)?;
        let entry = |(child, node): (&StorePath, &Node)| {
            let is_shown = child.parent()? == *path && layout::check(&self.user, child, Access::Read).is_ok();
            Some(Ok(DirEntry::new(child.name().filter(|_| is_shown)?.to_owned(), self.describe(child, node))))
        };
        Ok(stream::iter(tree.nodes.iter().filter_map(entry).collect::<Vec<_>>()).boxed())
    }

    async fn create_dir(&self, path: &StorePath) -> Result<()> {
        let mut tree = self.tree(path, Access::Read)?;
        if tree.nodes.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        layout::check(&self.user, path, Access::Write)?;
        tree.file(path)?;
        tree.create(path, FileKind::Directory);
        Ok(())
    }

    async fn remove_dir(&self, path: &StorePath) -> Result<()> {
        let mut tree = self.tree(path, Access::Write)?;
        tree.folder(path)?;
        if tree.nodes.keys().any(|other| other != path && other.starts_with(path)) {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        tree.nodes.remove(path);
        Ok(())
    }

    async fn remove_file(&self, path: &StorePath) -> Result<()> {
        let mut tree = self.tree(path, Access::Write)?;
        tree.file(path)?;
        let had_attempt = tree.attempts.remove(&self.key(path)).is_some();
        if tree.nodes.remove(path).is_some() || had_attempt {
            Ok(())
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }

    async fn rename(&self, from: &StorePath, to: &StorePath) -> Result<()> {
        layout::check(&self.user, to, Access::Write)?;
        let mut tree = self.tree(from, Access::Write)?;
        let is_folder = tree.get(from)?.metadata.is_dir();
        if from == to {
            return Ok(());
        } else if is_folder && to.starts_with(from) {
            return Err(Error::new(ErrorKind::Invalid, "a folder cannot move into itself"));
        } else if tree.nodes.get(to).is_some_and(|target| is_folder || target.metadata.is_dir()) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        tree.file(to)?;
        let moved: Vec<_> = tree.nodes.keys().filter(|path| path.starts_with(from)).cloned().collect();
        let targets =
            moved.iter().map(|old| StorePath::parse(&old.as_str().replacen(from.as_str(), to.as_str(), 1)));
        for (old, new) in moved.iter().zip(targets.collect::<Result<Vec<_>>>()?) {
            tree.attempts.retain(|(_, path), _| path != old && *path != new);
            let node = tree.nodes.remove(old);
            tree.nodes.extend(node.map(|node| (new, node)));
        }
        Ok(())
    }

    async fn set_modified(&self, path: &StorePath, time: SystemTime) -> Result<()> {
        self.change(path, |metadata| metadata.modified = time)
    }

    async fn set_mode(&self, path: &StorePath, mode: u32) -> Result<()> {
        self.change(path, |metadata| metadata.mode = mode & 0o777)
    }

    async fn open(&self, path: &StorePath) -> Result<Arc<dyn Reader>> {
        let node = self.tree(path, Access::Read)?.file(path)?.cloned().ok_or(ErrorKind::NotFound)?;
        Ok(Arc::new(Node { metadata: self.describe(path, &node), ..node }))
    }

    async fn upload(&self, path: &StorePath, options: UploadOptions) -> Result<Arc<dyn Upload>> {
        let mut tree = self.tree(path, Access::Write)?;
        tree.file(path)?;
        if options.terms != Terms::default() {
            return Err(ErrorKind::Unsupported.into());
        }
        let mut attempt = Attempt { options: options.clone(), ..Attempt::default() };
        if let Some(kept) = &options.resume {
            let earlier = tree.attempts.get(&self.key(path)).map(|attempt| lock(attempt));
            Unfinished::check_resume(earlier.as_ref().map(|earlier| earlier.describe()).as_ref(), &options)?;
            let mut earlier = earlier.ok_or(ErrorKind::Conflict)?;
            earlier.failure = Some(Error::conflict(Conflict::Busy, "the upload was resumed elsewhere"));
            (attempt.content, attempt.coverage) = (earlier.content.clone(), kept.clone().into());
            kept.gaps(&(0..u64::MAX)).for_each(|gap| attempt.content.remove(gap));
        }
        let attempt = Arc::new(Mutex::new(attempt));
        tree.attempts.insert(self.key(path), attempt.clone());
        Ok(Arc::new(MemoryUpload { session: self.clone(), path: path.clone(), attempt }))
    }

    async fn unfinished(&self, path: &StorePath) -> Result<Option<Unfinished>> {
        Ok(lock(&self.tree).attempts.get(&self.key(path)).map(|attempt| lock(attempt).describe()))
    }
}

#[async_trait]
impl Reader for Node {
    fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        let Range { start, end } = range.start..range.end.min(self.metadata.size).max(range.start);
        let mut data = vec![0; (end - start) as usize];
        for (part, (origin, piece)) in self.content.overlapping(start..end) {
            let (from, to) = (part.start.max(start), part.end.min(end));
            let within = |base: u64| (from - base) as usize..(to - base) as usize;
            data[within(start)].copy_from_slice(&piece[within(*origin)]);
        }
        Ok(vec![data.into()])
    }
}

#[derive(Default)]
struct Attempt {
    options: UploadOptions,
    coverage: Coverage,
    content: Content,
    failure: Option<Error>,
}

impl Attempt {
    fn describe(&self) -> Unfinished {
        Unfinished::new(
            self.options.mode,
            self.options.size_hint,
            self.options.tag,
            self.coverage.ranges().clone(),
        )
    }
}

struct MemoryUpload {
    session: Session,
    path: StorePath,
    attempt: Arc<Mutex<Attempt>>,
}

impl MemoryUpload {
    /// Runs `step` unless an earlier one has failed.
    fn step<T>(&self, step: impl FnOnce(&mut Attempt) -> Result<T>) -> Result<T> {
        let mut attempt = lock(&self.attempt);
        let outcome = attempt.failure.clone().map_or_else(|| step(&mut attempt), Err);
        outcome.inspect_err(|error| attempt.failure = Some(error.clone()))
    }
}

#[async_trait]
impl Upload for MemoryUpload {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.step(|attempt| {
            let range = attempt.coverage.add(offset, data.len())?;
            attempt.content.extend((!range.is_empty()).then_some((range, (offset, data))));
            Ok(())
        })
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        self.step(|attempt| Ok(attempt.coverage.ranges().clone()))
    }

    async fn commit(&self) -> Result<Metadata> {
        let mut tree = self.session.tree(&self.path, Access::Write)?;
        let file = self.step(|attempt| {
            let old = tree.file(&self.path)?.filter(|_| attempt.options.mode != WriteMode::Replace);
            let (size, mut content) =
                old.map(|old| (old.metadata.size, old.content.clone())).unwrap_or_default();
            let start = if let WriteMode::Patch(offset) = attempt.options.mode { offset } else { size };
            let end =
                start.checked_add(attempt.coverage.complete_length()?).filter(|end| *end <= MAX_FILE_SIZE);
            let size =
                size.max(end.ok_or_else(|| Error::new(ErrorKind::Invalid, "the file would be too large"))?);
            for (part, (origin, piece)) in attempt.content.iter() {
                content.insert(start + part.start..start + part.end, (start + origin, piece.clone()));
            }
            let node = tree.create(&self.path, FileKind::File);
            (node.content, node.metadata.size, node.metadata.modified) = (content, size, SystemTime::now());
            attempt.failure = Some(Error::new(ErrorKind::Invalid, "the upload is committed already"));
            Ok(self.session.describe(&self.path, node))
        })?;
        tree.attempts.retain(|_, attempt| !Arc::ptr_eq(attempt, &self.attempt));
        Ok(file)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
