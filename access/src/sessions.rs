//! The open sessions of each account: their limit, and their end when the account loses its access.
//!
//! An account's record has an *epoch*, which rises when the user is removed or their certificates are revoked.
//! A removed user's record is kept. A session ends once a higher epoch is seen than the one that it began in.

use std::{
    collections::HashMap,
    sync::{Arc, Once, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::accounts::Accounts;

/// The sessions of all protocols.
pub(crate) struct Sessions {
    by_account: Mutex<HashMap<String, AccountSessions>>,
    /// For each account, on this server.
    limit: usize,
    accounts: Accounts,
    revocation_interval: Duration,
    /// The first session starts the task that watches for revocations, since only then is a runtime sure to exist.
    watcher: Once,
}

#[derive(Default)]
struct AccountSessions {
    count: usize,
    /// Shared by the sessions that are open now. Cancelling it ends them.
    revoked: CancellationToken,
    /// The highest epoch that was seen in the account's record.
    epoch: u64,
}

impl AccountSessions {
    /// Sessions that open later get a new token.
    fn end_all(&mut self) {
        std::mem::take(&mut self.revoked).cancel();
    }

    /// Ends the open sessions if the record's `epoch` has risen since they began.
    fn advance_to(&mut self, epoch: u64) {
        if epoch > self.epoch {
            self.epoch = epoch;
            self.end_all();
        }
    }
}

/// One session. It counts against its account's limit until this is dropped.
pub(crate) struct SessionSlot {
    sessions: Arc<Sessions>,
    account: String,
    /// Cancelled when the session must end.
    pub(crate) revoked: CancellationToken,
}

impl Sessions {
    pub(crate) fn new(limit: usize, accounts: Accounts, revocation_interval: Duration) -> Arc<Self> {
        Arc::new(Self {
            by_account: Mutex::default(),
            limit,
            accounts,
            revocation_interval,
            watcher: Once::new(),
        })
    }

    /// Counts a new session. `epoch` is that of the account's record. `None` if the account is at its limit.
    ///
    /// A revocation just before this call ends nothing, so the caller must read the record again afterwards.
    pub(crate) fn open(self: &Arc<Self>, account: &str, epoch: u64) -> Option<SessionSlot> {
        self.watcher.call_once(|| drop(tokio::spawn(watch(Arc::downgrade(self), self.revocation_interval))));
        let mut all = self.by_account.lock();
        if all.get(account).map_or(0, |open| open.count) >= self.limit {
            return None;
        }
        let open = all.entry(account.to_owned()).or_default();
        open.count += 1;
        open.advance_to(epoch);
        Some(SessionSlot {
            sessions: self.clone(),
            account: account.to_owned(),
            revoked: open.revoked.clone(),
        })
    }

    /// Ends the sessions that the account has on this server now.
    pub(crate) fn end_all_of(&self, account: &str) {
        if let Some(open) = self.by_account.lock().get_mut(account) {
            open.end_all();
        }
    }
}

/// Ends the sessions of accounts that another server has removed, or whose certificates it has revoked.
/// A record that cannot be read ends nothing, and is tried again in the next round.
async fn watch(sessions: Weak<Sessions>, interval: Duration) {
    loop {
        tokio::time::sleep(interval).await;
        let Some(sessions) = sessions.upgrade() else { return };
        let logged_in: Vec<_> = sessions.by_account.lock().keys().cloned().collect();
        for name in logged_in {
            if let Ok(Some(record)) = sessions.accounts.get(&name).await
                && let Some(open) = sessions.by_account.lock().get_mut(&name)
            {
                open.advance_to(record.epoch);
            }
        }
    }
}

impl Drop for SessionSlot {
    fn drop(&mut self) {
        let mut all = self.sessions.by_account.lock();
        let Some(open) = all.get_mut(&self.account) else { return };
        open.count -= 1;
        if open.count == 0 {
            all.remove(&self.account);
        }
    }
}
