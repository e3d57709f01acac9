//! The store under test, seen only through its API and its catalog.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::SystemTime};

use blobferry_dsi::{
    Backend, ByteRanges, ErrorKind, Policy, Reader, Result, StorePath, Terms, Upload, UploadOptions, User,
    WriteMode,
};

use super::{
    Image, Op, Target,
    state::{GUEST, History, Name, OWNER, Source, is_blob},
};
use crate::{
    BlobBackend, BlobId, Engine, WriteOptions,
    catalog::{Order, Space},
    engine::blobs::{ledger, records::BLOBS},
    tests::fixture::Session,
};

pub(in crate::tests) struct Subject {
    pub(in crate::tests) backend: Arc<BlobBackend>,
    pub(in crate::tests) engine: Engine,
    pub(in crate::tests) owner: Session,
    guest: Session,
    pub(super) blobs: BTreeMap<Name, BlobId>,
    /// The uploads that were interrupted, and what their checkpoints promised.
    pub(super) unfinished: Unfinished,
}

pub(super) type Unfinished = BTreeMap<Name, (Target, Image, ByteRanges)>;

impl Subject {
    pub(in crate::tests) async fn new(backend: BlobBackend) -> Self {
        let backend = Arc::new(backend);
        Self {
            owner: Session(backend.login(&User::new(OWNER)).await.unwrap()),
            guest: Session(backend.login(&User::admin(GUEST)).await.unwrap()),
            engine: backend.clone().into(),
            backend,
            blobs: BTreeMap::new(),
            unfinished: BTreeMap::new(),
        }
    }

    /// Answers as [`State::apply`](super::state::State::apply) does.
    pub(super) async fn apply(&mut self, op: &Op) -> Result<u64> {
        match op {
            Op::Upload(Target { name, .. }, _) | Op::Interrupt(Target { name, .. }, ..) => {
                self.give_up([name])
            }
            Op::Remove(name) | Op::Purge(name) => self.give_up([name]),
            Op::Rename(from, to) => self.give_up([from, to]),
            _ => {}
        }
        let (engine, owner) = (self.engine.clone(), self.owner.clone());
        let (files, path) = (owner.versioned(), |name: &str| owner.path(name));
        let published = match op {
            Op::Upload(to, data) => {
                let upload = self.begin(to, None).await?;
                send(&*upload, data, 0..data.size).await?;
                upload.commit().await?
            }
            Op::Interrupt(to, data, sent) => {
                let upload = self.begin(to, None).await?;
                send(&*upload, data, sent.clone()).await?;
                for _ in 0..2 {
                    self.unfinished
                        .insert(to.name.clone(), (to.clone(), data.clone(), upload.checkpoint().await?));
                }
                assert_eq!(self.unfinished[&to.name].2.gaps(sent).next(), None);
                return Ok(0);
            }
            Op::Resume(to, data) => {
                let kept = self.unfinished[&to.name].2.clone();
                let upload = self.begin(to, Some(kept.clone())).await?;
                for gap in kept.gaps(&(0..data.size)) {
                    send(&*upload, data, gap).await?;
                }
                upload.commit().await?
            }
            Op::Create(_) => return engine.create().await.map(|_| 0),
            Op::Clone((name, number), _) if is_blob(name) => {
                return engine.clone_blob(self.blob(name), Some(*number)).await.map(|_| 1);
            }
            Op::Clone(source, to) => {
                self.author(to)
                    .versioned()
                    .clone_file(&self.source(source), &path(&to.name), terms(to))
                    .await?
            }
            Op::Merge((name, number), range, to) if is_blob(name) => {
                return engine
                    .merge((self.blob(name), *number), range.clone(), self.blob(&to.name), options(to))
                    .await;
            }
            Op::Merge(source, range, to) => {
                let offset = if let WriteMode::Patch(offset) = to.mode { Some(offset) } else { None };
                let files = self.author(to).versioned();
                files.merge(&self.source(source), range.clone(), &path(&to.name), offset, terms(to)).await?
            }
            Op::Rollback(number, to) if is_blob(&to.name) => {
                return engine.rollback(self.blob(&to.name), *number, options(to)).await;
            }
            Op::Rollback(number, to) => {
                self.author(to).versioned().rollback(&path(&to.name), *number, terms(to)).await?
            }
            Op::Rename(from, to) => return owner.0.rename(&path(from), &path(to)).await.map(|()| 0),
            Op::Remove(name) => return owner.0.remove_file(&path(name)).await.map(|()| 0),
            Op::DeleteVersion((name, number)) if is_blob(name) => {
                return engine.delete_version(self.blob(name), *number).await.map(|()| 0);
            }
            Op::DeleteVersion((name, number)) => {
                return files.delete_version(&path(name), *number).await.map(|()| 0);
            }
            Op::Prune(name, before) if is_blob(name) => return engine.prune(self.blob(name), *before).await,
            Op::Prune(name, before) => return files.prune(&path(name), *before).await,
            Op::Purge(name) if is_blob(name) => return engine.delete(self.blob(name)).await.map(|()| 0),
            Op::Purge(name) => return files.purge(&path(name)).await.map(|_| 0),
            Op::Revert => {
                return Ok(self.guest.upkeep().revert(GUEST, SystemTime::UNIX_EPOCH, false).await?.count);
            }
            Op::KeepLast(name, count) => {
                let mut policy = Policy::default();
                policy.keep_last = *count;
                return files.set_policy(&path(name), policy).await.map(|()| 0);
            }
            Op::Collect => return Ok(engine.collect().await?.versions_expired),
        };
        Ok(published.version.unwrap())
    }

