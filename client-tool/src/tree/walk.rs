//! A walk through a tree on a server.

use std::collections::VecDeque;

use blobferry_ftp_proto::{Command, Reply};

use super::check_limits;
use crate::namespace::listing;
use crate::{Client, Entry, Result, url};

/// The entries in one page.
const PAGE: usize = 1024;
/// The folders that are listed together, and the most text that is kept of their listings.
const BATCH_FOLDERS: usize = 256;
const BATCH_LEN: usize = 16 << 20;

/// Gives the entries below a folder with their relative paths, each folder before its content.
///
/// A listing on a data connection (MLSD) takes several round trips. So the folders below the root are
/// asked for together on the control connection (MLSC), and get a data connection only if that fails.
pub(crate) struct Walk {
    root: String,
    unlisted: VecDeque<String>,
    /// The folders that come next, each with its listing unless that needs MLSD.
    batch: VecDeque<(String, Option<Vec<u8>>)>,
    folder: String,
    /// What is left of that folder.
    entries: Box<dyn Iterator<Item = Entry> + Send>,
    seen: usize,
}

impl Walk {
    pub(crate) fn new(root: &str) -> Self {
        Self {
            root: root.into(),
            unlisted: VecDeque::new(),
            batch: [(String::new(), None)].into(),
            folder: String::new(),
            entries: Box::new(std::iter::empty()),
            seen: 0,
        }
    }

    /// The next entries, or `None` at the end. After a failure, a further call tries the same folder again.
    pub(crate) async fn next(&mut self, client: &mut Client) -> Result<Option<Vec<(String, Entry)>>> {
        loop {
            let located = |entry: Entry| (url::join(&self.folder, &entry.name), entry);
            let page: Vec<_> = self.entries.by_ref().take(PAGE).map(located).collect();
            if !page.is_empty() {
                self.seen += page.len();
                check_limits(&self.folder, self.seen).map_err(|error| error.about(&self.root))?;
                let folders = page.iter().filter(|(_, entry)| entry.is_real_folder());
                self.unlisted.extend(folders.map(|(path, _)| path.clone()));
                return Ok(Some(page));
            }
            if self.batch.is_empty() && !self.unlisted.is_empty() {
                self.list_batch(client).await?;
            }
            let Some((folder, text)) = self.batch.front_mut() else { return Ok(None) };
            let path = url::join(&self.root, folder);
            self.entries = match text.take() {
                Some(text) => Box::new(listing::sorted(text).await.map_err(|error| error.about(path))?),
                None => Box::new(client.entries(&path).await?),
            };
            self.folder = std::mem::take(folder);
            self.batch.pop_front();
        }
    }

    async fn list_batch(&mut self, client: &mut Client) -> Result<()> {
        let session = client.session().await?;
        let count = self.unlisted.len().min(BATCH_FOLDERS);
        let mut listings = Listings { done: Vec::new(), current: Some(Vec::new()), length: 0 };
        if matches!(session.has_feature("MLSC").await, Ok(true)) {
            let command = |folder: &String| Command::Mlsc(url::join(&self.root, folder));
            let commands: Vec<_> = self.unlisted.iter().take(count).map(command).collect();
            let take = |_, reply: Result<Reply>| {
                listings.add(reply.ok());
                Ok(())
            };
            // A reply that is too long breaks the connection. Any other cause shows again in MLSD.
            let _ = session.control.run_each_in_parts(commands, take).await;
        }
        listings.done.resize(count, None);
        self.batch = self.unlisted.drain(..count).zip(listings.done).collect();
        Ok(())
    }
}

/// Gathers the replies to a batch of MLSC. A long listing comes in several.
struct Listings {
    done: Vec<Option<Vec<u8>>>,
    /// `None` once this listing is given up.
    current: Option<Vec<u8>>,
    /// That of all in `done`.
    length: usize,
}

impl Listings {
    /// Takes the next reply; `None` stands for a refusal.
    fn add(&mut self, reply: Option<Reply>) {
        self.current = self.current.take().zip(reply.as_ref()).and_then(|(mut text, reply)| {
            for line in reply.items() {
                // In a reply, control characters have been replaced, so such a name may not be exact.
                if line.contains('\u{fffd}') || self.length + text.len() > BATCH_LEN {
                    return None;
                }
                text.extend(line.bytes().chain(*b"\r\n"));
            }
            Some(text)
        });
        if !reply.is_some_and(|reply| reply.is_preliminary()) {
            self.length += self.current.as_ref().map_or(0, Vec::len);
            self.done.push(self.current.replace(Vec::new()));
        }
    }
}
