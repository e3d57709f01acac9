//! Supports the way in which gfal2 seeks in a file that it is writing.
//!
//! gfal2 hangs up on its STOR, and sends each later write on another connection as a *patch*: an `ESTO A`,
//! which writes at an offset. It expects the bytes of the STOR to be in the file by then. But a killed client
//! hangs up in just the same way, and its half of a file must not show. So those bytes are published, that is
//! committed under the file's name, only when such a patch follows on the same server. Any other patch that
//! may count on the bytes of an unfinished upload is refused.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use blobferry_dsi::{Conflict, Error, ErrorKind, Storage, StorePath, UploadOptions};
use blobferry_ftp_proto::{Mode, data::Progress};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{context::Transfer, pending::PendingTransfer};
use crate::{
    control::Control,
    failure::{Disconnect, Failure, Outcome},
    files::resume::unfinished_overwrite,
};

/// How long after gfal2 has hung up its patch may come.
const SEEK_TIME: Duration = Duration::from_secs(60);
/// How long to wait for the data that was under way when it hung up.
const DRAIN_TIME: Duration = Duration::from_secs(20);
/// How long to wait for a data connection that was under way, or for another server to record what it has received.
const SHORT_WAIT: Duration = Duration::from_secs(1);
/// How long a patch waits for the end of an upload that it has overtaken.
const END_WAIT: Duration = Duration::from_secs(30);

/// The user, and the file.
type Key = (String, StorePath);

/// This server's *open-ended* uploads, which are those in stream mode without ALLO or SCKS, as gfal2 sends them.
/// It has those that run, and those on which gfal2 has hung up lately.
#[derive(Default)]
pub(crate) struct OpenEndedUploads(Mutex<HashMap<Key, Arc<Entry>>>);

struct Entry {
    client: IpAddr,
    /// Cancelled once all that it has received is published or saved.
    ended: CancellationToken,
    /// Set once gfal2 has hung up, with the time.
    disconnect: OnceLock<(Data, Instant)>,
}

/// What became of the data of a stream on which gfal2 has hung up.
#[derive(Clone, Copy)]
enum Data {
    /// No data connection was made.
    Unsent,
    /// The connection was closed in order, after so many bytes.
    Whole(u64),
    /// Some may be lost.
    Cut,
}

impl Entry {
    fn has_expired(&self) -> bool {
        self.ended.is_cancelled() && self.disconnect.get().is_none_or(|(_, time)| time.elapsed() > SEEK_TIME)
    }
}

/// The entry of a running upload. Drop it after the upload.
pub(super) struct OpenEndedUpload {
    entry: Arc<Entry>,
    is_gfal: bool,
}

impl OpenEndedUpload {
    /// Whether `failure` may be a seek.
    pub(super) fn may_seek(&self, failure: &Failure) -> bool {
        self.is_gfal && matches!(failure, Failure::Disconnect(Disconnect::Closed | Disconnect::Broken(_)))
    }

    /// After a hang-up, lets `receiving` take the rest of the data, and notes how that ended.
    pub(super) async fn drain<E>(&self, receiving: impl Future<Output = Result<(), E>>, progress: &Progress) {
        let gives_up = async {
            sleep(SHORT_WAIT).await;
            if progress.streams() > 0 {
                sleep(DRAIN_TIME).await;
            }
        };
        let is_whole = tokio::select! {
            biased;
            received = receiving => received.is_ok(),
            () = gives_up => false,
        };
        // `streams` counts the data connections that were ever made.
        let data = match progress.streams() {
            0 => Data::Unsent,
            _ if is_whole => Data::Whole(progress.bytes()),
            _ => Data::Cut,
        };
        self.entry.disconnect.get_or_init(|| (data, Instant::now()));
    }
}

impl Drop for OpenEndedUpload {
    fn drop(&mut self) {
        self.entry.ended.cancel();
    }
}

/// A session's access to the server's open-ended uploads, and what it knows of its client.
pub(crate) struct Seeks<'a> {
    pub(crate) uploads: &'a OpenEndedUploads,
    pub(crate) user: String,
    pub(crate) client: IpAddr,
    /// Whether SITE CLIENTINFO has named gfal2.
    pub(crate) is_gfal: bool,
}

