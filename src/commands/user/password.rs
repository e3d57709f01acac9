//! Reading a new password, which must not pass through the arguments.

use std::io::{self, BufRead, IsTerminal, Read};

use blobferry_client::{Error, ErrorKind, Result};
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcsetattr};

/// More than any password that a server takes.
const MAX_LINE: u64 = 4096;

/// Asks twice at a terminal; otherwise takes the first line of standard input.
pub(super) async fn read() -> Result<String> {
    ask().await.map_err(|error| Error::new(ErrorKind::Invalid, format!("cannot read the password: {error}")))
}

async fn ask() -> io::Result<String> {
    if !io::stdin().is_terminal() {
        // A file from a Windows editor starts with a byte-order mark, which nobody would type at a login.
        return Ok(line().await?.trim_start_matches('\u{feff}').to_owned());
    }
    let _hidden = HiddenInput::start()?;
    eprint!("New password: ");
    let password = line().await?;
    eprint!("Once more: ");
    if line().await? == password { Ok(password) } else { Err(io::Error::other("the two differ")) }
}

/// On a thread that the runtime does not wait for, so that an interrupt ends the program.
async fn line() -> io::Result<String> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || sender.send(io::stdin().lock().take(MAX_LINE).lines().next()));
    receiver.await.ok().flatten().unwrap_or_else(|| Err(io::Error::other("standard input is empty")))
}

/// Turns the terminal's echo off until it is dropped.
struct HiddenInput(Termios);

impl HiddenInput {
    fn start() -> io::Result<Self> {
        let before = tcgetattr(io::stdin())?;
        let mut hidden = before.clone();
        hidden.local_modes = (hidden.local_modes - LocalModes::ECHO) | LocalModes::ECHONL;
        tcsetattr(io::stdin(), OptionalActions::Flush, &hidden)?;
        Ok(Self(before))
    }
}

impl Drop for HiddenInput {
    fn drop(&mut self) {
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}
