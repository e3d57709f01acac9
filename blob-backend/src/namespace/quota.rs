//! Holding each home to its quota.

use std::sync::Arc;

use blobferry_dsi::{Error, ErrorKind, Quota, Result, StorePath};

use super::{Namespace, account_of, attempts::ATTEMPTS, entry, trash};
use crate::{
    catalog::{Txn, View},
    engine::{
        ledger,
        upload::{Payer, record::UPLOADS},
    },
};

const MAX_UNFINISHED_LISTED: usize = 1000;

impl Namespace {
    pub(crate) fn quota(&self, view: &dyn View, account: &str) -> Result<Quota> {
        if account != self.user.name() || self.user.is_anonymous() {
            self.require_admin()?;
        }
        StorePath::root().join(account)?;
        let mut quota = Quota::default();
        (quota.limit, quota.used) = (self.limit(view, account)?, ledger::balance(view, account)?.used());
        quota.deleted = trash::charged(view, account)?;
        ATTEMPTS.for_each(view, |(slot, _), attempt| {
            if quota.unfinished.len() < MAX_UNFINISHED_LISTED
                && let Some(upload) = UPLOADS.get(view, &attempt?.upload)?
                && upload.account.as_deref() == Some(account)
                && let Ok(path) = StorePath::parse(&entry::path_of(view, slot)?)
            {
                quota.unfinished.push((path, upload.charged));
            }
            Ok(())
        })?;
        Ok(quota)
    }

    pub(crate) fn set_quota(&self, txn: &mut Txn, account: &str, limit: Option<u64>) -> Result<()> {
        self.require_admin()?;
        StorePath::root().join(account)?;
        ledger::set_limit(txn, account, limit)
    }

    /// Who pays for an upload to `path`.
    pub(super) fn payer(&self, path: &StorePath) -> Payer {
        let namespace = self.clone();
        Payer {
            account: account_of(path).to_owned(),
            admit: Arc::new(move |txn, account| namespace.admit(txn, account)),
        }
    }

    /// Purges deleted files until `account` is within its quota, or fails, which undoes that.
    pub(super) fn admit(&self, txn: &mut Txn, account: &str) -> Result<()> {
        loop {
            match self.require_within_quota(txn, account) {
                Err(error)
                    if error.kind() == ErrorKind::QuotaExceeded && trash::purge_oldest(txn, account)? => {}
                verdict => return verdict,
            }
        }
    }

    pub(super) fn require_within_quota(&self, view: &dyn View, account: &str) -> Result<()> {
        let Some(limit) = self.limit(view, account)? else { return Ok(()) };
        let used = ledger::balance(view, account)?.used();
        if used <= limit {
            return Ok(());
        }
        let why =
            format!("{account} would hold {used} bytes, and may hold {limit}; delete files or old versions");
        Err(Error::new(ErrorKind::QuotaExceeded, why))
    }

    pub(super) fn limit(&self, view: &dyn View, account: &str) -> Result<Option<u64>> {
        let default = self.config.default_quota.filter(|_| account != account_of(&StorePath::root()));
        Ok(ledger::balance(view, account)?.limit.or(default).filter(|limit| *limit < u64::MAX))
    }
}
