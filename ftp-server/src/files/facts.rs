//! From the backend's description of a file to a line of a listing.

use blobferry_dsi::{FileKind, Metadata, Result};
use blobferry_ftp_proto::listing::{Entry, EntryKind};
use futures::stream::BoxStream;

/// The lines of a listing, without their ends.
pub(super) type Lines = BoxStream<'static, Result<String>>;

/// The letters of the permissions are those of the `perm` fact in RFC 3659.
pub(super) fn describe(name: String, metadata: Metadata) -> Entry {
    let (kind, permissions) = match (metadata.kind, metadata.writable) {
        (FileKind::Directory, true) => (EntryKind::Directory, "cdeflmp"),
        (FileKind::Directory, false) => (EntryKind::Directory, "el"),
        (FileKind::File, true) => (EntryKind::File, "adfrw"),
        (FileKind::File, false) => (EntryKind::File, "r"),
        _ => (EntryKind::Other, ""),
    };
    let mut entry = Entry::new(name, kind);
    entry.size = Some(metadata.size);
    entry.modified = Some(metadata.modified);
    entry.permissions = Some(permissions.to_owned());
    entry.mode = Some(metadata.mode);
    entry.owner = Some(metadata.owner);
    entry.link = metadata.link;
    entry.unique = Some(metadata.unique);
    entry.version = metadata.version;
    entry
}
