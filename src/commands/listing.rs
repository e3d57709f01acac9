//! `blobferry ls` and `blobferry stat`.

use blobferry_client::{Client, Entry, EntryKind, Error, ErrorKind, Result, Status, Url};
use clap::{ArgAction, Args};
use indicatif::HumanBytes;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::report::Report;
use super::stream::{self, Print};
use super::{Action, connect_without_data};

#[derive(Args)]
pub(crate) struct List {
    /// A folder, or one file
    url: Url,
    /// Also show mode, owner, size in bytes, time (UTC) and version
    #[arg(short, long)]
    long: bool,
    /// With -l, show sizes in KiB, MiB and so on
    #[arg(short, long, requires = "long", conflicts_with = "json")]
    human_readable: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
}

impl Print for List {
    async fn print(self, as_json: bool) -> Result<()> {
        let mut client = Client::connect(&self.url, super::passphrase::discover_options()?).await?;
        match client.stat(self.url.path()).await? {
            folder if folder.kind == EntryKind::Directory => {
                let entries = client.entries(self.url.path()).await?;
                drop(client);
                self.show(entries, as_json).await
            }
            file => self.show(std::iter::once(file), as_json).await,
        }
    }
}

impl List {
    async fn show(
        &self,
        entries: impl Iterator<Item = Entry> + Clone + Send + 'static,
        as_json: bool,
    ) -> Result<()> {
        if as_json {
            stream::array(entries.map(|entry| to_json(&entry))).await
        } else if self.long {
            stream::lines(table(entries, self.human_readable)).await
        } else {
            stream::lines(entries.map(|entry| shown_name(&entry))).await
        }
    }
}

#[derive(Args)]
pub(crate) struct Stat {
    /// A file or folder
    url: Url,
}

impl Action for Stat {
    async fn perform(self) -> Result<Report> {
        let (mut client, path) = (connect_without_data(&self.url).await?, self.url.path());
        let entry = match client.stat(path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let Ok(Status { deleted: Some(time), .. }) = client.status(path).await else {
                    return Err(error);
                };
                let message = format!(
                    "{error}; it was deleted at {time:.0}, and `blobferry versions` shows its history"
                );
                return Err(Error::new(error.kind(), message));
            }
            found => found?,
        };
        let mut json = to_json(&entry);
        if entry.version.is_some() && !path.split('/').any(|name| name == ".versions") {
            let status = client.status(path).await?;
            (json["versions"], json["charged_bytes"]) = (status.versions.into(), status.charged_bytes.into());
            // The file may have gained a version since the first answer.
            if entry.version == Some(status.latest.version) {
                (json["author"], json["message"]) =
                    (status.latest.author.into(), status.latest.message.into());
            }
        }
        let line = |fact: &str| {
            let label = fact.trim_end_matches("_bytes");
            match &json[fact] {
                Value::Null => None,
                Value::String(text) => Some(format!("{label:<9}{text}")),
                number => Some(format!("{label:<9}{number}")),
            }
        };
        let facts = [
            "name",
            "type",
            "size",
            "modified",
            "mode",
            "owner",
            "version",
            "author",
            "message",
            "versions",
            "charged_bytes",
        ];
        Ok(Report { lines: facts.into_iter().filter_map(line).collect(), json })
    }
}

fn to_json(entry: &Entry) -> Value {
    json!({
        "name": entry.name,
        "type": match entry.kind {
            EntryKind::File => "file",
            EntryKind::Directory => "directory",
            _ => "other",
        },
        "link": entry.is_link,
        "size": entry.size,
        "modified": modified(entry),
        "mode": entry.mode.map(|mode| format!("{mode:04o}")),
        "owner": entry.owner,
        "version": entry.version,
    })
}

fn modified(entry: &Entry) -> Option<String> {
    Some(Timestamp::try_from(entry.modified?).ok()?.to_string())
}

fn shown_name(entry: &Entry) -> String {
    format!("{}{}", entry.name, if entry.kind == EntryKind::Directory { "/" } else { "" })
}

/// Goes through `entries` twice, first for the widths of the columns.
fn table(entries: impl Iterator<Item = Entry> + Clone, with_units: bool) -> impl Iterator<Item = String> {
    let (all, mut widths) = (entries.clone(), None);
    entries.map(move |entry| {
        let widths: &[usize; 5] = widths.get_or_insert_with(|| {
            let rows = all.clone().map(|entry| cells(&entry, with_units));
            rows.fold([0; 5], |widest, row| std::array::from_fn(|i| widest[i].max(row[i].chars().count())))
        });
        let row = cells(&entry, with_units);
        let facts: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}  ")).collect();
        facts + &shown_name(&entry)
    })
}

fn cells(entry: &Entry, with_units: bool) -> [String; 5] {
    let size =
        entry.size.map(|size| if with_units { HumanBytes(size).to_string() } else { size.to_string() });
    let version = entry.version.map(|number| format!("v{number}"));
    [Some(rights(entry)), entry.owner.clone(), size, modified(entry), version]
        .map(|cell| cell.unwrap_or_else(|| "-".into()))
}

fn rights(entry: &Entry) -> String {
    let kind = match entry.kind {
        _ if entry.is_link => 'l',
        EntryKind::Directory => 'd',
        EntryKind::File => '-',
        _ => '?',
    };
    let right = |(bit, letter): (usize, char)| {
        entry.mode.map_or('?', |mode| if mode & (0o400_u32 >> bit) == 0 { '-' } else { letter })
    };
    std::iter::once(kind).chain("rwxrwxrwx".char_indices().map(right)).collect()
}
