//! The commands for versions and space.

mod access;
mod deleting;
mod history;
mod offline;
mod policy;
mod providers;
mod publishing;
mod recover;
mod text;
mod upkeep;
mod urls;

use std::process::ExitCode;

use clap::Subcommand;
pub(super) use publishing::TermsArgs;

use super::Invocation;
use super::stream::Streamed;

#[derive(Subcommand)]
pub(crate) enum RepositoryCommand {
    /// List the versions of a file, also of a deleted one
    #[command(after_help = "Example:\n  blobferry versions gsiftp://localhost/~/debian.raw")]
    Versions(Invocation<Streamed<history::Versions>>),
    /// Make a file or one of its versions the next version of another, without moving data
    #[command(
        after_help = "Example:\n  blobferry clone --at 2 gsiftp://localhost/public/debian.raw gsiftp://localhost/~/vm.raw"
    )]
    Clone(Invocation<publishing::CloneFile>),
    /// Make a new version equal to an old one; a deleted file comes back
    #[command(
        after_help = "Example:\n  blobferry rollback -m 'undo the upgrade' gsiftp://localhost/~/vm.raw 3"
    )]
    Rollback(Invocation<publishing::Rollback>),
    /// Write into a file, or add to its end, as one new version
    #[command(
        after_help = "Examples:\n  blobferry write --offset 1MiB --expect 3 boot.img gsiftp://localhost/~/vm.raw\n  \
        date | blobferry write --append - gsiftp://localhost/~/log"
    )]
    Write(Invocation<publishing::Write>),
    /// Lay a range of one file over another, without moving data
    #[command(
        after_help = "Example:\n  blobferry merge --start 1MiB --length 512MiB --offset 1MiB gsiftp://localhost/~/a.raw gsiftp://localhost/~/b.raw"
    )]
    Merge(Invocation<publishing::Merge>),
    /// Print the offset and length of each range in which two files or versions differ
    #[command(after_help = "Examples:\n  blobferry diff --from 1 --to 3 gsiftp://localhost/~/vm.raw\n  \
        blobferry diff gsiftp://localhost/public/debian.raw gsiftp://localhost/~/vm.raw")]
    Diff(Invocation<Streamed<history::Diff>>),
    /// Print each new version of a file as it is published
    #[command(after_help = "Example:\n  blobferry watch --json gsiftp://localhost/public/debian.raw")]
    Watch(Invocation<Streamed<history::Watch>>),
    /// Print the offset, length and providers of each range that holds data
    #[command(after_help = "Example:\n  blobferry locate --length 1GiB gsiftp://localhost/~/vm.raw")]
    Locate(Invocation<Streamed<history::Locate>>),
    /// Let another user read or write a file or folder, or list shares
    #[command(after_help = "Examples:\n  blobferry share --read bob gsiftp://localhost/~/images\n  \
        blobferry share --revoke bob gsiftp://localhost/~/images\n  blobferry share gsiftp://localhost/")]
    Share(Invocation<Streamed<access::Share>>),
    /// Show a quota, or set it as an administrator
    #[command(after_help = "Examples:\n  blobferry quota gsiftp://localhost/\n  \
        blobferry quota --set 100GiB gsiftp://localhost/home/bob\n  blobferry quota gsiftp://localhost/public")]
    Quota(Invocation<access::Quota>),
    /// Show or change the chunk size, retention and replicas of a file or folder
    #[command(
        after_help = "Examples:\n  blobferry policy --keep-last 5 --keep-for 30d gsiftp://localhost/~/nightly\n  \
        blobferry policy --reset gsiftp://localhost/~/nightly"
    )]
    Policy(Invocation<policy::SetPolicy>),
    /// Delete the old versions of a file for good
    #[command(after_help = "Example:\n  blobferry prune --before 10 gsiftp://localhost/~/vm.raw")]
    Prune(Invocation<deleting::Prune>),
    /// Delete every version that one user has written since some time, as an administrator
    #[command(
        after_help = "Example:\n  blobferry revert --user bob --since 2h --dry-run gsiftp://localhost/"
    )]
    Revert(Invocation<deleting::Revert>),
    /// Free the space that nothing needs, as an administrator
    #[command(after_help = "Example:\n  blobferry gc gsiftp://localhost/")]
    Gc(Invocation<upkeep::Gc>),
    /// Verify all stored data and name what is damaged, as an administrator
    #[command(after_help = "Example:\n  blobferry scrub gsiftp://localhost/")]
    Scrub(Invocation<upkeep::Scrub>),
    /// Show the space that files take, and for an administrator what the store saves
    #[command(after_help = "Example:\n  blobferry usage gsiftp://localhost/~/")]
    Usage(Invocation<upkeep::Usage>),
    /// Save the catalog of a running server, as an administrator
    #[command(after_help = "Examples:\n  blobferry backup gsiftp://localhost/ catalog.backup\n  \
        blobferry backup gsiftp://localhost/ - | zstd -o catalog.backup.zst")]
    Backup(Invocation<upkeep::Backup>),
    /// Rebuild the catalog of a stopped server from a backup
    #[command(after_help = "Example:\n  blobferry restore --data /var/lib/blobferry catalog.backup")]
    Restore(Invocation<offline::Restore>),
    /// Rebuild a lost catalog from the providers alone; run it again after an interruption
    #[command(after_help = "Examples:\n  blobferry recover --data /var/lib/blobferry\n  \
        blobferry recover --data /var/lib/blobferry --catalog postgres://db/empty --provider s3://images/packs")]
    Recover(Invocation<recover::Recover>),
    /// List, add or drain the places that hold the data, as an administrator
    #[command(after_help = "Examples:\n  blobferry provider gsiftp://localhost/\n  \
        blobferry provider --add s3://images/rack2 --drain rack1 gsiftp://localhost/")]
    Provider(Invocation<providers::Provider>),
    /// Move the repository of a stopped server onto PostgreSQL and other providers; run it again to resume
    #[command(
        after_help = "Example:\n  blobferry migrate --data /var/lib/blobferry --catalog postgres://db/images --provider s3://images/packs"
    )]
    Migrate(Invocation<offline::Migrate>),
}

impl RepositoryCommand {
    pub(super) async fn run(self) -> ExitCode {
        macro_rules! run_any {
            ($($name:ident),*) => { match self { $(Self::$name(command) => command.run().await,)* } };
        }
        run_any!(
            Versions, Clone, Rollback, Write, Merge, Diff, Watch, Locate, Share, Quota, Policy, Prune,
            Revert, Gc, Scrub, Usage, Backup, Restore, Recover, Provider, Migrate
        )
    }
}
