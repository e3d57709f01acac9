//! FEAT, HELP and the other commands that need no login.

use blobferry_dsi::Algorithm;
use blobferry_ftp_proto::{Command, Reply, extension::Verb, listing::FACT_NAMES};

use crate::failure::{Outcome, dismiss, refuse};

/// Answers a command that needs no account, and refuses any other with `advice`.
pub(crate) fn without_login(command: &Command, advice: &str) -> Outcome {
    match command {
        Command::Feat => Ok(features(FACT_NAMES, false, &[])),
        Command::Help => Ok(help(&[])),
        Command::Lang | Command::Noop | Command::OptsUtf8 => Ok(Reply::new(200, "OK.")),
        Command::Quit => Err(dismiss(221, "Goodbye.").into()),
        Command::Syst => Ok(Reply::new(215, "UNIX Type: L8")),
        _ => Err(refuse(530, advice)),
    }
}

/// Clients change their behaviour by this list, so it names only what works.
pub(crate) fn features(chosen_facts: &[&str], offers_getput: bool, extensions: &[Verb]) -> Reply {
    let checksums: String = Algorithm::ALL.iter().map(|algorithm| format!("{algorithm}:10;")).collect();
    let facts: String = FACT_NAMES
        .iter()
        .map(|name| format!("{name}{};", if chosen_facts.contains(name) { "*" } else { "" }))
        .collect();
    let (checksums, facts) = (format!("CKSM {checksums}"), format!("MLST {facts}"));
    let features = [
        "AUTH GSSAPI",
        "AUTH TLS",
        &checksums,
        "DCAU",
        "DCSC P,D",
        "EPRT",
        "EPSV",
        "ERET",
        "ESTO",
        "LANG EN*",
        "MDTM",
        "MFMT",
        "MLSC",
        "MLSR",
        &facts,
        "PARALLEL",
        "PASV AllowDelayed;",
        "PBSZ",
        "PROT",
        "REST STREAM",
        "SBUF",
        "SCKS",
        "SIZE",
        "SPAS",
        "SPOR",
        "STORATTR",
        "UTF8",
        "WHOAMI",
    ];
    Reply::with_items(
        211,
        "Extensions supported:",
        features
            .into_iter()
            .chain(offers_getput.then_some("GETPUT"))
            .chain(extensions.iter().map(|verb| verb.name())),
    )
}

pub(crate) fn help(extensions: &[Verb]) -> Reply {
    let verbs: Vec<_> = Command::verbs().collect();
    let rows = verbs.chunks(8).map(|row| row.join(", "));
    Reply::with_items(
        214,
        "Commands supported:",
        rows.chain(extensions.iter().map(|verb| verb.usage().to_owned())),
    )
}