    /// Forgets the blobs that are gone, and names one that `op` has made, acknowledged or not.
    pub(super) async fn name_blobs(&mut self, op: &Op) {
        let all =
            self.backend.store.catalog.read(|view| BLOBS.page(view, &(), None, usize::MAX)).await.unwrap();
        let mut pathless: Vec<_> =
            all.into_iter().filter(|(_, record)| record.account.is_empty()).map(|(blob, _)| blob).collect();
        self.blobs.retain(|_, blob| pathless.contains(blob));
        pathless.retain(|blob| !self.blobs.values().any(|known| known == blob));
        match (op, &pathless[..]) {
            (_, []) => {}
            (Op::Create(name) | Op::Clone(_, Target { name, .. }), [new]) => {
                self.blobs.insert(name.clone(), *new);
            }
            _ => panic!("blobs from nowhere: {pathless:?}"),
        }
    }

    /// Reads every version of everything.
    pub(super) async fn observe(&self) -> BTreeMap<Name, History> {
        let (files, mut histories) = (self.owner.versioned(), BTreeMap::new());
        for name in self.owner.names(".versions").await.into_iter().chain(self.blobs.keys().cloned()) {
            let (mut history, path) = (History::default(), self.owner.path(&name));
            let versions = if is_blob(&name) {
                self.engine.versions(self.blob(&name), 0, 1000).await
            } else {
                history.deleted = files.status(&path).await.unwrap().deleted.is_some();
                history.keep_last = files.policy(&path).await.ok().and_then(|(own, _)| own.keep_last);
                files.versions(&path, 0, 1000).await
            };
            for version in versions.unwrap() {
                let image = Image::load(&*self.open(&(name.clone(), version.number)).await).await;
                assert_eq!(image.size, version.size);
                history.versions.insert(version.number, (image, version.author));
            }
            histories.insert(name, history);
        }
        histories
    }

    pub(super) async fn open(&self, source @ (name, number): &Source) -> Arc<dyn Reader> {
        if is_blob(name) {
            return self.engine.read(self.blob(name), Some(*number)).await.unwrap();
        }
        self.owner.0.open(&self.source(source)).await.unwrap()
    }

