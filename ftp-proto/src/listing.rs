//! Lines of MLST, MLSD (RFC 3659 section 7) and LIST.

use std::{
    fmt::Write,
    time::{Duration, SystemTime},
};

use crate::{ProtocolError, printable, time};

/// The facts that [`Entry::facts_line`] can write, in its order.
pub const FACT_NAMES: &[&str] =
    &["Type", "Modify", "Size", "Perm", "UNIX.mode", "UNIX.owner", "UNIX.slink", "Unique", "X.version"];

/// `ls` shows the year instead of the time of day for what is older than this.
const HALF_A_YEAR: Duration = Duration::from_secs(182 * 24 * 3600);

/// The `Type` fact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EntryKind {
    /// A file.
    File,
    /// A folder.
    Directory,
    /// The listed folder itself.
    Current,
    /// The parent of the listed folder.
    Parent,
    /// In MLSR, a symbolic link that was not followed.
    Link,
    /// Anything else, or not stated.
    Other,
}

const KIND_NAMES: [(EntryKind, &str); 6] = [
    (EntryKind::Other, "OS.unix=special"),
    (EntryKind::File, "file"),
    (EntryKind::Directory, "dir"),
    (EntryKind::Current, "cdir"),
    (EntryKind::Parent, "pdir"),
    (EntryKind::Link, "slink"),
];

/// A name and what a server says about it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The name (MLSD) or path (MLST). From a peer it may be anything, `..` included.
    pub name: String,
    /// `Type`.
    pub kind: EntryKind,
    /// `Size`, in bytes.
    pub size: Option<u64>,
    /// `Modify`.
    pub modified: Option<SystemTime>,
    /// `Perm`: a letter for each operation that is allowed.
    pub permissions: Option<String>,
    /// `UNIX.mode`.
    pub mode: Option<u32>,
    /// `UNIX.owner`.
    pub owner: Option<String>,
    /// `UNIX.slink`: where a symbolic link leads.
    pub link: Option<String>,
    /// `Unique`: equal for two names of one file or folder.
    pub unique: Option<String>,
    /// `X.version`: the number of the version, on a server that keeps versions.
    pub version: Option<u64>,
}

impl Entry {
    /// An entry with no fact but its type.
    pub fn new(name: String, kind: EntryKind) -> Self {
        Self {
            name,
            kind,
            size: None,
            modified: None,
            permissions: None,
            mode: None,
            owner: None,
            link: None,
            unique: None,
            version: None,
        }
    }

    /// Reads `facts name`. Unknown facts are skipped.
    pub fn parse(line: &str) -> Result<Self, ProtocolError> {
        Self::try_parse(line).ok_or_else(|| ProtocolError::malformed("listing line", line))
    }

