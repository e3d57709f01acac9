//! Space, quotas, checks and backups.

use std::path::Path;
use std::time::SystemTime;

use blobferry_ftp_proto::Command;
use blobferry_ftp_proto::extension::{Call, Verb, records::Page};

use crate::local::{Output, refuse_lookalike};
use crate::{
    Client, Collected, Place, Progress, Provider, Quota, Result, Reverted, ScrubReport, Time, Usage,
};

/// Only `usage` and one's own `quota` are open to users who are not administrators.
impl Client {
    /// What the files at and below `path` take.
    pub async fn usage(&mut self, path: &str) -> Result<Usage> {
        self.call(Call::new(Verb::Usage).with("path", path)).await
    }

    /// The quota of `user`, or else one's own. The name `/public` stands for that folder.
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

    /// Saves one state of the catalog as `local`, and returns its length. A file appears only when whole,
    /// with mode 0600.
    pub async fn backup(&mut self, local: &Path, progress: &Progress) -> Result<u64> {
        self.save_backup(&Place::Local(local.into()), progress).await
    }

    /// The same, also to standard output. A pipe gets the bytes as they come; `restore` refuses a backup
    /// that a failure has cut short. A new name such as `host:path` is refused; write `./host:path`.
    pub async fn backup_to(&mut self, local: &Place, progress: &Progress) -> Result<u64> {
        if let Place::Local(path) = local {
            refuse_lookalike(path).await?;
        }
        self.save_backup(local, progress).await
    }

    async fn save_backup(&mut self, local: &Place, progress: &Progress) -> Result<u64> {
        self.session().await?.require(Verb::Backup).await?;
        let output = Output::create(local).await?;
        let (mut session, meter) = (self.take_session().await?, progress.meter());
        session
            .fetch(Command::Extension(Call::new(Verb::Backup)), 1, output.clone(), &meter.count_from(0))
            .await?;
        self.keep(session);
        output.finish().await
    }
}
