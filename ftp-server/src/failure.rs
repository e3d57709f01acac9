//! How a command ends badly, and the one place where errors become replies.

use std::{io, time::Duration};

use blobferry_dsi::{Error, ErrorKind};
use blobferry_ftp_proto::{
    CommandError, Reply,
    data::{ChannelError, TransferError},
};

/// A command's last reply, or why there is no good one.
pub(crate) type Outcome<T = Reply> = Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// The command failed; the session goes on.
    #[error("{} {}", .0.code(), .0.text())]
    Refused(Reply),
    /// The line could not be read, and was meant to start a transfer.
    #[error("{} {}", .0.code(), .0.text())]
    GarbledTransfer(Reply),
    #[error(transparent)]
    Disconnect(#[from] Disconnect),
}

/// Why a session is over.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Disconnect {
    #[error("the client closed the control connection")]
    Closed,
    #[error("the control connection failed: {0}")]
    Broken(#[from] io::Error),
    /// The server ends it, with this last word.
    #[error("{} {}", .0.code(), .0.text())]
    Dismissed(Reply),
}

pub(crate) fn refuse(code: u16, text: impl AsRef<str>) -> Failure {
    Failure::Refused(Reply::new(code, text))
}

pub(crate) fn dismiss(code: u16, text: impl AsRef<str>) -> Disconnect {
    Disconnect::Dismissed(Reply::new(code, text))
}

/// Puts a limit on a call to the backend.
pub(crate) async fn within<T, E: From<Error>>(
    limit: Duration,
    call: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let late = |_| Error::new(ErrorKind::Unavailable, format!("no answer within {limit:?}"));
    tokio::time::timeout(limit, call).await.map_err(late)?
}

impl From<Error> for Failure {
    /// gfal2 takes `errno` from words anywhere in the text. So the text holds the kind's usual
    /// phrase, and the path, which could hold any other, is not added.
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Invalid => 501,
            ErrorKind::Unsupported => 504,
            ErrorKind::QuotaExceeded => 552,
            ErrorKind::NoSpace => 452,
            ErrorKind::Unavailable => 451,
            _ => 550,
        };
        if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::Unavailable | ErrorKind::Damaged) {
            tracing::error!(cause = ?error.to_string(), "{}", error.kind().phrase());
        }
        let (phrase, cause) = (error.kind().phrase(), error.to_string());
        refuse(code, if cause.contains(phrase) { cause } else { format!("{phrase}: {cause}") })
    }
}

impl From<ErrorKind> for Failure {
    fn from(kind: ErrorKind) -> Self {
        Error::from(kind).into()
    }
}

impl From<CommandError> for Failure {
    fn from(error: CommandError) -> Self {
        let code = match error {
            CommandError::Unknown(_) => 500,
            CommandError::Unimplemented(_) | CommandError::Unsupported { .. } => 502,
            CommandError::Parameter(usage) if usage.starts_with("PROT") => 536,
            CommandError::Parameter(_) => 504,
            CommandError::Usage(usage) if usage.starts_with("PROT") => 504,
            CommandError::Family => 522,
            _ => 501,
        };
        refuse(code, error.to_string())
    }
}

impl From<ChannelError> for Failure {
    fn from(error: ChannelError) -> Self {
        let code = match error {
            ChannelError::SenderMustConnect | ChannelError::StripedStream => 503,
            ChannelError::NoEndpoint | ChannelError::Connect(..) | ChannelError::Authentication(_) => 425,
            _ => 426,
        };
        refuse(code, format!("Transfer failed: {error}"))
    }
}

impl From<TransferError<Error>> for Failure {
    fn from(error: TransferError<Error>) -> Self {
        match error {
            TransferError::Local(error) => error.into(),
            TransferError::Channel(error) => error.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_has_the_phrase_once_and_the_cause() {
        for (error, reply) in [
            (ErrorKind::NotFound.into(), "550 No such file or directory"),
            (Error::new(ErrorKind::PermissionDenied, "not yours"), "550 Permission denied: not yours"),
            (
                Error::new(ErrorKind::NoSpace, "pack\r\n226 7"),
                "452 No space left on device: pack\u{fffd}\u{fffd}226 7",
            ),
        ] {
            assert_eq!(Failure::from(error).to_string(), reply);
        }
    }
}
