//! The number of a pack, and the file name that follows from it.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

/// The number of a pack. It is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct PackId(pub(crate) u64);

crate::catalog::newtype_key!(PackId);

impl PackId {
    /// 4,096 consecutive packs share a folder.
    pub(super) fn folder(self) -> String {
        format!("{:06x}", self.0 >> 12)
    }

    pub(super) fn file_name(self) -> String {
        format!("{self}.pack")
    }

    pub(super) fn from_file_name(name: &str) -> Option<Self> {
        u64::from_str_radix(name.strip_suffix(".pack")?, 16).ok().map(Self)
    }
}

impl fmt::Display for PackId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
