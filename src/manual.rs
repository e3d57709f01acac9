//! Manual pages and shell completions, made from the command line's own description.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{Command, Subcommand};
use clap_complete::Shell;

#[derive(Subcommand)]
pub(crate) enum ManualCommand {
    /// Print the completions for a shell
    #[command(after_help = "Example:\n  source <(blobferry completions bash)")]
    Completions { shell: Shell },
    /// Write the manual pages into a folder
    #[command(after_help = "Example:\n  blobferry man ~/.local/share/man/man1")]
    Man {
        #[arg(value_name = "DIR", value_parser = crate::commands::arguments::local_path())]
        folder: PathBuf,
    },
}

impl ManualCommand {
    pub(crate) fn run(self, mut program: Command) -> ExitCode {
        let written = match self {
            Self::Completions { shell } => {
                // The generator panics if a write fails.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut program, "blobferry", &mut script);
                io::stdout().write_all(&script)
            }
            Self::Man { folder } => {
                fs::create_dir_all(&folder).and_then(|()| clap_mangen::generate_to(program, &folder))
            }
        };
        match written {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                eprintln!("error: cannot write: {error}");
                ExitCode::FAILURE
            }
            _ => ExitCode::SUCCESS,
        }
    }
}
