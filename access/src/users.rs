//! What administrators do to accounts: adding and removing users, and changing their credentials.

use std::sync::Arc;

use blobferry_certs::{CaError, LocalCa};
use blobferry_dsi::{Backend, Error, ErrorKind, Result, StorePath, User};

use crate::{
    Action, Config, Principal,
    accounts::{Accounts, Hasher, PasswordHash, Record, on_ca},
    authorize,
    sessions::Sessions,
    timeout::within,
};

/// What a change to an account touches.
pub(crate) struct Users {
    pub(crate) config: Arc<Config>,
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) accounts: Accounts,
    pub(crate) hasher: Hasher,
    pub(crate) sessions: Arc<Sessions>,
}

impl Users {
    /// Refuses a principal who may not manage users.
    pub(crate) fn managed_by<'a>(&'a self, principal: &'a Principal) -> Result<UserAdmin<'a>> {
        authorize(principal, Action::ManageUsers, &StorePath::root())?;
        Ok(UserAdmin { users: self, own_name: principal.user.name() })
    }

    /// Makes the home of `name` as their first login would. Returns false, and makes none, if neither an
    /// account nor the grid-mapfile has that user: the name may be mistyped.
    pub(crate) async fn make_home(&self, name: &str) -> Result<bool> {
        let is_user = match self.accounts.get(name).await? {
            Some(record) => !record.removed,
            None => self.config.site.current().gridmap.has_account(name),
        };
        if is_user {
            self.backend.login(&User::new(name)).await?;
            tracing::info!(owner = name, "made a home");
        }
        Ok(is_user)
    }

    async fn hash(&self, password: Option<&str>) -> Result<Option<PasswordHash>> {
        let Some(password) = password else { return Ok(None) };
        self.hasher.hash(password).await.map(Some)
    }

    /// Runs `work` on the first-run CA, for a user who has been added.
    async fn with_ca<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&LocalCa, &str) -> Result<T, CaError> + Send + 'static,
    ) -> Result<T> {
        let no_ca =
            || Error::new(ErrorKind::Unsupported, "this server's certificates come from the site's CA");
        let ca = self.config.ca.as_ref().ok_or_else(no_ca)?;
        existing(self.accounts.get(name).await?.filter(|record| !record.removed))?;
        on_ca(ca, name, work).await
    }

    /// Revokes the user's certificates at the CA if `at_ca`, then applies `change` to their record and ends
    /// their sessions. In this order, no failure leaves old certificates to a later user of the name.
    async fn withdraw_access(&self, name: &str, at_ca: bool, change: fn(Record) -> Record) -> Result<()> {
        let site = self.config.site.clone();
        let revoke = move |ca: &LocalCa, name: &str| ca.revoke(name).map(|_| site.reload_cas());
        let list_reloaded = if at_ca { self.with_ca(name, revoke).await? } else { Ok(()) };
        self.accounts.update(name, |old| existing(old).map(change)).await?;
        self.sessions.end_all_of(name);
        list_reloaded.map_err(|error| {
            let why = format!("the revocation may not be in force until this is mended: {error}");
            Error::new(ErrorKind::Unavailable, why)
        })
    }
}

/// One line of [`UserAdmin::list`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UserInfo {
    /// The account.
    pub name: String,
    /// Whether it is an administrator of this server.
    pub is_admin: bool,
    /// Whether a password opens it.
    pub has_password: bool,
    /// How many certificates were issued for it and not revoked.
    pub certificates: usize,
}

/// The operations on accounts, for a principal who has been found to be allowed them. Each change is logged.
pub struct UserAdmin<'a> {
    users: &'a Users,
    own_name: &'a str,
}

impl UserAdmin<'_> {
    /// The users that were added, in the order of their names. Those only in the grid-mapfile are not listed.
    pub async fn list(&self) -> Result<Vec<UserInfo>> {
        let Users { config, accounts, .. } = self.users;
        let all = within(config.limits.storage_timeout, accounts.list()).await?.into_iter();
        let describe = |(name, record): (String, Record)| UserInfo {
            is_admin: config.is_admin(&name),
            name,
            has_password: record.password.is_some(),
            certificates: record.certificates.len(),
        };
        Ok(all.filter(|(_, record)| !record.removed).map(describe).collect())
    }

    /// Adds a user, who may have the name of a removed one.
    pub async fn add(&self, name: &str, password: Option<&str>) -> Result<()> {
        self.change(name, "User added.", async {
            let mut new = Record::default();
            new.password = self.users.hash(password).await?;
            let add = |old: Option<Record>| match old {
                Some(_) => Err(Error::new(ErrorKind::AlreadyExists, "there is a user of that name")),
                None => Ok(new.clone()),
            };
            self.users.accounts.update(name, add).await
        })
        .await
    }

    /// Sets or removes the password. Open sessions go on.
    pub async fn set_password(&self, name: &str, password: Option<&str>) -> Result<()> {
        self.change(name, "Password changed.", async {
            let hash = self.users.hash(password).await?;
            let set = |old| {
                let mut record = existing(old)?;
                record.password = hash.clone();
                Ok(record)
            };
            self.users.accounts.update(name, set).await
        })
        .await
    }

    /// Signs a certificate request with the first-run CA, and returns the certificate as PEM.
    pub async fn issue(&self, name: &str, request: Vec<u8>) -> Result<String> {
        self.change(name, "Certificate issued.", async {
            let issued = self.users.with_ca(name, move |ca, name| ca.sign_request(name, &request)).await?;
            let note = |old| {
                let mut record = existing(old)?;
                record.certificates.push(issued.subject.to_string());
                record.add_serial(&issued.serial);
                Ok(record)
            };
            self.users.accounts.update(name, note).await?;
            Ok(issued.pem)
        })
        .await
    }

    /// Revokes all the user's certificates from the first-run CA, and ends their sessions.
    pub async fn revoke(&self, name: &str) -> Result<()> {
        self.change(name, "Certificates revoked.", self.users.withdraw_access(name, true, Record::revoked))
            .await
    }

    /// Locks the user out, even if the grid-mapfile names them, and ends their sessions. Their files stay.
    pub async fn remove(&self, name: &str) -> Result<()> {
        if name == self.own_name {
            return Err(Error::new(ErrorKind::Invalid, "administrators cannot remove themselves"));
        }
        let has_ca = self.users.config.ca.is_some();
        self.change(name, "User removed.", self.users.withdraw_access(name, has_ca, Record::tombstone)).await
    }

    /// Runs `work` within the time limit, and logs `message` if it succeeds.
    async fn change<T>(&self, name: &str, message: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = within(self.users.config.limits.storage_timeout, work).await?;
        tracing::info!(account = name, "{message}");
        Ok(outcome)
    }
}

fn existing(record: Option<Record>) -> Result<Record> {
    let why = "no user of that name has been added; `blobferry user add` does that, also for one in the grid-mapfile";
    record.ok_or_else(|| Error::new(ErrorKind::NotFound, why))
}
