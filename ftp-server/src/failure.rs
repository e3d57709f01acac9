//! How a command ends badly, and the one place where errors become replies.

use std::io;

use blobferry_access::{AddressRefusal, AddressRules, LoginError};
use blobferry_dsi::{Error, ErrorKind};
use blobferry_ftp_proto::{
    CommandError, Reply,
    data::{ChannelError, TransferError},
    extension::Verb,
};

/// A command's last reply, or why there is no good one.
pub(crate) type Outcome<T = Reply> = Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// The command failed; the session goes on.
    #[error("{} {}", .0.code(), .0.text())]
    Refused(Reply),
    /// A transfer command could not be parsed. It is refused, and cleaned up after like a failed transfer.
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
    /// The server ends it, after sending this reply.
    #[error("{} {}", .0.code(), .0.text())]
    Dismissed(Reply),
}

/// Fails the command, and lets the session go on.
pub(crate) fn refuse(code: u16, text: impl AsRef<str>) -> Failure {
    Failure::Refused(Reply::new(code, text))
}

/// Ends the session with this reply.
pub(crate) fn dismiss(code: u16, text: impl AsRef<str>) -> Disconnect {
    Disconnect::Dismissed(Reply::new(code, text))
}

pub(crate) fn unsupported(verb: Verb) -> Error {
    Error::new(ErrorKind::Unsupported, format!("this server's backend cannot do {}", verb.name()))
}

impl From<LoginError> for Failure {
    /// gfal2 turns the words "Login incorrect" into EACCES.
    fn from(error: LoginError) -> Self {
        match error {
            LoginError::WrongPassword => refuse(530, format!("Login incorrect: {error}")),
            LoginError::Refused(why) => dismiss(530, format!("Login incorrect: {why}")).into(),
            LoginError::Unavailable(why) => dismiss(421, why).into(),
        }
    }
}

impl From<AddressRefusal> for Failure {
    fn from(refusal: AddressRefusal) -> Self {
        match refusal {
            AddressRefusal::SystemPort => {
                refuse(504, format!("Permission denied: data ports start at {}.", AddressRules::LOWEST_PORT))
            }
            AddressRefusal::Anonymous => {
                refuse(534, "Permission denied: anonymous users get no data connection to a third host.")
            }
            AddressRefusal::Unauthenticated => {
                refuse(534, "Permission denied: a data connection to a third host needs DCAU A.")
            }
        }
    }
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
