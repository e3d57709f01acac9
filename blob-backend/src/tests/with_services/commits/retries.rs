//! Transactions that guess wrong, or keep losing.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use blobferry_dsi::{ErrorKind, Result};
use futures::FutureExt;

use super::pair::{Pair, held_connections};
use crate::catalog::{Durability, Space, Table, Txn};

fn increment(space: Space, key: u64) -> impl Fn(&mut Txn) -> Result<u64> + Clone {
    move |txn| {
        let table = Table::<u64, u64>::new(space);
        let count = table.get(txn, &key)?.unwrap_or(0) + 1;
        table.put(txn, &key, &count);
        Ok(count)
    }
}

#[tokio::test]
async fn neither_a_refusal_nor_an_endless_loop_comes_of_a_stale_guess() {
    let (pair, table) = (Pair::new().await, Table::<u64, u64>::new(Space::Hints));
    pair.catalog(1).write(Durability::Deferred, increment(Space::Hints, 1)).await.unwrap();
    let require = move |txn: &mut Txn| Table::<u64, u64>::new(Space::Hints).require(txn, &1);
    assert_eq!(pair.catalog(0).write(Durability::Deferred, require).await.unwrap(), 1);

    pair.catalog(1).write(Durability::Deferred, increment(Space::Hints, 1)).await.unwrap();
    let spin = move |txn: &mut Txn| {
        while table.require(txn, &1)? == 1 {}
        Err::<(), _>(ErrorKind::AlreadyExists.into())
    };
    let refusal = pair.catalog(0).write(Durability::Deferred, spin).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::AlreadyExists);
}

#[tokio::test]
async fn a_transaction_wins_although_another_server_changes_its_row_in_each_try() {
    let pair = Pair::new().await;
    for space in [Space::Hints, Space::Releases, Space::Policies] {
        let (rival, url, tries) = (pair.catalog(1), pair.url.clone(), Arc::new(AtomicU64::new(0)));
        let counted = tries.clone();
        let lose_if_possible = move |txn: &mut Txn| {
            let count = increment(space, 1)(txn)?;
            counted.fetch_add(1, Ordering::SeqCst);
            let mut change = rival.write(Durability::Deferred, increment(space, 1));
            while (&mut change).now_or_never().is_none() && held_connections(&url, 1) == 0 {}
            Ok(count)
        };
        pair.catalog(0).write(Durability::Deferred, lose_if_possible).await.unwrap();
        let tries = tries.load(Ordering::SeqCst);
        assert!(tries >= 5, "{space:?} had {tries} tries");
        let total = pair.catalog(1).write(Durability::Deferred, increment(space, 1)).await.unwrap();
        assert_eq!(total, tries + 2, "an increment in {space:?} was lost");
    }
}
