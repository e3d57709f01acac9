//! The lines of LIST, NLST and STAT, whose argument is that of `ls`: options, then a path or a pattern.

use std::{cmp::Reverse, sync::Arc, time::SystemTime};

use blobferry_dsi::{DirEntry, Error, ErrorKind, Listing, Result, Storage, StorePath};
use blobferry_ftp_proto::{listing::split_options, printable};
use futures::{StreamExt, TryStreamExt, future::ready, stream};

use super::{
    facts::{Lines, describe},
    namespace::Files,
    pattern::Pattern,
    walk::{State, WalkOptions, walk},
};
use crate::failure::{Outcome, refuse};

/// Options that are accepted and change nothing: every listing does what they ask, or the command decides it.
const IGNORED_OPTIONS: &str = "aAlL1";
/// A sorted listing is held in memory.
const MAX_SORTED: usize = 20_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Newest,
    Largest,
}

#[derive(Clone, Copy, Default)]
struct Options {
    /// NLST, and not LIST or STAT.
    names_only: bool,
    /// `-d`: a folder is shown like a file.
    hides_entries: bool,
    /// `-R`.
    is_recursive: bool,
    /// `-F` and `-p`: the name of a folder ends in `/`.
    marks_folders: bool,
    /// `-t` and `-S`.
    order: Option<Order>,
    /// `-r`.
    is_reversed: bool,
}

impl Options {
    fn set(&mut self, letter: char) -> Outcome<()> {
        match letter {
            'd' => self.hides_entries = true,
            'R' => self.is_recursive = true,
            'F' | 'p' => self.marks_folders = true,
            't' => self.order = Some(Order::Newest),
            'S' => self.order = Some(Order::Largest),
            'r' => self.is_reversed = true,
            _ if IGNORED_OPTIONS.contains(letter) => {}
            _ => {
                let why = format!(
                    "Operation not supported: a listing has no option -{letter}, only -{IGNORED_OPTIONS}dFpRrSt."
                );
                return Err(refuse(504, why));
            }
        }
        Ok(())
    }

    /// The lines of `entries`. In NLST, `prefix` goes before each name.
    async fn lines(self, entries: Listing, prefix: String) -> Result<Lines> {
        let now = SystemTime::now();
        let line = move |DirEntry { mut name, metadata, .. }| {
            if self.marks_folders && metadata.is_dir() {
                name.push('/');
            }
            if self.names_only {
                printable(&format!("{prefix}{name}"))
            } else {
                describe(name, metadata).long_line(now)
            }
        };
        Ok(self.sorted(entries).await?.map_ok(line).boxed())
    }

    async fn sorted(self, entries: Listing) -> Result<Listing> {
        if self.order.is_none() && !self.is_reversed {
            return Ok(entries);
        }
        let mut all: Vec<_> = entries.take(MAX_SORTED + 1).try_collect().await?;
        if all.len() > MAX_SORTED {
            let why = format!("a sorted listing is limited to {MAX_SORTED} names; leave out -t, -S and -r");
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        all.sort_by(|a, b| a.name.cmp(&b.name));
        match self.order {
            Some(Order::Newest) => all.sort_by_key(|entry| Reverse(entry.metadata.modified)),
            Some(Order::Largest) => all.sort_by_key(|entry| Reverse(entry.metadata.size)),
            None => {}
        }
        if self.is_reversed {
            all.reverse();
        }
        Ok(stream::iter(all).map(Ok).boxed())
    }
}

/// Answers the commands that take the arguments of `ls`.
pub(super) struct Ls<'a> {
    pub(super) files: &'a Files,
    /// Such a client expects the quirks of the Globus server.
    pub(super) is_globus_client: bool,
}

