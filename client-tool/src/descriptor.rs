//! Recognises paths such as `/dev/stdout`, which stand for an open file descriptor.

use std::fs;
use std::path::Path;

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// The descriptor of this process that `path` leads to, as `/dev/stdout` leads to 1. Blocks.
pub(crate) fn descriptor(path: &Path) -> Option<u32> {
    let mut path = std::path::absolute(path).ok()?;
    for _ in 0..MAX_LINKS {
        let (target, folder) = (fs::read_link(&path).ok()?, fs::canonicalize(path.parent()?).ok()?);
        if folder == fs::canonicalize("/proc/self/fd").ok()? {
            return path.file_name()?.to_str()?.parse().ok();
        }
        path = folder.join(target);
    }
    None
}
