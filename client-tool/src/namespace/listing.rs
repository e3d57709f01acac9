//! The listing of one folder.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use blobferry_ftp_proto::data::{Progress, Sink};
use blobferry_ftp_proto::{Command, Reply};
use bytes::Bytes;
use parking_lot::Mutex;

use crate::{Client, Entry, Error, ErrorKind, Result};

/// About two million names. Even with each byte replaced by U+FFFD, offsets fit in 32 bits.
const MAX_LEN: usize = 256 << 20;

impl Client {
    /// The entries of a folder, sorted by name.
    pub async fn list(&mut self, path: &str) -> Result<Vec<Entry>> {
        Ok(self.entries(path).await?.collect())
    }

    /// Like [`list`](Self::list), in a fraction of the memory: each entry is made when its turn comes.
    /// The listing is whole and checked by then, and clones share it.
    pub async fn entries(
        &mut self,
        path: &str,
    ) -> Result<impl ExactSizeIterator<Item = Entry> + Clone + Send + use<>> {
        let received = Arc::new(Received::default());
        let mut session = self.take_session().await?;
        let fetched =
            session.fetch(Command::Mlsd(path.into()), 1, received.clone(), &Progress::default()).await;
        let bytes = std::mem::take(&mut *received.0.lock());
        fetched.and_then(|reply| require_whole(&reply, bytes.len())).map_err(|error| error.about(path))?;
        self.keep(session);
        sorted(bytes).await.map_err(|error| error.about(path))
    }
}

/// The entries in the lines of MLSD or MLSC, by name.
pub(crate) async fn sorted(bytes: Vec<u8>) -> Result<impl ExactSizeIterator<Item = Entry> + Clone + Send> {
    let indexed = tokio::task::spawn_blocking(|| Listing::index(bytes)).await;
    let listing = Arc::new(indexed.map_err(|error| Error::new(ErrorKind::Other, error.to_string()))??);
    Ok((0..listing.lines.len()).map(move |index| listing.entry(index)))
}

/// The server's text, which is far smaller than the entries that it describes.
struct Listing {
    text: String,
    /// Sorted by name.
    lines: Vec<Line>,
}

/// Offsets in the text.
struct Line {
    start: u32,
    name: Range<u32>,
}

impl Listing {
    fn index(bytes: Vec<u8>) -> Result<Self> {
        let text =
            String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into());
        let (mut lines, mut start) = (Vec::new(), 0);
        for with_ending in text.split_inclusive('\n') {
            let line = with_ending.lines().next().unwrap_or_default();
            if let Some(entry) = Entry::from_listing(line)? {
                let end = start + line.len() as u32;
                lines.push(Line { start, name: end - entry.name.len() as u32..end });
            }
            start += with_ending.len() as u32;
        }
        lines.sort_unstable_by_key(|line| &text[line.name.start as usize..line.name.end as usize]);
        Ok(Self { text, lines })
    }

    fn entry(&self, index: usize) -> Entry {
        let Line { start, name } = &self.lines[index];
        let entry = Entry::from_listing(&self.text[*start as usize..name.end as usize]);
        entry.ok().flatten().expect("only lines that hold an entry are indexed")
    }
}

/// Gathers a listing, which comes in order on one connection.
#[derive(Default)]
struct Received(Mutex<Vec<u8>>);

#[async_trait]
impl Sink for Received {
    type Error = Error;

    async fn write(&self, _: u64, data: Bytes) -> Result<()> {
        let mut text = self.0.lock();
        if text.len() + data.len() > MAX_LEN {
            return Err(Error::new(ErrorKind::Other, "the listing is larger than the limit of 256 MiB"));
        }
        text.extend_from_slice(&data);
        Ok(())
    }
}

/// A Blobferry server says how long its listing was.
fn require_whole(reply: &Reply, received: usize) -> Result<()> {
    let text = reply.text();
    match text.split_once("listed ").and_then(|(_, rest)| rest.split(' ').next()?.parse::<usize>().ok()) {
        Some(sent) if sent != received => {
            Err(Error::connection(format!("the listing was cut off after {received} of {sent} bytes")))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_has_the_length_that_its_server_states() {
        let stated = Reply::new(226, "Transfer complete; listed 90 bytes.");
        assert!(require_whole(&stated, 90).is_ok() && require_whole(&Reply::new(226, "Done."), 0).is_ok());
        assert_eq!(require_whole(&stated, 0).unwrap_err().kind(), ErrorKind::Connection);
    }

    #[tokio::test]
    async fn a_listing_cannot_name_anything_outside_its_folder() {
        let listing = b"Type=cdir; /a\r\nType=dir; ..\r\nType=file;Size=3; z unix.slink=\r\n\r\n\
            Type=file; \xff\nType=dir;UNIX.slink=/; b";
        let entries = sorted(listing.into()).await.unwrap();
        let seen: Vec<_> = entries.map(|entry| (entry.name, entry.is_link)).collect();
        assert_eq!(seen, [("b".into(), true), ("z unix.slink=".into(), false), ("\u{fffd}".into(), false)]);
        for name in ["../x", "/etc/passwd", "a\0"] {
            assert!(sorted(format!("Type=file; {name}\r\n").into()).await.is_err(), "{name}");
        }
    }
}
