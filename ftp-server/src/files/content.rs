//! CKSM and SITE TRNC, which go through a file's content on the server. Both can be aborted.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use blobferry_dsi::{Error, ErrorKind, Hasher, UploadOptions, stream_range};
use blobferry_ftp_proto::Reply;
use futures::TryStreamExt;

use super::namespace::Files;
use crate::{
    control::{Control, Ticker},
    failure::Outcome,
};

/// The digest of a part of a file, with progress markers if the client has asked for them.
pub(crate) async fn cksm(
    control: &mut Control,
    files: &Files,
    algorithm: &str,
    offset: u64,
    length: Option<u64>,
    path: &str,
) -> Outcome {
    let path = files.path(path)?;
    let range = offset..offset.saturating_add(length.unwrap_or(u64::MAX));
    let done = Arc::<AtomicU64>::default();
    let digesting =
        Hasher::count_progress(done.clone(), files.storage.checksum(&path, algorithm.parse()?, range));
    control.ticker = Ticker::new(control.markers.checksum, move || status_marker(done.load(Relaxed)));
    control.ticker.iter_mut().for_each(Ticker::start);
    Ok(Reply::new(213, control.during(digesting).await?))
}

/// Stores the first `length` bytes of the file anew, so that it changes in one step like any other.
pub(crate) async fn trnc(control: &mut Control, files: &Files, length: u64, path: &str) -> Outcome {
    let path = files.path(path)?;
    let reader = files.storage.open(&path).await?;
    let size = reader.metadata().size;
    if length > size {
        return Err(Error::new(ErrorKind::Invalid, format!("the file has only {size} bytes")).into());
    }
    if length == size && reader.metadata().writable {
        return Ok(Reply::new(250, "The file has that length."));
    }
    let mut options = UploadOptions::default();
    (options.size_hint, options.terms.expect_version) = (Some(length), reader.metadata().version);
    let upload = files.storage.upload(&path, options).await?;
    let copying = async {
        let mut steps = stream_range(reader, 0..length);
        while let Some((offset, pieces)) = steps.try_next().await? {
            upload.write(offset, pieces.concat().into()).await?;
        }
        Ok::<_, Error>(())
    };
    control.during(copying).await?;
    let version = upload.commit().await?.version;
    tracing::info!(path = path.as_str(), length, version, "truncated");
    Ok(Reply::new(250, "File truncated."))
}

/// The reply by which the Globus server tells how far a checksum has come.
fn status_marker(bytes: u64) -> Reply {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let timestamp = format!("Timestamp: {}.{}", now.as_secs(), now.subsec_millis() / 100);
    Reply::with_items(113, "Status Marker", [timestamp, format!("Bytes Processed: {bytes}")])
}
