//! FEAT, HELP and SITE HELP.

use blobferry_dsi::Algorithm;
use blobferry_ftp_proto::{Command, Reply, extension::Verb, listing::FACT_NAMES};

/// Clients change their behaviour by this list, so it names only what works.
pub(super) fn features(chosen_facts: &[&str], offers_getput: bool, extensions: &[Verb]) -> Reply {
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

pub(super) fn help(extensions: &[Verb]) -> Reply {
    let verbs: Vec<_> = Command::verbs().collect();
    let rows = verbs.chunks(8).map(|row| row.join(", "));
    Reply::with_items(
        214,
        "Commands supported:",
        rows.chain(extensions.iter().map(|verb| verb.usage().to_owned())),
    )
}
