//! What a protocol holds for one logged-in client.

use std::{net::IpAddr, sync::Arc};

use blobferry_dsi::{ErrorKind, Result, Storage, StorePath, layout};
use tokio_util::sync::CancellationToken;

use crate::{
    Action, AddressRules, Metrics, Principal, Transfer, UserAdmin, authorize, sessions::SessionSlot,
    timeout::within, users::Users,
};

/// A session of one principal. It counts against the account's limit until it is dropped.
pub struct Login {
    pub(crate) principal: Principal,
    pub(crate) storage: Arc<dyn Storage>,
    pub(crate) slot: SessionSlot,
    pub(crate) users: Arc<Users>,
    pub(crate) metrics: Metrics,
}

impl Login {
    /// Who is logged in.
    pub fn principal(&self) -> &Principal {
        &self.principal
    }

    /// The principal's view of the backend, with authorization, time limits, metrics and audit around each call.
    pub fn storage(&self) -> &Arc<dyn Storage> {
        &self.storage
    }

    /// Cancelled when the user is removed or their certificates are revoked. The protocol must then end
    /// the session and its transfers.
    pub fn revoked(&self) -> &CancellationToken {
        &self.slot.revoked
    }

    /// The operations on accounts, if the principal may use them.
    pub fn manage_users(&self) -> Result<UserAdmin<'_>> {
        self.users.managed_by(&self.principal)
    }

    /// The hosts that this session may have the server exchange data with, if it comes from `client`.
    pub fn address_rules(&self, client: IpAddr) -> AddressRules {
        AddressRules {
            client: client.to_canonical(),
            is_anonymous: self.principal.user.is_anonymous(),
            allow_third_hosts: self.users.config.allow_third_hosts,
        }
    }

    /// Starts the record of a transfer. `command` is the protocol's word for it, such as `STOR`.
    pub fn begin_transfer(&self, command: &'static str, path: String) -> Transfer {
        Transfer::begin(self.metrics.clone(), command, path)
    }

    /// Lets an administrator work in the home of a user who has never logged in: makes the home in which
    /// `path` lies, if it is missing. Call it before a request that writes there, or looks before it writes.
    ///
    /// Returns whether it made one. A failure is only logged, since the request itself then fails.
    pub async fn make_missing_home(&self, path: &StorePath) -> bool {
        let Some(owner) = layout::home_owner(path) else { return false };
        if owner == self.principal.user.name()
            || authorize(&self.principal, Action::Administer, path).is_err()
        {
            return false;
        }
        let making = async {
            match self.storage.stat(&StorePath::root().join(layout::HOMES)?.join(owner)?).await {
                Err(error) if error.kind() == ErrorKind::NotFound => self.users.make_home(owner).await,
                found => found.map(|_| false),
            }
        };
        let made = within(self.users.config.limits.storage_timeout, making).await;
        made.inspect_err(|error| tracing::warn!(%error, owner, "cannot make a home")).unwrap_or(false)
    }
}
