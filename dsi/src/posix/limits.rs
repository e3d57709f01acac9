//! Keeping the content of a folder that moves within the limits of a path.

use rustix::fs::{Dir, FileType};

use super::{
    blocking::failed,
    root::{FOLDER, Root},
};
use crate::{ErrorKind, Result, StorePath, User};

/// Fails if an entry that can be reached below `from` could not be below `to`. Links are not followed.
pub(super) fn check_move(root: &Root, user: &User, from: &StorePath, to: &StorePath) -> Result<()> {
    let mut pending = vec![(from.clone(), to.clone(), FileType::Unknown)];
    while let Some((from, to, kind)) = pending.pop() {
        if kind == FileType::Unknown && !root.stat_entry(user, &from).is_ok_and(|entry| entry.link.is_none())
        {
            continue;
        }
        let folder = match root.lookup(&from, FOLDER) {
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            // It is gone, is no folder, or is closed to the server.
            Err(_) => continue,
            Ok(folder) => folder,
        };
        for entry in Dir::new(folder).map_err(failed("cannot list"))? {
            let entry = entry.map_err(failed("cannot list"))?;
            let Ok(name) = entry.file_name().to_str() else { continue };
            let Ok(old) = from.join(name) else { continue };
            let new = to.join(name).map_err(|error| {
                error.with_message(format!("{error}, and the move would pass that with an entry"))
            })?;
            if matches!(entry.file_type(), FileType::Directory | FileType::Unknown) {
                pending.push((old, new, entry.file_type()));
            }
        }
    }
    Ok(())
}
