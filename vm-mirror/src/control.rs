//! The socket in a state folder, on which its running mirror takes commit requests from other processes.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use blobferry_client::{Error, ErrorKind, Result, Url};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use crate::disk::At;
use crate::mirror::Core;
use crate::state::SOCKET;
use crate::{Commit, Committed};

const MAX_MESSAGE: u64 = 64 << 10;
/// For a request to arrive, and for a mirror that is starting or stopping to finish that.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(100);

/// One JSON value each way, ended by the end of the stream.
#[derive(Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case", deny_unknown_fields)]
enum Request {
    Commit { to: Option<String>, message: Option<String> },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer {
    Committed(Committed),
    Failed { kind: String, message: String },
}

/// A socket's address holds about 100 bytes, so it is reached through its open folder.
pub(crate) fn socket_path(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into()
}

pub(crate) fn listen(folder: &Path) -> Result<UnixListener> {
    let path = folder.join(SOCKET);
    _ = fs::remove_file(&path);
    let listener =
        File::open(folder).and_then(|folder| UnixListener::bind(socket_path(&folder))).at(&path)?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).at(&path)?;
    Ok(listener)
}

pub(crate) async fn serve(listener: UnixListener, core: Arc<Core>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => core.spawn(answer(stream, core.clone())),
            Err(_) => sleep(RETRY_DELAY).await,
        }
    }
}

async fn answer(mut stream: UnixStream, core: Arc<Core>) -> io::Result<()> {
    let user = stream.peer_cred()?.uid();
    if user != 0 && user != rustix::process::geteuid().as_raw() {
        return Ok(());
    }
    let request = timeout(TIMEOUT, receive(&mut stream)).await?;
    let outcome = async {
        let unknown =
            |error| Error::new(ErrorKind::Unsupported, format!("the mirror cannot do that: {error}"));
        let Request::Commit { to, message } = request.map_err(unknown)?;
        core.commit(&Commit { to: to.map(|url| url.parse()).transpose()?, message }).await
    };
    let answer = outcome.await.map_or_else(
        |error| Answer::Failed { kind: error.kind().name().into(), message: error.to_string() },
        Answer::Committed,
    );
    send(&mut stream, &answer).await
}

async fn send(stream: &mut UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&serde_json::to_vec(message)?).await?;
    stream.shutdown().await
}

async fn receive<T: DeserializeOwned>(stream: &mut UnixStream) -> io::Result<T> {
    let mut bytes = Vec::new();
    stream.take(MAX_MESSAGE).read_to_end(&mut bytes).await?;
    Ok(serde_json::from_slice(&bytes)?)
}

pub(crate) async fn request_commit(mut stream: UnixStream, commit: &Commit) -> Result<Committed> {
    let request =
        Request::Commit { to: commit.to.as_ref().map(Url::to_string), message: commit.message.clone() };
    let answer = async {
        send(&mut stream, &request).await?;
        receive(&mut stream).await
    };
    match answer.await {
        Ok(Answer::Committed(committed)) => Ok(committed),
        Ok(Answer::Failed { kind, message }) => Err(Error::new(ErrorKind::named(&kind), message)),
        Err(error) => {
            let message = format!("the mirror did not answer ({error}); it is safe to commit again");
            Err(Error::new(ErrorKind::Incomplete, message))
        }
    }
}
