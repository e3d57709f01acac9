//! Who is logged in: counts the sessions of each account, and ends them on request.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::accounts::{Accounts, Record};

#[derive(Clone, Default)]
pub struct Sessions(Arc<Mutex<HashMap<String, AccountSessions>>>);

#[derive(Default)]
struct AccountSessions {
    count: usize,
    eviction: CancellationToken,
    /// That of the account's record, when it was last looked at.
    epoch: u64,
}

impl AccountSessions {
    fn evict(&mut self) {
        std::mem::take(&mut self.eviction).cancel();
    }

    /// Ends the sessions of earlier epochs.
    fn advance_to(&mut self, epoch: u64) {
        if epoch > self.epoch {
            self.epoch = epoch;
            self.evict();
        }
    }
}

/// One session's place, which is free again once this is dropped.
pub struct SessionSlot {
    user_sessions: Sessions,
    account: String,
    pub eviction: CancellationToken,
}

impl Sessions {
    /// `None` if the account has `limit` sessions.
    pub fn take(&self, account: &str, record: Option<&Record>, limit: usize) -> Option<SessionSlot> {
        let mut all = self.0.lock();
        if all.get(account).map_or(0, |taken| taken.count) >= limit {
            return None;
        }
        let taken = all.entry(account.to_owned()).or_default();
        taken.count += 1;
        taken.advance_to(record.map_or(0, |record| record.epoch));
        Some(SessionSlot {
            user_sessions: self.clone(),
            account: account.to_owned(),
            eviction: taken.eviction.clone(),
        })
    }

    /// Ends the sessions that the account has now.
    pub fn evict(&self, account: &str) {
        if let Some(taken) = self.0.lock().get_mut(account) {
            taken.evict();
        }
    }

    /// Ends the sessions of accounts that another server has removed, or whose certificates it has revoked.
    pub async fn follow(&self, accounts: &Accounts, interval: Duration) -> Infallible {
        loop {
            tokio::time::sleep(interval).await;
            let seated: Vec<_> = self.0.lock().keys().cloned().collect();
            for name in seated {
                if let Ok(Some(record)) = accounts.get(&name).await
                    && let Some(taken) = self.0.lock().get_mut(&name)
                {
                    taken.advance_to(record.epoch);
                }
            }
        }
    }
}

impl Drop for SessionSlot {
    fn drop(&mut self) {
        let mut all = self.user_sessions.0.lock();
        let Some(taken) = all.get_mut(&self.account) else { return };
        taken.count -= 1;
        if taken.count == 0 {
            all.remove(&self.account);
        }
    }
}
