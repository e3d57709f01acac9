//! The record by which another process resumes a copy: one JSON file for each destination.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::held::Held;
use crate::local::{Incoming, Links, blocking, save_json};
use crate::{Copier, Place, Result, digest};

const VERSION: u64 = 1;
const KEY_LEN: usize = 32;
const MAX_LEN: u64 = 1 << 20;
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// A copy that has not run for so long counts as given up.
const EXPIRY: Duration = Duration::from_hours(7 * 24);

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    version: u64,
    /// The source, its state and the range; a copy resumes only if all are the same.
    pub(super) source: String,
    /// The name of a download's hidden file.
    pub(super) part: Option<String>,
    /// The file that the hidden one lies beside.
    beside: Option<String>,
    /// What the destination holds durably; ends are exclusive.
    pub(super) ranges: Vec<(u64, u64)>,
}

pub(super) struct Journal(PathBuf);

impl Journal {
    pub(super) fn new(folder: &Path, destination: &Place) -> Self {
        let mut key = digest::start();
        key.update(destination.absolute().as_bytes());
        Self(folder.join(format!("{}.json", &digest::finish(key)[..KEY_LEN])))
    }

    /// A record that is damaged counts as none: that costs time, never bytes.
    pub(super) async fn load(&self) -> Result<Option<Record>> {
        blocking(&self.0, |path| {
            let Ok(file) = File::open(path) else { return Ok(None) };
            let value: serde_json::Value =
                serde_json::from_reader(io::BufReader::new(file.take(MAX_LEN))).unwrap_or_default();
            match value["version"].as_u64() {
                Some(version) if version > VERSION => Err(io::Error::other(format!(
                    "a newer Blobferry wrote this record, in format {version}; use that, or remove the file"
                ))),
                _ => Ok(serde_json::from_value(value).ok()),
            }
        })
        .await
    }

    pub(super) async fn save(&self, source: &str, held: &Held, part: Option<&Incoming>) -> Result<()> {
        let record = Record {
            version: VERSION,
            source: source.into(),
            part: part.and_then(|part| Some(part.path().file_name()?.to_str()?.to_owned())),
            beside: part.and_then(|part| Some(part.destination().to_str()?.to_owned())),
            ranges: held.ranges().into_iter().map(|range| (range.start, range.end)).collect(),
        };
        let data = part.filter(|_| !record.ranges.is_empty()).map(|part| part.file.clone());
        blocking(&self.0, move |path| {
            data.map_or(Ok(()), |file| file.sync_data())?;
            save_json(path, &record)
        })
        .await
    }

    /// Runs `work`, and saves every second meanwhile, and when it fails. No save outlasts the call.
    pub(super) async fn during<T>(
        &self,
        work: impl Future<Output = Result<T>>,
        source: &str,
        held: &Held,
        part: Option<&Incoming>,
    ) -> Result<T> {
        let (finished, mut is_finished) = tokio::sync::oneshot::channel::<()>();
        let saving = async {
            while tokio::time::timeout(SAVE_INTERVAL, &mut is_finished).await.is_err() {
                // The previous record stays true.
                let _ = self.save(source, held, part).await;
            }
        };
        let working = async {
            let _finished = finished;
            work.await
        };
        let (outcome, ()) = tokio::join!(working, saving);
        if outcome.is_err() {
            let _ = self.save(source, held, part).await;
        }
        outcome
    }

    /// A record that stays by mistake is caught by the check that follows every resume.
    pub(super) async fn remove(&self) {
        let _ = blocking(&self.0, |path| fs::remove_file(path)).await;
    }
}

impl Copier {
    /// Removes the records of copies that were given up, with their hidden files.
    pub(super) async fn expire_records(&self) {
        let Some(folder) = &self.state_folder else { return };
        for journal in blocking(folder, expired_in).await.unwrap_or_default() {
            // A record of a newer format is left to its writer.
            let Ok(record) = journal.load().await else { continue };
            match record.map(|record| (record.part, record.beside)) {
                Some((Some(part), Some(beside))) => {
                    // This fails unless the file is an unfinished download of ours that nothing writes.
                    if let Ok(part) =
                        Incoming::adopt(beside.as_ref(), Links::Replace, part, Held::default()).await
                    {
                        let _ = tokio::task::spawn_blocking(|| drop(part)).await;
                    }
                }
                Some((Some(part), None)) => {
                    self.notice(format!(
                        "an unfinished download has expired; you can delete its file {part}"
                    ));
                }
                _ => {}
            }
            journal.remove().await;
        }
    }
}

/// The folder may be one that holds other files too.
fn expired_in(folder: &Path) -> io::Result<Vec<Journal>> {
    let is_expired = |entry: &fs::DirEntry| {
        let (name, age) = (entry.file_name(), entry.metadata().ok()?.modified().ok()?.elapsed().ok()?);
        let key = name.to_str()?.strip_suffix(".json")?;
        Some(age > EXPIRY && key.len() == KEY_LEN && key.bytes().all(|digit| digit.is_ascii_hexdigit()))
    };
    let expired = fs::read_dir(folder)?.flatten().filter(|entry| is_expired(entry) == Some(true));
    Ok(expired.map(|entry| Journal(entry.path())).collect())
}
