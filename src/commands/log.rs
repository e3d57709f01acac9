//! The warnings of mirrors, on standard error.

use std::env::VarError;
use std::io::{self, Write};

use blobferry_client::{Error, ErrorKind, Result};
use tracing_subscriber::EnvFilter;

const VARIABLE: &str = "BLOBFERRY_LOG";

pub(super) fn start() -> Result<()> {
    let invalid = |why: String| Error::new(ErrorKind::Invalid, format!("{VARIABLE} is no log filter: {why}"));
    let filter = match std::env::var(VARIABLE) {
        Ok(text) if !text.is_empty() => {
            EnvFilter::try_new(text).map_err(|error| invalid(error.to_string()))?
        }
        Ok(_) | Err(VarError::NotPresent) => EnvFilter::new("warn,fuser=error,lsm_tree=off"),
        Err(error) => return Err(invalid(error.to_string())),
    };
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(|| Events).init();
    Ok(())
}

/// Gets one event in each write, and shows it as one line, whatever the names in it hold.
struct Events;

impl Write for Events {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = blobferry_ftp_proto::visible(String::from_utf8_lossy(event).trim_end_matches('\n')) + "\n";
        io::stderr().write_all(line.as_bytes()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
