//! The lease that keeps a mirror's base readable, whatever happens to its file.

use std::time::Duration;

use blobferry_client::{Entry, Error, ErrorKind, Result, Url};

use crate::Remote;
use crate::size::check_image_size;
use crate::state::Anchor;

pub(crate) const RENEW_EVERY: Duration = Duration::from_mins(15);

#[derive(Clone, Copy)]
pub(crate) struct Lease(Duration);

impl Lease {
    /// The longest there is, since the changes of a stopped VM are useless without their base.
    pub(crate) const STATE: Self = Self(Duration::from_hours(30 * 24));
    pub(crate) const READER: Self = Self(Duration::from_hours(24));
}

pub(crate) async fn stat(remote: &Remote, path: &str) -> Result<Entry> {
    let entry = remote.run(|client| {
        let path = path.to_owned();
        Box::pin(async move { client.stat(&path).await })
    });
    entry.await
}

async fn hold(remote: &Remote, source: &str, holder: &str, lease: Lease) -> Result<String> {
    let pin = remote.run(|client| {
        let (source, holder) = (source.to_owned(), holder.to_owned());
        Box::pin(async move { client.pin(&source, &holder, lease.0).await })
    });
    pin.await
}

pub(crate) async fn take(
    remote: &Remote,
    url: &Url,
    version: u64,
    holder: &str,
    lease: Lease,
) -> Result<Anchor> {
    let pin = hold(remote, url.version(version)?.path(), holder, lease).await?;
    let size = stat(remote, &pin).await?.size;
    let size =
        size.ok_or_else(|| Error::new(ErrorKind::Other, format!("{url}: the server gives no size")))?;
    check_image_size(size)?;
    Ok(Anchor { url: url.to_string(), version, size, pin: Some(pin) })
}

/// A pin that has expired is taken again, if the very same version still exists.
pub(crate) async fn renew(remote: &Remote, anchor: &Anchor, holder: &str, lease: Lease) -> Result<()> {
    let Anchor { url, version, pin: Some(pin), .. } = anchor else { return Ok(()) };
    match hold(remote, pin, holder, lease).await {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        renewed => return renewed.map(drop),
    }
    if take_again(remote, anchor, holder, lease).await? {
        return Ok(());
    }
    Err(Error::new(ErrorKind::NotFound, format!("{url}: the pin has expired, and version {version} is gone")))
}

/// Pins the anchor's version by its name and number. False if those now mean another, or none.
pub(crate) async fn take_again(remote: &Remote, anchor: &Anchor, holder: &str, lease: Lease) -> Result<bool> {
    match take(remote, &anchor.url.parse()?, anchor.version, holder, lease).await {
        Ok(again) if again.pin == anchor.pin => Ok(true),
        Ok(namesake) => release(remote, &namesake, holder).await.map(|()| false),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

pub(crate) async fn release(remote: &Remote, anchor: &Anchor, holder: &str) -> Result<()> {
    let Some(pin) = &anchor.pin else { return Ok(()) };
    let released = remote.run(|client| {
        let (pin, holder) = (pin.clone(), holder.to_owned());
        Box::pin(async move { client.unpin(&pin, &holder).await })
    });
    released.await.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
