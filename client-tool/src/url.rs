use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::{Error, Result};

const SCHEME: &str = "gsiftp://";
const DEFAULT_PORT: u16 = 2811;
/// What Globus tools refuse, or take for a wildcard.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#').add(b'?').add(b'*').add(b'[').add(b']');

/// `gsiftp://[ACCOUNT@]HOST[:PORT]/PATH`. A path that starts with `/~/` is in the user's home.
///
/// `%XX` is decoded once; every other character, `?` and `#` included, is part of the path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Url {
    pub(crate) account: Option<String>,
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) path: String,
}

impl Url {
    /// The account to use, for a user whom the grid-mapfile gives several.
    pub fn account(&self) -> Option<&str> {
        self.account.as_deref()
    }

    /// A name or an address, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The control port; 2811 unless given.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The decoded path as a [`Client`](crate::Client) takes it: `/a/b`, or `~/a/b` in the home.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The last part of the path, unless that is the root, the home, `.` or `..`.
    pub fn file_name(&self) -> Option<&str> {
        split(&self.path).map(|(_, name)| name)
    }

    /// The URL of `name` in this folder.
    #[must_use]
    pub fn join(&self, name: &str) -> Self {
        Self { path: join(&self.path, name), ..self.clone() }
    }

    /// The URL of a version of this file on a Blobferry server: `DIR/.versions/NAME/N`.
    pub fn version(&self, number: u64) -> Result<Self> {
        let path = version_path(&self.path, number)
            .ok_or_else(|| Error::invalid(format!("{self} names no file")))?;
        Ok(Self { path, ..self.clone() })
    }

    /// Whether one login serves both URLs.
    pub fn is_same_server(&self, other: &Self) -> bool {
        (&self.account, &self.host, self.port) == (&other.account, &other.host, other.port)
    }

    /// `HOST:PORT`, as in a URL.
    pub fn server(&self) -> String {
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        format!("{open}{}{close}:{}", self.host, self.port)
    }
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bad = |why: &str| Error::invalid(format!("{why}; a URL looks like gsiftp://HOST[:PORT]/PATH"));
        let decode = |part: &str| match percent_decode_str(part).decode_utf8() {
            Ok(decoded) if !decoded.contains(['\r', '\n', '\0']) => Ok(decoded.into_owned()),
            _ => Err(bad("a name must be UTF-8 without line breaks")),
        };
        let rest = match text.split_at_checked(SCHEME.len()) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case(SCHEME) => rest,
            _ => return Err(bad("the scheme is not gsiftp")),
        };
        let (authority, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
        let (account, server) = match authority.rsplit_once('@') {
            Some((account, server)) => (Some(decode(account)?), server),
            None => (None, authority),
        };
        let (host, port) = match server.rsplit_once(':') {
            Some((host, port)) if !server.ends_with(']') => {
                (host, port.parse().map_err(|_| bad("bad port"))?)
            }
            _ => (server, DEFAULT_PORT),
        };
        let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(address) if address.parse::<Ipv6Addr>().is_ok() => address,
            None if !host.is_empty() && host.chars().all(is_name) => host,
            _ => return Err(bad("bad host name")),
        };
        let path = decode(if path == "/~" || path.starts_with("/~/") { &path[1..] } else { path })?;
        Ok(Self { account, host: host.to_ascii_lowercase(), port, path })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(SCHEME)?;
        if let Some(account) = &self.account {
            write!(f, "{}@", utf8_percent_encode(account, const { &ESCAPED.add(b'/') }))?;
        }
        let path = self.path.strip_prefix('/').unwrap_or(&self.path);
        write!(f, "{}/{}", self.server(), utf8_percent_encode(path, ESCAPED))
    }
}

/// Whether `path` stands for the same version whatever is uploaded later.
pub(crate) fn is_fixed(path: &str) -> bool {
    path.split('/').any(|name| name == ".versions") || path.starts_with("/.pins/")
}

pub(crate) fn version_path(file: &str, number: u64) -> Option<String> {
    split(file).map(|(folder, name)| join(folder, &format!(".versions/{name}/{number}")))
}

pub(crate) fn join(folder: &str, name: &str) -> String {
    if folder.is_empty() { name.into() } else { format!("{}/{name}", folder.trim_end_matches('/')) }
}

/// The folder, with its last slash, and the name. `None` for a path that does not end in a name.
pub(crate) fn split(path: &str) -> Option<(&str, &str)> {
    let path = path.trim_end_matches('/');
    let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
    (!matches!(name, "" | "." | "..") && path != "~").then_some((folder, name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_and_written() {
        for (text, host, port, path, name) in [
            ("gsiftp://Host", "host", 2811, "/", None),
            ("gsiftp://h:1/~", "h", 1, "~", None),
            ("GSIFTP://[::1]/~/a b/", "::1", 2811, "~/a b/", Some("a b")),
            ("gsiftp://me@[::1]:7/a/%2541?#%", "::1", 7, "/a/%41?#%", Some("%41?#%")),
            ("gsiftp://h/a/..", "h", 2811, "/a/..", None),
        ] {
            let url: Url = text.parse().unwrap();
            assert_eq!((url.host(), url.port(), url.path(), url.file_name()), (host, port, path, name));
            assert_eq!(url.to_string().parse::<Url>().unwrap(), url);
        }
        for text in
            ["h/a", "ftp://h/a", "gsiftp:///a", "gsiftp://h:x/", "gsiftp://::1/", "gsiftp://h/a%0D%0AQUIT"]
        {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }

    #[test]
    fn versions_lie_beside_their_file() {
        let version = |text: &str| text.parse::<Url>().unwrap().version(3).map(|url| url.path);
        assert_eq!(version("gsiftp://h/~/d/f").unwrap(), "~/d/.versions/f/3");
        assert_eq!(version("gsiftp://h/f").unwrap(), "/.versions/f/3");
        assert!(version("gsiftp://h/~/").is_err());
    }
}
