//! PWD, CWD, MKD, RMD, DELE, RNFR, RNTO, MDTM, MFMT, SITE CHMOD, SITE TRNC and CKSM.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use blobferry_dsi::{Error, ErrorKind, Hasher, StorePath, UploadOptions, stream_range};
use blobferry_ftp_proto::{Reply, time};
use futures::TryStreamExt;

use crate::{
    control::Ticker,
    failure::{Outcome, refuse, within},
    session::Session,
};

impl Session<'_> {
    pub(super) fn pwd(&self) -> Reply {
        Reply::new(257, format!("{} is the current folder.", quoted(&self.folder)))
    }

    pub(super) async fn cwd(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        if !self.storage.stat(&path).await?.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        self.folder = path;
        Ok(Reply::new(250, "Folder changed."))
    }

    pub(super) async fn mkd(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.create_dir(&path).await?;
        Ok(Reply::new(257, format!("{} created.", quoted(&path))))
    }

    pub(super) async fn rmd(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.remove_dir(&path).await?;
        tracing::info!(path = path.as_str(), "removed a folder");
        Ok(Reply::new(250, "Folder removed."))
    }

    pub(super) async fn dele(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.remove_file(&path).await?;
        tracing::info!(path = path.as_str(), "removed a file");
        Ok(Reply::new(250, "File removed."))
    }

    pub(super) async fn rnfr(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        let found = self.storage.stat(&path).await;
        // Globus clients send RNTO whatever the answer, and report only the answer to that.
        self.rename_from = Some(found.clone().map(|_| path).map_err(Into::into));
        found?;
        Ok(Reply::new(350, "Send RNTO."))
    }

    pub(super) async fn rnto(&mut self, path: &str) -> Outcome {
        let from = self.rename_from.take().ok_or_else(|| refuse(503, "RNTO must follow RNFR."))??;
        let to = self.path(path)?;
        self.storage.rename(&from, &to).await?;
        tracing::info!(from = from.as_str(), to = to.as_str(), "renamed");
        Ok(Reply::new(250, "Renamed."))
    }

    pub(super) async fn mfmt(&mut self, modified: SystemTime, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.set_modified(&path, modified).await?;
        Ok(Reply::new(213, format!("Modify={}; {path}", time::format(modified))))
    }

    pub(super) async fn chmod(&mut self, mode: u32, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.set_mode(&path, mode).await?;
        tracing::info!(path = path.as_str(), mode = format!("{mode:04o}"), "changed a mode");
        Ok(Reply::new(200, "Mode changed."))
    }

    pub(super) async fn mdtm(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        Ok(Reply::new(213, time::format(self.storage.stat(&path).await?.modified)))
    }

    pub(super) async fn cksm(
        &mut self,
        algorithm: &str,
        offset: u64,
        length: Option<u64>,
        path: &str,
    ) -> Outcome {
        let path = self.path(path)?;
        let range = offset..offset.saturating_add(length.unwrap_or(u64::MAX));
        let done = Arc::<AtomicU64>::default();
        let digesting =
            Hasher::count_progress(done.clone(), self.storage.checksum(&path, algorithm.parse()?, range));
        self.control.ticker =
            Ticker::new(self.control.markers.checksum, move || status_marker(done.load(Relaxed)));
        self.control.ticker.iter_mut().for_each(Ticker::start);
        Ok(Reply::new(213, self.control.during(digesting).await?))
    }

    /// Stores the first `length` bytes of the file anew, so that it changes in one step like any other.
    pub(super) async fn trnc(&mut self, length: u64, path: &str) -> Outcome {
        let (path, limit) = (self.path(path)?, self.shared.config.limits.storage_timeout);
        let reader = within(limit, self.storage.open(&path)).await?;
        let size = reader.metadata().size;
        if length > size {
            return Err(Error::new(ErrorKind::Invalid, format!("the file has only {size} bytes")).into());
        }
        if length == size && reader.metadata().writable {
            return Ok(Reply::new(250, "The file has that length."));
        }
        let mut options = UploadOptions::default();
        (options.size_hint, options.terms.expect_version) = (Some(length), reader.metadata().version);
        let upload = within(limit, self.storage.upload(&path, options)).await?;
        let copying = async {
            let mut steps = stream_range(reader, 0..length);
            while let Some((offset, pieces)) = within(limit, steps.try_next()).await? {
                within(limit, upload.write(offset, pieces.concat().into())).await?;
            }
            Ok::<_, Error>(())
        };
        self.control.during(copying).await?;
        let version = within(limit, upload.commit()).await?.version;
        tracing::info!(path = path.as_str(), length, version, "truncated");
        Ok(Reply::new(250, "File truncated."))
    }
}

/// The reply by which the Globus server tells how far a checksum has come.
fn status_marker(bytes: u64) -> Reply {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let timestamp = format!("Timestamp: {}.{}", now.as_secs(), now.subsec_millis() / 100);
    Reply::with_items(113, "Status Marker", [timestamp, format!("Bytes Processed: {bytes}")])
}

/// RFC 959 doubles the quotes inside a path.
pub(super) fn quoted(path: &StorePath) -> String {
    format!("\"{}\"", path.as_str().replace('"', "\"\""))
}
