//! Gathers the new chunks of all uploads into packs, and writes those.
//!
//! One pack is open at a time. It is written when it is full, or when someone waits for it and no
//! other is being written for that reason; so small uploads that come together share a pack and its sync.
//! One that comes alone has its pack [logged](crate::engine::providers::logged_packs) instead.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
};

use blobferry_chunker::ChunkId;
use blobferry_dsi::Result;
use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{
    chunk::{ChunkRef, ChunkToStore, Location},
    format::{PackBuffer, PackBuilder},
    in_flight::{InFlight, InFlightPack, NewChunk, PacksInUse},
    registry::{self, WrittenPack},
};
use crate::{
    catalog::{Catalog, Durability},
    engine::{
        providers::Providers,
        repository::{Identity, ServerId},
    },
    errors::closed,
    provider::{PackId, Priority},
    threads::spawn_thread,
};

/// How many packs are written to local folders at once, while one more fills. With all buffers in use, the
/// workers wait.
const LOCAL_WRITES: usize = 2;
/// An object store has more latency than a disk, so more packs are written to it at once.
const REMOTE_WRITES: usize = 4;
/// So many pack numbers are registered at a time, with one sync.
const REGISTER_AHEAD: u64 = 64;
/// With more waiting for a pack, it is synced: they share that, and the next pack fills meanwhile.
const MAX_WAITERS_OF_LOGGED_PACK: usize = 2;

pub(crate) struct Packer {
    shared: Arc<Shared>,
    catalog: Catalog,
    identity: Identity,
    in_flight: Arc<InFlight>,
    /// The pack numbers that are registered and not used yet. The lock is held while chunks are added, which
    /// keeps those of one span together.
    unused_packs: Mutex<Range<u64>>,
    registration_lapsed: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Shared {
    state: Mutex<State>,
    providers: Arc<Providers>,
    writer: ServerId,
    is_catalog_local: bool,
    has_work: Condvar,
    has_buffer: Condvar,
}

struct State {
    open: Option<OpenPack>,
    full: VecDeque<OpenPack>,
    spare: Vec<PackBuffer>,
    is_writing_early: bool,
    stopped: bool,
}

struct OpenPack {
    builder: PackBuilder,
    in_flight_pack: Arc<InFlightPack>,
    /// How many have begun to wait for it.
    waiters: usize,
    /// The most copies that any of its chunks has asked for.
    replicas: u8,
    priority: Priority,
}

impl Packer {
    pub(crate) fn start(
        catalog: Catalog,
        providers: &Arc<Providers>,
        identity: Identity,
        pack_size: usize,
    ) -> Result<Self> {
        let spare = (0..=REMOTE_WRITES).map(|_| PackBuffer::new(pack_size)).collect();
        let state = Mutex::new(State {
            open: None,
            full: VecDeque::new(),
            spare,
            is_writing_early: false,
            stopped: false,
        });
        let packer = Self {
            shared: Arc::new(Shared {
                state,
                providers: providers.clone(),
                writer: identity.server,
                is_catalog_local: !catalog.is_shared(),
                has_work: Condvar::new(),
                has_buffer: Condvar::new(),
            }),
            catalog,
            identity,
            in_flight: Arc::default(),
            unused_packs: Mutex::new(0..0),
            registration_lapsed: false.into(),
            threads: Mutex::default(),
        };
        for _ in 0..REMOTE_WRITES {
            let shared = packer.shared.clone();
            packer.threads.lock().push(spawn_thread("packs", move || shared.write_packs())?);
        }
        Ok(packer)
    }

    /// The copy of a chunk that is in flight, if there is one.
    pub(crate) fn find(&self, chunk: ChunkRef) -> Option<NewChunk> {
        self.in_flight.find(chunk)
    }

    /// Keeps uploads from finding these copies, which are damaged.
    pub(crate) fn forget_copies(&self, copies: &[(ChunkId, Location)]) {
        self.in_flight.forget(copies);
    }

    pub(crate) fn packs_in_use(&self) -> PacksInUse {
        self.in_flight.packs()
    }

    /// Drops the unused pack numbers, so that the next pack registers new ones.
    pub(crate) fn forget_registered_packs(&self) {
        self.registration_lapsed.store(true, Ordering::SeqCst);
    }

    /// Adds chunks in order, for at least `replicas` copies. Blocks while the provider is behind.
    pub(crate) fn add(
        &self,
        chunks: &[ChunkToStore],
        replicas: u8,
        priority: Priority,
    ) -> Result<Vec<NewChunk>> {
        let mut unused_packs = self.unused_packs.lock();
        let add_one = |chunk: &ChunkToStore| match self.find(chunk.chunk) {
            Some(known) => Ok(known),
            None => self.append(chunk, replicas, priority, &mut unused_packs),
        };
        chunks.iter().map(add_one).collect()
    }

    /// Waits until the packs of `chunks` are written, so that a synced commit which indexes them is durable.
    pub(crate) async fn flush(&self, chunks: &[&NewChunk]) -> Result<()> {
        let mut packs: Vec<_> = chunks.iter().map(|chunk| &chunk.in_flight_pack).collect();
        packs.dedup_by_key(|in_flight_pack| in_flight_pack.pack);
        if let Some(open) = &mut self.shared.state.lock().open
            && packs.iter().any(|in_flight_pack| in_flight_pack.pack == open.in_flight_pack.pack)
        {
            open.waiters += 1;
            self.shared.has_work.notify_one();
        }
        for in_flight_pack in packs {
            in_flight_pack.outcome.wait().await.clone()?;
        }
        Ok(())
    }