    /// For two blobs or two files.
    pub(super) async fn diff(&self, a: &Source, b: &Source) -> Vec<Range<u64>> {
        if is_blob(&a.0) {
            return self
                .engine
                .diff((self.blob(&a.0), a.1), (self.blob(&b.0), b.1), 0, 10_000)
                .await
                .unwrap();
        }
        self.owner.versioned().diff(&self.source(a), &self.source(b), 0, 10_000).await.unwrap()
    }

    pub(in crate::tests) async fn keys(&self, space: Space) -> Vec<Vec<u8>> {
        let catalog = &self.backend.store.catalog;
        let rows = catalog.read(move |view| view.scan(space, &[], None, Order::Ascending, usize::MAX));
        rows.await.unwrap().into_iter().map(|(key, _)| key).collect()
    }

    pub(in crate::tests) async fn assert_sound(&self) {
        let report = self.engine.scrub().await.unwrap();
        assert!(report.is_clean(), "{report:?}");
    }

    /// Deletes everything and collects. No upload may be left that can be resumed.
    pub(in crate::tests) async fn assert_all_can_be_freed(&self) {
        for name in self.owner.names(".versions").await {
            self.owner.versioned().purge(&self.owner.path(&name)).await.unwrap();
        }
        for blob in self.blobs.values() {
            self.engine.delete(*blob).await.unwrap();
        }
        assert_eq!(self.engine.collect().await.unwrap().unreadable, 0);
        use Space::*;
        for space in [
            Chunks, Nodes, NodeRefs, Releases, Blobs, Versions, Notes, Uploads, Attempts, Deleted, Doomed,
            Trash, Policies,
        ] {
            assert_eq!(self.keys(space).await.len(), 0, "rows are left in {space:?}");
        }
        assert_eq!(self.engine.usage().await.unwrap(), blobferry_dsi::StoreUsage::default());
        for account in [OWNER, GUEST, ""] {
            let balance = self.backend.store.catalog.read(move |view| ledger::used(view, account));
            assert_eq!(balance.await.unwrap(), 0, "{account:?} is still charged");
        }
    }

    fn give_up<const N: usize>(&mut self, names: [&Name; N]) {
        self.unfinished.retain(|name, _| !names.contains(&name));
    }

    async fn begin(&self, to: &Target, resume: Option<ByteRanges>) -> Result<Arc<dyn Upload>> {
        if is_blob(&to.name) {
            return self
                .engine
                .upload(*self.blobs.get(&to.name).ok_or(ErrorKind::NotFound)?, options(to))
                .await;
        }
        let mut options = UploadOptions::default();
        (options.mode, options.terms, options.resume) = (to.mode, terms(to), resume);
        self.author(to).0.upload(&self.owner.path(&to.name), options).await
    }

    fn author(&self, to: &Target) -> &Session {
        if to.author == OWNER { &self.owner } else { &self.guest }
    }

    /// For an unknown name, a number that no blob has.
    fn blob(&self, name: &str) -> BlobId {
        self.blobs.get(name).copied().unwrap_or(BlobId(0))
    }

    fn source(&self, (name, number): &Source) -> StorePath {
        self.owner.path(&format!(".versions/{name}/{number}"))
    }
}

fn terms(to: &Target) -> Terms {
    let mut terms = Terms::default();
    terms.expect_version = to.expect;
    terms
}

fn options(to: &Target) -> WriteOptions {
    WriteOptions { terms: terms(to), author: to.author.to_owned(), ..WriteOptions::new(to.mode) }
}

/// Sends uneven pieces, the last one first.
async fn send(upload: &dyn Upload, data: &Image, range: Range<u64>) -> Result<()> {
    let step = (range.end - range.start) / 3 + 1;
    for start in (0..3).rev().map(|piece| range.start + piece * step).filter(|start| *start < range.end) {
        upload.write(start, data.read(start..range.end.min(start + step))).await?;
    }
    Ok(())
}
