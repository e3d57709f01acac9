//! Seeded content, and local files.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

/// Bytes that neither repeat nor compress, the same for the same seed.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Like `assert_eq`, without printing megabytes.
#[track_caller]
pub(crate) fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        let common = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("{what}: {} bytes instead of {}, equal up to {common}", found.len(), expected.len());
    }
}

/// Every file below `folder`, sorted.
pub(crate) fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// The bytes that the files below `folder` hold.
pub(crate) fn stored_bytes(folder: &Path) -> u64 {
    files_below(folder).iter().map(|file| held_bytes(file)).sum()
}

/// A file's length, less its holes; 0 if it is gone.
pub(crate) fn held_bytes(file: &Path) -> u64 {
    file.metadata().map_or(0, |file| file.len().min(file.blocks() * 512))
}

/// A temporary folder for the client's files.
pub(crate) struct Scratch(TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file, and the folders on the way to it.
    pub(crate) fn write(&self, name: &str, content: &[u8]) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }
}

pub(crate) fn file_url(path: &Path) -> String {
    format!("file://{}", path.display())
}
