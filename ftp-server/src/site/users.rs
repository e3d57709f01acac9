//! SITE USER: accounts, passwords and the certificates of the first-run CA.

use blobferry_certs::{CaError, LocalCa};
use blobferry_dsi::{Error, ErrorKind, Result};
use blobferry_ftp_proto::{Password, Reply, UserCommand};

use crate::{
    accounts::{PasswordHash, Record, on_ca},
    failure::Outcome,
    session::Session,
};

impl Session<'_> {
    pub(super) async fn site_user(&mut self, command: UserCommand) -> Outcome {
        if !self.user.is_admin() {
            return Err(Error::new(ErrorKind::PermissionDenied, "only administrators manage users").into());
        }
        let (name, done) = match command {
            UserCommand::Add(name, password) => (self.add_user(name, password).await?, "User added."),
            UserCommand::Issue(name, request) => return Ok(self.issue(name, request).await?),
            UserCommand::List => return Ok(self.list_users().await?),
            UserCommand::Passwd(name, password) => {
                (self.set_password(name, password).await?, "Password changed.")
            }
            UserCommand::Remove(name) => (self.remove_user(name).await?, "User removed."),
            UserCommand::Revoke(name) => (self.revoke(name).await?, "Certificates revoked."),
            _ => return Err(ErrorKind::Unsupported.into()),
        };
        tracing::info!(account = name, "{done}");
        Ok(Reply::new(200, done))
    }

    async fn add_user(&mut self, name: String, password: Option<Password>) -> Result<String> {
        let mut new = Record::default();
        new.password = self.hash(password).await?;
        let add = |old: Option<Record>| match old {
            Some(_) => Err(Error::new(ErrorKind::AlreadyExists, "there is a user of that name")),
            None => Ok(new.clone()),
        };
        self.shared.accounts.update(&name, add).await?;
        Ok(name)
    }

    async fn list_users(&mut self) -> Result<Reply> {
        let all = self.shared.accounts.list().await?;
        let lines = all.iter().filter(|(_, record)| !record.removed).map(|(name, record)| {
            let (admin, password) = (self.shared.config.admins.contains(name), record.password.is_some());
            format!("admin={admin};password={password};certificates={}; {name}", record.certificates.len())
        });
        Ok(Reply::with_items(200, "Users:", lines))
    }

    async fn set_password(&mut self, name: String, password: Option<Password>) -> Result<String> {
        let hash = self.hash(password).await?;
        let set = |old| {
            let mut record = existing(old)?;
            record.password = hash.clone();
            Ok(record)
        };
        self.shared.accounts.update(&name, set).await?;
        Ok(name)
    }

    async fn remove_user(&mut self, name: String) -> Result<String> {
        if name == self.user.name() {
            return Err(Error::new(ErrorKind::Invalid, "administrators cannot remove themselves"));
        }
        // First, so that no failure leaves old certificates to a later user of this name.
        let in_force = if self.shared.config.ca.is_some() { self.revoke_at_ca(&name).await? } else { Ok(()) };
        self.withdraw(&name, Record::tombstone).await?;
        in_force.map(|()| name)
    }

    async fn issue(&mut self, name: String, request: Vec<u8>) -> Result<Reply> {
        let issued = self.with_ca(&name, move |ca, name| ca.sign_request(name, &request)).await?;
        let note = |old| {
            let mut record = existing(old)?;
            record.certificates.push(issued.subject.to_string());
            record.add_serial(&issued.serial);
            Ok(record)
        };
        self.shared.accounts.update(&name, note).await?;
        tracing::info!(account = name, "Certificate issued.");
        Ok(Reply::with_items(200, "Certificate:", issued.pem.lines()))
    }

    async fn revoke(&mut self, name: String) -> Result<String> {
        let in_force = self.revoke_at_ca(&name).await?;
        self.withdraw(&name, Record::revoked).await?;
        in_force.map(|()| name)
    }

    /// The inner result says whether logins are judged by the new list yet.
    async fn revoke_at_ca(&mut self, name: &str) -> Result<Result<()>> {
        let site = self.shared.config.site.clone();
        let reloaded = self.with_ca(name, move |ca, name| ca.revoke(name).map(|_| site.reload_cas())).await?;
        Ok(reloaded.map_err(|error| {
            let why = format!("the revocation may not be in force until this is mended: {error}");
            Error::new(ErrorKind::Unavailable, why)
        }))
    }

    async fn withdraw(&mut self, name: &str, change: fn(Record) -> Record) -> Result<()> {
        self.shared.accounts.update(name, |old| existing(old).map(change)).await?;
        self.shared.user_sessions.evict(name);
        Ok(())
    }

    /// Runs `work`, which may block, for a user who has been added.
    async fn with_ca<T: Send + 'static>(
        &mut self,
        name: &str,
        work: impl FnOnce(&LocalCa, &str) -> Result<T, CaError> + Send + 'static,
    ) -> Result<T> {
        let no_ca =
            || Error::new(ErrorKind::Unsupported, "this server's certificates come from the site's CA");
        let ca = self.shared.config.ca.clone().ok_or_else(no_ca)?;
        existing(self.shared.accounts.get(name).await?.filter(|record| !record.removed))?;
        on_ca(&ca, name, work).await
    }

    async fn hash(&mut self, password: Option<Password>) -> Result<Option<PasswordHash>> {
        let Some(Password(password)) = password else { return Ok(None) };
        self.shared.hasher.hash(&password).await.map(Some)
    }
}

fn existing(record: Option<Record>) -> Result<Record> {
    record.ok_or_else(|| Error::new(ErrorKind::NotFound, "no user of that name has been added; `blobferry user add` does that, also for one in the grid-mapfile"))
}
