//! Packs and the journal as objects in an S3 bucket.

mod answer;
mod client;
mod deletion;
mod profile;
mod settings;
mod transport;

use std::ops::Range;

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig, aws::AmazonS3, path::Path};
use tokio::runtime::Handle;

use self::{
    answer::{failed, is_in_cold_storage, is_missing_object, is_past_the_end},
    client::Connector,
    deletion::Deleter,
    settings::Settings,
};
use super::{
    interface::{
        ARCHIVED, JOURNAL_FOLDER, JournalFolder, LABEL_FILE, Leftover, LeftoverState, MAX_LABEL, MAX_OBJECT,
        Priority, Provider, VisitPacks,
    },
    pack_id::PackId,
};
use crate::{
    config::Config,
    remote::{self, explain},
};

const DELETIONS_AT_ONCE: usize = 32;

pub(crate) struct S3Provider {
    bucket: AmazonS3,
    /// `None` for a directory bucket, which has no versions, and sessions that only object_store can sign for.
    deleter: Option<Deleter>,
    prefix: Path,
    runtime: Handle,
}

impl S3Provider {
    /// `place` is `BUCKET` or `BUCKET/PREFIX`. Sends no request.
    pub(crate) fn new(place: &str, config: &Config) -> Result<Self> {
        Self::set_up(place, config, remote::runtime()?)
            .map_err(|why| Error::new(ErrorKind::Invalid, format!("cannot use s3://{place}: {why}")))
    }

    fn set_up(place: &str, config: &Config, runtime: Handle) -> Result<Self, String> {
        let (name, prefix) = place.split_once('/').unwrap_or((place, ""));
        let settings =
            Settings::new(std::env::vars_os(), &config.s3_settings, config.s3_instance_credentials)?;
        let (builder, connector) = (settings.builder(name)?, Connector::new(&settings)?);
        let transport = connector.0.clone();
        let bucket = builder
            // Signing the payload is what has the store check it: Ceph ignores the checksum headers.
            .with_unsigned_payload(false)
            .with_disable_bulk_delete(true)
            .with_http_connector(connector)
            // The transport does that.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .build()
            .map_err(|error| explain(&error))?;
        let payer = "AWS_REQUEST_PAYER";
        let deleter = Deleter {
            transport,
            bucket_url: settings.bucket_url(name)?,
            region: settings.region().to_owned(),
            credentials: (!settings.is_on("AWS_SKIP_SIGNATURE")?).then(|| bucket.credentials().clone()),
            requester_pays: settings.get(payer).is_some_and(|who| who.eq_ignore_ascii_case("requester"))
                || settings.is_on(payer)?,
        };
        let deleter = (!settings.is_on("AWS_S3_EXPRESS")?).then_some(deleter);
        Ok(Self { bucket, deleter, prefix: Path::parse(prefix).map_err(|error| explain(&error))?, runtime })
    }

    fn path(&self, pack: PackId) -> Path {
        self.prefix.clone().join(pack.folder()).join(pack.file_name())
    }

    fn label_path(&self) -> Path {
        self.prefix.clone().join(LABEL_FILE)
    }

    fn journal_folder(&self, folder: JournalFolder) -> Path {
        self.prefix.clone().join(JOURNAL_FOLDER).join(folder.name())
    }

    /// What is left of each of the objects, in their order.
    fn remove_all(&self, paths: impl Iterator<Item = Path>) -> Result<Vec<Option<Leftover>>> {
        let removals = futures::stream::iter(paths).map(async |path| match &self.deleter {
            Some(deleter) => deleter.delete(&path).await,
            None => self.bucket.delete(&path).await.map(|()| None).map_err(failed("cannot remove an object")),
        });
        self.runtime.block_on(removals.buffered(DELETIONS_AT_ONCE).try_collect())
    }
}

impl Provider for S3Provider {
    fn is_remote(&self) -> bool {
        true
    }

    fn put(&self, pack: PackId, data: Bytes, _: Priority) -> Result<()> {
        self.runtime
            .block_on(self.bucket.put(&self.path(pack), data.into()))
            .map(drop)
            .map_err(failed("cannot write a pack"))
    }

