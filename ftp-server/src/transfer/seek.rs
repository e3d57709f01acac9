//! A patch that follows an unfinished upload to the same name.
//!
//! gfal2 seeks in a file that it writes by hanging up on its STOR, and sends each later write as
//! ESTO A on another connection. It expects the bytes of the STOR to be in the file. A hang-up alone
//! also fits a killed client, so they are published only when such a patch follows. Any other patch
//! that may count on an unfinished upload is refused.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use blobferry_dsi::{Conflict, Error, ErrorKind, StorePath, UploadOptions};
use blobferry_ftp_proto::{Mode, data::Progress};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    commands::PendingTransfer,
    failure::{Disconnect, Failure, Outcome},
    session::Session,
};

/// How long after gfal2 has hung up its patch may come.
const SEEK_TIME: Duration = Duration::from_secs(60);
/// For the data that was under way when it hung up.
const DRAIN_TIME: Duration = Duration::from_secs(20);
/// For a data connection that was under way, and for another server to record what it has received.
const SHORT_WAIT: Duration = Duration::from_secs(1);
/// For the end of a stream that a patch has overtaken.
const SETTLE_TIME: Duration = Duration::from_secs(30);

/// The user, and the file.
type Key = (String, StorePath);

/// This server's uploads in stream mode and without ALLO: those that run, and those on which gfal2
/// has hung up lately.
#[derive(Default)]
pub(crate) struct OpenEndedUploads(Mutex<HashMap<Key, Arc<Entry>>>);

struct Entry {
    client: IpAddr,
    /// Cancelled once all that it has received is published or saved.
    ended: CancellationToken,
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
pub(super) struct Stream {
    entry: Arc<Entry>,
    is_gfal: bool,
}

impl Stream {
    /// Whether `failure` may be a seek.
    pub(super) fn may_seek(&self, failure: &Failure) -> bool {
        self.is_gfal && matches!(failure, Failure::Disconnect(Disconnect::Closed | Disconnect::Broken(_)))
    }

    /// After a hang-up, lets `receiving` take the rest of the data, and notes how that ended.
    pub(super) async fn drain<E>(&self, receiving: impl Future<Output = Result<(), E>>, progress: &Progress) {
        let patience = async {
            sleep(SHORT_WAIT).await;
            if progress.streams() > 0 {
                sleep(DRAIN_TIME).await;
            }
        };
        let is_whole = tokio::select! {
            biased;
            received = receiving => received.is_ok(),
            () = patience => false,
        };
        let data = match progress.streams() {
            0 => Data::Unsent,
            _ if is_whole => Data::Whole(progress.bytes()),
            _ => Data::Cut,
        };
        self.entry.disconnect.get_or_init(|| (data, Instant::now()));
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.entry.ended.cancel();
    }
}

impl Session<'_> {
    /// Whether the next upload is of the kind that gfal2 sends.
    fn is_open_ended(&self, pending: &PendingTransfer) -> bool {
        self.data.channels.mode() == Mode::Stream && pending.length.is_none() && pending.checksum.is_none()
    }

    /// Lets a patch find the upload of a whole file that is about to begin.
    pub(super) fn note_stream(&self, path: &StorePath, pending: &PendingTransfer) -> Option<Stream> {
        if !self.is_open_ended(pending) {
            return None;
        }
        let (client, ended) = (self.data.client(), CancellationToken::new());
        let entry = Arc::new(Entry { client, ended, disconnect: OnceLock::new() });
        let mut streams = self.shared.streams.0.lock();
        streams.retain(|_, entry| !entry.has_expired());
        streams.insert((self.user.name().to_owned(), path.clone()), entry.clone());
        Some(Stream { entry, is_gfal: self.is_gfal })
    }

    /// Makes sure that a new patch of `path` lands on the bytes that its sender expects there.
    pub(in crate::commands) async fn prepare_patch(
        &mut self,
        path: &StorePath,
        pending: &PendingTransfer,
    ) -> Outcome<()> {
        let is_open_ended = self.is_open_ended(pending);
        let sought = if is_open_ended { self.await_stream(path).await? } else { None };
        let mut upload = self.unfinished_overwrite(path).await?;
        let may_be_elsewhere = self.is_gfal && is_open_ended && sought.is_none();
        if may_be_elsewhere && upload.as_ref().is_some_and(|upload| upload.stored.is_empty()) {
            sleep(SHORT_WAIT).await;
            upload = self.unfinished_overwrite(path).await?;
        }
        match (sought, upload) {
            (Some(Data::Cut), _) => Err(unfinished()),
            (_, None) => Ok(()),
            (Some(Data::Whole(length)), Some(upload)) if upload.size_hint.is_none() => {
                self.publish_stream(path, length).await
            }
            (_, Some(upload)) if upload.stored.is_empty() => Ok(()),
            (_, Some(upload)) if is_open_ended && upload.size_hint.is_none() => Err(unfinished()),
            // The patch is for the old file. Without one, zeros would take the place of what was sent.
            _ => match self.storage.stat(path).await {
                Err(error) if error.kind() == ErrorKind::NotFound => Err(unfinished()),
                found => Ok(found.map(drop)?),
            },
        }
    }

    /// Waits for the end of the user's stream to `path`. Returns its data if it ended in a seek of this client.
    async fn await_stream(&mut self, path: &StorePath) -> Outcome<Option<Data>> {
        let (streams, key) = (&self.shared.streams.0, (self.user.name().to_owned(), path.clone()));
        let Some(entry) = streams.lock().get(&key).cloned() else { return Ok(None) };
        let ending = async { timeout(SETTLE_TIME, entry.ended.cancelled()).await.map_err(|_| unfinished()) };
        self.control.during(ending).await?;
        if !self.is_gfal || entry.client != self.data.client() || entry.has_expired() {
            return Ok(None);
        }
        streams.lock().retain(|_, other| !Arc::ptr_eq(other, &entry));
        Ok(entry.disconnect.get().map(|(data, _)| *data))
    }

    async fn publish_stream(&mut self, path: &StorePath, length: u64) -> Outcome<()> {
        let mut options = UploadOptions::default();
        options.resume = (length > 0).then(|| std::iter::once(0..length).collect());
        let version = self.storage.upload(path, options).await?.commit().await?.version;
        tracing::info!(path = path.as_str(), bytes = length, version, "stored what came before a seek");
        Ok(())
    }
}

fn unfinished() -> Failure {
    let why = "cannot write at an offset while your upload to this name is unfinished; send the whole file";
    Error::conflict(Conflict::Precondition, why).into()
}
