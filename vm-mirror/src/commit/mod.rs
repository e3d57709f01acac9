//! Publishing the local changes as one version.

mod delta;
mod recognise;

use std::sync::Arc;

use blobferry_client::{Error, ErrorKind, Result, Terms, Url};
use serde::{Deserialize, Serialize};

use crate::Mirror;
use crate::base::Base;
use crate::disk::interrupted;
use crate::mirror::{Core, Local};
use crate::overlay::Layer;
use crate::pin::{self, Lease};
use crate::remote::is_transient;
use crate::state::{Anchor, Pending};

const KEEP_IT: &str = "The disk is kept; publish it under a new name with `commit --as URL`";

/// Where and how changes are published.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Commit {
    pub(crate) to: Option<Url>,
    pub(crate) message: Option<String>,
}

impl Commit {
    /// Clones the base to `url`, which must be new, and publishes there, now and from now on.
    pub fn to(self, url: Url) -> Self {
        Self { to: Some(url), ..self }
    }

    /// Keeps one line of up to 1,024 bytes with the version.
    pub fn message(self, message: impl Into<String>) -> Self {
        Self { message: Some(message.into()), ..self }
    }

    fn terms(&self, expect: u64) -> Terms {
        self.message.iter().fold(Terms::default().expect_version(expect), Terms::message)
    }
}

/// The version that holds the image as it was when a commit began.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Committed {
    /// Its file.
    pub url: String,
    /// Its number.
    pub version: u64,
    /// Its length in bytes.
    pub size: u64,
    /// The bytes that had been written or zeroed.
    pub changed_bytes: u64,
    /// False if there was nothing to publish.
    pub is_new: bool,
}

impl Mirror {
    /// Publishes the image as it is at this instant, while reads and writes go on.
    ///
    /// It fails with [`ErrorKind::Conflict`] unless the base is still the file's latest version.
    /// No failure loses a change, and a commit that did succeed unnoticed is not repeated.
    pub async fn commit(&self, commit: &Commit) -> Result<Committed> {
        let (core, commit) = (self.core.clone(), commit.clone());
        // A task of its own: only closing the mirror may stop it between two of its steps.
        let work =
            self.core.stop.clone().run_until_cancelled_owned(async move { core.commit(&commit).await });
        let outcome = self.core.tasks.spawn(work).await.map_err(interrupted)?;
        outcome.unwrap_or_else(|| Err(Error::new(ErrorKind::Incomplete, "the mirror is closed")))
    }
}

impl Core {
    pub(crate) async fn commit(self: &Arc<Self>, commit: &Commit) -> Result<Committed> {
        let local = self.writable()?;
        commit.to.iter().try_for_each(|url| self.chunk_source.remote.require_serves(url))?;
        let _publishing = self.publishing.lock().await;
        let before = self.base();
        let mut changed_bytes = 0;

        let unsettled = local.state.lock().pending.clone();
        if let Some(pending) = unsettled {
            let layer = pending.has_changes.then(|| local.overlay.layers().remove(0));
            match self.recognise(&pending, layer.as_ref()).await? {
                Some(anchor) => changed_bytes += self.rebase(anchor, layer).await?,
                None => self.set_pending(None).await?,
            }
        }

        let mut frozen = None;
        if self.has_changes() {
            let freeze =
                |local: &Local| local.overlay.freeze(|layers| local.update(|state| state.layers = layers));
            frozen = Some(self.with_local(freeze).await?);
        }
        let base = self.base().anchor.clone();
        let url = commit.to.as_ref().map_or_else(|| base.url.clone(), Url::to_string);
        if url != base.url && base.pin.is_some() {
            let plain = Commit::default();
            self.publish(&url, None, if frozen.is_some() { &plain } else { commit }).await?;
        }
        if frozen.is_some() {
            changed_bytes += self.publish(&url, frozen, commit).await?;
        }
        let after = self.base();
        let (Anchor { url, version, size, .. }, is_new) =
            (after.anchor.clone(), !Arc::ptr_eq(&before, &after));
        let is_there =
            is_new || (self.is_still_named(&after.anchor).await? && self.exists(&url.parse()?).await?);
        if !is_there {
            let gone = format!("version {version} of {url} has been deleted or moved. {KEEP_IT}");
            return Err(Error::new(ErrorKind::Conflict, gone));
        }
        Ok(Committed { url, version, size, changed_bytes, is_new })
    }

