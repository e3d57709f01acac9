//! What says who may open a file: its owner, group, mode, ACL, security labels and other attributes.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fremovexattr, fsetxattr, lgetxattr, llistxattr};
use rustix::io::Errno;

/// These vouch for the old content or give it privileges, which new content must not inherit.
const BOUND_TO_CONTENT: [&[u8]; 3] = [b"security.capability", b"security.ima", b"security.evm"];
/// Linux's limit on a value, and on the list of names.
const MAX_ATTRIBUTE_LEN: usize = 64 << 10;
const SET_USER_ID: u32 = 0o4000;
const SET_GROUP_ID: u32 = 0o2000;
const GROUP_EXECUTE: u32 = 0o010;

type Attributes = BTreeMap<Vec<u8>, Vec<u8>>;

/// Makes `new` open to exactly those who may open the file `old`. Blocks.
pub(super) fn copy(old: &Path, new: &File) -> io::Result<()> {
    let (wanted, present) = (fs::symlink_metadata(old)?, new.metadata()?);
    if (wanted.uid(), wanted.gid()) != (present.uid(), present.gid()) {
        fchown(new, Some(wanted.uid()), Some(wanted.gid()))?;
    }
    let kept = attributes(|names| llistxattr(old, names), |name, value| lgetxattr(old, name, value))?;
    // The folder may have given the new file an ACL or a label.
    let given = attributes(|names| flistxattr(new, names), |name, value| fgetxattr(new, name, value))?;
    for name in given.keys().filter(|name| !kept.contains_key(*name)) {
        fremovexattr(new, &name[..])?;
    }
    // In reverse, `user.*` comes before the ACL, which may take away the right to set it.
    for (name, value) in kept.iter().rev().filter(|(name, value)| given.get(*name) != Some(value)) {
        fsetxattr(new, &name[..], value, XattrFlags::empty())?;
    }
    // As when a user writes to it, a program stops running as its owner or group.
    let privileges = SET_USER_ID | if wanted.mode() & GROUP_EXECUTE == 0 { 0 } else { SET_GROUP_ID };
    new.set_permissions(Permissions::from_mode(wanted.mode() & !privileges))
}

fn attributes(
    list: impl Fn(&mut [u8]) -> Result<usize, Errno>,
    get: impl Fn(&[u8], &mut [u8]) -> Result<usize, Errno>,
) -> io::Result<Attributes> {
    let mut buffer = vec![0; MAX_ATTRIBUTE_LEN];
    let names = match list(&mut buffer) {
        Err(Errno::NOTSUP) => Vec::new(),
        length => buffer[..length?].to_vec(),
    };
    let mut attributes = Attributes::new();
    for name in
        names.split(|byte| *byte == 0).filter(|name| !name.is_empty() && !BOUND_TO_CONTENT.contains(name))
    {
        let length = get(name, &mut buffer)?;
        attributes.insert(name.to_vec(), buffer[..length].to_vec());
    }
    Ok(attributes)
}
