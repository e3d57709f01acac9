//! One request to an object store: tried again when that can help, and given up when it stalls.
//!
//! Every request that a provider makes may be repeated without harm. No limit is on how long one takes while
//! its bytes move.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{TryStreamExt, stream};
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use object_store::client::{HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService};
use tokio::{sync::Notify, time::timeout};

use super::answer::{field, is_full};
use crate::{provider::interface::MAX_OBJECT, random::random_bytes, remote::explain};

/// The tries of one request that may end in silence. Each waits twice as long as the one before, so that a store
/// which is only slow to answer gets its time.
const STALLS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(8);
/// A body is handed to the connection in pieces of this size, and each that it takes is progress.
const PIECE: usize = 64 << 10;

#[derive(Clone, Debug)]
pub(super) struct Transport {
    pub(super) client: reqwest::Client,
    pub(super) attempts: u32,
    /// The silence after which the first try is given up.
    pub(super) first_stall: Duration,
    pub(super) allows_http: bool,
}

enum Failure {
    Stalled,
    /// The connection could not be made, or broke.
    Passing(String),
    Lasting(String),
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let (is_lasting, cause) = (error.is_builder(), explain(&error.without_url()));
        // rustls's error lies within an `io::Error`, whose `source` skips it.
        if cause.contains("invalid peer certificate: UnknownIssuer") {
            Self::Lasting(format!("{cause}; name the store's CA in AWS_CA_BUNDLE"))
        } else if is_lasting || cause.contains("invalid peer certificate") {
            Self::Lasting(cause)
        } else {
            Self::Passing(cause)
        }
    }
}

impl Transport {
    /// The last answer, whatever its status, with all of its body; or why there is none.
    pub(super) async fn send(&self, request: HttpRequest) -> Result<Response<Bytes>, String> {
        if !self.allows_http && request.uri().scheme_str() != Some("https") {
            return Err("plain HTTP is not allowed here".to_owned());
        }
        let (mut attempt, mut stalls, mut pause) = (0, 0, FIRST_PAUSE);
        loop {
            let limit = self.first_stall * (1 << stalls);
            attempt += 1;
            let outcome = match self.try_once(request.clone(), limit).await {
                Ok(answer) if !may_pass(&answer) => return Ok(answer),
                Err(Failure::Lasting(cause)) => return Err(cause),
                Ok(answer) => Ok(answer),
                Err(Failure::Passing(cause)) => Err(cause),
                Err(Failure::Stalled) => {
                    stalls += 1;
                    Err(format!("the store was silent for {limit:?}"))
                }
            };
            if attempt >= self.attempts || stalls >= STALLS {
                return outcome.map_err(|cause| format!("{cause} (try {attempt})"));
            }
            let cause = outcome.map_or_else(|cause| cause, |answer| answer.status().to_string());
            tracing::info!(cause, attempt, "a request to S3 is tried again");
            // Servers that failed together do not come back together.
            tokio::time::sleep(pause.mul_f32(0.5 + f32::from(random_bytes::<1>()[0]) / 512.0)).await;
            pause = MAX_PAUSE.min(pause * 2);
        }
    }

    async fn try_once(&self, request: HttpRequest, limit: Duration) -> Result<Response<Bytes>, Failure> {
        let ((head, body), progress) = (request.into_parts(), Arc::new(Notify::new()));
        let body = body.as_bytes().cloned().map(reqwest::Body::from).unwrap_or_else(|| {
            let progress = progress.clone();
            let pieces = body.into_data_stream().map_ok(|mut rest| {
                stream::iter(std::iter::from_fn(move || {
                    (!rest.is_empty()).then(|| Ok::<_, HttpError>(rest.split_to(rest.len().min(PIECE))))
                }))
            });
            reqwest::Body::wrap_stream(pieces.try_flatten().inspect_ok(move |_| progress.notify_one()))
        });
        let silence = async { while timeout(limit, progress.notified()).await.is_ok() {} };
        let mut answer = tokio::select! {
            biased;
            answer = self.client.request(head.method, head.uri.to_string()).headers(head.headers).body(body).send() => answer?,
            () = silence => return Err(Failure::Stalled),
        };
        let mut body =
            Vec::with_capacity(answer.content_length().unwrap_or(0).min(MAX_OBJECT.into()) as usize);
        while let Some(piece) = timeout(limit, answer.chunk()).await.map_err(|_| Failure::Stalled)?? {
            if body.len() + piece.len() > MAX_OBJECT as usize {
                return Err(Failure::Lasting(format!("the answer is longer than {} MiB", MAX_OBJECT >> 20)));
            }
            body.extend_from_slice(&piece);
        }
        Ok(Response::from(answer).map(|_| body.into()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let answer = self
            .send(request)
            .await
            .map_err(|cause| HttpError::new_boxed(HttpErrorKind::Unknown, cause.into()))?;
        Ok(answer.map(Into::into))
    }
}

/// Whether the same request may get a better answer in a moment.
fn may_pass(answer: &Response<Bytes>) -> bool {
    let body = || String::from_utf8_lossy(answer.body());
    match answer.status() {
        StatusCode::NOT_IMPLEMENTED | StatusCode::INSUFFICIENT_STORAGE => false,
        StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => true,
        // The body came too slowly, or changed; or another request was at work on the key.
        StatusCode::BAD_REQUEST | StatusCode::CONFLICT => matches!(
            field(&body(), "Code"),
            Some("RequestTimeout" | "BadDigest" | "XAmzContentSHA256Mismatch" | "OperationAborted")
        ),
        status => status.is_server_error() && !is_full(&body()),
    }
}