    async fn set_pending(&self, pending: Option<Pending>) -> Result<()> {
        self.with_local(|local| local.update(|state| state.pending = pending)).await
    }

    /// Makes the base, with `layer` on it, the next version of `url`, and that the base.
    async fn publish(self: &Arc<Self>, url: &str, layer: Option<Arc<Layer>>, commit: &Commit) -> Result<u64> {
        let (remote, base, target) = (&self.chunk_source.remote, self.base(), url.parse::<Url>()?);
        let continued = Some(&base.anchor).filter(|anchor| anchor.url == url);
        let expect = continued.map_or(0, |anchor| anchor.version);
        let after = match expect {
            0 if self.exists(&target).await? => return Err(conflict(url, expect, "it has a version")),
            // A file that is made under the name of a deleted one continues its numbers.
            0 => self.numbers_after(&target, 0).await?.pop().unwrap_or(0),
            _ => expect,
        };
        let pending = Pending { url: url.into(), after, has_changes: layer.is_some() };
        let terms =
            continued.iter().flat_map(|anchor| &anchor.pin).fold(commit.terms(expect), Terms::replacing);
        self.set_pending(Some(pending.clone())).await?;

        // Counted from the first failure, since a large upload may itself take longer.
        let mut patience = None;
        let anchor = loop {
            let error = match self.send(&base, layer.as_ref(), &target, &terms).await {
                Ok(version) => {
                    // Another file may have taken the name and the number before they were pinned.
                    let anchor = pin::take(remote, &target, version, &self.holder, Lease::STATE).await?;
                    if expect > 0 && self.is_still_named(&base.anchor).await? {
                        break anchor;
                    }
                    match self.keep_if_same(anchor, layer.as_ref()).await? {
                        Some(anchor) => break anchor,
                        None => Error::new(ErrorKind::Conflict, "another file has taken the name"),
                    }
                }
                Err(error) => error,
            };
            // A conflict on a later try may be with an earlier one that was still under way.
            let is_conflict = error.kind() == ErrorKind::Conflict;
            if (is_transient(&error) || (is_conflict && patience.is_some()))
                && let Some(anchor) = self.recognise(&pending, layer.as_ref()).await?
            {
                break anchor;
            }
            if is_conflict {
                self.set_pending(None).await?;
                return Err(conflict(url, expect, &error.to_string()));
            }
            patience.get_or_insert_with(|| remote.patience()).wait_out(error).await?;
        };
        self.rebase(anchor, layer).await
    }

    async fn send(&self, base: &Base, layer: Option<&Arc<Layer>>, to: &Url, terms: &Terms) -> Result<u64> {
        let mut client = self.chunk_source.remote.connect().await?;
        match layer {
            Some(layer) => {
                delta::upload(&mut client, &base.anchor, layer, &self.chunk_source.cache, to, terms).await
            }
            None => Ok(client.clone_file(&base.pin(), to.path(), terms).await?.version),
        }
    }

    /// Moves onto a version that holds `published`, the bottom layer. Returns how many bytes that changed.
    async fn rebase(self: &Arc<Self>, anchor: Anchor, published: Option<Arc<Layer>>) -> Result<u64> {
        let (core, old) = (self.clone(), self.base());
        let changed_bytes = self.with_local(move |local| {
            local.update(|state| {
                state.layers.drain(..usize::from(published.is_some()));
                (state.base, state.pending) = (anchor.clone(), None);
            })?;
            *core.base.lock() = Base::new(anchor, core.chunk_source.clone());
            let Some(layer) = published else { return Ok(0) };
            local.overlay.drop_published();
            Ok(layer.held(&(0..layer.size())).iter().map(|(range, _)| range.end - range.start).sum())
        });
        let changed_bytes = changed_bytes.await?;
        self.release_pin(&old.anchor).await;
        Ok(changed_bytes)
    }
}

fn conflict(url: &str, expect: u64, why: &str) -> Error {
    let what = match expect {
        0 => "exists already".into(),
        version => format!("is no longer at version {version}: someone else has changed it"),
    };
    Error::new(ErrorKind::Conflict, format!("{url} {what}. {KEEP_IT} ({why})"))
}
