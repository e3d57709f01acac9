/// Why a line is not a [`Command`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CommandError {
    /// The line is not text.
    #[error("Commands must be UTF-8")]
    NotUtf8,
    /// The verb is not known.
    #[error("Operation not supported: unknown command {0:?}")]
    Unknown(String),
    /// The standards have this verb, and it is not implemented.
    #[error("Operation not supported: {0} is not implemented")]
    Unimplemented(&'static str),
    /// The Globus server has this command, and it cannot have its meaning here.
    #[error("Operation not supported: {verb}: {reason}")]
    Unsupported {
        /// The command.
        verb: &'static str,
        /// Why not.
        reason: &'static str,
    },
    /// The standards have this parameter, and it is not implemented. The verb's usage is given.
    #[error("Operation not supported with that parameter; usage: {0}")]
    Parameter(&'static str),
    /// OPTS names a command that has no options here.
    #[error("Operation not supported: unknown option {0:?}")]
    UnknownOption(String),
    /// EPRT names another address family than IPv4 and IPv6.
    #[error("Network protocol not supported, use (1,2)")]
    Family,
    /// The arguments do not fit the verb, whose usage is given.
    #[error("Invalid argument; usage: {0}")]
    Usage(&'static str),
    /// An argument of an extension is unknown, missing or malformed.
    #[error("Invalid argument: {cause}; usage: {usage}")]
    Argument {
        /// What is wrong.
        cause: String,
        /// The verb and its keys.
        usage: &'static str,
    },
}
