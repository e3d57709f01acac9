//! The periodic tasks of a running server. Each function starts one or two background threads.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blobferry_dsi::{ErrorKind, Result};

use super::readmission::Readmission;
use crate::{
    catalog::Catalog,
    engine::{
        cluster::{Membership, peers::POLL},
        journal::{JournalMaintenance, Ownership, Shipper},
        providers::Providers,
        reclaim::Collector,
        repository::{Clock, Counter, clock},
    },
    threads::Background,
};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// How often a journal that does not grow is checked for its weekly checkpoint.
const IDLE_REVIEW: Duration = Duration::from_hours(1);
/// The pause before a catalog that was refused is checked again.
const REFUSAL_PAUSE: Duration = Duration::from_secs(5);

/// Saves a reading of the catalog's clock, so that a jump is noticed after a restart too.
pub(super) fn save_clock(background: &Arc<Background>, clock: Arc<Clock>) -> Result<()> {
    background.repeat("clock", clock::SAVE_INTERVAL, move || clock.now_for_expiry().map(drop))
}

/// Sends a heartbeat whenever a collector asks for one, and at least eight times in each `timeout`.
pub(super) fn send_heartbeats(
    background: &Arc<Background>,
    catalog: Catalog,
    membership: Arc<Membership>,
    timeout: Duration,
) -> Result<()> {
    let (mut answered, mut last_heartbeat) = (0, Instant::now());
    background.repeat("heartbeat", POLL, move || {
        let round = catalog.read_blocking(|view| Counter::Rounds.last(view))?;
        if round != answered || last_heartbeat.elapsed() >= timeout / 8 {
            membership.send_heartbeat()?;
            (answered, last_heartbeat) = (round, Instant::now());
        }
        Ok(())
    })
}

pub(super) fn probe_providers(background: &Arc<Background>, providers: Arc<Providers>) -> Result<()> {
    background.repeat("probes", PROBE_INTERVAL, move || {
        providers.probe_if_needed();
        Ok(())
    })
}

/// Admits the catalog again whenever its database or its epoch has changed.
pub(super) fn keep_admitted(background: &Arc<Background>, readmission: Arc<Readmission>) -> Result<()> {
    let (mut refused, follow_up) = (None::<Instant>, readmission.clone());
    background.repeat("admission", POLL, move || {
        if refused.is_some_and(|time| time.elapsed() < REFUSAL_PAUSE)
            || readmission.admission.is_admitted()?
        {
            return Ok(());
        }
        let outcome = readmission.admit_again();
        refused = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict).then(Instant::now);
        outcome
    })?;
    // This work waits at the catalog's gate, so it must not hold up the thread that opens the gate.
    background.repeat("takeover", POLL, move || {
        let Some(due) = *follow_up.unfinished.lock() else { return Ok(()) };
        follow_up.finish_admission(due.0)?;
        follow_up.unfinished.lock().take_if(|latest| *latest == due);
        Ok(())
    })
}

/// Looks for rival claims on the providers, and answers those who ask whether this server runs.
pub(super) fn watch_claims(background: &Arc<Background>, ownership: Arc<Ownership>) -> Result<()> {
    let mut last_poll = Instant::now();
    background.repeat("claims", POLL.min(ownership.poll_interval()), move || {
        if last_poll.elapsed() < ownership.poll_interval() {
            return Ok(());
        }
        last_poll = Instant::now();
        ownership.answer_calls()
    })
}

/// Gets each commit onto the providers within `interval`.
pub(super) fn ship_commits(
    background: &Arc<Background>,
    shipper: Arc<Shipper>,
    interval: Duration,
) -> Result<()> {
    background.repeat("journal", POLL.min(interval / 8), move || shipper.ship_if_due())
}

/// Once in each `interval`, repairs the journal and writes a checkpoint if one is due.
pub(super) fn write_checkpoints(
    background: &Arc<Background>,
    shipper: Arc<Shipper>,
    journal: Arc<JournalMaintenance>,
    collector: Arc<Collector>,
    interval: Duration,
) -> Result<()> {
    let mut reviewed: Option<(u64, Instant)> = None;
    background.repeat("checkpoint", interval, move || {
        let head = shipper.head_number()?;
        let is_unchanged = reviewed.is_some_and(|(seen, time)| seen == head && time.elapsed() < IDLE_REVIEW);
        if is_unchanged && !shipper.copies.needs_repair()? {
            return Ok(());
        }
        // The collector's turn keeps several servers from doing the same work.
        collector.run_if_idle(|| {
            journal.maintain()?;
            reviewed = Some((head, Instant::now()));
            Ok(())
        })
    })
}
