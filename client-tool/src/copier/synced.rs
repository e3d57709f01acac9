//! What earlier syncs found equal. Times alone cannot tell, since a file that is moved into place
//! keeps its own. All of this is a cache: whatever is lost or unreadable costs one comparison.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::file_state::FileState;
use super::job::Job;
use crate::local::{blocking, save_json};
use crate::{Result, digest};

const VERSION: u64 = 1;
/// A small sync reads few of these, however much a large one has left.
const SHARDS: u64 = 64;
const MAX_SHARD_LEN: u64 = 64 << 20;
const KEPT_DAYS: u64 = 90;

#[derive(Default, Serialize, Deserialize)]
struct Shard {
    version: u64,
    /// By the hash of a destination: the hash of both files' identities, and the day of the last sync.
    files: HashMap<u64, (u64, u64)>,
    #[serde(skip)]
    is_changed: bool,
}

#[derive(Default)]
pub(super) struct Synced {
    /// Without one, only this process remembers.
    pub(super) folder: Option<PathBuf>,
    shards: Mutex<HashMap<u64, Shard>>,
}

impl Synced {
    /// Whether the files were equal when they last had these facts.
    pub(super) async fn knows(&self, job: &Job, source: &FileState, copy: &FileState) -> bool {
        let Some((key, state)) = entry(job, source, copy) else { return false };
        self.shard(key).await.files.get(&key).is_some_and(|(known, _)| *known == state)
    }

    pub(super) async fn note_equal(&self, job: &Job, source: &FileState, copy: &FileState) {
        let Some((key, state)) = entry(job, source, copy).filter(|_| source.has_reliable_time) else {
            return;
        };
        let (mut shard, value) = (self.shard(key).await, (state, today()));
        shard.is_changed |= shard.files.insert(key, value) != Some(value);
    }

    /// Of two processes that save a shard, the later one wins.
    pub(super) async fn save(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let shards = std::mem::take(&mut *self.shards.lock().await);
        for (number, mut shard) in shards.into_iter().filter(|(_, shard)| shard.is_changed) {
            blocking(&folder.join(format!("{number}.json")), move |path| {
                let oldest = today().saturating_sub(KEPT_DAYS);
                shard.files.retain(|_, (_, day)| *day >= oldest);
                save_json(path, &Shard { version: VERSION, ..shard })
            })
            .await?;
        }
        Ok(())
    }

    async fn shard(&self, key: u64) -> MappedMutexGuard<'_, Shard> {
        let (number, mut shards) = (key % SHARDS, self.shards.lock().await);
        let mut loaded = None;
        if let Some(folder) = self.folder.as_ref().filter(|_| !shards.contains_key(&number)) {
            let reading = blocking(&folder.join(format!("{number}.json")), |path| {
                Ok(serde_json::from_reader::<_, Shard>(BufReader::new(
                    File::open(path)?.take(MAX_SHARD_LEN),
                ))?)
            })
            .await;
            loaded = reading.ok().filter(|shard| shard.version == VERSION);
        }
        shards.entry(number).or_insert_with(|| loaded.unwrap_or_default());
        MutexGuard::map(shards, |shards| shards.entry(number).or_default())
    }
}

fn entry(job: &Job, source: &FileState, copy: &FileState) -> Option<(u64, u64)> {
    let state =
        format!("{}\n{}\n{}", job.from.absolute(), source.identity.as_ref()?, copy.identity.as_ref()?);
    Some((digest::number(&job.to.absolute()), digest::number(&state)))
}

fn today() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs() / 86_400)
}
