//! Reading the command line.

use std::ffi::OsString;
use std::io::{self, Write};

use blobferry_ftp_proto::visible;
use clap::error::ErrorKind;
use clap::{Command, Parser};

/// Parses the process's arguments, or prints the help or the mistake and exits.
pub(crate) fn parse<P: Parser>() -> P {
    let mut words: Vec<_> = std::env::args_os().collect();
    if after_subcommands(&P::command(), &words) == ["-h"] && !shows_help::<P>(&words) {
        // The command has a `-h` of its own, which means nothing by itself.
        words.pop();
        words.push("--help".into());
    }
    let error = match P::try_parse_from(&words) {
        Ok(parsed) => return parsed,
        Err(error) => refuse_stray_request(error, &mut P::command(), &words),
    };
    let is_plain = |word: &OsString| visible(&word.to_string_lossy()) == word.to_string_lossy();
    if !error.use_stderr() || words.iter().all(is_plain) {
        error.exit()
    }
    for line in error.to_string().lines() {
        let _ = writeln!(io::stderr(), "{}", visible(line));
    }
    std::process::exit(error.exit_code())
}

fn shows_help<P: Parser>(words: &[OsString]) -> bool {
    P::try_parse_from(words).is_err_and(|error| error.kind() == ErrorKind::DisplayHelp)
}

/// To many tools `-h` means something else. So beside other arguments it is a mistake, and not a request
/// for help, which would exit with 0 and nothing done. The same goes for `-V`.
fn refuse_stray_request(error: clap::Error, program: &mut Command, words: &[OsString]) -> clap::Error {
    let (short, long) = match error.kind() {
        ErrorKind::DisplayHelp => ("-h", "--help"),
        ErrorKind::DisplayVersion => ("-V", "--version"),
        _ => return error,
    };
    let rest = after_subcommands(program, words);
    if rest == [short]
        || rest.iter().any(|word| word == long)
        || rest.first().is_none_or(|word| word == "help")
    {
        return error;
    }
    let why = format!("{short} stands for {long} here, and takes no other arguments; nothing was done\n");
    clap::Error::raw(ErrorKind::ArgumentConflict, why).with_cmd(program)
}

/// The words after the name of the program and those of its subcommands.
fn after_subcommands<'a>(mut command: &Command, words: &'a [OsString]) -> &'a [OsString] {
    let mut rest = words.get(1..).unwrap_or_default();
    while let Some(subcommand) = rest.first().and_then(|word| command.find_subcommand(word)) {
        (command, rest) = (subcommand, &rest[1..]);
    }
    rest
}
