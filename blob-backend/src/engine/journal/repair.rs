//! Giving every provider the whole journal: one that is new, was away, or has a damaged copy.

use std::{collections::BTreeSet, sync::Arc};

use blobferry_dsi::{ErrorKind, Result};
use borsh::BorshDeserialize;

use super::{
    Journal, State,
    checkpoint::Manifest,
    copies::{Copies, Listed, put_bytes, remove_where, unless_damaged},
    index::Index,
    object::{self, Kind, Name, Position, content_id},
};
use crate::{
    encoding::to_bytes,
    engine::{providers::Member, repository::settings},
    provider::JournalFolder,
};

/// The content of any object, for checking it without a look inside.
struct Opaque;

impl BorshDeserialize for Opaque {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        std::io::copy(reader, &mut std::io::sink()).map(|_| Self)
    }
}

impl Journal {
    /// Whether a provider in reach may lack a part of the journal.
    pub(crate) fn needs_repair(&self) -> Result<bool> {
        let members = self.copies.members()?;
        let up_to_date = self.copies.up_to_date.lock();
        Ok(members.iter().any(|member| !up_to_date.contains(&member.id)))
    }

    /// Gives each provider in reach what it lacks. Goes on past one that fails, and returns the first error.
    pub(super) fn repair(&self) -> Result<()> {
        let members = self.check_ownership()?;
        // A provider that misses an object from now on is taken out again.
        *self.copies.up_to_date.lock() = members.iter().map(|member| member.id).collect();
        let index = Index::of(&members).inspect_err(|_| self.copies.up_to_date.lock().clear())?;
        let mut outcome = Ok(());
        for member in &members {
            if let Err(error) = self.repair_on(member, &index) {
                self.copies.up_to_date.lock().remove(&member.id);
                outcome = outcome.and(Err(error));
            }
        }
        outcome
    }

    /// Reads every copy of what a recovery would read now, and replaces those that are damaged.
    /// Returns false if an object has no sound copy.
    pub(super) fn verify(&self) -> Result<bool> {
        let members = self.check_ownership()?;
        let (index, keys) = (Index::of(&members)?, Copies::list(&members, JournalFolder::Keys)?);
        let Some((&checkpoint, listed)) = index.finished().next() else { return Ok(false) };
        let manifest = unless_damaged(self.copies.get::<Manifest>(checkpoint, &listed.holders))?;
        let parts = index.objects_of(checkpoint.position).count() - 1;
        let mut is_whole = manifest.is_some_and(|(manifest, _)| manifest.parts as usize == parts);
        for (&name, listed) in
            index.objects_of(checkpoint.position).chain(index.after(checkpoint.position)).chain(&keys)
        {
            for member in &listed.holders {
                if unless_damaged(self.copies.get::<Opaque>(name, std::slice::from_ref(member)))?.is_some() {
                    continue;
                }
                tracing::error!(provider = member.record().name, %name, "a part of the journal is damaged");
                match name.kind {
                    // The catalog has it.
                    Kind::Key => self.put_key(member, true)?,
                    _ => is_whole &= self.copy_to(member, name, listed)?,
                }
            }
        }
        Ok(is_whole)
    }

    /// Takes the journal off a provider that has left the repository, once the others have it. Its last
    /// segment stays, and shows a catalog from before the drain that it is out of date.
    pub(crate) fn withdraw_from(&self, member: &Arc<Member>) -> Result<()> {
        self.make_whole()?;
        let last = Index::of(std::slice::from_ref(member))?.segments.pop_last().map(|(name, _)| name);
        [JournalFolder::Checkpoints, JournalFolder::Segments, JournalFolder::Keys]
            .into_iter()
            .try_for_each(|folder| remove_where(member, folder, |name| Some(name) != last))
    }

    fn repair_on(&self, member: &Arc<Member>, index: &Index) -> Result<()> {
        if let Some(claim) = self.catalog.read_blocking(State::load)?.claim {
            let own = claim.position;
            self.put(member, own.name(Kind::Claim), &to_bytes(&claim), false)?;
            remove_where(member, JournalFolder::Claims, |name| name.position.epoch < own.epoch)?;
        }
        member.upgrade_label()?;
        self.put_key(member, false)?;
        let kept: BTreeSet<_> = index.finished().take(2).map(|(name, _)| name.position).collect();
        let segments = index.after(kept.first().copied().unwrap_or(Position::random(0, 0)));
        // Segments first, and parts before their checkpoint: what a provider lists, it can serve.
        for (&name, listed) in
            segments.chain(kept.iter().flat_map(|checkpoint| index.objects_of(*checkpoint)))
        {
            if listed.holders.iter().all(|holder| holder.id != member.id) {
                self.copy_to(member, name, listed)?;
            }
        }
        Ok(())
    }

    fn put_key(&self, member: &Arc<Member>, replaces: bool) -> Result<()> {
        let Some(key) = self.catalog.read_blocking(settings::wrapped_key)? else { return Ok(()) };
        let own = Position { epoch: 0, number: 0, id: content_id(&key) }.name(Kind::Key);
        self.put(member, own, &to_bytes(&key), replaces)?;
        // A master key that was replaced must not open the store any more.
        remove_where(member, JournalFolder::Keys, |name| name != own)
    }

    fn put(&self, member: &Arc<Member>, name: Name, content: &[u8], replaces: bool) -> Result<()> {
        if !replaces && Copies::list(std::slice::from_ref(member), name.folder())?.contains_key(&name) {
            return Ok(());
        }
        put_bytes(member, name, &object::encode(&self.copies.identity, name, content)?)
    }

    /// Returns false if no provider has a sound copy.
    fn copy_to(&self, member: &Member, name: Name, listed: &Listed) -> Result<bool> {
        match self.copies.get::<Opaque>(name, &listed.holders) {
            Ok((_, bytes)) => put_bytes(member, name, &bytes).map(|()| true),
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(false),
            Err(error) => Err(error),
        }
    }
}
