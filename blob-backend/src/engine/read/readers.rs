//! What all readers of one server share.

use std::sync::Arc;

use crate::{
    catalog::Catalog,
    engine::{packs::PackReader, providers::Providers, tree::Pins},
    threads::{Background, WorkerPool},
};

/// The parts that a [`Snapshot`](super::Snapshot) reads through.
pub(crate) struct Readers {
    pub(crate) catalog: Catalog,
    pub(super) providers: Arc<Providers>,
    pub(super) packs: Arc<PackReader>,
    pub(super) pins: Arc<Pins>,
    /// Held so that heartbeats and the journal go on for as long as this is in use.
    _background: Arc<Background>,
    /// These read, decompress and verify.
    pub(super) workers: WorkerPool,
}

impl Readers {
    pub(crate) fn new(
        catalog: &Catalog,
        providers: &Arc<Providers>,
        packs: &Arc<PackReader>,
        pins: &Arc<Pins>,
        background: &Arc<Background>,
        workers: usize,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            providers: providers.clone(),
            packs: packs.clone(),
            pins: pins.clone(),
            _background: background.clone(),
            workers: WorkerPool::new(workers),
        }
    }
}
