//! Space, quotas, checks and backups.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use blobferry_ftp_proto::Command;
use blobferry_ftp_proto::data::Sink;
use blobferry_ftp_proto::extension::{Call, Verb, records::Page};
use bytes::Bytes;

use crate::local::{blocking, require_regular};
use crate::{
    Client, Collected, Error, Progress, Provider, Quota, Result, Reverted, ScrubReport, Time, Usage,
};

/// Only `usage` and one's own `quota` are open to users who are not administrators.
impl Client {
    /// What the files at and below `path` take.
    pub async fn usage(&mut self, path: &str) -> Result<Usage> {
        self.call(Call::new(Verb::Usage).with("path", path)).await
    }

    /// The quota of `user`, or else one's own.
    pub async fn quota(&mut self, user: Option<&str>) -> Result<Quota> {
        self.call(Call::new(Verb::Quota).with_optional("user", user)).await
    }

    /// Sets the limit of `user` in bytes; `None` returns it to the default, and `u64::MAX` lifts it.
    pub async fn set_quota(&mut self, user: &str, limit: Option<u64>) -> Result<()> {
        self.order(Call::new(Verb::SetQuota).with("user", user).with_optional("bytes", limit)).await
    }

    /// Deletes every version that `user` published at or after `since`; a dry run only names them.
    pub async fn revert(&mut self, user: &str, since: SystemTime, dry_run: bool) -> Result<Reverted> {
        self.call(
            Call::new(Verb::Revert).with("user", user).with("since", Time(since)).with("dry_run", dry_run),
        )
        .await
    }

    /// Applies expiry and retention, frees what nothing needs, and compacts.
    pub async fn collect(&mut self) -> Result<Collected> {
        self.call(Call::new(Verb::Gc)).await
    }

    /// Like `collect`, and also removes the packs that it counts as unknown.
    pub async fn remove_unknown(&mut self) -> Result<Collected> {
        self.call(Call::new(Verb::Gc).with("remove_unknown", true)).await
    }

    /// Verifies all stored data. Damage is a finding of the report, not an error.
    pub async fn scrub(&mut self) -> Result<ScrubReport> {
        self.call(Call::new(Verb::Scrub)).await
    }

    /// The places that hold the data.
    pub async fn providers(&mut self) -> Result<Vec<Provider>> {
        Ok(self.call::<Page<_>>(Call::new(Verb::Providers)).await?.items)
    }

    /// Adds a place that every server reaches: an absolute folder, or `s3://BUCKET/PREFIX`.
    pub async fn add_provider(&mut self, location: &str) -> Result<()> {
        self.order(Call::new(Verb::AddProvider).with("location", location)).await
    }

    /// Moves all data off the provider with this name or location, and removes it.
    pub async fn drain_provider(&mut self, provider: &str) -> Result<()> {
        self.order(Call::new(Verb::DrainProvider).with("name", provider)).await
    }

    /// Saves one state of the catalog as `local`, which appears only when whole, with mode 0600.
    /// Returns its length.
    pub async fn backup(&mut self, local: &Path, progress: &Progress) -> Result<u64> {
        self.session().await?.require(Verb::Backup).await?;
        let (file, part) = blocking(local, |path| {
            // The rename would replace a device.
            path.metadata().iter().try_for_each(require_regular)?;
            let part = tempfile::Builder::new()
                .prefix(".blobferry-")
                .suffix(".part")
                .tempfile_in(folder_of(path))?;
            Ok(part.into_parts())
        })
        .await?;
        let sink = Arc::new(BackupFile { path: local.into(), file: Arc::new(file) });
        let (mut session, meter) = (self.take_session().await?, progress.meter());
        session
            .fetch(Command::Extension(Call::new(Verb::Backup)), 1, sink.clone(), &meter.count_from(0))
            .await?;
        self.keep(session);
        blocking(local, move |path| {
            sink.file.sync_all()?;
            part.persist(path)?;
            File::open(folder_of(path))?.sync_all()?;
            Ok(sink.file.metadata()?.len())
        })
        .await
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

struct BackupFile {
    path: PathBuf,
    file: Arc<File>,
}

#[async_trait]
impl Sink for BackupFile {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let file = self.file.clone();
        blocking(&self.path, move |_| file.write_all_at(&data, offset)).await
    }
}
