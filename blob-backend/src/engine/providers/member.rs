//! A member is one provider of the repository as this server knows it: its client, its record and its health.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    label,
    provider_table::{MemberState, ProviderId, ProviderRecord},
};
use crate::{
    engine::repository::RepositoryId,
    provider::{Leftover, LeftoverState, PackId, Provider},
};

/// After a failure, others are tried first for this long.
const SUSPECT_TIME: Duration = Duration::from_secs(10);
/// A measure of speed expires after this time, so that a provider that was slow gets tried again.
const SPEED_MEMORY: Duration = Duration::from_secs(10);
/// A request costs as much as moving this many bytes.
const REQUEST_BYTES: f64 = 256.0 * 1024.0;
/// An object lock lasts for days and requests cost money, so a refused deletion is not retried for this long.
const REFUSAL_MEMORY: Duration = Duration::from_hours(6);

pub(crate) struct Member {
    pub(crate) id: ProviderId,
    /// The client, or the reason why this server cannot use the provider.
    provider: Result<Arc<dyn Provider>>,
    /// The repository that its label must name.
    repository: RepositoryId,
    status: Mutex<Status>,
    /// The packs that it would not delete, and when it said so.
    refusals: Mutex<HashMap<PackId, Instant>>,
}

struct Status {
    record: ProviderRecord,
    /// Since when, and why, its label could not be found.
    outage: Option<(Instant, Error)>,
    last_failure: Option<Instant>,
    /// Alive while a call runs that its caller has stopped waiting for.
    overdue_call: Weak<()>,
    /// A moving average of the seconds that reads take for each byte, and when it last changed.
    slowness: Option<(f64, Instant)>,
}

impl Member {
    pub(super) fn new(
        id: ProviderId,
        record: ProviderRecord,
        provider: Result<Arc<dyn Provider>>,
        repository: RepositoryId,
    ) -> Self {
        Self {
            id,
            provider,
            repository,
            status: Mutex::new(Status {
                record,
                outage: None,
                last_failure: None,
                overdue_call: Weak::new(),
                slowness: None,
            }),
            refusals: Mutex::default(),
        }
    }

    pub(crate) fn provider(&self) -> Result<&dyn Provider> {
        self.provider.as_deref().map_err(Clone::clone)
    }

    pub(crate) fn record(&self) -> ProviderRecord {
        self.status.lock().record.clone()
    }

    pub(super) fn set_record(&self, record: ProviderRecord) {
        self.status.lock().record = record;
    }

    pub(crate) fn state(&self) -> MemberState {
        self.status.lock().record.state
    }

    /// Whether it keeps the journal, and may have packs removed.
    pub(crate) fn is_writable(&self) -> bool {
        matches!(self.state(), MemberState::Active | MemberState::Draining)
    }

    /// Rewrites a label of format 1, so that no server of that format takes the provider for its own. Blocks.
    pub(crate) fn upgrade_label(&self) -> Result<()> {
        let (provider, current) = (self.provider()?, label::label(self.repository, self.id));
        let is_old = provider.label()?.is_some_and(|label| label != current && self.is_own(&label));
        if is_old { provider.set_label(&current).map_err(|error| self.annotate(&error)) } else { Ok(()) }
    }

    fn is_own(&self, label: &str) -> bool {
        label::parse_label(label).is_ok_and(|named| named == (self.repository, self.id))
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.provider().is_ok_and(Provider::is_remote)
    }

    /// Checks that the provider is there, and is this repository's. Blocks.
    pub(crate) fn probe(&self) -> Result<()> {
        let outcome = match self.provider().and_then(Provider::label) {
            Ok(Some(label)) if self.is_own(&label) => Ok(()),
            Ok(Some(label)) if let Err(error) = label::parse_label(&label) => {
                Err(Error::new(ErrorKind::Unavailable, error.to_string()))
            }
            Ok(Some(_)) => {
                Err(Error::new(ErrorKind::Unavailable, "it has the label of another provider or repository"))
            }
            Ok(None) => Err(Error::new(ErrorKind::Unavailable, "it has no label; is its disk mounted?")),
            Err(error) => Err(error),
        };
        let status = &mut *self.status.lock();
        if let (Err(error), None) = (&outcome, &status.outage) {
            tracing::warn!(provider = status.record.name, %error, "a provider is out of reach");
        }
        let since = status.outage.take().map_or_else(Instant::now, |(since, _)| since);
        status.outage = outcome.clone().err().map(|error| (since, error));
        outcome
    }

