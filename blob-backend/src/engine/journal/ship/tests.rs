use std::time::Duration;

use super::*;
use crate::engine::lifecycle::BlobStore;

const HOUR: Duration = Duration::from_hours(1);

/// Runs `test` on a store that ships only when a test makes that due, and whose outbox is empty.
fn with_shipper(test: impl FnOnce(&Shipper)) {
    let dir = tempfile::tempdir().unwrap();
    let store = BlobStore::open(Config { journal_interval: HOUR, ..Config::new(dir.path()) }).unwrap();
    commit(&store.journal.shipper, 1000);
    store.journal.shipper.ship().unwrap();
    test(&store.journal.shipper);
    store.close();
}

/// Commits a value of `length` bytes, and returns the number and the size of its batch.
fn commit(shipper: &Shipper, length: usize) -> (u64, usize) {
    let write = shipper.catalog.write(Durability::Synced, move |txn| {
        Table::new(Space::Hints).put(txn, &1_u64, &vec![7_u8; length]);
        outbox::last_number(txn)
    });
    let number = write.wait().unwrap() + 1;
    let batches = shipper.catalog.read_blocking(|view| outbox::get_many(view, &[number])).unwrap();
    (number, batches[0].as_ref().map_or(0, Batch::size))
}

fn ships_when_asked_if_due(shipper: &Shipper) -> bool {
    shipper.ship_if_due().unwrap();
    shipper.catalog.read_blocking(next_numbers).unwrap().is_empty()
}

#[test]
fn a_commit_is_shipped_after_half_the_interval() {
    with_shipper(|shipper| {
        commit(shipper, 10);
        shipper.shipped.lock().time -= HOUR / 4;
        assert!(!ships_when_asked_if_due(shipper));
        shipper.shipped.lock().time -= HOUR / 4;
        assert!(ships_when_asked_if_due(shipper));
    });
}

#[test]
fn commits_are_shipped_early_once_they_fill_a_segment() {
    with_shipper(|shipper| {
        for _ in 0..2 {
            commit(shipper, SEGMENT_BYTES / 2);
            assert!(!ships_when_asked_if_due(shipper));
            commit(shipper, SEGMENT_BYTES / 2);
            assert!(ships_when_asked_if_due(shipper));
        }
    });
}

#[test]
fn a_segment_ends_with_the_batch_that_fills_it() {
    with_shipper(|shipper| {
        let _no_shipping_in_the_background = shipper.shipped.lock();
        let (first, overhead) = commit(shipper, 0);
        let (second, _) = commit(shipper, SEGMENT_BYTES - 2 * overhead);
        commit(shipper, 0);
        assert_eq!(shipper.catalog.read_blocking(next_numbers).unwrap(), [first, second]);
    });
}

#[test]
fn no_segment_is_sealed_on_another_head_or_with_a_batch_that_is_gone() {
    with_shipper(|shipper| {
        let (number, _) = commit(shipper, 10);
        let head = shipper.catalog.read_blocking(JournalState::load).unwrap().head;
        let is_sealed = |head, numbers: Vec<u64>| {
            shipper
                .catalog
                .write(Durability::Synced, move |txn| seal(txn, head, &numbers))
                .wait()
                .unwrap()
                .is_some()
        };
        assert!(!is_sealed(Position::random(head.epoch, head.number), vec![number]));
        assert!(!is_sealed(head, vec![number, number + 1000]));
        assert!(is_sealed(head, vec![number]));
    });
}
