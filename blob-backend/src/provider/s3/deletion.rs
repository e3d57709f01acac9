//! Deleting an object with all its versions, which object_store cannot do.
//!
//! Each object has requests of its own. Every store takes those, and the answer to each is about one version.

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use http::{Method, Response, StatusCode};
use object_store::{
    aws::{AwsAuthorizer, AwsCredentialProvider},
    client::HttpRequestBody,
    path::Path,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::{
    answer::{failed, field, without_body},
    transport::Transport,
};
use crate::provider::interface::{Leftover, LeftoverState};

/// What a signature wants escaped in a query, and in a path.
const QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const PATH: &AsciiSet = &QUERY.remove(b'/');
/// The version of an object that was written while its bucket had no versioning.
const UNVERSIONED: &str = "null";
const ACTION: &str = "cannot remove an object";

pub(super) struct Deleter {
    pub(super) transport: Transport,
    pub(super) bucket_url: String,
    pub(super) region: String,
    /// `None` if requests are not signed.
    pub(super) credentials: Option<AwsCredentialProvider>,
    pub(super) requester_pays: bool,
}

/// The first page of a listing of versions; those of one key come newest first.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct Versions {
    #[serde(default)]
    version: Vec<Version>,
    #[serde(default)]
    delete_marker: Vec<Version>,
    #[serde(default)]
    is_truncated: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Version {
    key: String,
    version_id: Option<String>,
    #[serde(default)]
    is_latest: bool,
}

impl Version {
    fn id(&self) -> &str {
        self.version_id.as_deref().filter(|id| !id.is_empty()).unwrap_or(UNVERSIONED)
    }
}

impl Deleter {
    /// `None` once nothing of the object takes room. An error is an outage, and says nothing of the object.
    pub(super) async fn delete(&self, key: &Path) -> Result<Option<Leftover>> {
        let left =
            |state, why: String| Ok(Some(Leftover { state, why: Error::new(ErrorKind::Unavailable, why) }));
        let before = self.versions(key).await?;
        // The ordinary delete comes first: where versions may not be deleted, it lets a lifecycle rule expire
        // them. It is not repeated, because each would add a marker.
        if !before.iter().flat_map(|listed| &listed.delete_marker).any(|marker| marker.is_latest) {
            let has_marker = match self.remove(key, None).await? {
                Ok(has_marker) => has_marker,
                Err(cause) => return left(LeftoverState::InPlace, format!("{ACTION}: {cause}")),
            };
            if !has_marker
                && !before
                    .iter()
                    .flat_map(|listed| &listed.version)
                    .any(|version| version.id() != UNVERSIONED)
            {
                return Ok(None);
            }
        }
        let Some(versions) = self.versions(key).await? else {
            let why = "the bucket keeps deleted objects as versions, and they cannot be listed; allow \
                       s3:ListBucketVersions and s3:DeleteObjectVersion, or let a lifecycle rule expire them";
            return left(LeftoverState::Untraceable, why.to_owned());
        };
        // While a version stays, so does the marker that hides it.
        for version in versions.version.iter().rev() {
            if let Err(cause) = self.remove(key, Some(version.id())).await? {
                let why = "the bucket keeps a version of a deleted object, under Object Lock or for want of \
                           s3:DeleteObjectVersion";
                return left(LeftoverState::Hidden, format!("{why}: {cause}"));
            }
        }
        if versions.is_truncated {
            return left(
                LeftoverState::Hidden,
                "an object has more versions than one collection removes".to_owned(),
            );
        }
        for marker in versions.delete_marker.iter().rev() {
            // One that stays takes no room.
            let _ = self.remove(key, Some(marker.id())).await?;
        }
        Ok(None)
    }

    /// `None` if this store lists no versions, or not with these credentials.
    async fn versions(&self, key: &Path) -> Result<Option<Versions>> {
        let query = format!("/?prefix={}&versions=", utf8_percent_encode(key.as_ref(), QUERY));
        let answer = self.send(Method::GET, &query).await?;
        let text = String::from_utf8_lossy(answer.body());
        // A store that does not know the request may answer it as an ordinary listing.
        if !answer.status().is_success() || !text.contains("<ListVersionsResult") {
            return Ok(None);
        }
        let mut listed: Versions = quick_xml::de::from_str(&text)
            .map_err(|error| outage(&format!("its list of versions is malformed: {error}")))?;
        listed.version.retain(|version| version.key == key.as_ref());
        listed.delete_marker.retain(|marker| marker.key == key.as_ref());
        Ok(Some(listed))
    }

    /// Gives whether the store has only put a delete marker on the object, or else its reason to refuse.
    async fn remove(&self, key: &Path, version: Option<&str>) -> Result<Result<bool, String>> {
        let query =
            version.map(|id| format!("?versionId={}", utf8_percent_encode(id, QUERY))).unwrap_or_default();
        let answer = self
            .send(Method::DELETE, &format!("/{}{query}", utf8_percent_encode(key.as_ref(), PATH)))
            .await?;
        let text = String::from_utf8_lossy(answer.body());
        Ok(match (answer.status(), field(&text, "Code")) {
            (StatusCode::NOT_FOUND, Some("NoSuchKey" | "NoSuchVersion")) => Ok(false),
            (status, None) if status.is_success() => {
                Ok(answer.headers().get("x-amz-delete-marker").is_some_and(|value| value == "true"))
            }
            _ => Err(describe(&answer)),
        })
    }

    /// `rest` follows the bucket's URL. An answer that is about the store, and not the request, is an error.
    async fn send(&self, method: Method, rest: &str) -> Result<Response<Bytes>> {
        let request = http::Request::builder().method(method).uri(format!("{}{rest}", self.bucket_url));
        let mut request =
            request.body(HttpRequestBody::empty()).map_err(|error| outage(&error.to_string()))?;
        if let Some(credentials) = &self.credentials {
            let credential = credentials.get_credential().await.map_err(failed(ACTION))?;
            let signer =
                AwsAuthorizer::new(&credential, "s3", &self.region).with_request_payer(self.requester_pays);
            signer.try_authorize(&mut request, None).map_err(failed(ACTION))?;
        }
        let answer = self.transport.send(request).await.map_err(|cause| outage(&cause))?;
        match answer.status() {
            StatusCode::NOT_IMPLEMENTED => Ok(answer),
            StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => Err(outage(&describe(&answer))),
            status if status.is_server_error() => Err(outage(&describe(&answer))),
            _ => Ok(answer),
        }
    }
}

fn describe(answer: &Response<Bytes>) -> String {
    without_body(&format!("{}: {}", answer.status(), String::from_utf8_lossy(answer.body())))
}

fn outage(cause: &str) -> Error {
    Error::new(ErrorKind::Unavailable, format!("{ACTION}: {cause}"))
}
