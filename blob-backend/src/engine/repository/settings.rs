//! What makes a catalog and its packs one repository: format version, identity, key and counters.

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::cipher::Cipher;
use crate::{
    catalog::{Catalog, Changes, Durability, Key, Space, Table, Txn, View, tail},
    config::Config,
    engine::{journal, lifecycle::rebuild, providers::Given},
    random::random,
};

/// The version of everything in the catalog. Version 1 has the same records, and no journal.
pub(crate) const FORMAT_VERSION: u32 = 2;

const FORMAT: Table<String, u32> = Table::new(Space::Settings);
const REPOSITORY: Table<String, RepositoryId> = Table::new(Space::Settings);
const DATA_KEY: Table<String, Vec<u8>> = Table::new(Space::Settings);

/// The numbers of packs, blobs and folders have their epoch above this many bits.
const EPOCH_SHIFT: u32 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct RepositoryId(pub(crate) [u8; 16]);

/// One run of one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct ServerId(u64);

crate::catalog::newtype_key!(ServerId);

#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) repository: RepositoryId,
    pub(crate) server: ServerId,
    /// Set if the packs and the journal are encrypted.
    pub(crate) cipher: Option<Cipher>,
}

impl Identity {
    pub(crate) fn new(repository: RepositoryId, cipher: Option<Cipher>) -> Self {
        Self { repository, server: ServerId(u64::from_le_bytes(random())), cipher }
    }
}

/// A source of numbers that start at 1 and are never given out twice.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Packs,
    Blobs,
    Folders,
    Displaced,
    /// Requests for heartbeats.
    Rounds,
}

impl Counter {
    /// These name things outside the catalog, so they must not repeat even if the catalog loses commits.
    const WITH_EPOCH: [Self; 3] = [Self::Packs, Self::Blobs, Self::Folders];

    /// Returns the first of `count` new numbers.
    pub(crate) fn take(self, txn: &mut Txn, count: u64) -> Result<u64> {
        let (last, (table, key)) = (self.last(txn)?, self.row());
        table.put(txn, &key, &(last + count));
        Ok(last + 1)
    }

    pub(crate) fn last(self, view: &dyn View) -> Result<u64> {
        let (table, key) = self.row();
        Ok(table.get(view, &key)?.unwrap_or(0))
    }

    /// `None` if no number has been given out.
    pub(crate) fn highest_epoch(view: &dyn View) -> Result<Option<u32>> {
        let highest =
            Self::WITH_EPOCH.iter().try_fold(0, |most, one| one.last(view).map(|last| last.max(most)))?;
        Ok((highest > 0).then(|| epoch_of(highest)))
    }

    pub(crate) fn begin_epoch(txn: &mut Txn, epoch: u32) {
        for (table, key) in Self::WITH_EPOCH.map(Self::row) {
            table.put(txn, &key, &(u64::from(epoch) << EPOCH_SHIFT));
        }
    }

    fn row(self) -> (Table<String, u64>, String) {
        let (space, name) = match self {
            Self::Packs => (Space::Counters, "packs"),
            Self::Blobs => (Space::Counters, "blobs"),
            Self::Folders => (Space::Counters, "folders"),
            Self::Displaced => (Space::Counters, "displaced"),
            Self::Rounds => (Space::Journal, "rounds"),
        };
        (Table::new(space), name.to_owned())
    }
}

/// The epoch in which a pack, blob or folder got this number.
pub(crate) fn epoch_of(number: u64) -> u32 {
    (number >> EPOCH_SHIFT) as u32
}

pub(crate) fn next_epoch(highest_used: Option<u32>) -> Result<u32> {
    let next = highest_used.map_or(Some(0), |used| used.checked_add(1));
    next.filter(|next| *next < epoch_of(u64::MAX)).ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, "the repository has used all of its 16,777,215 epochs")
    })
}

/// `None` for a catalog that holds no repository. Fails for a version that is too new.
pub(crate) fn format(view: &dyn View) -> Result<Option<u32>> {
    FORMAT.get(view, &"format".to_owned())?.map(check_format).transpose()
}

pub(crate) fn set_current_format(txn: &mut Txn) {
    FORMAT.put(txn, &"format".to_owned(), &FORMAT_VERSION);
}

