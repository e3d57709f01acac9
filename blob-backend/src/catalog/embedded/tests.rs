use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use blobferry_dsi::{ErrorKind, Result};
use fastrand::Rng;

use super::{EmbeddedStore, log::LockedFile};
use crate::catalog::{Changes, Durability, Order, Space, Store, View};

/// The first two are neighbours in one tree; the last is in the other.
const SPACES: [Space; 3] = [Space::Nodes, Space::NodeRefs, Space::LoggedPacks];

type Model = BTreeMap<(Space, Vec<u8>), Vec<u8>>;

fn open(folder: &Path, flush_bytes: u64) -> Result<EmbeddedStore> {
    fs::create_dir_all(folder).unwrap();
    EmbeddedStore::open_with(
        String::new(),
        folder,
        Box::new(LockedFile::open(folder.join("log"))?),
        flush_bytes,
    )
}

fn new_folder() -> (PathBuf, tempfile::TempDir) {
    let parent = tempfile::tempdir().unwrap();
    (parent.path().join("catalog"), parent)
}

fn set(store: &EmbeddedStore, keys: std::ops::Range<u32>, value: Option<&[u8]>) -> Result<()> {
    let rows = keys.map(|key| (blake3::hash(&key.to_le_bytes()).as_bytes().to_vec(), value.map(Vec::from)));
    store.write()?.commit(&[(Space::Nodes, rows.collect())].into(), None, Durability::Synced)
}

fn count(view: &dyn View) -> Result<usize> {
    Ok(view.scan(Space::Nodes, &[], None, Order::Ascending, usize::MAX)?.len())
}

fn bytes_below(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_below(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().map_or(0, |found| found.len()),
    }
}

fn assert_shows(view: &dyn View, model: &Model, rng: &mut Rng) {
    for space in SPACES {
        let (start, end, limit) =
            (vec![rng.u8(..)], rng.bool().then(|| vec![rng.u8(..), 3]), rng.usize(..400));
        let rows = model.iter().filter(|((own, key), _)| {
            *own == space && *key >= start && end.as_ref().is_none_or(|end| key < end)
        });
        let rows = rows.map(|((_, key), value)| (key.clone(), value.clone()));
        let scan = |order| view.scan(space, &start, end.as_deref(), order, limit).unwrap();
        assert_eq!(scan(Order::Ascending), Vec::from_iter(rows.clone().take(limit)));
        assert_eq!(scan(Order::Descending), Vec::from_iter(rows.rev().take(limit)));
        let keys: Vec<_> = (0..50).map(|_| vec![rng.u8(..), rng.u8(..8)]).collect();
        let expected: Vec<_> = keys.iter().map(|key| model.get(&(space, key.clone())).cloned()).collect();
        assert_eq!(view.get_many(space, &keys).unwrap(), expected);
    }
}

#[test]
fn snapshots_agree_with_a_model_across_flushes_merges_and_restarts() {
    let ((folder, _parent), rng, mut model) = (new_folder(), &mut Rng::with_seed(1), Model::new());
    for round in 0..12 {
        let store = open(&folder, 64 << 10).unwrap();
        let mut held = (store.read().unwrap(), model.clone());
        for step in 0..100 {
            let mut changes = Changes::new();
            for _ in 0..rng.usize(..60) {
                let (space, key) = (SPACES[rng.usize(..3)], vec![rng.u8(..), rng.u8(..8)]);
                let value = (rng.u8(..4) > round % 4).then(|| vec![rng.u8(..); rng.usize(..100)]);
                match &value {
                    Some(value) => model.insert((space, key.clone()), value.clone()),
                    None => model.remove(&(space, key.clone())),
                };
                changes.entry(space).or_default().insert(key, value);
            }
            let durability = if rng.u8(..8) == 0 { Durability::Synced } else { Durability::Deferred };
            store.write().unwrap().commit(&changes, None, durability).unwrap();
            assert_shows(&*store.read().unwrap(), &model, rng);
            if step % 25 == 24 {
                store.shrink(rng.bool()).unwrap();
                assert_shows(&*held.0, &held.1, rng);
                held = (store.read().unwrap(), model.clone());
            }
        }
    }
}

#[test]
fn removed_rows_give_their_room_back_without_a_request() {
    let (folder, _parent) = new_folder();
    let store = open(&folder, 1 << 20).unwrap();
    for value in [Some(&[7; 40][..]), None] {
        (0..40).for_each(|part| set(&store, part * 1000..(part + 1) * 1000, value).unwrap());
        assert!(value.is_none() || bytes_below(&folder) > 2 << 20);
    }
    store.shrink(false).unwrap();
    assert!(bytes_below(&folder) < 64 << 10, "{} bytes are left", bytes_below(&folder));
}

