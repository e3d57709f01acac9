//! The list of the catalog's tables, and the checksum on each of their rows.

use blobferry_dsi::{Error, ErrorKind, Result};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

macro_rules! spaces {
    ($($variant:ident = $name:literal,)*) => {
        /// A table as the store knows it. The names are part of the stored format.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum Space { $($variant,)* }

        impl Space {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

spaces! {
    Settings = "settings",
    Counters = "counters",
    Chunks = "chunks",
    Packs = "packs",
    PackReview = "pack_review",
    Nodes = "nodes",
    NodeRefs = "node_refs",
    Releases = "releases",
    Blobs = "blobs",
    Versions = "versions",
    Notes = "notes",
    Uploads = "uploads",
    Entries = "entries",
    Deleted = "deleted",
    Attempts = "attempts",
    Accounts = "accounts",
    Doomed = "doomed",
    Ledger = "ledger",
    Charges = "charges",
    Places = "places",
    Trash = "trash",
    Shares = "shares",
    Policies = "policies",
    Leases = "leases",
    Contents = "contents",
    Hints = "hints",
    Providers = "providers",
    Servers = "servers",
    Raises = "raises",
    Unindexed = "unindexed",
    FormerPlaces = "former_places",
    Unsettled = "unsettled",
    Journal = "journal",
    Outbox = "outbox",
    Secrets = "secrets",
    LoggedPacks = "logged_packs",
}

/// The rows that a scan of a whole table holds at one time.
pub(super) const SCAN_BATCH: usize = 1024;

impl Space {
    /// Returns false for the tables that describe this database and its servers, and not the repository. They
    /// are left out of the journal and of backups.
    pub(crate) fn is_journalled(self) -> bool {
        !matches!(self, Self::Servers | Self::Journal | Self::Outbox | Self::Secrets | Self::LoggedPacks)
    }

    /// How many rows to hold at one time when the whole table is copied.
    pub(crate) fn page_rows(self) -> usize {
        let has_large_rows = matches!(
            self,
            Self::Nodes | Self::Hints | Self::Uploads | Self::Leases | Self::Outbox | Self::LoggedPacks
        );
        if has_large_rows { 32 } else { SCAN_BATCH }
    }

    /// A journalled table by its stored name.
    pub(super) fn named(name: &str) -> Result<Self> {
        let space = Self::ALL.iter().find(|space| space.name() == name && space.is_journalled());
        space.copied().ok_or_else(|| Error::new(ErrorKind::Damaged, format!("there is no table {name:?}")))
    }

    /// Checks a stored row against its checksum, and returns the value without it.
    pub(crate) fn verify<'v>(self, key: &[u8], stored: &'v [u8]) -> Result<&'v [u8]> {
        match stored.split_last_chunk() {
            Some((value, sum)) if *sum == checksum(key, value) => Ok(value),
            _ => Err(self.damaged(key, "does not match its checksum")),
        }
    }

    pub(super) fn damaged(self, key: &[u8], problem: &str) -> Error {
        Error::new(
            ErrorKind::Damaged,
            format!(
                "catalog record {}/{} {problem}; `blobferry recover` can rebuild the catalog",
                self.name(),
                hex::encode(key)
            ),
        )
    }
}

pub(super) fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    (xxh3_64_with_seed(value, xxh3_64(key)) as u32).to_le_bytes()
}