    fn read(&self, pack: PackId, range: Range<u32>) -> Result<Bytes> {
        let damaged = |how| Err(Error::new(ErrorKind::Damaged, format!("pack {pack} is {how}")));
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        match self
            .runtime
            .block_on(self.bucket.get_range(&self.path(pack), range.start.into()..range.end.into()))
        {
            Ok(data) if data.len() == range.len() => Ok(data),
            Ok(_) => damaged("cut short"),
            Err(error) if is_missing_object(&error) => damaged("missing"),
            Err(error) if is_past_the_end(&error) => damaged("cut short"),
            Err(error) if is_in_cold_storage(&error) => damaged(ARCHIVED),
            Err(error) => Err(failed("cannot read a pack")(error)),
        }
    }

    fn delete(&self, packs: &[PackId]) -> Result<Vec<(PackId, Leftover)>> {
        let left = self.remove_all(packs.iter().map(|&pack| self.path(pack)))?;
        Ok(packs.iter().zip(left).filter_map(|(&pack, left)| Some((pack, left?))).collect())
    }

    fn list(&self, visit: &mut VisitPacks) -> Result<()> {
        let mut pages = self.bucket.list(Some(&self.prefix)).try_chunks(1000);
        while let Some(page) = self.runtime.block_on(pages.next()) {
            let packs = page
                .map_err(|error| failed("cannot list the packs")(error.1))?
                .into_iter()
                .filter_map(|object| {
                    // Another repository may lie further down.
                    let pack = PackId::from_file_name(object.location.filename()?)
                        .filter(|pack| self.path(*pack) == object.location)?;
                    Some((pack, object.size.try_into().unwrap_or(u32::MAX)))
                });
            visit(&packs.collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn label(&self) -> Result<Option<String>> {
        match self.runtime.block_on(self.bucket.get_range(&self.label_path(), 0..MAX_LABEL.into())) {
            Ok(label) => Ok(Some(String::from_utf8_lossy(&label).into())),
            Err(error) if is_missing_object(&error) => Ok(None),
            Err(error) => Err(failed("cannot read the label of the packs")(error)),
        }
    }

    fn set_label(&self, label: &str) -> Result<()> {
        self.runtime
            .block_on(self.bucket.put(&self.label_path(), label.to_owned().into()))
            .map(drop)
            .map_err(failed("cannot label the bucket"))
    }

    fn put_object(&self, folder: JournalFolder, name: &str, data: Bytes) -> Result<()> {
        let path = self.journal_folder(folder).join(name);
        self.runtime
            .block_on(self.bucket.put(&path, data.into()))
            .map(drop)
            .map_err(failed("cannot write the journal"))
    }

    fn get_object(&self, folder: JournalFolder, name: &str) -> Result<Bytes> {
        let path = self.journal_folder(folder).join(name);
        self.runtime.block_on(self.bucket.get_range(&path, 0..MAX_OBJECT.into())).map_err(|error| {
            if is_missing_object(&error) || is_past_the_end(&error) {
                Error::new(ErrorKind::Damaged, format!("{name} is missing or empty"))
            } else {
                failed("cannot read the journal")(error)
            }
        })
    }

    fn list_objects(&self, folder: JournalFolder) -> Result<Vec<(String, u64)>> {
        let listing =
            self.runtime.block_on(self.bucket.list_with_delimiter(Some(&self.journal_folder(folder))));
        let objects = listing.map_err(failed("cannot list the journal"))?.objects.into_iter();
        Ok(objects.filter_map(|object| Some((object.location.filename()?.to_owned(), object.size))).collect())
    }

    fn delete_objects(&self, folder: JournalFolder, names: &[String]) -> Result<()> {
        let left =
            self.remove_all(names.iter().map(|name| self.journal_folder(folder).join(name.as_str())))?;
        let (listed, hidden): (Vec<_>, Vec<_>) =
            left.into_iter().flatten().partition(|left| left.state == LeftoverState::InPlace);
        if let Some(Leftover { why, .. }) = hidden.first() {
            let (folder, objects) = (folder.name(), hidden.len());
            tracing::warn!(folder, objects, %why, "old parts of the journal stay until a lifecycle rule expires them");
        }
        listed.into_iter().next().map_or(Ok(()), |left| Err(left.why))
    }
}
