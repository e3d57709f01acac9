//! Writes each object of the journal to all providers, and reads it from any.

use std::{collections::BTreeSet, sync::Arc};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    index::JournalIndex,
    listing,
    object::{self, Kind, Name},
};
use crate::{
    encoding::to_bytes,
    engine::{
        providers::{Member, ProviderId, Providers, Wait},
        repository::Identity,
    },
    provider::JournalFolder,
};

pub(crate) struct JournalCopies {
    pub(crate) providers: Arc<Providers>,
    pub(crate) identity: Identity,
    /// The providers that had the whole journal at the last repair, and have taken every object since.
    pub(super) up_to_date: Mutex<BTreeSet<ProviderId>>,
}

impl JournalCopies {
    pub(crate) fn new(providers: Arc<Providers>, identity: Identity) -> Self {
        Self { providers, identity, up_to_date: Mutex::default() }
    }

    /// Returns the reachable providers that keep the journal. Fails if all of them are unreachable.
    pub(super) fn members(&self) -> Result<Vec<Arc<Member>>> {
        let mut members = self.providers.members();
        members.retain(|member| member.is_writable());
        // An unreachable provider may have come back since the last probe.
        if members.iter().all(|member| member.outage().is_some()) {
            let probes = members.iter().zip(self.providers.probe(&members, Wait::FirstSuccess));
            probes
                .map(|(member, probe)| probe.map_err(|error| member.annotate(&error)))
                .reduce(Result::or)
                .transpose()?;
        }
        members.retain(|member| member.outage().is_none());
        Ok(members)
    }

    /// Writes an object to all reachable providers; see `put_on`.
    pub(super) fn put(&self, name: Name, content: &impl BorshSerialize) -> Result<()> {
        self.put_on(&self.members()?, name, &to_bytes(content)).map(drop)
    }

    /// Writes an object to `members`. Returns those that have stored it, and fails if none has. The others
    /// get it from a repair.
    pub(super) fn put_on(
        &self,
        members: &[Arc<Member>],
        name: Name,
        content: &[u8],
    ) -> Result<Vec<Arc<Member>>> {
        let bytes = object::encode(&self.identity, name, content)?;
        let (mut holders, mut failure) =
            (Vec::new(), Error::new(ErrorKind::Unavailable, "the journal has no provider"));
        // These kinds have a deadline, and one copy is enough. Claims and checkpoints wait for every
        // provider.
        let wait = if matches!(name.kind, Kind::Segment | Kind::Answer | Kind::Released) {
            Wait::FirstSuccess
        } else {
            Wait::All
        };
        let outcomes = self.providers.calls.call(members, wait, move |member| {
            member.provider()?.put_object(name.folder(), &name.to_string(), bytes.clone())
        });
        for (member, outcome) in members.iter().zip(outcomes) {
            match outcome {
                Ok(()) => holders.push(member.clone()),
                Err(error) => failure = member.annotate(&error),
            }
        }
        self.up_to_date.lock().retain(|id| holders.iter().any(|holder| holder.id == *id));
        if holders.is_empty() { Err(failure) } else { Ok(holders) }
    }

    /// Returns the decoded content and the bytes of the first good copy. The error is `Damaged` only if every
    /// copy is.
    pub(super) fn get<T: BorshDeserialize>(&self, name: Name, holders: &[Arc<Member>]) -> Result<(T, Bytes)> {
        let mut failure = None;
        for member in holders {
            let copy = member.provider()?.get_object(name.folder(), &name.to_string());
            match copy.and_then(|bytes| Ok((object::decode(&self.identity, name, &bytes)?, bytes))) {
                Ok(found) => return Ok(found),
                Err(error) if error.kind() == ErrorKind::Damaged && failure.is_some() => {}
                Err(error) => failure = Some(member.annotate(&error)),
            }
        }
        Err(failure.unwrap_or_else(|| Error::new(ErrorKind::Damaged, format!("{name} is missing"))))
    }

    /// Returns the epoch and the number at which the journal ends, going by names only, or `None` if there is
    /// no journal.
    pub(crate) fn end(&self) -> Result<Option<(u32, u64)>> {
        Ok(JournalIndex::of(&self.members()?)?.end())
    }

    /// The wrapped data keys that can be read. It fails if there are some, and none can.
    pub(crate) fn wrapped_keys(&self) -> Result<Vec<Vec<u8>>> {
        let listing = listing::list(&self.members()?, JournalFolder::Keys)?;
        let read = listing.iter().map(|(&name, listed)| self.get(name, &listed.holders).map(|(key, _)| key));
        let (keys, faults): (Vec<_>, Vec<_>) = read.partition(Result::is_ok);
        if keys.is_empty() { faults } else { keys }.into_iter().collect()
    }

    /// Deletes objects that no longer matter, and ignores failures.
    pub(super) fn discard(&self, names: &[Name]) {
        for member in self.members().unwrap_or_default() {
            for name in names {
                let _ = member
                    .provider()
                    .and_then(|provider| provider.delete_objects(name.folder(), &[name.to_string()]));
            }
        }
    }

    /// Whether a reachable provider may lack a part of the journal.
    pub(crate) fn needs_repair(&self) -> Result<bool> {
        let members = self.members()?;
        let up_to_date = self.up_to_date.lock();
        Ok(members.iter().any(|member| !up_to_date.contains(&member.id)))
    }
}

pub(super) fn put_bytes(member: &Member, name: Name, bytes: &Bytes) -> Result<()> {
    let put = member.provider()?.put_object(name.folder(), &name.to_string(), bytes.clone());
    put.map_err(|error| member.annotate(&error))
}

/// Removes the objects of `folder` for which `is_due` returns true, and their drafts.
pub(super) fn remove_where(
    member: &Member,
    folder: JournalFolder,
    is_due: impl Fn(Name) -> bool,
) -> Result<()> {
    let provider = member.provider()?;
    let (first, rest): (Vec<_>, Vec<_>) = (provider.list_objects(folder)?.into_iter())
        .filter_map(|(text, _)| Some((Name::parse_with_drafts(&text).filter(|name| is_due(*name))?, text)))
        .partition(|(name, _)| name.kind == Kind::Checkpoint);
    // A checkpoint is deleted before its parts, so that every listed checkpoint is complete.
    [first, rest].into_iter().filter(|due| !due.is_empty()).try_for_each(|due| {
        provider.delete_objects(folder, &due.into_iter().map(|(_, text)| text).collect::<Vec<_>>())
    })
}

pub(super) fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
        outcome => outcome.map(Some),
    }
}
