//! The paths under `/.pins`, which name the versions that a user has pinned.

use std::time::{SystemTime, UNIX_EPOCH};

use blobferry_dsi::{Error, ErrorKind, Result, StorePath};

use super::{entry::Target, handle::Namespace, purged, rights};
use crate::{
    catalog::View,
    engine::blobs::{BlobId, Version, leases},
    errors::denied,
};

/// `/.pins/BLOB-NUMBER-TIME` is a version as the user has pinned it. The time of its publication tells
/// it from one that got the same numbers after a restore.
const PINS_FOLDER: &str = ".pins";

pub(super) fn pin_path(version: &Version) -> String {
    let time = SystemTime::from(version.record.time).duration_since(UNIX_EPOCH).unwrap_or_default();
    format!("/{PINS_FOLDER}/{}-{}-{}", version.blob.0, version.number, time.as_micros())
}

/// Returns the version that a pin's path names, or `None` for any other path. The user must still have the
/// right to read its file, even if that is purged.
pub(super) fn find_pinned(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
) -> Result<Option<Version>> {
    let Some((blob, number)) = parse_pin(namespace, path) else { return Ok(None) };
    let version = leases::pinned(view, blob, number, namespace.user.name())?;
    let version = version.filter(|version| pin_path(version) == path.as_str());
    let version = version.ok_or_else(|| Error::new(ErrorKind::NotFound, "the pin has expired"))?;
    // Format 1 kept no place of a purged file.
    match purged::last_place(view, Target::File(blob))? {
        Some(place) if !rights::may_read_at(namespace, view, Target::File(blob), &place)? => {
            Err(denied("the file is no longer shared with you"))
        }
        _ => Ok(Some(version)),
    }
}

pub(super) fn parse_pin(namespace: &Namespace, path: &StorePath) -> Option<(BlobId, u64)> {
    let name = path.as_str().strip_prefix('/')?.strip_prefix(PINS_FOLDER)?.strip_prefix('/')?;
    let mut numbers = name.split('-').map_while(|number| number.parse().ok());
    numbers.next().map(BlobId).zip(numbers.next()).filter(|_| !namespace.user.is_anonymous())
}
