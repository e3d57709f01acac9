//! Blobferry's own commands: what all verbs share, and two that move data.

#[path = "deltas.rs"]
mod deltas;
#[path = "upkeep.rs"]
mod upkeep;
#[path = "versions.rs"]
mod versions;

use std::{pin::pin, sync::Arc, time::Duration};

use blobferry_certs::GridMap;
use blobferry_dsi::{Error, ErrorKind, Storage, StorePath, Terms, WriteMode};
use blobferry_ftp_proto::{
    Reply, StoreModule,
    data::{Direction, Progress},
    extension::{Call, Capability, MAX_PAGE, Verb, answer},
};
use futures::{StreamExt, TryStreamExt, future::OptionFuture};
use serde_json::Value;

use crate::{
    failure::{Outcome, refuse, within},
    session::{Session, resolve},
};

/// The longest silence during a call.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

/// Builds a record of the wire. Those may grow, so they have no literals here.
macro_rules! record {
    ($type:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        let mut record = blobferry_ftp_proto::extension::records::$type::default();
        $(record.$field = $value;)*
        record
    }};
}
pub(super) use record;

/// A call, and who makes it from where.
struct Request<'a> {
    call: &'a Call,
    storage: Arc<dyn Storage>,
    folder: StorePath,
    user: String,
}

impl Request<'_> {
    fn path(&self, key: &str) -> Outcome<StorePath> {
        Ok(resolve(&self.storage.home(), &self.folder, &self.call.required::<String>(key)?)?)
    }

    fn limit(&self) -> Outcome<usize> {
        match self.call.optional("limit")?.unwrap_or(MAX_PAGE) {
            limit @ 1..=MAX_PAGE => Ok(limit),
            _ => Err(self.call.fault(format_args!("limit must be from 1 to {MAX_PAGE}")).into()),
        }
    }

    async fn perform(&self, limit: Duration) -> Outcome<Value> {
        let work = async {
            match (self.call.verb().capability(), self.storage.versioned(), self.storage.upkeep()) {
                (Capability::Versions, Some(versioned), _) => versions::perform(self, versioned).await,
                (Capability::Upkeep, _, Some(upkeep)) => upkeep::perform(self, upkeep).await,
                (Capability::Deltas, ..) => {
                    deltas::perform(self, self.storage.deltas().ok_or_else(|| unsupported(self.call.verb()))?)
                        .await
                }
                _ => Err(unsupported(self.call.verb()).into()),
            }
        };
        if is_job(self.call.verb()) { work.await } else { within(limit, work).await }
    }
}

/// Whether the verb may take any time.
fn is_job(verb: Verb) -> bool {
    use Verb::*;
    matches!(verb, DrainProvider | Gc | Providers | Prune | Purge | Revert | Scrub | Usage | Watch)
}

/// Such a call runs to its end even if the client goes, so that the log tells what became of it.
fn is_change(verb: Verb) -> bool {
    use Verb::*;
    matches!(
        verb,
        AddProvider
            | Clone
            | DrainProvider
            | Merge
            | Rollback
            | Prune
            | Purge
            | Remove
            | RemoveVersion
            | Revert
            | SetPolicy
            | SetQuota
            | Share
            | Unshare
    )
}

pub(super) fn unsupported(verb: Verb) -> Error {
    Error::new(ErrorKind::Unsupported, format!("this server's backend cannot do {}", verb.name()))
}

pub(super) fn terms(call: &Call, home: &StorePath, folder: &StorePath) -> Outcome<Terms> {
    let mut terms = Terms::default();
    terms.replaces = call.text("replaces").map(|source| resolve(home, folder, source)).transpose()?;
    (terms.expect_version, terms.message) = (call.optional("expect")?, call.optional("message")?);
    Ok(terms)
}