    fn try_parse(line: &str) -> Option<Self> {
        let (facts, name) = line.split_once(' ').filter(|(_, name)| !name.is_empty())?;
        let mut entry = Self::new(name.to_owned(), EntryKind::Other);
        for (fact, value) in facts.split(';').filter_map(|fact| fact.split_once('=')) {
            match fact.to_ascii_lowercase().as_str() {
                "type" => {
                    let known = KIND_NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(value));
                    entry.kind = known.map_or(EntryKind::Other, |(kind, _)| *kind);
                }
                "size" => entry.size = Some(value.parse().ok()?),
                "modify" => entry.modified = Some(time::parse(value).ok()?),
                "perm" => entry.permissions = Some(value.to_owned()),
                "unix.mode" => entry.mode = Some(u32::from_str_radix(value, 8).ok()?),
                "unix.owner" => entry.owner = Some(value.to_owned()),
                "unix.slink" => entry.link = Some(value.to_owned()),
                "unique" => entry.unique = Some(value.to_owned()),
                "x.version" => entry.version = Some(value.parse().ok()?),
                _ => {}
            }
        }
        Some(entry)
    }

    /// Writes `facts name`, with those of [`FACT_NAMES`] that are `wanted` and known.
    pub fn facts_line(&self, wanted: &[&str]) -> String {
        let values = [
            KIND_NAMES.iter().find(|(kind, _)| *kind == self.kind).map(|(_, name)| (*name).to_owned()),
            self.modified.map(time::format),
            self.size.map(|size| size.to_string()),
            self.permissions.clone(),
            self.mode.map(|mode| format!("{mode:04o}")),
            self.owner.clone(),
            self.link.clone(),
            self.unique.clone(),
            self.version.map(|version| version.to_string()),
        ];
        let mut line = String::new();
        for (name, value) in FACT_NAMES.iter().zip(values).filter(|(name, _)| wanted.contains(name)) {
            if let Some(value) = value {
                let _ = write!(line, "{name}={};", value.replace([' ', ';'], "_"));
            }
        }
        printable(&format!("{line} {}", self.name))
    }

    /// Writes the line that `ls -l` would show at the time `now`, in UTC.
    pub fn long_line(&self, now: SystemTime) -> String {
        let kind = if matches!(self.kind, EntryKind::File | EntryKind::Other) { '-' } else { 'd' };
        let mode = self.mode.unwrap_or(0);
        let rights: String = "rwxrwxrwx"
            .char_indices()
            .map(|(bit, right)| if mode & (0o400 >> bit) == 0 { '-' } else { right })
            .collect();
        let owner = self.owner.as_deref().unwrap_or("-").replace(' ', "_");
        let modified = self.modified.unwrap_or(SystemTime::UNIX_EPOCH);
        let is_recent = now.duration_since(modified).is_ok_and(|age| age < HALF_A_YEAR);
        let date = time::civil(modified).strftime(if is_recent { "%b %e %H:%M" } else { "%b %e  %Y" });
        let size = self.size.unwrap_or(0);
        printable(&format!("{kind}{rights}   1 {owner:<8} {owner:<8} {size:>12} {date} {}", self.name))
    }
}

/// Splits the argument of LIST, NLST or STAT into the words that look like options of `ls`, and the path.
pub fn split_options(argument: &str) -> (Vec<&str>, &str) {
    let (mut options, mut path) = (Vec::new(), argument);
    loop {
        let (word, rest) = path.split_once(' ').unwrap_or((path, ""));
        match word.strip_prefix('-') {
            Some("-") => return (options, rest),
            Some(letters)
                if !letters.is_empty() && letters.bytes().all(|byte| byte.is_ascii_alphanumeric()) =>
            {
                options.push(letters);
            }
            _ => return (options, path),
        }
        path = rest.trim_start_matches(' ');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str =
        "Type=file;Modify=20260102030405;Size=30;Perm=r;UNIX.mode=0640;UNIX.owner=jane;Unique=f-9; a; b";

    #[test]
    fn facts_are_read_and_written() {
        let entry = Entry::parse(&LINE.replace("Size", "UNIX.uid=7;size").replace("05;", "05.25;")).unwrap();
        assert_eq!((entry.name.as_str(), entry.size, entry.mode), ("a; b", Some(30), Some(0o640)));
        assert_eq!(entry.modified, Some(SystemTime::UNIX_EPOCH + Duration::from_secs(1_767_323_045)));
        assert_eq!(entry.facts_line(FACT_NAMES), LINE);
        assert_eq!(entry.facts_line(&["Size"]), "Size=30; a; b");
        assert!(Entry::parse("Size=-1; a").is_err());
    }

    #[test]
    fn long_lines_show_the_year_of_old_files() {
        let entry = Entry::parse(LINE).unwrap();
        let then = entry.modified.unwrap();
        assert_eq!(entry.long_line(then), "-rw-r-----   1 jane     jane               30 Jan  2 03:04 a; b");
        assert!(entry.long_line(then + HALF_A_YEAR).ends_with(" Jan  2  2026 a; b"));
    }
}
