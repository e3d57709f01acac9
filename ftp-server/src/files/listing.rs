//! MLST, MLSD, MLSR, MLSC, NLST, LIST, STAT and their options.

#[path = "ls.rs"]
mod ls;
#[path = "pattern.rs"]
mod pattern;

use blobferry_dsi::{DirEntry, ErrorKind, FileKind, Metadata, Result};
use blobferry_ftp_proto::{
    Reply,
    data::{Direction, Progress},
    listing::{Entry, EntryKind, FACT_NAMES},
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use super::tree::{State, Visit, walk};
use crate::{
    failure::{Outcome, refuse, within},
    session::Session,
};

/// Lines that are sent together.
const BATCH: usize = 256;
/// The most of a listing that one reply carries, since both ends hold a reply in memory.
const MAX_REPLY_LEN: usize = 1 << 20;

/// The lines of a listing, without their ends.
type Lines = BoxStream<'static, Result<String>>;

/// The command that a listing on a data connection answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// MLSD.
    Facts,
    /// MLSR.
    Tree,
    /// LIST.
    Long,
    /// NLST.
    Names,
}

impl Session<'_> {
    pub(super) fn opts_mlst(&mut self, names: &[String]) -> Reply {
        let is_named = |fact: &&str| names.iter().any(|name| name.eq_ignore_ascii_case(fact));
        self.facts = FACT_NAMES.iter().copied().filter(is_named).collect();
        let list: String = self.facts.iter().map(|fact| format!("{fact};")).collect();
        Reply::new(200, format!("MLST OPTS {list}").trim_end())
    }

    pub(super) fn opts_mlsr(
        &mut self,
        facts: &[String],
        continues: Option<bool>,
        follows_links: Option<bool>,
    ) -> Reply {
        let options = &mut self.walk_options;
        options.continues = continues.unwrap_or(options.continues);
        options.follows_links = follows_links.unwrap_or(options.follows_links);
        if facts.is_empty() { Reply::new(200, "Options set.") } else { self.opts_mlst(facts) }
    }

    pub(super) async fn mlst(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        let entry = describe(path.to_string(), self.storage.stat(&path).await?);
        Ok(Reply::with_items(250, "Status:", [entry.facts_line(&self.facts)]))
    }

    pub(super) async fn list(&mut self, argument: &str, style: Style, progress: &Progress) -> Outcome {
        self.data.prepare(Direction::Send)?;
        let limit = self.shared.config.limits.storage_timeout;
        let lines = match style {
            Style::Facts => within(limit, self.facts_lines(argument)).await?,
            Style::Tree => within(limit, self.tree_lines(argument)).await?,
            Style::Long | Style::Names => within(limit, self.ls(argument, style == Style::Names)).await?,
        };
        let mut sent = 0;
        let source = lines.ready_chunks(BATCH).map(move |batch| {
            let mut text = String::new();
            for line in batch {
                text += &line?;
                text += "\r\n";
            }
            let offset = sent;
            sent += text.len() as u64;
            Ok((offset, vec![text.into()]))
        });
        self.send(vec![source.boxed()], progress).await?;
        // A stream that is cut off ends like a whole one.
        Ok(Reply::new(226, format!("Transfer complete; listed {} bytes.", progress.bytes())))
    }

    /// As from the Globus server, what the last reply cannot hold comes before it in 150 replies.
    pub(super) async fn mlsc(&mut self, path: &str) -> Outcome {
        let limit = self.shared.config.limits.storage_timeout;
        let mut lines = within(limit, self.facts_lines(path)).await?;
        loop {
            let (part, is_last) = within(limit, take_for_reply(&mut lines)).await?;
            if is_last {
                return Ok(Reply::with_items(250, "Contents:", part));
            }
            self.control.send(&Reply::with_items(150, "Contents:", part)).await?;
        }
    }

    pub(super) async fn stat(&mut self, argument: &str) -> Outcome {
        if argument.is_empty() {
            return Ok(Reply::with_items(
                211,
                &format!("Logged in as {}:", self.user.name()),
                self.data.status(),
            ));
        }
        match take_for_reply(&mut self.ls(argument, false).await?).await? {
            (lines, true) => Ok(Reply::with_items(213, "Status:", lines)),
            _ => Err(refuse(550, "A listing in a reply is limited to 1 MiB; use MLSD.")),
        }
    }

    /// RFC 3659 lets MLSD take only a folder.
    async fn facts_lines(&mut self, path: &str) -> Outcome<Lines> {
        let entries = match self.storage.list(&self.path(path)?).await {
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                return Err(refuse(501, error.kind().phrase()));
            }
            entries => entries?,
        };
        let facts = self.facts.clone();
        Ok(entries
            .map_ok(move |DirEntry { name, metadata, .. }| describe(name, metadata).facts_line(&facts))
            .boxed())
    }

    /// The folder itself as `.`, and then all below it by its path from there.
    async fn tree_lines(&mut self, path: &str) -> Outcome<Lines> {
        let (path, facts) = (self.path(path)?, self.facts.clone());
        let metadata = self.storage.stat(&path).await?;
        if !metadata.is_dir() {
            let file = describe(path.name().unwrap_or_default().to_owned(), metadata);
            return Ok(stream::iter([Ok(file.facts_line(&facts))]).boxed());
        }
        let visits = walk(self.storage.clone(), path, &metadata, self.walk_options).await?;
        let mut top = describe(".".to_owned(), metadata);
        top.kind = EntryKind::Current;
        let first = stream::iter([Ok(top.facts_line(&facts))]);
        let line = move |Visit { entry, state }| {
            let mut entry = describe(entry.name, entry.metadata);
            if state == State::Link {
                entry.kind = EntryKind::Link;
            }
            let error = if state == State::Unreadable { "Error=OpenFailed;" } else { "" };
            format!("{error}{}", entry.facts_line(&facts))
        };
        Ok(first.chain(visits.map_ok(line)).boxed())
    }
}

/// The next lines that fill one reply, and whether they are known to be the last.
async fn take_for_reply(lines: &mut Lines) -> Result<(Vec<String>, bool)> {
    let (mut taken, mut length) = (Vec::new(), 0);
    while length <= MAX_REPLY_LEN {
        let Some(line) = lines.try_next().await? else { return Ok((taken, true)) };
        length += line.len();
        taken.push(line);
    }
    Ok((taken, false))
}

fn describe(name: String, metadata: Metadata) -> Entry {
    let (kind, permissions) = match (metadata.kind, metadata.writable) {
        (FileKind::Directory, true) => (EntryKind::Directory, "cdeflmp"),
        (FileKind::Directory, false) => (EntryKind::Directory, "el"),
        (FileKind::File, true) => (EntryKind::File, "adfrw"),
        (FileKind::File, false) => (EntryKind::File, "r"),
        _ => (EntryKind::Other, ""),
    };
    let mut entry = Entry::new(name, kind);
    entry.size = Some(metadata.size);
    entry.modified = Some(metadata.modified);
    entry.permissions = Some(permissions.to_owned());
    entry.mode = Some(metadata.mode);
    entry.owner = Some(metadata.owner);
    entry.link = metadata.link;
    entry.unique = Some(metadata.unique);
    entry.version = metadata.version;
    entry
}
