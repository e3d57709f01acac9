//! Uploads and downloads of single files, in one attempt.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use blobferry_ftp_proto::data::{self, Sink, Source};
use blobferry_ftp_proto::{Command, Reply, RetrieveModule};

use crate::held::{Held, short};
use crate::local::{Incoming, Links, Outgoing, Output, blocking, is_stream};
use crate::progress::Meter;
use crate::session::Target;
use crate::{Client, Entry, EntryKind, Error, ErrorKind, Place, Progress, Result};

/// What a copy has done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The number of files copied.
    pub files: u64,
    /// The sum of their lengths.
    pub bytes: u64,
    /// Those of the bytes that were kept from broken attempts, instead of being sent again.
    pub resumed: u64,
    /// The number of files that a sync found unchanged.
    pub unchanged: u64,
    /// The source paths that a recursive copy left out: links to folders, broken links, devices and the like.
    pub skipped: Vec<String>,
    /// The version that the copy made, if it was of one file to a server that keeps versions.
    pub version: Option<u64>,
}

impl Summary {
    pub(crate) fn of_file(bytes: u64) -> Self {
        Self { files: 1, bytes, ..Self::default() }
    }

    pub(crate) fn add(&mut self, other: Self) {
        let is_first = self.files + self.unchanged == 0;
        self.version = other.version.filter(|_| is_first);
        self.files += other.files;
        self.bytes += other.bytes;
        self.resumed += other.resumed;
        self.unchanged += other.unchanged;
        self.skipped.extend(other.skipped);
    }
}

/// A file on a server, or a range of it.
pub(crate) struct Origin<'a> {
    pub(crate) path: &'a str,
    pub(crate) size: u64,
    pub(crate) range: Range<u64>,
}

impl Origin<'_> {
    pub(crate) fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The command that sends `part`, which counts from the start of the range.
    pub(crate) fn command(&self, part: &Range<u64>) -> Command {
        let (offset, length, path) = (self.range.start + part.start, part.end - part.start, self.path.into());
        if length == self.size {
            Command::Retr(path)
        } else {
            Command::Eret { module: RetrieveModule::Partial { offset, length }, path }
        }
    }
}

impl Client {
    /// Stores the file `local` as `remote`. Fails if the file changes meanwhile.
    pub async fn upload(&mut self, local: &Path, remote: &str, progress: &Progress) -> Result<Summary> {
        let (file, held) = (Outgoing::open(local).await?, Held::default());
        let size = file.size();
        progress.expect(size);
        let target = Target { path: remote, patch_at: None, call: None, size: Some(size), held: &held };
        let reply = self.store(&target, file.into_source(0..size, &held), &progress.meter()).await?;
        Ok(Summary { version: version_in(&reply), ..Summary::of_file(size) })
    }

    /// Fetches the file `remote` as `local`, which appears, or is replaced, only once all of it is on disk.
    /// A file that is replaced stays open to the same users. A pipe gets the bytes as they come.
    pub async fn download(&mut self, remote: &str, local: &Path, progress: &Progress) -> Result<Summary> {
        let size = file_size(&self.stat(remote).await?).map_err(|error| error.about(remote))?;
        progress.expect(size);
        let (origin, meter) = (Origin { path: remote, size, range: 0..size }, progress.meter());
        if blocking(local, |path| Ok(is_stream(path))).await? {
            let output = Output::create(&Place::Local(local.into())).await?;
            self.fetch(&origin, &origin.range, 1, output.clone(), &meter).await?;
            let length = output.finish().await?;
            if length != size {
                return Err(short(length, size).about(remote));
            }
        } else {
            let file = Incoming::create(local, Links::Follow, size, Held::default()).await?;
            self.fill(&origin, &file, &meter).await?;
            file.publish(size).await?;
        }
        Ok(Summary::of_file(size))
    }

    pub(crate) async fn store(
        &mut self,
        target: &Target<'_>,
        source: Source<Error>,
        meter: &Meter,
    ) -> Result<Reply> {
        let source = self.options.pace.in_steps(source);
        self.store_counted(target, source, &meter.count_from(target.held.total())).await
    }

    pub(crate) async fn store_counted(
        &mut self,
        target: &Target<'_>,
        source: Source<Error>,
        progress: &data::Progress,
    ) -> Result<Reply> {
        let mut session = self.take_session().await?;
        let stored = session.store(target, source, progress).await;
        let reply = stored.map_err(|error| error.about(target.path))?;
        self.keep(session);
        Ok(reply)
    }

    /// Fetches what `file` lacks.
    pub(crate) async fn fill(&mut self, origin: &Origin<'_>, file: &Incoming, meter: &Meter) -> Result<()> {
        let streams = self.options.streams.unwrap_or(1).max(if self.options.stripe { 2 } else { 1 });
        let mut gaps = file.written.gaps(origin.length());
        if origin.size == 0 {
            // A length of zero can be wrong, as in /proc, and the file may be unreadable.
            gaps.push(0..0);
        }
        for gap in gaps {
            meter.set(file.written.total());
            self.fetch(origin, &gap, streams, file.window(gap.clone()), meter).await?;
        }
        file.written.require_all(origin.length()).map_err(|error| error.about(origin.path))
    }

    pub(crate) async fn fetch(
        &mut self,
        origin: &Origin<'_>,
        part: &Range<u64>,
        streams: usize,
        sink: Arc<impl Sink<Error = Error>>,
        meter: &Meter,
    ) -> Result<()> {
        let mut session = self.take_session().await?;
        let fetched =
            session.fetch(origin.command(part), streams, sink, &meter.count_from(meter.bytes())).await;
        fetched.map_err(|error| error.about(origin.path))?;
        self.keep(session);
        Ok(())
    }
}

/// The length that a download is checked against.
pub(crate) fn file_size(entry: &Entry) -> Result<u64> {
    match entry.kind {
        EntryKind::File => {
            entry.size.ok_or_else(|| Error::new(ErrorKind::Other, "the server states no length"))
        }
        EntryKind::Directory => Err(Error::invalid("is a directory")),
        EntryKind::Other => Err(Error::invalid("not a regular file")),
    }
}

/// The version that the last reply to an upload names.
pub(crate) fn version_in(reply: &Reply) -> Option<u64> {
    reply.text().split_once("stored as version ")?.1.split('.').next()?.parse().ok()
}

pub(crate) fn stored_version(path: &str, reply: &Reply) -> Result<u64> {
    version_in(reply).ok_or_else(|| {
        Error::new(ErrorKind::Other, format!("{path}: the server's {:?} names no version", reply.text()))
    })
}
