//! The client commands.

mod action;
pub(crate) mod arguments;
mod commit;
mod connect;
mod consent;
mod copy;
mod disks;
mod listing;
mod log;
mod namespace;
mod passphrase;
mod progress;
mod report;
mod repository;
mod stream;
mod user;

use std::process::ExitCode;

use clap::Subcommand;

use self::action::{Action, Invocation};
use self::connect::connect_without_data;
use self::report::Report;

#[derive(Subcommand)]
pub(crate) enum ClientCommand {
    /// Copy files and folders to, from or between servers
    #[command(after_help = copy::EXAMPLES)]
    Cp(Invocation<copy::Copy>),
    /// List a folder
    #[command(disable_help_flag = true, after_help = "Example:\n  blobferry ls -lh gsiftp://localhost/~/")]
    Ls(Invocation<stream::Streamed<listing::List>>),
    /// Show the facts of a file or folder
    #[command(after_help = "Example:\n  blobferry stat --json gsiftp://localhost/~/debian.raw")]
    Stat(Invocation<listing::Stat>),
    /// Make a folder
    #[command(after_help = "Example:\n  blobferry mkdir -p gsiftp://localhost/~/images/debian")]
    Mkdir(Invocation<namespace::MakeFolder>),
    /// Remove a file, a folder or a version
    #[command(after_help = "Examples:\n  blobferry rm -r gsiftp://localhost/~/images\n  \
        blobferry rm --at 2 gsiftp://localhost/~/vm.raw\n  blobferry rm --purge gsiftp://localhost/~/vm.raw")]
    Rm(Invocation<namespace::Remove>),
    /// Rename or move a file or folder on one server
    #[command(
        after_help = "Example:\n  blobferry mv gsiftp://localhost/~/a.raw gsiftp://localhost/~/images/"
    )]
    Mv(Invocation<namespace::Move>),
    /// Have the server compute a file's checksum
    #[command(after_help = "Example:\n  blobferry sum --alg adler32 gsiftp://localhost/~/debian.raw")]
    Sum(Invocation<namespace::Sum>),
    #[command(flatten)]
    Repository(repository::RepositoryCommand),
    /// Publish the changes of a mirror as one new version
    #[command(after_help = commit::EXAMPLES)]
    Commit(Invocation<commit::CommitChanges>),
    /// Delete the state of a stopped mirror, and release its pin
    #[command(after_help = "Example:\n  blobferry discard --state vm.state")]
    Discard(Invocation<commit::Discard>),
    /// Offer an image as a raw disk to qemu and other NBD clients
    #[command(after_help = disks::NBD_EXAMPLES)]
    Nbd(disks::Nbd),
    /// Offer a folder of the repository as a file system
    #[command(after_help = "Example:\n  blobferry mount --state changes gsiftp://localhost/~/ mnt")]
    Mount(disks::Mount),
    /// Manage the users of a server, as its administrator
    #[command(subcommand, after_help = user::EXAMPLES)]
    User(user::UserCommand),
}

impl ClientCommand {
    pub(crate) async fn run(self) -> ExitCode {
        match self {
            Self::Cp(command) => command.run().await,
            Self::Ls(command) => command.run().await,
            Self::Stat(command) => command.run().await,
            Self::Mkdir(command) => command.run().await,
            Self::Rm(command) => command.run().await,
            Self::Mv(command) => command.run().await,
            Self::Sum(command) => command.run().await,
            Self::Repository(command) => command.run().await,
            Self::Commit(command) => command.run().await,
            Self::Discard(command) => command.run().await,
            Self::Nbd(command) => command.run().await,
            Self::Mount(command) => command.run().await,
            Self::User(command) => command.run().await,
        }
    }
}
