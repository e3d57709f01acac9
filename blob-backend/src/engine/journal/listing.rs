//! Lists one folder of the journal across providers.

use std::{collections::BTreeMap, sync::Arc};

use blobferry_dsi::Result;

use super::object::Name;
use crate::{engine::providers::Member, provider::JournalFolder};

/// The objects of one folder.
pub(super) type Listing = BTreeMap<Name, ListedObject>;

#[derive(Clone, Default)]
pub(super) struct ListedObject {
    pub(super) size: u64,
    pub(super) holders: Vec<Arc<Member>>,
}

/// Lists `folder` on all `members`. Fails if any cannot be listed, because callers rely on a complete answer.
pub(super) fn list(members: &[Arc<Member>], folder: JournalFolder) -> Result<Listing> {
    let mut listing = Listing::new();
    for member in members {
        for (text, size) in
            member.provider()?.list_objects(folder).map_err(|error| member.annotate(&error))?
        {
            if let Some(name) = Name::parse(&text).filter(|name| name.folder() == folder) {
                let listed = listing.entry(name).or_default();
                listed.size = listed.size.max(size);
                listed.holders.push(member.clone());
            }
        }
    }
    Ok(listing)
}
