//! The threads that run beside the requests, until the store closes.

use std::{
    sync::{
        Arc,
        atomic::Ordering,
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use blobferry_dsi::{ErrorKind, Result};

use crate::{
    engine::{
        Core,
        cluster::peers::POLL,
        journal::Start,
        repository::{Counter, clock},
    },
    threads::spawn_thread,
};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// How often a journal that does not grow is looked at, for the weekly checkpoint.
const IDLE_REVIEW: Duration = Duration::from_hours(1);
/// The pause before a catalog that was refused is checked again.
const REFUSAL_PAUSE: Duration = Duration::from_secs(5);
/// A step that keeps failing in the same way is logged this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

impl Core {
    /// Sends heartbeats, probes the providers, and watches the clock and who owns the providers.
    pub(super) fn start_watching(self: &Arc<Self>) -> Result<()> {
        self.repeat("clock", clock::SAVE_INTERVAL, |core| core.expiry_time().map(drop))?;
        if self.catalog.is_shared() {
            let (mut answered, mut last_beat) = (0, Instant::now());
            self.repeat("heartbeat", POLL, move |core| {
                let round = core.catalog.read_blocking(|view| Counter::Rounds.last(view))?;
                if round != answered || last_beat.elapsed() >= core.config.server_timeout / 8 {
                    core.beat()?;
                    (answered, last_beat) = (round, Instant::now());
                }
                Ok(())
            })?;
        }
        self.repeat("probes", PROBE_INTERVAL, |core| {
            core.providers.watch();
            Ok(())
        })?;
        let mut refused: Option<Instant> = None;
        self.repeat("admission", POLL, move |core| {
            if refused.is_some_and(|time| time.elapsed() < REFUSAL_PAUSE)
                || core.journal.admission.is_admitted()?
            {
                return Ok(());
            }
            let outcome = core.admit_again();
            refused =
                outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict).then(Instant::now);
            outcome
        })?;
        // This work waits at the catalog's gate, so it must not hold up the thread that opens that.
        self.repeat("takeover", POLL, |core| {
            let Some(due) = *core.unfinished_admission.lock() else { return Ok(()) };
            core.finish_admission(due.0)?;
            core.unfinished_admission.lock().take_if(|latest| *latest == due);
            Ok(())
        })?;
        let mut last_look = Instant::now();
        self.repeat("claims", POLL.min(self.journal.ownership.look_interval()), move |core| {
            if last_look.elapsed() < core.journal.ownership.look_interval() {
                return Ok(());
            }
            last_look = Instant::now();
            core.journal.ownership.answer_calls()
        })
    }

    /// Ships commits, and writes checkpoints.
    pub(super) fn start_journalling(self: &Arc<Self>) -> Result<()> {
        self.repeat("journal", POLL.min(self.config.journal_interval / 8), |core| {
            core.journal.shipper.ship_if_due()
        })?;
        let mut reviewed: Option<(u64, Instant)> = None;
        self.repeat("checkpoint", self.config.journal_interval, move |core| {
            let head = core.journal.shipper.head_number()?;
            let is_unchanged =
                reviewed.is_some_and(|(seen, time)| seen == head && time.elapsed() < IDLE_REVIEW);
            // The collector's turn keeps several servers from doing the same work.
            if (!is_unchanged || core.journal.copies.needs_repair()?)
                && let Some(_one_at_a_time) = core.collecting.try_lock()
                && let Some(_turn) = core.try_collector_turn()?
            {
                core.journal.maintenance.maintain()?;
                reviewed = Some((head, Instant::now()));
            }
            Ok(())
        })
    }

    pub(super) fn finish_admission(&self, start: Start) -> Result<()> {
        self.journal.admission.branch_off()?;
        if start == Start::TookOver { self.find_moved_chunks().map(drop) } else { Ok(()) }
    }

    /// After the database has restarted or failed over, or another claim has appeared.
    fn admit_again(&self) -> Result<()> {
        self.catalog.gate().doubt();
        // The numbers that were registered may be lost, and belong to the old epoch in any case.
        self.packer.forget_registered_packs();
        self.pack_places.clear();
        let mut unfinished = self.unfinished_admission.lock();
        match self.journal.admission.admit(true, &|| self.is_closed.load(Ordering::SeqCst)) {
            Ok(start) => {
                *unfinished =
                    Some((unfinished.map_or(start, |(earlier, _)| earlier.max(start)), Instant::now()));
                Ok(())
            }
            Err(error) => {
                // A database that is still starting up fails no request yet.
                if error.kind() != ErrorKind::Unavailable {
                    self.catalog.gate().refuse(error.clone());
                }
                Err(error)
            }
        }
    }

    fn repeat(
        self: &Arc<Self>,
        name: &'static str,
        pause: Duration,
        mut step: impl FnMut(&Core) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (core, mut last_warning) = (Arc::downgrade(self), None::<(String, Instant)>);
        let (keep_running, stop) = mpsc::channel();
        self.background_threads.lock().push(keep_running);
        let thread = spawn_thread(name, move || {
            while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let Some(core) = core.upgrade() else { return };
                let is_open = || !core.is_closed.load(Ordering::SeqCst);
                let Some(_running) = core.background_steps.try_read().filter(|_| is_open()) else { return };
                let Err(error) = step(&core) else { continue };
                let text = error.to_string();
                last_warning.take_if(|(last, time)| *last != text || time.elapsed() >= WARNING_INTERVAL);
                if last_warning.is_none() && is_open() {
                    tracing::warn!(%error, "a {name} step failed");
                    last_warning = Some((text, Instant::now()));
                }
            }
        });
        thread.map(drop)
    }
}
