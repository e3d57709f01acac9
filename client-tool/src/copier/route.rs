//! The way that a file's bytes take: up, down or between servers, plainly or as chunks.

use std::ops::Range;

use blobferry_ftp_proto::delta::{MAX_OPEN_BATCHES, SPAN};

use super::job::Job;
use crate::delta::Destination;
use crate::held::Held;
use crate::local::{BLOCK, Incoming, Outgoing};
use crate::progress::Meter;
use crate::session::Target;
use crate::transfer::{Origin, version_in};
use crate::{Client, Copier, Error, ErrorKind, Place, Position, Result, Terms, Url, url};

/// One attempt to move what `held` lacks of `range`.
pub(super) struct Route<'a> {
    pub(super) copier: &'a Copier,
    pub(super) job: &'a Job,
    /// The job's source, or the version of it to read.
    pub(super) from: &'a Place,
    pub(super) size: u64,
    pub(super) range: Range<u64>,
    pub(super) held: &'a Held,
    pub(super) meter: &'a Meter,
}

impl Route<'_> {
    /// Returns the version that it made. A download goes into `part`.
    pub(super) async fn move_bytes(self, part: Option<&Incoming>) -> Result<Option<u64>> {
        match (self.from, &self.job.to, part) {
            (Place::Remote(from), _, Some(part)) => self.download(from, part).await.map(|()| None),
            (Place::Remote(from), Place::Remote(to), None) => self.between_servers(from, to).await,
            (Place::Local(from), Place::Remote(to), None) => self.upload(from, to).await,
            (from, to, _) => Err(Error::invalid(format!("cannot copy {from} to {to}"))),
        }
    }

    async fn download(&self, from: &Url, part: &Incoming) -> Result<()> {
        let pool = &self.copier.pool;
        let (mut client, origin) = (pool.lease(from), self.origin(from));
        if !self.moves_chunks(&mut client).await? {
            return client.fill(&origin, part, self.meter).await;
        }
        let streams = pool.options.streams.filter(|_| url::is_fixed(from.path())).unwrap_or(1);
        let streams = (streams.min(MAX_OPEN_BATCHES) as u64).min(self.size.div_ceil(SPAN));
        let mut helpers: Vec<_> = (1..streams).map(|_| pool.lease(from)).collect();
        let helpers = helpers.iter_mut().map(|lease| &mut **lease).collect();
        client.fetch_changes(helpers, &origin, part, self.meter).await
    }

    async fn between_servers(&self, from: &Url, to: &Url) -> Result<Option<u64>> {
        let (Copier { pool, unpaced, .. }, origin, target) =
            (self.copier, self.origin(from), self.target(to));
        let mut receiver = pool.lease(to);
        // Servers can neither keep to a rate, nor send an empty range.
        let stored = if pool.options.pace.is_limited() || (self.range.is_empty() && self.size > 0) {
            unpaced.lease(from).relay_to(&origin, &mut receiver, &target, self.meter).await?
        } else {
            pool.lease(from).send_to(&origin, &mut receiver, &target, self.meter).await?
        };
        let version = version_in(&stored);
        let made = self.job.to.at(version);
        // The Globus server ends a file that shrinks under it as if it were whole.
        let length = match receiver.stat(made.as_ref().and_then(Place::url).unwrap_or(to).path()).await {
            Err(error) if made.is_some() && error.kind() != ErrorKind::Connection => None,
            found => found?.size.filter(|_| !self.range.is_empty() || self.job.slice.is_none()),
        };
        match length {
            Some(length) if length < self.range.end || (self.job.slice.is_none() && length != self.size) => {
                Err(source_changed(&self.job.from))
            }
            _ => Ok(version),
        }
    }

    async fn upload(&self, from: &std::path::Path, to: &Url) -> Result<Option<u64>> {
        let Self { copier, size, held, meter, .. } = *self;
        let file = Outgoing::open(from).await?;
        if file.size() != size {
            return Err(source_changed(self.from));
        }
        let (mut client, base) = (copier.pool.lease(to), copier.base.as_ref().map(Url::path));
        if self.moves_chunks(&mut client).await? {
            let to = Destination { path: to.path(), size, terms: &copier.terms, held };
            if let Some(version) = client.send_changes(file.clone(), &to, base, meter).await? {
                return Ok(Some(version));
            }
        } else if base.is_some() {
            copier.notice("the server offers no delta transfer; the base is not used");
        }
        let stored =
            client.store(&self.target(to), file.into_source(self.range.clone(), held), meter).await?;
        Ok(version_in(&stored))
    }

    /// For a small file, the questions would cost more than they save. Data nodes move no chunks.
    async fn moves_chunks(&self, client: &mut Client) -> Result<bool> {
        let Copier { delta, base, .. } = self.copier;
        let is_worthwhile = base.is_some() || (self.size > BLOCK && !client.options.stripe);
        Ok(*delta && self.job.slice.is_none() && is_worthwhile && client.offers_deltas().await?)
    }

    fn origin<'a>(&self, from: &'a Url) -> Origin<'a> {
        Origin { path: from.path(), size: self.size, range: self.range.clone() }
    }

    fn target<'a>(&'a self, to: &'a Url) -> Target<'a> {
        self.copier.target(self.job, to.path(), Some(self.range.end - self.range.start), self.held)
    }
}

impl Copier {
    pub(super) fn target<'a>(
        &self,
        job: &Job,
        path: &'a str,
        size: Option<u64>,
        held: &'a Held,
    ) -> Target<'a> {
        let patch_at = job.slice.map(|slice| slice.offset);
        let position = patch_at.map_or(Position::Whole, Position::Offset);
        let call = (self.terms != Terms::default()).then(|| position.call(path, &self.terms));
        Target { path, patch_at, call, size, held }
    }
}

pub(super) fn source_changed(source: &Place) -> Error {
    Error::new(ErrorKind::Incomplete, format!("{source} changed while it was being read"))
}
