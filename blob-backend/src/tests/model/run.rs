//! One run: the store and the model side by side.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use blobferry_chunker::ChunkSize;
use blobferry_dsi::Reader;
use fastrand::Rng;

use super::{
    Image, Op, Subject,
    generate::Generator,
    state::{Name, State, is_blob},
    subject::Unfinished,
};
use crate::{
    BlobBackend, BlobId, Config,
    catalog::Space,
    tests::hardware::{Machine, Trouble, boot},
};

/// Where a store runs.
pub(in crate::tests) trait Site {
    async fn open(&self, config: Config) -> BlobBackend {
        BlobBackend::open(config).await.unwrap()
    }

    /// Called before the store is closed.
    fn stop(&self) {}

    /// Runs one operation, during which the storage may fail.
    async fn expose<T>(&self, operation: impl Future<Output = T>) -> (T, Trouble) {
        (operation.await, Trouble::None)
    }
}

pub(in crate::tests) struct Run<'a, S> {
    pub(super) site: &'a S,
    pub(super) config: Config,
    pub(in crate::tests) subject: Subject,
    pub(super) state: State,
    pub(super) readers: Vec<(Arc<dyn Reader>, Image)>,
    steps: u64,
    /// As of the last collection, scrub or start, each of which ships.
    pub(super) journalled: Known,
}

/// All that the model knew after some step.
#[derive(Clone, Default)]
pub(super) struct Known {
    pub(super) step: u64,
    state: State,
    blobs: BTreeMap<Name, BlobId>,
    unfinished: Unfinished,
}

impl<'a, S: Site> Run<'a, S> {
    /// Chunks and packs are made small, so that little data fills many.
    pub(in crate::tests) async fn start(site: &'a S, mut config: Config) -> Self {
        (config.chunk_size, config.pack_size) = (ChunkSize::new(8192).unwrap(), 64 << 10);
        let subject = Subject::new(site.open(config.clone()).await).await;
        Self {
            site,
            config,
            subject,
            state: State::default(),
            readers: Vec::new(),
            steps: 0,
            journalled: Known::default(),
        }
    }

    pub(super) fn known(&self) -> Known {
        let (blobs, unfinished) = (self.subject.blobs.clone(), self.subject.unfinished.clone());
        Known { step: self.steps, state: self.state.clone(), blobs, unfinished }
    }

    pub(super) fn believe(&mut self, known: Known) {
        (self.state, self.subject.blobs, self.subject.unfinished) =
            (known.state, known.blobs, known.unfinished);
    }

    pub(in crate::tests) async fn wander(&mut self, seed: u64, steps: usize) {
        let rng = &mut Rng::with_seed(seed);
        for step in 0..steps {
            print!("seed {seed}, step {step}: ");
            let mut generator = Generator { rng, state: &self.state };
            let (mut op, a, b) = (generator.op(), generator.existing(), generator.existing());
            if let Some((to, data, _)) =
                rng.choice(self.subject.unfinished.values()).filter(|_| rng.u8(..5) == 0)
            {
                op = Op::Resume(to.clone(), data.clone());
            }
            if let Some((a, b)) = a.zip(b) {
                let [(image, _), (mut patched, _)] =
                    [&a, &b].map(|source| self.state.version(source).unwrap());
                if is_blob(&a.0) == is_blob(&b.0) && patched.size <= image.size {
                    for range in self.subject.diff(&a, &b).await {
                        patched.overlay(range.start, &image, &range);
                    }
                    assert_eq!(patched, image, "the diff of {a:?} and {b:?} misses a change");
                }
                if self.readers.len() < 3 && rng.u8(..4) == 0 {
                    self.readers.push((self.subject.open(&a).await, image));
                }
            }
            self.step(&op).await;
            match rng.u8(..40) {
                0 => self.reopen().await,
                1..4 => self.check().await,
                _ => {}
            }
        }
    }