#[test]
fn a_snapshot_that_would_hold_too_much_memory_ends_with_an_error() {
    let (folder, _parent) = new_folder();
    let store = open(&folder, 1).unwrap();
    set(&store, 0..1, Some(b"")).unwrap();
    let snapshot = store.read().unwrap();
    let counts: Vec<_> =
        (1..12).map(|key| set(&store, key..key + 1, Some(b"")).and_then(|()| count(&*snapshot))).collect();
    assert!(counts[..8].iter().all(|count| matches!(count, Ok(1))), "{counts:?}");
    assert_eq!(counts[10].as_ref().unwrap_err().kind(), ErrorKind::Unavailable);
}

#[test]
fn a_catalog_whose_folder_was_replaced_writes_nothing_into_the_new_one() {
    let (folder, parent) = new_folder();
    let store = open(&folder, 4096).unwrap();
    fs::rename(&folder, parent.path().join("aside")).unwrap();
    drop(open(&folder, 4096).unwrap());
    let untouched = bytes_below(&folder);
    let refusal = (0..1000).find_map(|key| set(&store, key..key + 1, Some(&[1; 100])).err().zip(Some(key)));
    let (error, committed) = refusal.expect("the log grows without limit");
    assert!(error.to_string().contains("was moved"), "{error}");
    drop(store);
    assert_eq!(bytes_below(&folder), untouched);
    assert_eq!(
        count(&*open(&parent.path().join("aside"), 4096).unwrap().read().unwrap()).unwrap(),
        committed as usize
    );
}

#[test]
fn a_crash_between_the_flushes_of_the_two_trees_loses_nothing() {
    let (folder, parent) = new_folder();
    let store = open(&folder, 1 << 20).unwrap();
    let row = |space| (space, [(vec![1], Some(vec![2; 300_000]))].into());
    store.write().unwrap().commit(&SPACES.map(row).into(), None, Durability::Synced).unwrap();
    let copy = |from: &Path, to: &Path| {
        assert!(std::process::Command::new("cp").arg("-aT").args([from, to]).status().unwrap().success());
    };
    let crashed = parent.path().join("crashed");
    copy(&folder, &crashed);
    store.shrink(true).unwrap();
    drop(store);
    copy(&folder.join("rows"), &crashed.join("rows"));
    let store = open(&crashed, 1 << 20).unwrap();
    for space in SPACES {
        assert!(store.read().unwrap().get_many(space, &[vec![1]]).unwrap() == [Some(vec![2; 300_000])]);
    }
    // Without the log, nothing bridges the two.
    drop(store);
    copy(&folder.join("log"), &crashed.join("log"));
    assert_eq!(open(&crashed, 1 << 20).err().unwrap().kind(), ErrorKind::Damaged);
}

#[test]
fn a_record_behind_a_torn_one_never_comes_back() {
    let (folder, _parent) = new_folder();
    let store = open(&folder, 1 << 20).unwrap();
    for (key, value) in [b"first", b"torn!", b"third"].into_iter().enumerate() {
        set(&store, key as u32..key as u32 + 1, Some(value)).unwrap();
    }
    drop(store);
    let mut log = fs::read(folder.join("log")).unwrap();
    let place = log.windows(5).position(|bytes| bytes == b"torn!").unwrap();
    log[place] ^= 1;
    fs::write(folder.join("log"), log).unwrap();
    // The very same commit takes the place of the torn one.
    set(&open(&folder, 1 << 20).unwrap(), 1..2, Some(b"torn!")).unwrap();
    assert_eq!(count(&*open(&folder, 1 << 20).unwrap().read().unwrap()).unwrap(), 2);
}

#[test]
fn a_newer_log_and_a_key_that_is_too_long_are_refused() {
    let (folder, _parent) = new_folder();
    let store = open(&folder, 1 << 20).unwrap();
    let changes = [(Space::Nodes, [(vec![0; 70_000], None)].into())].into();
    let refusal = store.write().unwrap().commit(&changes, None, Durability::Synced).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Invalid);
    drop(store);
    fs::write(folder.join("log"), b"BFRYWLOG\x02\0\0\0").unwrap();
    assert!(open(&folder, 1 << 20).err().unwrap().to_string().contains("format version 2"));
}
