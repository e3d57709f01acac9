//! The files and folders of an embedded catalog, whatever its engine calls them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::harness::data::{held_bytes, stored_bytes};

/// The ballast is left out: it only reserves room.
fn entries(store: &Path) -> Vec<PathBuf> {
    let names = fs::read_dir(store).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let own = names.filter(|name| name.starts_with("catalog") && !name.ends_with(".ballast"));
    let entries = Vec::from_iter(own.map(|name| store.join(name)));
    assert!(!entries.is_empty(), "{} has no catalog", store.display());
    entries
}

pub(crate) fn size(store: &Path) -> u64 {
    entries(store).iter().map(|path| if path.is_dir() { stored_bytes(path) } else { held_bytes(path) }).sum()
}

pub(crate) fn remove(store: &Path) {
    for path in entries(store) {
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
    }
}
