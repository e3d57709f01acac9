use std::fmt;

use crate::{Error, ErrorKind, Result};

/// The name, in every folder of a backend that keeps versions, of the read-only view of them.
pub const VERSIONS: &str = ".versions";

/// The levels and bytes that a path with `.versions` in it may have beyond the limits, so that every
/// version of every file has a path: for that name, the number, and the `~NUMBER` of a displaced history.
const VERSION_ALLOWANCE: (usize, usize) = (2, 64);

/// An absolute path in the store, with no `.`, `..`, empty name or control character in it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StorePath(String);

impl StorePath {
    /// The longest name, in bytes.
    pub const MAX_NAME_LEN: usize = 255;
    /// The longest path, in bytes. That of a file's version may be a little longer.
    pub const MAX_LEN: usize = 4096;
    /// The most names in a path. That of a file's version may have two more.
    pub const MAX_DEPTH: usize = 64;

    /// The path `/`.
    pub fn root() -> Self {
        Self("/".to_owned())
    }

    /// Reads `text` as a path that starts at the root.
    pub fn parse(text: &str) -> Result<Self> {
        Self::root().resolve(text)
    }

    /// Follows `text` from this folder, or from the root if it starts with `/`.
    /// `..` at the root stays there.
    pub fn resolve(&self, text: &str) -> Result<Self> {
        let start = if text.starts_with('/') { Self::root() } else { self.clone() };
        text.split('/').try_fold(start, |path, name| match name {
            "" | "." => Ok(path),
            ".." => Ok(path.parent().unwrap_or(path)),
            _ => path.join(name),
        })
    }

    /// The path of the entry `name` in this folder.
    pub fn join(&self, name: &str) -> Result<Self> {
        let invalid = |why: String| Err(Error::new(ErrorKind::Invalid, why));
        if matches!(name, "" | "." | "..") || name.contains('/') {
            return invalid(format!("{name:?} is not a name"));
        }
        if name.chars().any(char::is_control) {
            return invalid("a name cannot hold control characters".to_owned());
        }
        if name.len() > Self::MAX_NAME_LEN {
            return invalid(format!("a name is limited to {} bytes", Self::MAX_NAME_LEN));
        }
        let is_in_versions = self.names().chain([name]).any(|name| name == VERSIONS);
        let (levels, bytes) = if is_in_versions { VERSION_ALLOWANCE } else { (0, 0) };
        if self.names().count() >= Self::MAX_DEPTH + levels {
            return invalid(format!("a path is limited to {} levels", Self::MAX_DEPTH));
        }
        let joined = format!("{}/{name}", self.0.trim_end_matches('/'));
        if joined.len() > Self::MAX_LEN + bytes {
            return invalid(format!("a path is limited to {} bytes", Self::MAX_LEN));
        }
        Ok(Self(joined))
    }

    /// The folder that holds this path; `None` for the root.
    pub fn parent(&self) -> Option<Self> {
        match self.0.rsplit_once('/')? {
            (_, "") => None,
            ("", _) => Some(Self::root()),
            (parent, _) => Some(Self(parent.to_owned())),
        }
    }

    /// The last name; `None` for the root.
    pub fn name(&self) -> Option<&str> {
        self.names().next_back()
    }

    /// The names from the root down.
    pub fn names(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split('/').filter(|name| !name.is_empty())
    }

    /// Whether this path is `folder` or lies below it.
    pub fn starts_with(&self, folder: &Self) -> bool {
        let mut names = self.names();
        folder.names().all(|name| names.next() == Some(name))
    }

    /// Whether what fits below `other` may pass a limit below this path.
    pub fn is_longer_or_deeper_than(&self, other: &Self) -> bool {
        self.0.len() > other.0.len() || self.names().count() > other.names().count()
    }

    /// The path as text, with its leading `/`.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolving_never_leaves_the_root() {
        let home = StorePath::parse("/home/jane").unwrap();
        for (text, expected) in [
            ("a//b/./c/", "/home/jane/a/b/c"),
            ("../../../../etc", "/etc"),
            ("//public", "/public"),
            ("", "/home/jane"),
            ("/..", "/"),
        ] {
            assert_eq!(home.resolve(text).unwrap().as_str(), expected);
        }
    }

    #[test]
    fn limits_and_control_characters_are_refused() {
        let long_path = format!("{}/", "n".repeat(255)).repeat(17);
        for text in ["a\r\nb", "\u{1b}[2J", "\u{9b}", &"n".repeat(256), &"d/".repeat(65), &long_path] {
            assert_eq!(StorePath::parse(text).unwrap_err().kind(), ErrorKind::Invalid);
        }
        assert!(StorePath::parse(&"d/".repeat(64)).is_ok());
    }

    #[test]
    fn the_path_of_a_version_passes_the_limits_by_a_fixed_allowance() {
        let folder = "d/".repeat(63);
        assert!(StorePath::parse(&format!("{folder}.versions/f/1")).is_ok());
        assert!(StorePath::parse(&format!("{folder}.versions/f/1/x")).is_err());
        assert!(StorePath::parse(&".versions/".repeat(67)).is_err());
    }

    #[test]
    fn a_prefix_is_made_of_whole_names() {
        let path = |text| StorePath::parse(text).unwrap();
        assert!(path("/home/al/x").starts_with(&path("/home/al")));
        assert!(!path("/home/alice").starts_with(&path("/home/al")));
    }
}
