//! MLST, MLSD, MLSR, MLSC, NLST, LIST, STAT and their options.

use blobferry_dsi::{DirEntry, Error, ErrorKind, Result};
use blobferry_ftp_proto::{
    Reply,
    data::Source,
    listing::{EntryKind, FACT_NAMES},
};
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    facts::{Lines, describe},
    ls::Ls,
    namespace::Files,
    walk::{State, Visit, WalkOptions, walk},
};
use crate::{
    control::Control,
    failure::{Outcome, refuse},
};

/// Lines that are sent together.
const BATCH: usize = 256;
/// The most of a listing that one reply carries, since both ends hold a reply in memory.
const MAX_REPLY_LEN: usize = 1 << 20;

/// The command that a listing on a data connection answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    /// MLSD.
    Facts,
    /// MLSR.
    Tree,
    /// LIST.
    Long,
    /// NLST.
    Names,
}

/// How a session wants its listings.
pub(crate) struct Listings {
    /// From OPTS MLST: the facts that machine-readable listings show.
    pub(crate) facts: Vec<&'static str>,
    /// From OPTS MLSR.
    walk_options: WalkOptions,
    /// Whether the client logged in with GSI or sent SITE CLIENTINFO. It then gets listings as from the
    /// Globus server, where those differ from the listings of other FTP servers.
    pub(crate) is_globus_client: bool,
}

impl Listings {
    pub(crate) fn new(is_globus_client: bool) -> Self {
        Self { facts: FACT_NAMES.to_vec(), walk_options: WalkOptions::default(), is_globus_client }
    }

    pub(crate) fn opts_mlst(&mut self, names: &[String]) -> Reply {
        let is_named = |fact: &&str| names.iter().any(|name| name.eq_ignore_ascii_case(fact));
        self.facts = FACT_NAMES.iter().copied().filter(is_named).collect();
        let list: String = self.facts.iter().map(|fact| format!("{fact};")).collect();
        Reply::new(200, format!("MLST OPTS {list}").trim_end())
    }

    pub(crate) fn opts_mlsr(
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

    pub(crate) async fn mlst(&self, files: &Files, path: &str) -> Outcome {
        let path = files.path(path)?;
        let entry = describe(path.to_string(), files.storage.stat(&path).await?);
        Ok(Reply::with_items(250, "Status:", [entry.facts_line(&self.facts)]))
    }

    /// The bytes of a listing, for a data connection.
    pub(crate) async fn text(&self, files: &Files, argument: &str, style: Style) -> Outcome<Source<Error>> {
        let lines = match style {
            Style::Facts => self.facts_lines(files, argument).await?,
            Style::Tree => self.tree_lines(files, argument).await?,
            Style::Long | Style::Names => self.ls(files).lines(argument, style == Style::Names).await?,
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
        Ok(source.boxed())
    }

    /// MLSC: a listing on the control connection. As from the Globus server, what the last reply cannot
    /// hold comes before it in 150 replies.
    pub(crate) async fn mlsc(&self, control: &mut Control, files: &Files, path: &str) -> Outcome {
        let mut lines = self.facts_lines(files, path).await?;
        loop {
            let (part, is_last) = take_for_reply(&mut lines).await?;
            if is_last {
                return Ok(Reply::with_items(250, "Contents:", part));
            }
            control.send(&Reply::with_items(150, "Contents:", part)).await?;
        }
    }

    /// STAT with an argument: the lines of LIST, in one reply.
    pub(crate) async fn stat(&self, files: &Files, argument: &str) -> Outcome {
        match take_for_reply(&mut self.ls(files).lines(argument, false).await?).await? {
            (lines, true) => Ok(Reply::with_items(213, "Status:", lines)),
            _ => Err(refuse(550, "A listing in a reply is limited to 1 MiB; use MLSD.")),
        }
    }

    fn ls<'a>(&self, files: &'a Files) -> Ls<'a> {
        Ls { files, is_globus_client: self.is_globus_client }
    }

    /// RFC 3659 lets MLSD take only a folder.
    async fn facts_lines(&self, files: &Files, path: &str) -> Outcome<Lines> {
        let entries = match files.storage.list(&files.path(path)?).await {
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
    async fn tree_lines(&self, files: &Files, path: &str) -> Outcome<Lines> {
        let (path, facts) = (files.path(path)?, self.facts.clone());
        let metadata = files.storage.stat(&path).await?;
        if !metadata.is_dir() {
            let file = describe(path.name().unwrap_or_default().to_owned(), metadata);
            return Ok(stream::iter([Ok(file.facts_line(&facts))]).boxed());
        }
        let visits = walk(files.storage.clone(), path, &metadata, self.walk_options).await?;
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
