//! Holding each home, and `/public`, to its quota.

use std::sync::Arc;

use blobferry_dsi::{Quota, Result, StorePath};

use super::{Namespace, PUBLIC_ACCOUNT, account_of, attempts::ATTEMPTS, place::Place, room::Demand, trash};
use crate::{
    catalog::{Txn, View},
    engine::{
        blobs::ledger,
        upload::{Payer, record::UPLOADS},
    },
};

const MAX_UNFINISHED_LISTED: usize = 1000;

impl Namespace {
    pub(crate) fn quota(&self, view: &dyn View, account: &str) -> Result<Quota> {
        if ![self.user.name(), PUBLIC_ACCOUNT].contains(&account) || self.user.is_anonymous() {
            self.require_admin()?;
        }
        check_account(account)?;
        let mut quota = Quota::default();
        (quota.limit, quota.used) = (self.limit(view, account)?, ledger::balance(view, account)?.used());
        quota.deleted = trash::charged(view, account)?;
        ATTEMPTS.for_each(view, |(slot, _), attempt| {
            if let Some(upload) = UPLOADS.get(view, &attempt?.upload)?
                && upload.account.as_deref() == Some(account)
            {
                quota.unfinished_count += 1;
                if quota.unfinished.len() < MAX_UNFINISHED_LISTED
                    && let Ok(path) = StorePath::parse(&Place::at(view, slot)?.path)
                {
                    quota.unfinished.push((path, upload.charged));
                }
            }
            Ok(())
        })?;
        Ok(quota)
    }

    pub(crate) fn set_quota(&self, txn: &mut Txn, account: &str, limit: Option<u64>) -> Result<()> {
        self.require_admin()?;
        check_account(account)?;
        ledger::set_limit(txn, account, limit)
    }

    /// Who pays for an upload to `path`.
    pub(super) fn payer(&self, path: &StorePath) -> Payer {
        let namespace = self.clone();
        Payer {
            account: account_of(path).to_owned(),
            admit: Arc::new(move |txn, account| namespace.admit(txn, account, Demand::default())),
            overdraft: Arc::new(self.clone()),
        }
    }

    pub(super) fn limit(&self, view: &dyn View, account: &str) -> Result<Option<u64>> {
        let limit = ledger::balance(view, account)?.limit.or(self.config.default_quota);
        Ok(limit.filter(|limit| *limit < u64::MAX))
    }
}

fn check_account(account: &str) -> Result<()> {
    if account == PUBLIC_ACCOUNT { Ok(()) } else { StorePath::root().join(account).map(drop) }
}
