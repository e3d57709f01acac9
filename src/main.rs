//! The `blobferry` command.

mod allocator;
mod client_env;
mod command_line;
mod commands;
mod manual;
mod serve;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// A GridFTP server and client for a versioned, deduplicating VM image repository
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    #[command(after_help = serve::EXAMPLES)]
    Serve(Box<serve::Options>),
    #[command(flatten)]
    Client(Box<commands::ClientCommand>),
    #[command(flatten)]
    Manual(manual::ManualCommand),
}

fn main() -> ExitCode {
    allocator::tune();
    raise_descriptor_limit();
    run(command_line::parse::<Cli>().command)
}

/// The usual soft limit of 1,024 is too few for a server's connections or a mount's files. If this
/// fails, so does the call that finds no descriptor, with that cause.
fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

#[tokio::main]
async fn run(command: Command) -> ExitCode {
    match command {
        Command::Serve(options) => serve::run(*options).await,
        Command::Client(command) => command.run().await,
        Command::Manual(command) => command.run(Cli::command()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains(&format!("blobferry {}", command.get_name())), "{}", command.get_name());
        }
    }
}
