//! Gets and sets the policy of a file or folder: chunk size, replica count and retention.

use blobferry_chunker::ChunkSize;
use blobferry_dsi::{Error, ErrorKind, Policy, Result, StorePath};

use super::{
    entry::Target,
    handle::Namespace,
    propagation::{self, PendingPropagation},
    resolve::{self, Resolved},
    rules::{POLICIES, Rules, in_force},
};
use crate::{
    catalog::{Txn, View},
    engine::providers::provider_table,
};

pub(crate) fn policy(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<(Policy, Policy)> {
    let (Resolved::Folder(_, entry) | Resolved::File(entry, _)) = resolve::find(namespace, view, path)?.0
    else {
        return Err(Error::new(ErrorKind::Invalid, "only files and folders have a policy"));
    };
    let mut in_force = in_force(view, entry.target)?;
    in_force.chunk_size.get_or_insert(namespace.config.chunk_size.bytes().into());
    Ok((POLICIES.get(view, &entry.target)?.unwrap_or_default().describe(), in_force.describe()))
}

pub(crate) fn set_policy(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    policy: Policy,
) -> Result<Option<PendingPropagation>> {
    policy.chunk_size.map(checked).transpose()?;
    let target = resolve::owned(namespace, txn, path)?.1.target;
    let keep_for_millis = policy.keep_for.map(|duration| duration.as_millis().try_into().unwrap_or(u64::MAX));
    match (Rules {
        chunk_size: policy.chunk_size,
        keep_last: policy.keep_last,
        keep_for_millis,
        replicas: policy.replicas,
    }) {
        rules if rules == Rules::default() => POLICIES.remove(txn, &target),
        rules => POLICIES.put(txn, &target, &rules),
    }
    if let Some(replicas) = policy.replicas {
        provider_table::require_providers_for(txn, replicas.get())?;
    }
    propagation::begin(txn, target, false)
}

pub(super) fn chunk_size(namespace: &Namespace, view: &dyn View, target: Target) -> Result<ChunkSize> {
    in_force(view, target)?.chunk_size.map_or(Ok(namespace.config.chunk_size), checked)
}

fn checked(chunk_size: u64) -> Result<ChunkSize> {
    ChunkSize::new(chunk_size).map_err(|error| Error::new(ErrorKind::Invalid, error.to_string()))
}
