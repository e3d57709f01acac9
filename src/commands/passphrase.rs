//! The passphrase of a user's key: from a file for scripts, else from the terminal.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
};

use blobferry_client::{Credential, Options, Result, TrustStore};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};

const FILE_VARIABLE: &str = "BLOBFERRY_PASSPHRASE_FILE";
const MAX_LENGTH: usize = 1024;

/// Finds the credential and the CAs as Globus tools do, and unlocks the key if it is encrypted.
pub(super) fn discover_options() -> Result<Options> {
    Ok(Options::new(Credential::discover_with(passphrase)?, TrustStore::discover()?))
}

fn passphrase(key: &Path) -> io::Result<Vec<u8>> {
    let Some(path) = std::env::var_os(FILE_VARIABLE).filter(|path| !path.is_empty()) else {
        return prompt(key);
    };
    let mut text = Vec::new();
    (File::open(&path).and_then(|file| file.take(MAX_LENGTH as u64).read_to_end(&mut text)))
        .map_err(|error| io::Error::other(format!("cannot read {}: {error}", path.display())))?;
    Ok(first_line(text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&text)))
}

/// Asks on the controlling terminal, since standard input may be the file to upload.
fn prompt(key: &Path) -> io::Result<Vec<u8>> {
    let mut terminal = (File::options().read(true).write(true).open("/dev/tty"))
        .map_err(|_| io::Error::other(format!("there is no terminal to ask on; set {FILE_VARIABLE}")))?;
    let usual = tcgetattr(&terminal)?;
    let interrupt = usual.special_codes[SpecialCodeIndex::VINTR];
    // Ctrl-C ends the line instead of the process, so that the echo is always restored.
    let mut silent = usual.clone();
    silent.local_modes.remove(LocalModes::ECHO | LocalModes::ISIG);
    silent.local_modes.insert(LocalModes::ICANON);
    silent.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    tcsetattr(&terminal, OptionalActions::Drain, &silent)?;
    let mut line = [0; MAX_LENGTH];
    let key = blobferry_ftp_proto::visible(&key.to_string_lossy());
    let read = write!(terminal, "Passphrase for {key}: ").and_then(|()| terminal.read(&mut line));
    tcsetattr(&terminal, OptionalActions::Flush, &usual)?;
    writeln!(terminal)?;
    match &line[..read?] {
        typed @ [.., last] if *last != interrupt => Ok(first_line(typed)),
        _ => Err(io::Error::other("none was typed")),
    }
}

fn first_line(text: &[u8]) -> Vec<u8> {
    text.iter().copied().take_while(|byte| !b"\r\n".contains(byte)).collect()
}
