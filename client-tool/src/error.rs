use std::io;
use std::path::Path;

use blobferry_certs::{GsiError, LoadError};
use blobferry_ftp_proto::data::ChannelError;
use blobferry_ftp_proto::{ProtocolError, Reply, visible};

/// The result of a client operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed operation: a kind to act on, and one printable line that names the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What went wrong, at either end, sorted by what the caller does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Correct the request: a bad URL or name, or a folder where a file is needed, or the reverse.
    Invalid,
    /// Name something else: there is no such file, folder or version.
    NotFound,
    /// Ask the owner or an administrator.
    PermissionDenied,
    /// The name is taken, or the folder is not empty.
    AlreadyExists,
    /// Make room: a disk or a quota is full.
    NoSpace,
    /// Check the credential and the trusted CAs.
    Login,
    /// Try again: the server could not be reached, or the connection failed.
    Connection,
    /// Try again: the bytes moved were not the whole file, or it changed meanwhile.
    Incomplete,
    /// Look again and start over: the file is not at the version that was expected.
    Conflict,
    /// Do without: this server does not offer the operation.
    Unsupported,
    /// Upload the content again, or restore it: stored bytes failed their check.
    Damaged,
    /// Anything else; the message says what.
    Other,
}

const NAMES: [(&str, ErrorKind); 11] = [
    ("invalid", ErrorKind::Invalid),
    ("not_found", ErrorKind::NotFound),
    ("permission_denied", ErrorKind::PermissionDenied),
    ("already_exists", ErrorKind::AlreadyExists),
    ("no_space", ErrorKind::NoSpace),
    ("login", ErrorKind::Login),
    ("connection", ErrorKind::Connection),
    ("incomplete", ErrorKind::Incomplete),
    ("conflict", ErrorKind::Conflict),
    ("unsupported", ErrorKind::Unsupported),
    ("damaged", ErrorKind::Damaged),
];

impl ErrorKind {
    /// Its name in JSON, such as `not_found`.
    pub fn name(self) -> &'static str {
        NAMES.iter().find(|(_, kind)| *kind == self).map_or("other", |(name, _)| name)
    }

    /// The kind with that [`name`](Self::name), or else `Other`.
    pub fn named(name: &str) -> Self {
        NAMES.iter().find(|(known, _)| *known == name).map_or(Self::Other, |(_, kind)| *kind)
    }
}

/// For a failure of a local file.
impl From<io::ErrorKind> for ErrorKind {
    fn from(kind: io::ErrorKind) -> Self {
        use io::ErrorKind as Io;
        match kind {
            Io::NotFound => Self::NotFound,
            Io::PermissionDenied | Io::ReadOnlyFilesystem => Self::PermissionDenied,
            Io::AlreadyExists => Self::AlreadyExists,
            Io::NotADirectory | Io::IsADirectory => Self::Invalid,
            Io::StorageFull | Io::QuotaExceeded | Io::FileTooLarge => Self::NoSpace,
            _ => Self::Other,
        }
    }
}

/// FTP's codes do not tell these apart, but servers use the words of `strerror`.
const PHRASES: &[(&str, ErrorKind)] = &[
    ("stored data is damaged", ErrorKind::Damaged),
    ("no such file", ErrorKind::NotFound),
    ("permission denied", ErrorKind::PermissionDenied),
    ("not permitted", ErrorKind::PermissionDenied),
    ("path not allowed", ErrorKind::PermissionDenied),
    ("file exists", ErrorKind::AlreadyExists),
    ("not empty", ErrorKind::AlreadyExists),
    ("not a directory", ErrorKind::Invalid),
    ("is a directory", ErrorKind::Invalid),
    ("no space left", ErrorKind::NoSpace),
    ("quota exceeded", ErrorKind::NoSpace),
    ("connection reset", ErrorKind::Connection),
    ("connection refused", ErrorKind::Connection),
    ("connection timed out", ErrorKind::Connection),
    ("broken pipe", ErrorKind::Connection),
    ("an end of file occurred", ErrorKind::Connection),
];

/// The Globus server wraps the cause in several lines of diagnostics, and marks it with one of these.
const GLOBUS_CAUSES: [&str; 2] = ["GridFTP-Error-String: ", "globus_xio: A system call failed: "];

impl Error {
    /// Makes an error; control and invisible characters in `message` are replaced.
    pub fn new(kind: ErrorKind, message: impl AsRef<str>) -> Self {
        Self { kind, message: visible(message.as_ref()) }
    }

    /// What the caller should do next.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn about(self, subject: impl std::fmt::Display) -> Self {
        Self::new(self.kind, format!("{subject}: {self}"))
    }

    pub(crate) fn refusal(reply: &Reply) -> Self {
        let cause = (reply.lines().iter().rev())
            .find_map(|line| GLOBUS_CAUSES.iter().find_map(|label| line.trim().strip_prefix(label)));
        let text = cause.map_or_else(|| reply.text(), str::to_owned);
        let lower_case = text.to_lowercase();
        // The earliest phrase wins, since a path that is echoed later can hold any words.
        let named = (PHRASES.iter())
            .filter_map(|(phrase, kind)| Some((lower_case.find(phrase)?, *kind)))
            .min_by_key(|(position, _)| *position);
        let kind = match (reply.code(), named) {
            // A failure of the login itself gets its kind there.
            (530..=535, _) => ErrorKind::PermissionDenied,
            (550, _) if text.starts_with("Conflict") => ErrorKind::Conflict,
            (_, Some((_, kind))) => kind,
            (421 | 425 | 426, _) => ErrorKind::Connection,
            (452 | 552, _) => ErrorKind::NoSpace,
            (501 | 553, _) => ErrorKind::Invalid,
            (502 | 504, _) => ErrorKind::Unsupported,
            _ => ErrorKind::Other,
        };
        Self::new(kind, format!("{text} (server reply {})", reply.code()))
    }

    pub(crate) fn local(path: &Path, error: &io::Error) -> Self {
        Self::new(error.kind().into(), format!("local path {}: {error}", path.display()))
    }

    pub(crate) fn connection(message: impl AsRef<str>) -> Self {
        Self::new(ErrorKind::Connection, message)
    }

    pub(crate) fn invalid(message: impl AsRef<str>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }
}

impl From<LoadError> for Error {
    fn from(error: LoadError) -> Self {
        Self::new(ErrorKind::Login, error.to_string())
    }
}

impl From<GsiError> for Error {
    fn from(error: GsiError) -> Self {
        Self::new(ErrorKind::Login, error.to_string())
    }
}

impl From<ProtocolError> for Error {
    fn from(error: ProtocolError) -> Self {
        Self::new(ErrorKind::Other, format!("the server broke the protocol: {error}"))
    }
}

#[doc(hidden)]
impl From<ChannelError> for Error {
    fn from(error: ChannelError) -> Self {
        let is_login = matches!(error, ChannelError::Authentication(_));
        Self::new(if is_login { ErrorKind::Login } else { ErrorKind::Connection }, error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_are_sorted_by_their_first_phrase_and_then_by_code() {
        for (code, text, kind) in [
            (550, "Permission denied: /no such file", ErrorKind::PermissionDenied),
            (530, "Not allowed: No such file", ErrorKind::PermissionDenied),
            (426, "Connection closed", ErrorKind::Connection),
            (451, "Storage failure", ErrorKind::Other),
            (550, "Conflict: expected version 1, but there is no file", ErrorKind::Conflict),
            (550, "/a conflict: No such file", ErrorKind::NotFound),
        ] {
            assert_eq!(Error::refusal(&Reply::new(code, text)).kind(), kind, "{text}");
        }
    }
}
