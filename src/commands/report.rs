//! What a command prints, and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use blobferry_client::{Error, ErrorKind, Result};
use blobferry_ftp_proto::extension::answer::json_line;
use blobferry_ftp_proto::visible;
use serde_json::{Value, json};

/// A command's result in both forms.
pub(crate) struct Report {
    /// For people, who get them without control or invisible characters.
    pub(super) lines: Vec<String>,
    pub(super) json: Value,
}

impl Report {
    /// Says nothing, unless JSON is asked for.
    pub(super) fn quiet(json: Value) -> Self {
        Self { lines: Vec::new(), json }
    }
}

/// The exit code and the advice for each kind of error.
fn describe(kind: ErrorKind) -> (u8, Option<&'static str>) {
    match kind {
        ErrorKind::Invalid => (2, None),
        ErrorKind::NotFound => (3, None),
        ErrorKind::PermissionDenied => (4, None),
        ErrorKind::AlreadyExists => (5, None),
        ErrorKind::NoSpace => (6, Some("make room, or ask the administrator for more")),
        ErrorKind::Login => (7, Some(LOGIN_ADVICE)),
        ErrorKind::Connection => (8, Some(CONNECTION_ADVICE)),
        ErrorKind::Incomplete => (9, Some("copy the file again once nothing is writing to it")),
        ErrorKind::Conflict => (10, None),
        ErrorKind::Unsupported => (11, None),
        ErrorKind::Damaged => (
            12,
            Some(
                "upload the content again without --sync, or delete the versions that `blobferry scrub` names",
            ),
        ),
        _ => (1, None),
    }
}

const LOGIN_ADVICE: &str = "source the client.env that `blobferry serve` wrote; at a grid site, run \
    `grid-proxy-init`, check X509_CERT_DIR, and ask to be put in the grid-mapfile";
const CONNECTION_ADVICE: &str = "check the address, and that the server runs and can be reached";

/// The ends of a scrub's verdict after which nothing should be deleted.
pub(super) const OUT_OF_REACH: &str = ", and some data is out of reach";
pub(super) const ALL_READABLE: &str = ", but every version can be read";

/// Words of a message about damage, and the advice that then takes the place of its kind's.
const DAMAGE_CAUSES: [(&str, &str); 2] = [
    (OUT_OF_REACH, "bring the provider back, and scrub again; delete nothing unless it is lost for good"),
    (ALL_READABLE, "bring back any provider that is out of reach, run `blobferry gc`, and scrub again"),
];

/// The same for a login or a connection.
const ACCESS_CAUSES: [(&str, &str); 7] = [
    (
        "clock is wrong",
        "compare `date -u` here and on the server, and set the clock that is wrong; a certificate that was \
        issued while one was wrong must be issued again",
    ),
    ("path length", "make a proxy that may sign another: leave out `-path-length`"),
    ("revoked", "get a new certificate from whoever issued this one"),
    (
        "expired",
        "if that is your proxy, make a new one with `grid-proxy-init`; a certificate needs renewing by its CA",
    ),
    (
        "unknown CA",
        "set X509_CERT_DIR to a folder that has this CA; if it is yours, the server's --ca-dir lacks it",
    ),
    ("grid-mapfile", "ask the server's administrator to put your subject in the grid-mapfile"),
    (
        "data connection",
        "a firewall may block the server's data ports; try --quic, which needs one UDP port. A download \
        with -p above 1 needs the server to reach this host",
    ),
];

pub(super) fn print(outcome: Result<Report>, verdict: fn(&Report) -> Result<()>, as_json: bool) -> ExitCode {
    match outcome.map(|report| show(&report, as_json).and_then(|_| verdict(&report))) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        // The report is the one JSON value.
        Ok(Err(error)) => fail(&error, false),
        Err(error) => fail(&error, as_json),
    }
}

/// Returns whether anyone still reads.
pub(super) fn show(report: &Report, as_json: bool) -> Result<bool> {
    let text = match as_json {
        true if report.json.is_null() => String::new(),
        true => json_line(&report.json) + "\n",
        false => report.lines.iter().map(|line| visible(line) + "\n").collect(),
    };
    is_still_read(io::stdout().write_all(text.as_bytes()))
}

/// Judges a write to standard output: `blobferry ls | head` is no failure.
pub(super) fn is_still_read(written: io::Result<()>) -> Result<bool> {
    match written {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Error::new(ErrorKind::Other, format!("cannot write the output: {error}"))),
    }
}

pub(super) fn fail(error: &Error, as_json: bool) -> ExitCode {
    let ((code, advice), kind) = (describe(error.kind()), error.kind().name());
    let message = error.to_string();
    note("error", &message);
    let causes: &[_] = match error.kind() {
        ErrorKind::Login | ErrorKind::Connection => &ACCESS_CAUSES,
        ErrorKind::Damaged => &DAMAGE_CAUSES,
        _ => &[],
    };
    let cause = causes.iter().find(|(words, _)| message.contains(words));
    if let Some(advice) = cause.map(|(_, advice)| *advice).or(advice) {
        note("hint", advice);
    }
    if as_json {
        let json = json!({ "error": { "kind": kind, "message": message } });
        let _ = writeln!(io::stdout(), "{}", json_line(&json));
    }
    ExitCode::from(code)
}

/// Writes a line to standard error.
pub(super) fn note(label: &str, text: &str) {
    let _ = writeln!(io::stderr(), "{label}: {}", visible(text));
}