impl Session<'_> {
    /// The verbs that the backend can serve.
    pub(super) fn extensions(&self) -> Vec<Verb> {
        let is_offered = |verb: &Verb| match verb.capability() {
            Capability::Versions => self.storage.versioned().is_some(),
            Capability::Upkeep => self.storage.upkeep().is_some(),
            Capability::Deltas => self.storage.deltas().is_some(),
            Capability::Any => true,
            Capability::Quic => self.shared.quic.is_some(),
            Capability::Node => self.acts_for_front_end,
            _ => false,
        };
        Verb::ALL.iter().copied().filter(is_offered).collect()
    }

    /// Runs a SITE verb, and keeps the client from timing out meanwhile.
    pub(super) async fn site(&mut self, call: &Call) -> Outcome {
        let (storage, folder) = (self.storage.clone(), self.folder.clone());
        let request = Request { call, storage, folder, user: self.user.name().to_owned() };
        let mut work = pin!(request.perform(self.shared.config.limits.storage_timeout));
        // An FTP client takes the first reply to SITE for the last, so it gets no others unless it asks.
        let usual_pause = self.shared.config.marker_interval.min(LONGEST_SILENCE);
        let pause = self.control.markers.site.or(self.control.is_gsi().then_some(usual_pause));
        let is_change = is_change(call.verb());
        let mut draining = pin!(self.control.stopping.clone().idle_too_long());
        let outcome = loop {
            tokio::select! {
                outcome = &mut work => break outcome,
                failure = self.control.interrupted(), if !is_change => break Err(failure),
                disconnect = &mut draining, if call.verb() == Verb::Watch => break Err(disconnect.into()),
                Some(()) = OptionFuture::from(pause.map(tokio::time::sleep)) => {}
            }
            match self.control.send(&answer::keep_alive()).await {
                Ok(()) => {}
                Err(_) if is_change => break work.await,
                Err(disconnect) => break Err(disconnect.into()),
            }
        };
        if is_change || matches!(call.verb(), Verb::Gc | Verb::Scrub) {
            let result = outcome.as_ref().map_or_else(ToString::to_string, |_| "complete".to_owned());
            tracing::info!(command = ?call.to_string(), folder = self.folder.as_str(), result, "operation");
        }
        let (parts, last) = answer::split(outcome?);
        if pause.is_none() {
            return Ok(Reply::with_items(
                last.code(),
                "Answer:",
                parts.iter().chain([&last]).flat_map(Reply::items),
            ));
        }
        for part in &parts {
            self.control.send(part).await?;
        }
        Ok(last)
    }

    pub(super) async fn esto_write(&mut self, call: &Call, progress: &Progress) -> Outcome {
        if self.storage.versioned().is_none() {
            return Err(unsupported(call.verb()).into());
        }
        let path: String = call.required("path")?;
        self.pending.terms = terms(call, &self.storage.home(), &self.folder)?;
        match (call.optional("offset")?, call.optional("append")?.unwrap_or(false)) {
            (None, false) => self.store(&path, WriteMode::Replace, progress).await,
            (None, true) => self.store(&path, WriteMode::Append, progress).await,
            (Some(offset), false) => self.esto(&StoreModule::Adjusted { offset }, &path, progress).await,
            (Some(_), true) => Err(call.fault("offset and append exclude each other").into()),
        }
    }

    pub(super) async fn eret_backup(&mut self, progress: &Progress) -> Outcome {
        self.data.prepare(Direction::Send)?;
        if !self.pending.held.is_empty() || self.data.converts_text(&self.pending)? {
            return Err(refuse(
                504,
                "Operation not supported: a backup needs TYPE I, and cannot be restarted.",
            ));
        }
        let upkeep = self.storage.upkeep().ok_or_else(|| unsupported(Verb::Backup))?;
        let mut sent = 0;
        let source =
            within(self.shared.config.limits.storage_timeout, upkeep.backup()).await?.map_ok(move |piece| {
                let offset = sent;
                sent += piece.len() as u64;
                (offset, vec![piece])
            });
        self.send(vec![source.boxed()], progress).await
    }
}

/// The user need not exist yet, since the grid-mapfile may give the name later. But a list such as
/// `bob,carol` can never be one.
fn require_possible_user(name: &str) -> Result<(), Error> {
    GridMap::check_account(name)
        .map_err(|why| Error::new(ErrorKind::Invalid, format!("name one user; {why}")))
}
