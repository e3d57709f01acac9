//! The rows of each server's lane: blocks of numbers, and charges.

use blobferry_dsi::ErrorKind;

use super::{anomalies::ready_to_commit, pair::Pair};
use crate::{
    catalog::{Catalog, Durability, Space, Table, Txn},
    encoding::Timestamp,
    engine::{
        blobs::ledger,
        repository::{Counter, counters::epoch_of},
    },
    tests::{fixture::noise, services::sql},
};

async fn number(catalog: Catalog) -> u64 {
    catalog.write(Durability::Deferred, |txn| Counter::Blobs.take_from_block(txn)).await.unwrap()
}

#[tokio::test]
async fn a_block_of_numbers_ends_with_an_undone_commit_and_with_its_epoch() {
    let pair = Pair::new().await;
    sql(
        &pair.url,
        "CREATE TABLE counters AS TABLE blobferry_counters; CREATE TABLE journal AS TABLE blobferry_journal",
    );
    let undone = number(pair.catalog(0)).await;
    sql(
        &pair.url,
        "TRUNCATE blobferry_counters, blobferry_journal;
         INSERT INTO blobferry_counters TABLE counters; INSERT INTO blobferry_journal TABLE journal",
    );
    assert_eq!([number(pair.catalog(1)).await, number(pair.catalog(1)).await], [undone, undone + 1]);
    assert!(number(pair.catalog(0)).await > undone + 1);

    let epoch = epoch_of(undone) + 1;
    pair.catalog(1).write(Durability::Synced, move |txn| Counter::begin_epoch(txn, epoch)).await.unwrap();
    assert_eq!(epoch_of(number(pair.catalog(0)).await), epoch);
}

#[tokio::test]
async fn of_two_uploads_that_each_fit_the_quota_only_one_is_taken() {
    let pair = Pair::new().await;
    let [here, there] = &pair.users;
    pair.servers[0].admin().await.upkeep().set_quota("alice", Some(100_000)).await.unwrap();
    let first = ready_to_commit(here, "a", &noise(1, 60_000)).await;
    let second = ready_to_commit(there, "b", &noise(2, 60_000)).await;
    let (first, second) = pair.race(first.commit(), second.commit()).await;
    assert_eq!((first.is_ok(), second.unwrap_err().kind()), (true, ErrorKind::QuotaExceeded));
}

#[tokio::test]
async fn a_servers_first_charge_folds_the_lanes_of_former_servers() {
    let pair = Pair::new().await;
    let former = |txn: &mut Txn| {
        for (lane, bytes) in [(1_u64 << 20, 700_i128), (1 << 21, -200)] {
            Table::new(Space::Charges).put(txn, &("bob".to_owned(), lane), &(bytes, Timestamp(0)));
        }
        Ok(())
    };
    pair.catalog(0).write(Durability::Deferred, former).await.unwrap();
    pair.catalog(1)
        .write(Durability::Deferred, |txn| ledger::adjust_charge(txn, "bob", 0, 30))
        .await
        .unwrap();
    assert_eq!(pair.catalog(0).read(|view| ledger::used(view, "bob")).await.unwrap(), 530);
    assert_eq!(pair.servers[0].rows(Space::Charges).await, 1);
}