impl Ls<'_> {
    /// `names_only` gives the lines of NLST, and otherwise those of LIST.
    pub(super) async fn lines(&self, argument: &str, names_only: bool) -> Outcome<Lines> {
        let (mut options, mut given) = self.ls_arguments(argument).await?;
        options.names_only = names_only;
        // JGlobus sends `-d` with every LIST, and counts on the Globus server to ignore it.
        options.hides_entries &= !self.is_globus_client;
        // `LIST *` lists the current folder, even if an entry is called `*`.
        if given == "*" && !names_only {
            (given, options.hides_entries) = ("", false);
        }
        let path = self.files.path(given)?;
        let metadata = match self.files.storage.stat(&path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return self.matches(given, options, error).await;
            }
            found => found?,
        };
        if options.hides_entries || !metadata.is_dir() {
            // A client hands the lines of NLST to RETR.
            let name =
                if names_only || options.hides_entries { given } else { path.name().unwrap_or_default() };
            let entry = DirEntry::new(if name.is_empty() { "." } else { name }.to_owned(), metadata);
            return Ok(options.lines(stream::iter([Ok(entry)]).boxed(), String::new()).await?);
        }
        // Globus clients join the folder to each name themselves; other clients hand the lines to RETR.
        let prefix = match given.trim_end_matches('/') {
            _ if given.is_empty() || self.is_globus_client => String::new(),
            "." => String::new(),
            folder => format!("{folder}/"),
        };
        if !options.is_recursive {
            return Ok(options.lines(self.files.storage.list(&path).await?, prefix).await?);
        }
        let visits =
            walk(self.files.storage.clone(), path.clone(), &metadata, WalkOptions::default()).await?;
        if names_only {
            return Ok(options.lines(visits.map_ok(|visit| visit.entry).boxed(), prefix).await?);
        }
        let (storage, top) =
            (self.files.storage.clone(), if given.is_empty() { "." } else { given }.to_owned());
        let first = options.lines(storage.list(&path).await?, String::new()).await?;
        let heading = stream::iter([Ok(printable(&format!("{top}:")))]);
        let sections =
            visits.try_filter(|visit| ready(visit.state == State::Entered)).and_then(move |visit| {
                let title = format!("{}/{}:", top.trim_end_matches('/'), visit.entry.name);
                section(storage.clone(), path.resolve(&visit.entry.name), title, options)
            });
        Ok(heading.chain(first).chain(sections.try_flatten()).boxed())
    }

    /// The options and the path. The name of an entry, such as `-data`, is not taken for options.
    async fn ls_arguments<'a>(&self, argument: &'a str) -> Outcome<(Options, &'a str)> {
        let (words, given) = split_options(argument);
        let mut options = Options::default();
        if let Some(word) =
            words.iter().find(|word| !word.chars().all(|letter| IGNORED_OPTIONS.contains(letter)))
            && let Some(start) = argument.find(&format!("-{word}"))
            && let Ok(path) = self.files.path(&argument[start..])
            && self.files.storage.stat(&path).await.is_ok()
        {
            return Ok((options, &argument[start..]));
        }
        words.concat().chars().try_for_each(|letter| options.set(letter))?;
        Ok((options, given))
    }

    /// Takes the last name of `given`, which no entry has, as a pattern. `missing` is the answer if it is none.
    async fn matches(&self, given: &str, options: Options, missing: Error) -> Outcome<Lines> {
        let (folder, name) = given.split_at(given.rfind('/').map_or(0, |slash| slash + 1));
        let pattern = Pattern::new(name).ok_or_else(|| missing.clone())?;
        if options.is_recursive {
            return Err(refuse(504, "Operation not supported: -R takes a folder, and no pattern."));
        }
        let entries = self.files.storage.list(&self.files.path(folder)?).await?;
        let mut entries = entries.try_filter(move |entry| ready(pattern.matches(&entry.name)));
        let first = entries.try_next().await?;
        if first.is_none() && options.names_only {
            return Err(missing.into());
        }
        Ok(options.lines(stream::iter(first.map(Ok)).chain(entries).boxed(), folder.to_owned()).await?)
    }
}

/// What `ls -lR` shows of one folder below the top.
async fn section(
    storage: Arc<dyn Storage>,
    path: Result<StorePath>,
    title: String,
    options: Options,
) -> Result<Lines> {
    let lines = options.lines(storage.list(&path?).await?, String::new()).await?;
    Ok(stream::iter([String::new(), printable(&title)]).map(Ok).chain(lines).boxed())
}