/// Takes the format version out of rows that are to be loaded, and fails if it is too new.
pub(crate) fn strip_format(changes: &mut Changes) -> Result<()> {
    let row =
        changes.get_mut(&Space::Settings).and_then(|rows| rows.remove_entry(&"format".to_owned().to_bytes()));
    let versions = FORMAT.changed_in(&[(Space::Settings, row.into_iter().collect())].into())?;
    versions
        .into_iter()
        .filter_map(|(_, version)| version)
        .try_for_each(|version| check_format(version).map(drop))
}

fn check_format(format: u32) -> Result<u32> {
    if (1..=FORMAT_VERSION).contains(&format) {
        return Ok(format);
    }
    let why = format!(
        "the catalog has format version {format}, and this Blobferry reads up to {FORMAT_VERSION}; upgrade Blobferry"
    );
    Err(Error::new(ErrorKind::Unsupported, why))
}

pub(crate) fn id(view: &dyn View) -> Result<RepositoryId> {
    REPOSITORY.require(view, &"repository".to_owned())
}

/// Makes a new repository if `catalog` is empty and the providers are too.
pub(crate) fn create_if_new(config: &Config, catalog: &Catalog, given: &[Given]) -> Result<()> {
    if catalog.read_blocking(format)?.is_some() {
        return catalog.read_blocking(rebuild::check_finished);
    }
    let wrapped = config.key.as_ref().map(|key| Cipher::random().wrap(key));
    let (has_labels, has_providers) = (given.iter().any(|given| given.label.is_some()), !given.is_empty());
    let tail = Some(config.dir.join(tail::FILE)).filter(|tail| !catalog.is_shared() && tail.exists());
    let create = catalog.write(Durability::Synced, move |txn| {
        if format(txn)?.is_some() {
            return Ok(());
        }
        rebuild::check_finished(txn)?;
        if has_labels || REPOSITORY.get(txn, &"repository".to_owned())?.is_some() {
            let why = "there are packs, but the catalog is empty; give the right one, \
                       or rebuild it with `blobferry recover` and the same --data, --catalog, --provider and --key-file";
            return Err(Error::conflict(Conflict::Precondition, why));
        } else if let Some(tail) = &tail {
            let why = format!(
                "the catalog of this folder's repository is gone; rebuild it with `blobferry recover` and \
                 its --provider, or delete {} to begin an empty repository",
                tail.display()
            );
            return Err(Error::conflict(Conflict::Precondition, why));
        } else if !has_providers {
            return Err(Error::new(ErrorKind::Invalid, "the repository would have no provider; give one"));
        }
        set_current_format(txn);
        REPOSITORY.put(txn, &"repository".to_owned(), &RepositoryId(random()));
        wrapped.iter().for_each(|wrapped| set_wrapped_key(txn, wrapped));
        journal::create(txn);
        Ok(())
    });
    create.wait()
}

/// The data key as the master key has wrapped it; `None` in a store that is not encrypted.
pub(crate) fn wrapped_key(view: &dyn View) -> Result<Option<Vec<u8>>> {
    DATA_KEY.get(view, &"data_key".to_owned())
}

fn set_wrapped_key(txn: &mut Txn, wrapped: &Vec<u8>) {
    DATA_KEY.put(txn, &"data_key".to_owned(), wrapped);
}

/// Opens one of the `wrapped` copies of the data key, of which a store in the clear has none.
pub(crate) fn unlock(config: &Config, wrapped: &[Vec<u8>]) -> Result<Option<Cipher>> {
    let refuse = |why| Error::new(ErrorKind::PermissionDenied, why);
    match (&config.key, wrapped) {
        (None, []) => Ok(None),
        (Some(_), []) => Err(refuse("the store was made without encryption, and cannot take a key now")),
        (None, _) => Err(key_is_missing()),
        (Some(key), _) => std::iter::once(key)
            .chain(&config.previous_key)
            .find_map(|key| wrapped.iter().find_map(|wrapped| Cipher::unwrap(key, wrapped)))
            .map(Some)
            .ok_or_else(|| refuse("wrong key: the store is encrypted with another")),
    }
}

/// Has the catalog keep `cipher` under the master key of `config`.
pub(crate) fn wrap_with_current_key(txn: &mut Txn, config: &Config, cipher: Option<&Cipher>) -> Result<()> {
    if let Some((key, cipher)) = config.key.as_ref().zip(cipher)
        && wrapped_key(txn)?.is_none_or(|wrapped| Cipher::unwrap(key, &wrapped).is_none())
    {
        set_wrapped_key(txn, &cipher.wrap(key));
    }
    Ok(())
}

pub(crate) fn key_is_missing() -> Error {
    Error::new(ErrorKind::PermissionDenied, "the store is encrypted; give its key file")
}
