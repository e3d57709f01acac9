use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use crate::descriptor::descriptor;
use crate::{Error, Result, Url, url};

/// One end of a copy.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Place {
    /// A file or folder of this host.
    Local(PathBuf),
    /// A file or folder of a server.
    Remote(Url),
    /// Standard input as a source, standard output as a destination.
    Stdio,
}

impl Place {
    /// Reads `-`, a path, a `gsiftp://` URL, or one of `file:///P`, `file://localhost/P` and `file:/P`.
    pub fn parse(text: impl AsRef<OsStr>) -> Result<Self> {
        let text = text.as_ref();
        if let Some(rest) = text.as_bytes().strip_prefix(b"file:").filter(|rest| rest.starts_with(b"/")) {
            let path = percent_encoding::percent_decode(path_on_this_host(rest)?);
            return Ok(Self::Local(OsString::from_vec(path.collect()).into()));
        }
        match text.to_str() {
            Some("") => Err(Error::invalid("a path cannot be empty")),
            Some("-") => Ok(Self::Stdio),
            Some(url) if url.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/')) => {
                url.parse().map(Self::Remote)
            }
            _ => Ok(Self::Local(text.into())),
        }
    }

    /// Whether a download to here goes to standard output: `-`, or a link such as `/dev/stdout`.
    /// It blocks while it reads the links.
    pub fn is_standard_output(&self) -> bool {
        match self {
            Self::Local(path) => descriptor(path) == Some(1),
            _ => *self == Self::Stdio,
        }
    }

    /// The last part of the path, unless that is `.`, which asks for a folder's content instead of the folder.
    pub(crate) fn name(&self) -> Result<Option<&str>> {
        match self {
            Self::Local(path) if !self.ends_with("/.") => {
                let not_text =
                    || Error::invalid(format!("{self} is not UTF-8; name the destination in full"));
                path.file_name().map(|name| name.to_str().ok_or_else(not_text)).transpose()
            }
            Self::Remote(url) => Ok(url.file_name()),
            _ => Ok(None),
        }
    }

    pub(crate) fn url(&self) -> Option<&Url> {
        if let Self::Remote(url) = self { Some(url) } else { None }
    }

    /// Where `version` of this file stays when newer ones come. `None` if there is no other such place.
    pub(crate) fn at(&self, version: Option<u64>) -> Option<Self> {
        let file = self.url().filter(|file| !url::is_fixed(file.path()))?;
        file.version(version?).ok().map(Self::Remote)
    }

    pub(crate) fn ends_with(&self, ending: &str) -> bool {
        match self {
            Self::Local(path) => path.as_os_str().as_bytes().ends_with(ending.as_bytes()),
            Self::Remote(url) => url.path().ends_with(ending),
            Self::Stdio => false,
        }
    }

    pub(crate) fn join(&self, name: &str) -> Self {
        match self {
            Self::Local(path) => Self::Local(path.join(name)),
            Self::Remote(url) => Self::Remote(url.join(name)),
            Self::Stdio => Self::Stdio,
        }
    }

    /// The same text from any working folder.
    pub(crate) fn absolute(&self) -> String {
        match self {
            Self::Local(path) => std::path::absolute(path).as_ref().unwrap_or(path).display().to_string(),
            _ => self.to_string(),
        }
    }
}

/// The path in what follows `file:`.
fn path_on_this_host(rest: &[u8]) -> Result<&[u8]> {
    let Some(rest) = rest.strip_prefix(b"//") else { return Ok(rest) };
    match rest.iter().position(|byte| *byte == b'/').map(|slash| rest.split_at(slash)) {
        Some((host, path)) if host.is_empty() || host.eq_ignore_ascii_case(b"localhost") => Ok(path),
        _ => {
            Err(Error::invalid("a file URL names a path of this host: file:///PATH or file://localhost/PATH"))
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(url) => url.fmt(f),
            Self::Stdio => f.write_str("-"),
        }
    }
}