    /// An operation that is answered has happened as the model says. One that the storage made fail
    /// has happened wholly or not at all.
    pub(in crate::tests) async fn step(&mut self, op: &Op) -> Trouble {
        let mut after = self.state.clone();
        let expected = after.apply(op);
        let (outcome, trouble) = self.site.expose(self.subject.apply(op)).await;
        println!("{op:?} gave {outcome:?}; trouble: {trouble:?}");
        if trouble == Trouble::Crash {
            self.reopen().await;
        }
        self.subject.name_blobs(op).await;
        let mut has_happened = true;
        if trouble == Trouble::None || outcome.is_ok() {
            assert_eq!(outcome.map_err(|error| error.kind()), expected);
        } else {
            let seen = self.subject.observe().await;
            // These two go through the files one by one.
            if matches!(op, Op::Collect | Op::Revert) {
                let spared = self.state.histories.iter().filter(|(name, old)| seen.get(*name) == Some(old));
                after.histories.extend(spared.map(|(name, old)| (name.clone(), old.clone())));
            }
            has_happened = seen != self.state.histories;
        }
        if has_happened {
            self.state = after;
            if let Op::Resume(to, _) = op {
                self.subject.unfinished.remove(&to.name);
            }
        }
        self.steps += 1;
        if trouble != Trouble::None {
            self.check().await;
        } else if matches!(op, Op::Collect) {
            self.journalled = self.known();
        }
        trouble
    }

    /// Resumes what was interrupted, checks all, and frees all.
    pub(in crate::tests) async fn finish(mut self) {
        while let Some((to, data, _)) = self.subject.unfinished.values().next().cloned() {
            self.step(&Op::Resume(to, data)).await;
        }
        self.check().await;
        (self.config.upload_expiry, self.config.keep_unindexed) = (Duration::ZERO, Duration::ZERO);
        self.reopen().await;
        assert_eq!(self.subject.observe().await, self.state.histories);
        self.subject.assert_all_can_be_freed().await;
        for space in [Space::Packs, Space::PackReview] {
            assert_eq!(self.subject.keys(space).await.len(), 0, "rows are left in {space:?}");
        }
        self.subject.engine.close().await;
    }

    pub(super) async fn check(&mut self) {
        assert_eq!(self.subject.observe().await, self.state.histories);
        for (name, (_, _, promised)) in &self.subject.unfinished {
            let found = self.subject.owner.0.unfinished(&self.subject.owner.path(name)).await.unwrap();
            let stored = found.expect("a checkpointed upload is forgotten").stored;
            assert!(
                promised.iter().all(|range| stored.gaps(range).next().is_none()),
                "{stored:?} lacks {promised:?}"
            );
        }
        for (reader, image) in &self.readers {
            assert_eq!(&Image::load(&**reader).await, image, "a held reader sees a change");
        }
        self.readers.drain(..self.readers.len() / 3);
        self.subject.assert_sound().await;
        self.journalled = self.known();
    }

    async fn reopen(&mut self) {
        self.readers.clear();
        self.site.stop();
        self.subject.engine.close().await;
        let fresh = Subject::new(self.site.open(self.config.clone()).await).await;
        let old = std::mem::replace(&mut self.subject, fresh);
        (self.subject.blobs, self.subject.unfinished) = (old.blobs, old.unfinished);
        self.journalled = self.known();
    }
}

impl Site for Machine {
    async fn open(&self, config: Config) -> BlobBackend {
        boot::try_open(self, config).await.unwrap()
    }

    /// This machine never shuts down cleanly.
    fn stop(&self) {
        self.hardware().is_off = true;
    }

    async fn expose<T>(&self, operation: impl Future<Output = T>) -> (T, Trouble) {
        self.hardware().is_exposed = true;
        let outcome = operation.await;
        let mut hardware = self.hardware();
        hardware.is_exposed = false;
        (outcome, std::mem::take(&mut hardware.trouble))
    }
}

pub(in crate::tests) fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("BLOBFERRY_SEEDS") else { return usual };
    let parse =
        || text.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    parse().expect("BLOBFERRY_SEEDS is a range, such as 100..500")
}
