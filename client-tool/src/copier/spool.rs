//! A list of any length in little memory: all but its last page lies in an unnamed temporary file.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{env, io, mem};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::local::blocking;

const PAGE: usize = 8192;

pub(super) struct Spool<T> {
    /// The full pages, each with its place in the file that they share.
    written: Vec<(Arc<File>, Range<u64>)>,
    last: Vec<T>,
}

impl<T: Clone + Serialize + DeserializeOwned + Send + 'static> Spool<T> {
    pub(super) fn new() -> Self {
        Self { written: Vec::new(), last: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.written.len() * PAGE + self.last.len()
    }

    pub(super) async fn push(&mut self, item: T) -> Result<()> {
        self.last.push(item);
        if self.last.len() < PAGE {
            return Ok(());
        }
        let (page, previous) = (mem::take(&mut self.last), self.written.last().cloned());
        let written = on_disk(move || {
            let (file, start) = match previous {
                Some((file, place)) => (file, place.end),
                None => (tempfile::tempfile()?.into(), 0),
            };
            let bytes = serde_json::to_vec(&page)?;
            file.write_all_at(&bytes, start)?;
            Ok((file, start..start + bytes.len() as u64))
        });
        self.written.push(written.await?);
        Ok(())
    }

    /// Keeps the first `length` items.
    pub(super) async fn truncate(&mut self, length: usize) -> Result<()> {
        self.last = self.page(length / PAGE).await?;
        self.last.truncate(length % PAGE);
        self.written.truncate(length / PAGE);
        Ok(())
    }

    /// The numbers of all pages.
    pub(super) fn pages(&self) -> Range<usize> {
        0..self.written.len() + 1
    }

    pub(super) async fn page(&self, number: usize) -> Result<Vec<T>> {
        let Some((file, place)) = self.written.get(number).cloned() else { return Ok(self.last.clone()) };
        on_disk(move || {
            let mut bytes = vec![0; (place.end - place.start) as usize];
            file.read_exact_at(&mut bytes, place.start)?;
            Ok(serde_json::from_slice(&bytes)?)
        })
        .await
    }
}

async fn on_disk<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T> {
    let done = blocking(&env::temp_dir(), |_| work()).await;
    done.map_err(|error| error.about("cannot keep the plan of this copy; set TMPDIR"))
}

/// A [`Place`](crate::Place) in a spool. Its text would not do: a local name need not be UTF-8.
pub(super) mod place {
    use std::ffi::OsString;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::{Place, Url};

    #[derive(Serialize, Deserialize)]
    enum Stored {
        Path(String),
        Bytes(OsString),
        Url(Option<String>, String, u16, String),
        Stdio,
    }

    pub(in crate::copier) fn serialize<S: Serializer>(place: &Place, to: S) -> Result<S::Ok, S::Error> {
        let stored = match place.clone() {
            Place::Local(path) => {
                path.into_os_string().into_string().map_or_else(Stored::Bytes, Stored::Path)
            }
            Place::Remote(Url { account, host, port, path }) => Stored::Url(account, host, port, path),
            Place::Stdio => Stored::Stdio,
        };
        stored.serialize(to)
    }

    pub(in crate::copier) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Place, D::Error> {
        Ok(match Stored::deserialize(from)? {
            Stored::Path(path) => Place::Local(path.into()),
            Stored::Bytes(path) => Place::Local(path.into()),
            Stored::Url(account, host, port, path) => Place::Remote(Url { account, host, port, path }),
            Stored::Stdio => Place::Stdio,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn items_come_back_in_order_and_only_one_page_stays_in_memory() {
        let mut spool = Spool::new();
        for items in [0..3 * PAGE + 5, PAGE + 7..4 * PAGE + 1] {
            spool.truncate(items.start).await.unwrap();
            for item in items {
                spool.push(item).await.unwrap();
            }
        }
        assert_eq!((spool.len(), spool.last.len()), (4 * PAGE + 1, 1));
        let mut items = Vec::new();
        for number in spool.pages() {
            items.extend(spool.page(number).await.unwrap());
        }
        assert!(items.into_iter().eq(0..4 * PAGE + 1));
    }
}
