//! From a credential to the account that it opens.

use std::sync::Arc;

use blobferry_certs::{Dn, Peer};
use blobferry_dsi::User;

use crate::{
    Config, Connection, Principal,
    accounts::{Accounts, Hasher, Record},
};

/// Why a client is not logged in. The text may be shown to that client.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoginError {
    /// The credential opens no account. The protocol should end the connection.
    #[error("{0}")]
    Refused(String),
    /// The client may try again on the same connection.
    #[error("wrong user name or password")]
    WrongPassword,
    /// The fault is the server's, or it is full. The client may try again later.
    #[error("{0}")]
    Unavailable(String),
}

impl LoginError {
    /// The cause goes only to the log, since the client is still a stranger.
    fn cannot_check(error: blobferry_dsi::Error) -> Self {
        tracing::error!(cause = ?error.to_string(), "cannot check an account");
        Self::Unavailable("Accounts cannot be checked now; the server's log says why.".to_owned())
    }
}

/// The outcome of a successful authentication, to be passed to [`AccessControl::log_in`](crate::AccessControl::log_in).
pub struct Identity {
    /// A protocol may add the groups and the scope that its credential names.
    pub principal: Principal,
    /// For the log: the subject of the certificate that the client has shown. The protocol sets it.
    pub subject: Option<String>,
    /// The account's record when the credential was checked, so that a change since then is noticed.
    pub(crate) record: Option<Record>,
}

/// Checks credentials against the grid-mapfile and the server's own accounts.
pub struct Authenticator {
    pub(crate) config: Arc<Config>,
    pub(crate) accounts: Accounts,
    pub(crate) hasher: Hasher,
}

impl Authenticator {
    /// The anonymous visitor, unless the site allows none.
    pub fn anonymous(&self) -> Option<Identity> {
        self.config.anonymous.then(|| Identity {
            principal: Principal::new(User::anonymous()),
            subject: None,
            record: None,
        })
    }

    /// The account `wanted`, or else the first one, of the owner of a verified certificate.
    pub async fn by_certificate(&self, peer: &Peer, wanted: Option<&str>) -> Result<Identity, LoginError> {
        let issued_for = self.account_issued_for(peer).await?;
        let gridmap = self.config.site.current().gridmap.clone();
        let mut accounts = gridmap.accounts(peer.identity()).iter().chain(&issued_for);
        let name = accounts.find(|account| wanted.is_none_or(|wanted| wanted == *account));
        self.by_name(name.ok_or_else(|| LoginError::Refused(gridmap.refusal(peer.identity())))?).await
    }

    /// The account `name`, for a server of the cluster that has authenticated its user itself. `host` is the
    /// subject of that server's verified certificate.
    pub async fn by_front_end(&self, host: &Dn, name: &str) -> Result<Identity, LoginError> {
        if host != self.config.site.current().credential.identity() && !self.config.front_ends.contains(host)
        {
            return Err(LoginError::Refused(format!("{host} is not a front end of this server")));
        }
        self.by_name(name).await
    }

    /// Does the same work, and gives the same answer, for a wrong name as for a wrong password. The last
    /// attempt that `connection` is allowed gives `Refused`.
    pub async fn by_password(
        &self,
        connection: &Connection,
        name: &str,
        password: &str,
    ) -> Result<Identity, LoginError> {
        let record = self.record(name).await?;
        let stored = record.as_ref().and_then(|record| record.password.as_ref());
        if self.hasher.verify(password, stored).await.map_err(LoginError::cannot_check)? {
            return Ok(self.identity(name, record));
        }
        // The name is not logged: it may be a password that was typed in the wrong place.
        tracing::info!("wrong user name or password");
        match self.config.limits.login_attempts {
            limit if connection.count_wrong_password() < limit => Err(LoginError::WrongPassword),
            limit => Err(LoginError::Refused(format!("a connection is limited to {limit} attempts"))),
        }
    }

    /// The account `name`, unless it was removed. It checks no credential: it is for one that the caller has
    /// verified itself.
    pub async fn by_name(&self, name: &str) -> Result<Identity, LoginError> {
        match self.record(name).await? {
            Some(record) if record.removed => {
                Err(LoginError::Refused(format!("the account {name} was removed")))
            }
            record => Ok(self.identity(name, record)),
        }
    }

    pub(crate) async fn record(&self, name: &str) -> Result<Option<Record>, LoginError> {
        self.accounts.get(name).await.map_err(LoginError::cannot_check)
    }

    /// The account for which a first-run CA issued the certificate, if any. It refuses one that the account's
    /// record has revoked, since the CA's revocation list on this server may not name that yet.
    async fn account_issued_for(&self, peer: &Peer) -> Result<Option<String>, LoginError> {
        let subject = peer.identity().as_str();
        let Some((_, name)) = subject.rsplit_once("/CN=") else { return Ok(None) };
        let Some(record) = self.record(name).await? else { return Ok(None) };
        if peer.first_run_serial().is_some_and(|serial| record.has_revoked(&serial)) {
            return Err(LoginError::Refused(format!("certificate {subject} was revoked")));
        }
        Ok(record.certificates.iter().any(|issued| issued == subject).then(|| name.to_owned()))
    }

    fn identity(&self, name: &str, record: Option<Record>) -> Identity {
        let user = if self.config.is_admin(name) { User::admin(name) } else { User::new(name) };
        Identity { principal: Principal::new(user), subject: None, record }
    }
}
