//! Repairs the journal on providers that are new, were unreachable, or have a damaged copy.

use std::{collections::BTreeSet, sync::Arc};

use blobferry_dsi::{ErrorKind, Result};
use borsh::BorshDeserialize;

use super::{
    checkpoint::Manifest,
    copies::{JournalCopies, put_bytes, remove_where, unless_damaged},
    index::JournalIndex,
    listing::{self, ListedObject},
    object::{self, Kind, Name, Position, content_id},
    ownership::Ownership,
    state::JournalState,
};
use crate::{
    catalog::Catalog,
    encoding::to_bytes,
    engine::{providers::Member, repository::data_key},
    provider::JournalFolder,
};

/// Decodes any object and discards its content, so that a copy can be verified whatever its type.
struct Opaque;

impl BorshDeserialize for Opaque {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        std::io::copy(reader, &mut std::io::sink()).map(|_| Self)
    }
}

/// Copies journal objects to the providers that lack them or have them damaged.
pub(super) struct Repairer {
    catalog: Catalog,
    copies: Arc<JournalCopies>,
    ownership: Arc<Ownership>,
}

impl Repairer {
    pub(super) fn new(catalog: &Catalog, copies: &Arc<JournalCopies>, ownership: &Arc<Ownership>) -> Self {
        Self { catalog: catalog.clone(), copies: copies.clone(), ownership: ownership.clone() }
    }

    /// Gives each reachable provider what it lacks. Goes on past one that fails, and returns the first error.
    pub(super) fn repair(&self) -> Result<()> {
        let members = self.ownership.check_ownership()?;
        // All count as up to date from here on; one that misses a later object is taken out of the set again.
        *self.copies.up_to_date.lock() = members.iter().map(|member| member.id).collect();
        let index = JournalIndex::of(&members).inspect_err(|_| self.copies.up_to_date.lock().clear())?;
        let mut outcome = Ok(());
        for member in &members {
            if let Err(error) = self.repair_on(member, &index) {
                self.copies.up_to_date.lock().remove(&member.id);
                outcome = outcome.and(Err(error));
            }
        }
        outcome
    }

    /// Reads every copy of what a recovery would read now, and replaces those that are damaged. Returns false
    /// if an object has no good copy.
    pub(super) fn verify(&self) -> Result<bool> {
        let members = self.ownership.check_ownership()?;
        let (index, keys) = (JournalIndex::of(&members)?, listing::list(&members, JournalFolder::Keys)?);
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
                    // The key can be written again from the catalog.
                    Kind::Key => self.put_key(member, true)?,
                    _ => is_whole &= self.copy_to(member, name, listed)?,
                }
            }
        }
        Ok(is_whole)
    }

    fn repair_on(&self, member: &Arc<Member>, index: &JournalIndex) -> Result<()> {
        if let Some(claim) = self.catalog.read_blocking(JournalState::load)?.claim {
            let own = claim.position;
            self.put(member, own.name(Kind::Claim), &to_bytes(&claim), false)?;
            remove_where(member, JournalFolder::Claims, |name| name.position.epoch < own.epoch)?;
        }
        member.upgrade_label()?;
        self.put_key(member, false)?;
        let kept: BTreeSet<_> = index.finished().take(2).map(|(name, _)| name.position).collect();
        let segments = index.after(kept.first().copied().unwrap_or(Position::random(0, 0)));
        // Segments go first, and parts before their checkpoint, so that a provider can serve every checkpoint
        // that it lists.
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
        let Some(key) = self.catalog.read_blocking(data_key::wrapped_key)? else { return Ok(()) };
        let own = Position { epoch: 0, number: 0, id: content_id(&key) }.name(Kind::Key);
        self.put(member, own, &to_bytes(&key), replaces)?;
        // A master key that was replaced must not open the store any more.
        remove_where(member, JournalFolder::Keys, |name| name != own)
    }

    fn put(&self, member: &Arc<Member>, name: Name, content: &[u8], replaces: bool) -> Result<()> {
        if !replaces && listing::list(std::slice::from_ref(member), name.folder())?.contains_key(&name) {
            return Ok(());
        }
        put_bytes(member, name, &object::encode(&self.copies.identity, name, content)?)
    }

    /// Copies an object to `member`. Returns false if no provider has a good copy.
    fn copy_to(&self, member: &Member, name: Name, listed: &ListedObject) -> Result<bool> {
        match self.copies.get::<Opaque>(name, &listed.holders) {
            Ok((_, bytes)) => put_bytes(member, name, &bytes).map(|()| true),
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(false),
            Err(error) => Err(error),
        }
    }
}
