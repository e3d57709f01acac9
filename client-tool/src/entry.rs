use std::time::SystemTime;

use blobferry_ftp_proto::listing;

use crate::{Error, ErrorKind, Result};

/// What a name stands for. For a symbolic link, what it points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EntryKind {
    /// A file.
    File,
    /// A folder.
    Directory,
    /// A device, a broken link or the like.
    Other,
}

/// What a server says about a file or folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// In a listing, one part of a path, never `.` or `..`. It may hold control characters.
    pub name: String,
    /// File or folder.
    pub kind: EntryKind,
    /// Whether the name is a symbolic link.
    pub is_link: bool,
    /// The length in bytes.
    pub size: Option<u64>,
    /// The time of the last change.
    pub modified: Option<SystemTime>,
    /// The Unix permission bits.
    pub mode: Option<u32>,
    /// The owner's account.
    pub owner: Option<String>,
    /// The number of the version, on a server that keeps versions.
    pub version: Option<u64>,
    /// Equal for two names of one file.
    pub(crate) unique: Option<String>,
}

impl Entry {
    /// Reads a line of MLST or MLSD; `None` for the lines of a folder itself and its parent.
    fn parse(line: &str, is_listing: bool) -> Result<Option<Self>> {
        let listing::Entry { name, kind, size, modified, mode, owner, version, unique, .. } =
            listing::Entry::parse(line)?;
        let kind = match kind {
            listing::EntryKind::Current | listing::EntryKind::Parent if is_listing => return Ok(None),
            listing::EntryKind::Directory | listing::EntryKind::Current | listing::EntryKind::Parent => {
                EntryKind::Directory
            }
            listing::EntryKind::File => EntryKind::File,
            _ => EntryKind::Other,
        };
        let facts = line[..line.len() - name.len()].to_ascii_lowercase();
        let is_link = facts.contains("unix.slink=") || facts.contains("type=os.unix=slink");
        Ok(Some(Self { name, kind, is_link, size, modified, mode, owner, version, unique }))
    }

    pub(crate) fn from_facts(line: Option<&str>) -> Result<Self> {
        let entry = line.map(|line| Self::parse(line, false)).transpose()?.flatten();
        entry.ok_or_else(|| Error::new(ErrorKind::Other, "the server's answer to MLST holds no facts"))
    }

    /// Reads a line of a listing, if it names something in the folder. A name that could lead out is an error.
    pub(crate) fn from_listing(line: &str) -> Result<Option<Self>> {
        match if line.is_empty() { None } else { Self::parse(line, true)? } {
            Some(Self { name, .. }) if name.contains(['/', '\0']) => Err(Error::new(
                ErrorKind::Other,
                format!("the server lists {name:?}, which is not a file name"),
            )),
            entry => Ok(entry.filter(|entry| !matches!(&*entry.name, "." | ".."))),
        }
    }

    /// A folder that recursion may enter: links can form loops, and lead out of the tree.
    pub(crate) fn is_real_folder(&self) -> bool {
        self.kind == EntryKind::Directory && !self.is_link
    }
}
