//! Which account a certificate or a password opens.

use std::sync::Arc;

use blobferry_certs::{Dn, Peer};
use blobferry_dsi::{Storage, User};

use super::{SessionSlot, incorrect};
use crate::{
    accounts::Record,
    failure::{Disconnect, dismiss},
    server::Shared,
};

/// The right to an account.
pub(super) struct Admission {
    pub(super) user: User,
    /// The account's record when the right was checked.
    record: Option<Record>,
}

impl Admission {
    pub(super) fn anonymous() -> Self {
        Self { user: User::anonymous(), record: None }
    }

    /// The account `wanted`, or else the first one, of a certificate's owner. The inner error says
    /// why there is none.
    pub(super) async fn by_certificate(
        shared: &Shared,
        peer: &Peer,
        wanted: Option<&str>,
    ) -> Result<Result<Self, String>, Disconnect> {
        let issued_for = match shared.accounts.of_certificate(peer).await.map_err(unavailable)? {
            Ok(account) => account,
            Err(revoked) => return Ok(Err(revoked)),
        };
        let gridmap = shared.config.site.current().gridmap.clone();
        let mut accounts = gridmap.accounts(peer.identity()).iter().chain(&issued_for);
        let Some(name) = accounts.find(|account| wanted.is_none_or(|wanted| wanted == *account)) else {
            return Ok(Err(gridmap.refusal(peer.identity())));
        };
        Ok(match record(shared, name).await? {
            Some(record) if record.removed => Err(format!("the account {name} was removed")),
            record => Ok(Self::new(shared, name, record)),
        })
    }

    /// The account `name`, for a host that has authenticated its user itself.
    pub(super) async fn by_front_end(shared: &Shared, host: &Dn, name: &str) -> Result<Self, Disconnect> {
        if host != shared.config.site.current().credential.identity()
            && !shared.config.front_ends.contains(host)
        {
            return Err(incorrect(format!("{host} is not a front end of this server")));
        }
        match record(shared, name).await? {
            Some(record) if record.removed => Err(incorrect(format!("the account {name} was removed"))),
            record => Ok(Self::new(shared, name, record)),
        }
    }

    /// Does the same work, and gives the same answer, for a wrong name as for a wrong password.
    pub(super) async fn by_password(
        shared: &Shared,
        name: &str,
        password: &str,
    ) -> Result<Option<Self>, Disconnect> {
        let record = record(shared, name).await?;
        let stored = record.as_ref().and_then(|record| record.password.as_ref());
        let is_right = shared.hasher.verify(password, stored).await.map_err(unavailable)?;
        Ok(is_right.then(|| Self::new(shared, name, record)))
    }

    fn new(shared: &Shared, name: &str, record: Option<Record>) -> Self {
        let is_admin = shared.config.admins.iter().any(|admin| admin == name);
        Self { user: if is_admin { User::admin(name) } else { User::new(name) }, record }
    }

    /// Counts the session, and opens the user's storage.
    pub(super) async fn enter(&self, shared: &Shared) -> Result<(SessionSlot, Arc<dyn Storage>), Disconnect> {
        let (name, limit) = (self.user.name(), shared.config.limits.user_connections);
        let full = || dismiss(421, format!("A user is limited to {limit} connections; try again later."));
        let slot = shared.user_sessions.take(name, self.record.as_ref(), limit).ok_or_else(full)?;
        // A removal since the check found no seat to evict.
        if record(shared, name).await? != self.record {
            return Err(incorrect("the account has just changed; try again"));
        }
        let storage = shared.backend.login(&self.user).await;
        Ok((slot, storage.map_err(|error| dismiss(421, format!("Cannot open the home folder: {error}")))?))
    }
}

async fn record(shared: &Shared, name: &str) -> Result<Option<Record>, Disconnect> {
    shared.accounts.get(name).await.map_err(unavailable)
}

/// The cause goes only to the log, since the client is still a stranger.
fn unavailable(error: blobferry_dsi::Error) -> Disconnect {
    tracing::error!(cause = ?error.to_string(), "cannot check an account");
    dismiss(421, "Accounts cannot be checked now; the server's log says why.")
}
