//! The server's log, on standard error.

use std::io::{IsTerminal, stderr};

use blobferry_ftp_proto::visible;
use tracing::{Level, field::Field};
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    fmt::{
        self,
        format::{Writer, debug_fn},
    },
    prelude::*,
};

use super::options::LogFormat;

pub(super) fn start(level: Level, format: LogFormat) {
    // Libraries warn of what is normal here, such as the server names that Globus clients send.
    let filter = Targets::new().with_default(Level::ERROR).with_target("blobferry", level);
    // Their failures come back as errors, which are logged with their context.
    let filter =
        filter.with_targets(["rustls_platform_verifier", "lsm_tree"].map(|name| (name, LevelFilter::OFF)));
    let lines = fmt::layer().with_target(false).log_internal_errors(false).with_writer(stderr);
    let lines = match format {
        LogFormat::Text => {
            lines.fmt_fields(debug_fn(write_field).delimited(" ")).with_ansi(stderr().is_terminal()).boxed()
        }
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
}

/// Names and messages come from users, and must not break, hide or reorder a line.
fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn std::fmt::Debug) -> std::fmt::Result {
    let value = visible(&format!("{value:?}"));
    if field.name() == "message" { line.write_str(&value) } else { write!(line, "{field}={value}") }
}