    /// Fails the packs that are not being written yet, and waits for those that are. Blocks.
    pub(crate) fn close(&self) {
        self.shared.stop();
        for thread in self.threads.lock().drain(..) {
            let _ = thread.join();
        }
    }

    fn append(
        &self,
        chunk: &ChunkToStore,
        replicas: u8,
        priority: Priority,
        unused_packs: &mut Range<u64>,
    ) -> Result<NewChunk> {
        let mut state = self.shared.state.lock();
        // A chunk must not fail for lack of providers or room that only its neighbours need.
        let copies = |wanted| self.shared.providers.replicas(wanted);
        let fits = |open: &OpenPack| {
            open.builder.has_room_for(chunk)
                && copies(open.replicas) == copies(replicas)
                && open.priority == priority
        };
        if let Some(full) = state.open.take_if(|open| !fits(open)) {
            state.full.push_back(full);
            self.shared.has_work.notify_one();
        }
        let open = match state.open.take() {
            Some(open) => open,
            None => self.begin_pack(&mut state, unused_packs)?,
        };
        let open = state.open.insert(OpenPack { replicas: replicas.max(open.replicas), priority, ..open });
        Ok(self.in_flight.add(chunk.chunk, open.builder.push(chunk), &open.in_flight_pack))
    }

    fn begin_pack(&self, state: &mut MutexGuard<State>, unused_packs: &mut Range<u64>) -> Result<OpenPack> {
        if self.registration_lapsed.swap(false, Ordering::SeqCst) || unused_packs.is_empty() {
            *unused_packs = 0..0;
            let server = self.identity.server;
            let registered = self
                .catalog
                .write(Durability::Synced, move |txn| registry::register(txn, server, REGISTER_AHEAD));
            *unused_packs = MutexGuard::unlocked(state, || registered.wait())?;
        }
        // Buffers that are never filled take no memory.
        let unused = if self.shared.providers.any_is_remote() { 0 } else { REMOTE_WRITES - LOCAL_WRITES };
        self.shared.has_buffer.wait_while(state, |state| state.spare.len() <= unused && !state.stopped);
        let buffer = state.spare.pop().filter(|_| !state.stopped).ok_or_else(closed)?;
        let pack = PackId(unused_packs.start);
        unused_packs.start += 1;
        let builder = PackBuilder::new(buffer, &self.identity, pack);
        Ok(OpenPack {
            builder,
            in_flight_pack: self.in_flight.begin(pack),
            waiters: 0,
            replicas: 0,
            priority: Priority::Upload,
        })
    }
}

impl Drop for Packer {
    fn drop(&mut self) {
        self.shared.stop();
    }
}

impl Shared {
    fn write_packs(self: Arc<Self>) {
        while let Some((OpenPack { builder, in_flight_pack, waiters, replicas, priority }, is_early)) =
            self.next_to_write()
        {
            let (buffer, chunk_bytes) = builder.finish();
            let data = Bytes::from_owner(LentBuffer { buffer: Some(buffer), home: self.clone() });
            let (providers, pack) = (&self.providers, in_flight_pack.pack);
            let may_log = self.is_catalog_local
                && (1..=MAX_WAITERS_OF_LOGGED_PACK).contains(&waiters)
                && priority == Priority::Upload
                && providers.replicas(replicas) == 1;
            let stored = match may_log
                .then(|| providers.logged_packs.write(&providers.members(), pack, &data))
                .flatten()
            {
                Some(written) => {
                    written.map(|provider| (vec![provider], Some(Bytes::copy_from_slice(&data))))
                }
                None => providers.put(pack, &data, replicas, priority).map(|copies| (copies, None)),
            };
            let outcome = stored.map(|(copies, logged)| WrittenPack {
                writer: self.writer,
                size: data.len() as u32,
                chunk_bytes,
                replicas,
                copies,
                logged,
            });
            drop(data);
            if let Err(error) = &outcome {
                tracing::error!(pack = %in_flight_pack.pack, %error, "a pack was not stored");
            }
            let logged = outcome.as_ref().ok().filter(|written| written.logged.is_some());
            let logged_on = logged.and_then(|written| providers.member(*written.copies.first()?));
            let _ = in_flight_pack.outcome.set(outcome);
            drop(in_flight_pack);
            // This runs beside the upload's commit.
            logged_on.iter().flat_map(|member| member.provider()).for_each(|provider| provider.prepare_put());
            self.state.lock().is_writing_early &= !is_early;
        }
    }

    /// Waits for the next pack to write. The flag is set if the pack is not full, and goes because someone
    /// waits for it.
    fn next_to_write(&self) -> Option<(OpenPack, bool)> {
        let mut state = self.state.lock();
        while !state.stopped {
            if let Some(full) = state.full.pop_front() {
                return Some((full, false));
            }
            if !state.is_writing_early
                && let Some(awaited) = state.open.take_if(|open| open.waiters > 0)
            {
                state.is_writing_early = true;
                return Some((awaited, true));
            }
            self.has_work.wait(&mut state);
        }
        None
    }

    fn stop(&self) {
        let state = &mut *self.state.lock();
        state.stopped = true;
        for unwritten in state.full.drain(..).chain(state.open.take()) {
            let _ = unwritten.in_flight_pack.outcome.set(Err(closed()));
        }
        self.has_work.notify_all();
        self.has_buffer.notify_all();
    }
}

/// A buffer that becomes spare again when the provider has finished with it.
struct LentBuffer {
    buffer: Option<PackBuffer>,
    home: Arc<Shared>,
}

impl AsRef<[u8]> for LentBuffer {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], AsRef::as_ref)
    }
}

impl Drop for LentBuffer {
    fn drop(&mut self) {
        self.home.state.lock().spare.extend(self.buffer.take());
        self.home.has_buffer.notify_one();
    }
}