    /// Returns for how long and why the provider has been unreachable, or `None` if it is reachable.
    pub(crate) fn outage(&self) -> Option<(Duration, Error)> {
        self.status.lock().outage.as_ref().map(|(since, error)| (since.elapsed(), error.clone()))
    }

    pub(super) fn has_overdue_call(&self) -> bool {
        self.status.lock().overdue_call.strong_count() > 0
    }

    pub(super) fn set_overdue_call(&self, call: Weak<()>) {
        let mut status = self.status.lock();
        if status.outage.is_none() {
            tracing::warn!(
                provider = status.record.name,
                "a provider is slow to answer; the others go on without it"
            );
        }
        status.overdue_call = call;
    }

    pub(crate) fn is_suspect(&self) -> bool {
        let status = self.status.lock();
        status.outage.is_some()
            || status.overdue_call.strong_count() > 0
            || status.last_failure.is_some_and(|time| time.elapsed() < SUSPECT_TIME)
    }

    /// Returns the seconds that recent reads took for each byte, or 0 if that is not known.
    pub(super) fn slowness(&self) -> f64 {
        self.status
            .lock()
            .slowness
            .filter(|(_, time)| time.elapsed() < SPEED_MEMORY)
            .map_or(0.0, |(slowness, _)| slowness)
    }

    /// Makes a change on the provider, unless that is out of reach.
    pub(super) fn write(&self, change: impl FnOnce(&dyn Provider) -> Result<()>) -> Result<()> {
        if let Some((_, error)) = self.outage() {
            return Err(self.annotate(&error));
        }
        change(self.provider()?).map_err(|error| self.note_failure(&error))
    }

    pub(crate) fn read(&self, pack: PackId, range: Range<u32>) -> Result<Bytes> {
        let (start, cost) = (Instant::now(), range.len() as f64 + REQUEST_BYTES);
        match self.provider()?.read(pack, range) {
            Ok(data) => {
                let (sample, before) = (start.elapsed().as_secs_f64() / cost, self.slowness());
                let slowness = if before > 0.0 { before * 0.75 + sample * 0.25 } else { sample };
                self.status.lock().slowness = Some((slowness, Instant::now()));
                Ok(data)
            }
            // If the whole provider is gone, as with an unmounted disk, its packs are unreachable and not
            // damaged.
            Err(error) if error.kind() == ErrorKind::Damaged => {
                Err(self.probe().map_or_else(|away| self.annotate(&away), |()| error))
            }
            Err(error) => Err(self.note_failure(&error)),
        }
    }

    /// Like [`Provider::delete`], and remembers the refusals. Blocks.
    pub(crate) fn delete(&self, packs: &[PackId]) -> Result<Vec<(PackId, Leftover)>> {
        let left = self.provider()?.delete(packs)?;
        let mut refusals = self.refusals.lock();
        refusals.retain(|_, time| time.elapsed() < REFUSAL_MEMORY);
        refusals.extend(
            left.iter()
                .filter(|(_, left)| left.state != LeftoverState::Untraceable)
                .map(|(pack, _)| (*pack, Instant::now())),
        );
        Ok(left)
    }

    pub(crate) fn has_refused_to_delete(&self, pack: PackId) -> bool {
        self.refusals.lock().get(&pack).is_some_and(|time| time.elapsed() < REFUSAL_MEMORY)
    }

    pub(super) fn forget_refusals(&self) {
        self.refusals.lock().clear();
    }

    fn note_failure(&self, error: &Error) -> Error {
        self.status.lock().last_failure = Some(Instant::now());
        self.annotate(error)
    }

    pub(crate) fn annotate(&self, error: &Error) -> Error {
        error.with_message(format!("provider {}: {error}", self.status.lock().record.name))
    }
}
