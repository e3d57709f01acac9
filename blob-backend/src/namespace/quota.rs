//! Reports and sets the quota of each home, and of `/public`.

use std::sync::Arc;

use blobferry_dsi::{Quota, Result, StorePath};

use super::{
    accounts::{PUBLIC_ACCOUNT, account_of},
    attempts::ATTEMPTS,
    handle::Namespace,
    make_room,
    place::Place,
    shortfall::Demand,
    trash,
};
use crate::{
    catalog::{Txn, View},
    engine::{
        blobs::ledger,
        upload::{Payer, record::UPLOADS},
    },
};

const MAX_UNFINISHED_LISTED: usize = 1000;

pub(crate) fn quota(namespace: &Namespace, view: &dyn View, account: &str) -> Result<Quota> {
    if ![namespace.user.name(), PUBLIC_ACCOUNT].contains(&account) || namespace.user.is_anonymous() {
        namespace.require_admin()?;
    }
    check_account(account)?;
    let mut quota = Quota::default();
    (quota.limit, quota.used) = (make_room::limit(namespace, view, account)?, ledger::used(view, account)?);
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

pub(crate) fn set_quota(
    namespace: &Namespace,
    txn: &mut Txn,
    account: &str,
    limit: Option<u64>,
) -> Result<()> {
    namespace.require_admin()?;
    check_account(account)?;
    ledger::set_limit(txn, account, limit)
}

/// Who pays for an upload to `path`.
pub(super) fn payer(namespace: &Namespace, path: &StorePath) -> Payer {
    let own = namespace.clone();
    Payer {
        account: account_of(path).to_owned(),
        check_quota: Arc::new(move |txn, account| {
            make_room::enforce_quota(&own, txn, account, Demand::default())
        }),
        overdraft: Arc::new(namespace.clone()),
    }
}

fn check_account(account: &str) -> Result<()> {
    if account == PUBLIC_ACCOUNT { Ok(()) } else { StorePath::root().join(account).map(drop) }
}
