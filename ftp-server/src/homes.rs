//! Making a user's home when an administrator needs it before the user's first login.

use blobferry_dsi::{ErrorKind, Result, StorePath, User, layout};
use blobferry_ftp_proto::{Command, Reply};

use crate::{failure::within, session::Session};

impl Session<'_> {
    /// Makes the home in which an administrator's `command` acts, if it is missing and the server
    /// knows its user. Returns the reply if that was all that the command asked for.
    pub(super) async fn prepare_home(&mut self, command: &Command) -> Option<Reply> {
        let path = self.path(target(command).filter(|_| self.user.is_admin())?).ok()?;
        let owner = layout::home_owner(&path).filter(|owner| *owner != self.user.name())?;
        let made = within(self.shared.config.limits.storage_timeout, self.make_home(owner)).await;
        // The command itself then fails, with the clean-up that it needs.
        let is_new = made.inspect_err(|error| tracing::warn!(%error, owner, "cannot make a home")).ok()?;
        (is_new && matches!(command, Command::Mkd(_)) && !layout::is_changeable(&path))
            .then(|| Reply::new(257, format!("{} created.", super::namespace::quoted(&path))))
    }

    /// Returns whether it did.
    async fn make_home(&mut self, name: &str) -> Result<bool> {
        match self.storage.stat(&StorePath::root().join(layout::HOMES)?.join(name)?).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            found => return found.map(|_| false),
        }
        let is_user = match self.shared.accounts.get(name).await? {
            Some(record) => !record.removed,
            None => self.shared.config.site.current().gridmap.has_account(name),
        };
        if is_user {
            self.shared.backend.login(&User::new(name)).await?;
            tracing::info!(owner = name, "made a home");
        }
        Ok(is_user)
    }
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
