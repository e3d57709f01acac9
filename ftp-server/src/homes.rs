//! The commands before which an administrator's session makes a missing home.

use blobferry_access::Login;
use blobferry_dsi::layout;
use blobferry_ftp_proto::{Command, Reply};

use crate::files::{Files, created};

/// Makes the home in which `command` acts, as [`Login::make_missing_home`] allows. Returns the reply if
/// the command was a MKD of that very home, and so is done.
pub(crate) async fn prepare_home(login: &Login, files: &Files, command: &Command) -> Option<Reply> {
    let path = files.path(target(command)?).ok()?;
    let is_new = login.make_missing_home(&path).await;
    (is_new && matches!(command, Command::Mkd(_)) && !layout::is_changeable(&path)).then(|| created(&path))
}

/// The path that `command` writes to, or that clients look at before they write.
fn target(command: &Command) -> Option<&str> {
    match command {
        Command::Appe(path)
        | Command::Cwd(path)
        | Command::Esto { path, .. }
        | Command::Mkd(path)
        | Command::Mlsd(path)
        | Command::Mlst(path)
        | Command::Rnto(path)
        | Command::Stor(path) => Some(path),
        Command::Put(request) => Some(&request.path),
        Command::Extension(call) => call.text("path"),
        _ => None,
    }
}
