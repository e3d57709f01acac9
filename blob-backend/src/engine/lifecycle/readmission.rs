//! Admits the catalog of a running server again after its database has restarted or failed over.
//! Everything here blocks.

use std::{sync::Arc, time::Instant};

use blobferry_dsi::{ErrorKind, Result};
use parking_lot::Mutex;

use super::moved_chunks::MovedChunkSearch;
use crate::{
    catalog::Catalog,
    engine::{
        journal::{Admission, AdmitOutcome},
        packs::{PackReader, Packer},
    },
    threads::ClosedFlag,
};

/// Repeats the admission, and does the work that must follow every admission.
pub(crate) struct Readmission {
    catalog: Catalog,
    pub(super) admission: Arc<Admission>,
    packer: Arc<Packer>,
    packs: Arc<PackReader>,
    moved_chunks: Arc<MovedChunkSearch>,
    closed: ClosedFlag,
    /// The last readmission and its time, until the work that follows it is done.
    pub(crate) unfinished: Mutex<Option<(AdmitOutcome, Instant)>>,
}

impl Readmission {
    pub(super) fn new(
        catalog: &Catalog,
        admission: &Arc<Admission>,
        packer: &Arc<Packer>,
        packs: &Arc<PackReader>,
        moved_chunks: &Arc<MovedChunkSearch>,
        closed: &ClosedFlag,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            admission: admission.clone(),
            packer: packer.clone(),
            packs: packs.clone(),
            moved_chunks: moved_chunks.clone(),
            closed: closed.clone(),
            unfinished: Mutex::default(),
        }
    }

    pub(super) fn finish_admission(&self, start: AdmitOutcome) -> Result<()> {
        self.admission.write_first_segment()?;
        if start == AdmitOutcome::TookOver { self.moved_chunks.find_moved_chunks().map(drop) } else { Ok(()) }
    }

    /// Checks the catalog against the providers again, and opens or closes its gate accordingly.
    pub(super) fn admit_again(&self) -> Result<()> {
        self.catalog.gate().require_check();
        // The registered pack numbers may be lost, and belong to the old epoch in any case.
        self.packer.forget_registered_packs();
        self.packs.forget_places();
        let mut unfinished = self.unfinished.lock();
        match self.admission.admit(true, &|| self.closed.is_set()) {
            Ok(start) => {
                *unfinished =
                    Some((unfinished.map_or(start, |(earlier, _)| earlier.max(start)), Instant::now()));
                Ok(())
            }
            Err(error) => {
                // While the database is only starting up, requests wait and do not fail.
                if error.kind() != ErrorKind::Unavailable {
                    self.catalog.gate().refuse(error.clone());
                }
                Err(error)
            }
        }
    }
}
