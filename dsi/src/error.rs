use std::io;

/// The result of a storage operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed storage operation: a kind to act on, and a cause to show to the user.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    conflict: Option<Conflict>,
    message: String,
}

/// What went wrong, sorted by what the caller does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Name something else: there is no such file, folder or version.
    NotFound,
    /// Name something else: the name is taken.
    AlreadyExists,
    /// Name something else: a folder was needed.
    NotADirectory,
    /// Name something else: a file was needed.
    IsADirectory,
    /// Empty the folder first.
    DirectoryNotEmpty,
    /// Ask the owner or an administrator.
    PermissionDenied,
    /// Correct the request.
    Invalid,
    /// Do without: this backend cannot do it.
    Unsupported,
    /// Look again and start over: the file or the upload is not in the state that was expected.
    /// [`Error::conflict_detail`] tells the cases apart.
    Conflict,
    /// Delete some of your own files.
    QuotaExceeded,
    /// Wait for an administrator to make room.
    NoSpace,
    /// Try again later: the storage failed.
    Unavailable,
    /// Upload the content again or restore it: stored bytes failed their check.
    Damaged,
}

/// Why a request met an [`ErrorKind::Conflict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conflict {
    /// What the request expected is not so, such as the latest version or an upload to resume.
    /// The same request would fail again. HTTP's 412.
    Precondition,
    /// Another upload, move or server has what the request needs. HTTP's 409.
    Busy,
    /// A concurrent change got in between two steps of the request. The same request, sent again,
    /// should succeed. HTTP's 503.
    LostRace,
}

impl Error {
    /// Makes an error. Users see `message`, so it names the cause and no path of the host.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, conflict: None, message: message.into() }
    }

    /// Makes an error of the kind [`ErrorKind::Conflict`].
    pub fn conflict(detail: Conflict, message: impl Into<String>) -> Self {
        Self { conflict: Some(detail), ..Self::new(ErrorKind::Conflict, message) }
    }

    /// The same error in other words, as when adding context.
    pub fn with_message(&self, message: impl Into<String>) -> Self {
        Self { message: message.into(), ..*self }
    }

    /// Makes an error from a failed system call; `action` is a phrase such as "cannot write".
    pub fn io(action: &str, error: &io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            io::ErrorKind::AlreadyExists => ErrorKind::AlreadyExists,
            io::ErrorKind::NotADirectory => ErrorKind::NotADirectory,
            io::ErrorKind::IsADirectory => ErrorKind::IsADirectory,
            io::ErrorKind::DirectoryNotEmpty => ErrorKind::DirectoryNotEmpty,
            io::ErrorKind::PermissionDenied => ErrorKind::PermissionDenied,
            io::ErrorKind::InvalidInput | io::ErrorKind::InvalidFilename => ErrorKind::Invalid,
            io::ErrorKind::QuotaExceeded => ErrorKind::QuotaExceeded,
            io::ErrorKind::StorageFull | io::ErrorKind::FileTooLarge => ErrorKind::NoSpace,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, format!("{action}: {error}"))
    }

    /// What the caller should do next.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Which conflict this is. `None` for other kinds, and from a backend that does not say.
    pub fn conflict_detail(&self) -> Option<Conflict> {
        self.conflict
    }
}

impl From<ErrorKind> for Error {
    /// An error with nothing to say beyond its kind, in the words of `strerror`.
    fn from(kind: ErrorKind) -> Self {
        Self::new(kind, kind.phrase())
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::new(ErrorKind::Unavailable, format!("a storage task ended early: {error}"))
    }
}

impl ErrorKind {
    /// The usual words for this kind. gfal2 derives `errno` from them.
    pub fn phrase(self) -> &'static str {
        match self {
            Self::NotFound => "No such file or directory",
            Self::AlreadyExists => "File exists",
            Self::NotADirectory => "Not a directory",
            Self::IsADirectory => "Is a directory",
            Self::DirectoryNotEmpty => "Directory not empty",
            Self::PermissionDenied => "Permission denied",
            Self::Invalid => "Invalid argument",
            Self::Unsupported => "Operation not supported",
            Self::Conflict => "Conflict",
            Self::QuotaExceeded => "Disk quota exceeded",
            Self::NoSpace => "No space left on device",
            Self::Unavailable => "Storage failure",
            Self::Damaged => "Stored data is damaged",
        }
    }
}
