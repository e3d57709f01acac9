//! The client commands.

pub(crate) mod arguments;
mod commit;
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

use blobferry_client::{Client, Error, ErrorKind, Result, Url};
use clap::{Args, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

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

/// What a client command does.
pub(crate) trait Action: Args {
    async fn perform(self) -> Result<Report>;

    /// Tells a command that prints as it goes which form is wanted.
    fn printing_json(self, _: bool) -> Self {
        self
    }

    /// A failure that the report, which is printed all the same, describes.
    fn verdict(_: &Report) -> Result<()> {
        Ok(())
    }

    /// What to tell a user who has interrupted it.
    fn after_interruption(&self) -> Option<&'static str> {
        None
    }

    /// Whether standard output carries a file, and so nothing else.
    fn writes_data(&self) -> bool {
        false
    }
}

/// A command's own arguments, and those that all share.
#[derive(Args)]
pub(crate) struct Invocation<A: Action> {
    #[command(flatten)]
    action: A,
    /// Print the result, or the error, as one JSON value
    #[arg(long)]
    json: bool,
}

impl<A: Action> Invocation<A> {
    async fn run(self) -> ExitCode {
        if self.json && self.action.writes_data() {
            let error = Error::new(ErrorKind::Invalid, "--json and the file cannot share standard output");
            return report::fail(&error, false);
        }
        // A signal drops the action, which resets its connections and removes what cannot be resumed.
        let advice = self.action.after_interruption();
        let code = tokio::select! {
            biased;
            code = signalled(SignalKind::interrupt()) => code,
            code = signalled(SignalKind::terminate()) => code,
            outcome = self.action.printing_json(self.json).perform() => {
                return report::print(outcome, A::verdict, self.json);
            }
        };
        advice.inspect(|advice| report::note("interrupted", advice));
        // The runtime's shutdown would wait for a write to a full pipe.
        std::process::exit(code)
    }
}

/// Waits for a signal, and gives the exit code by which shells report it.
async fn signalled(kind: SignalKind) -> i32 {
    match signal(kind) {
        Ok(mut signals) => _ = signals.recv().await,
        Err(_) => std::future::pending().await,
    }
    128 + kind.as_raw_value()
}

/// Logs in for a command that opens no data connection, so the server needs no proxy.
async fn connect_without_data(url: &Url) -> Result<Client> {
    Client::connect(url, passphrase::discover_options()?.delegate(false)).await
}