impl Seeks<'_> {
    /// Registers the upload of a whole file that is about to begin, so that a patch can find it. `None` unless
    /// it is open-ended.
    pub(super) fn register(
        &self,
        path: &StorePath,
        mode: Mode,
        pending: &PendingTransfer,
    ) -> Option<OpenEndedUpload> {
        if !is_open_ended(mode, pending) {
            return None;
        }
        let entry = Arc::new(Entry {
            client: self.client,
            ended: CancellationToken::new(),
            disconnect: OnceLock::new(),
        });
        let mut uploads = self.uploads.0.lock();
        uploads.retain(|_, entry| !entry.has_expired());
        uploads.insert((self.user.clone(), path.clone()), entry.clone());
        Some(OpenEndedUpload { entry, is_gfal: self.is_gfal })
    }

    /// Makes sure that a new patch of `path` lands on the bytes that its sender expects there. If it follows
    /// a seek, this publishes the bytes before the seek. If it may count on bytes that are lost, it is refused.
    pub(super) async fn prepare_patch(
        &self,
        transfer: &mut Transfer<'_>,
        path: &StorePath,
        pending: &PendingTransfer,
    ) -> Outcome<()> {
        let (storage, is_open_ended) =
            (&*transfer.files.storage, is_open_ended(transfer.data.mode(), pending));
        let before_seek =
            if is_open_ended { self.await_earlier_upload(transfer.control, path).await? } else { None };
        // The user's unfinished STOR to this name, as the backend knows it. Its `size_hint` is from ALLO.
        let mut upload = unfinished_overwrite(storage, path).await?;
        // If the STOR went to another server, give that time to record its bytes, so that this patch is refused
        // below and does not land on the old file.
        let may_be_on_another_server = self.is_gfal && is_open_ended && before_seek.is_none();
        if may_be_on_another_server && upload.as_ref().is_some_and(|upload| upload.stored.is_empty()) {
            sleep(SHORT_WAIT).await;
            upload = unfinished_overwrite(storage, path).await?;
        }
        match (before_seek, upload) {
            // A seek, and some bytes before it may be lost.
            (Some(Data::Cut), _) => Err(unfinished()),
            // Nothing is unfinished, so the file is as the client expects.
            (_, None) => Ok(()),
            // A seek, and all bytes before it have arrived.
            (Some(Data::Whole(length)), Some(upload)) if upload.size_hint.is_none() => {
                publish_unfinished(storage, path, length).await
            }
            // The unfinished upload has no bytes that the patch could count on.
            (_, Some(upload)) if upload.stored.is_empty() => Ok(()),
            // It looks like a seek, but this server has not seen the hang-up, or too long ago.
            (_, Some(upload)) if is_open_ended && upload.size_hint.is_none() => Err(unfinished()),
            // The patch is for the old file. Without one, zeros would take the place of what was sent.
            _ => match storage.stat(path).await {
                Err(error) if error.kind() == ErrorKind::NotFound => Err(unfinished()),
                found => Ok(found.map(drop)?),
            },
        }
    }

    /// Waits for the end of the user's open-ended upload to `path`, if there is one. If this client has ended
    /// it in order to seek, says what became of its data.
    async fn await_earlier_upload(&self, control: &mut Control, path: &StorePath) -> Outcome<Option<Data>> {
        let (uploads, key) = (&self.uploads.0, (self.user.clone(), path.clone()));
        let Some(entry) = uploads.lock().get(&key).cloned() else { return Ok(None) };
        let ending = async { timeout(END_WAIT, entry.ended.cancelled()).await.map_err(|_| unfinished()) };
        control.during(ending).await?;
        if !self.is_gfal || entry.client != self.client || entry.has_expired() {
            return Ok(None);
        }
        uploads.lock().retain(|_, other| !Arc::ptr_eq(other, &entry));
        Ok(entry.disconnect.get().map(|(data, _)| *data))
    }
}

fn is_open_ended(mode: Mode, pending: &PendingTransfer) -> bool {
    mode == Mode::Stream && pending.length.is_none() && pending.checksum.is_none()
}

/// Publishes the first `length` bytes of the user's unfinished upload to `path`.
async fn publish_unfinished(storage: &dyn Storage, path: &StorePath, length: u64) -> Outcome<()> {
    let mut options = UploadOptions::default();
    options.resume = (length > 0).then(|| std::iter::once(0..length).collect());
    let version = storage.upload(path, options).await?.commit().await?.version;
    tracing::info!(path = path.as_str(), bytes = length, version, "stored what came before a seek");
    Ok(())
}

fn unfinished() -> Failure {
    let why = "cannot write at an offset while your upload to this name is unfinished; send the whole file";
    Error::conflict(Conflict::Precondition, why).into()
}
