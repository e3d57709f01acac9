//! Histories, and the operations that make or delete versions without moving data.

use blobferry_ftp_proto::extension::records::Removed;
use blobferry_ftp_proto::extension::{Call, MAX_PAGE, Verb};

use crate::{
    Access, Client, Error, ErrorKind, Extent, Placement, Policies, Policy, Position, Published, Result,
    Share, Status, Terms, Version, url,
};

fn on(verb: Verb, path: &str) -> Call {
    Call::new(verb).with("path", path)
}

/// A *source* is a file, which stands for its latest version, or the path of a
/// [version](crate::Url::version). A server without versions gives
/// [`Unsupported`](crate::ErrorKind::Unsupported).
impl Client {
    /// Describes the history of a file, which may be deleted.
    pub async fn status(&mut self, path: &str) -> Result<Status> {
        self.call(on(Verb::Status, path)).await
    }

    /// The versions with numbers above `after`, oldest first.
    pub async fn versions(&mut self, path: &str, after: u64) -> Result<Vec<Version>> {
        self.pages(|last: Option<&Version>| {
            on(Verb::Versions, path).with("after", last.map_or(after, |last| last.version))
        })
        .await
    }

    /// Waits until there are versions above `after`, and returns the oldest of them, 10,000 at most.
    pub async fn watch(&mut self, path: &str, after: u64) -> Result<Vec<Version>> {
        self.page(on(Verb::Watch, path).with("after", after)).await
    }

    /// Makes `source` the next version of the file `to`, in constant time.
    pub async fn clone_file(&mut self, source: &str, to: &str, terms: &Terms) -> Result<Published> {
        self.call(terms.call(Verb::Clone, to).with("from", source)).await
    }

    /// Lays `length` bytes of `source` from `start` on, or all up to its end, over the file `to`.
    /// [`Position::Whole`] is refused.
    pub async fn merge(
        &mut self,
        source: &str,
        start: u64,
        length: Option<u64>,
        to: &str,
        position: Position,
        terms: &Terms,
    ) -> Result<Published> {
        let call = terms
            .call(Verb::Merge, to)
            .with("from", source)
            .with("start", start)
            .with_optional("length", length);
        match position {
            Position::Whole => Err(Error::invalid("a merge goes to an offset or to the end")),
            Position::Offset(offset) => self.call(call.with("offset", offset)).await,
            Position::End => self.call(call).await,
        }
    }

    /// Makes a new version equal to an old one. A deleted file comes back.
    pub async fn rollback(&mut self, path: &str, version: u64, terms: &Terms) -> Result<Published> {
        self.call(terms.call(Verb::Rollback, path).with("version", version)).await
    }

    /// The ranges in which two sources may differ: exact for writes and merges, else whole chunks.
    pub async fn diff(&mut self, a: &str, b: &str) -> Result<Vec<Extent>> {
        let (a, b) = (self.fixed(a).await?, self.fixed(b).await?);
        self.pages(|last: Option<&Extent>| {
            let offset = last.map(|last| last.offset.saturating_add(last.length));
            on(Verb::Diff, &b).with("from", &a).with_optional("offset", offset)
        })
        .await
    }

    /// Where the data is kept of `length` bytes from `offset` on, or of all up to the end.
    pub async fn locate(&mut self, source: &str, offset: u64, length: Option<u64>) -> Result<Vec<Placement>> {
        let source = self.fixed(source).await?;
        self.pages(|last: Option<&Placement>| {
            let next = last.map_or(offset, |last| last.offset.saturating_add(last.length));
            let left = length.map(|length| length.saturating_sub(next.saturating_sub(offset)));
            on(Verb::Locate, &source).with("offset", next).with_optional("length", left)
        })
        .await
    }

    /// The path of the version that `source` stands for now, so that all pages describe the same one.
    async fn fixed(&mut self, source: &str) -> Result<String> {
        if url::is_fixed(source) {
            return Ok(source.into());
        }
        let pinned = self.stat(source).await?.version.and_then(|number| url::version_path(source, number));
        Ok(pinned.unwrap_or_else(|| source.into()))
    }

    /// Deletes one version for good. The only version of a file is refused.
    pub async fn remove_version(&mut self, path: &str, version: u64) -> Result<()> {
        self.order(on(Verb::RemoveVersion, path).with("version", version)).await
    }

    /// Deletes the versions with numbers below `before`, but never the latest. Returns how many.
    pub async fn prune(&mut self, path: &str, before: u64) -> Result<u64> {
        self.call::<Removed>(on(Verb::Prune, path).with("before", before)).await.map(|done| done.removed)
    }

    /// Deletes a file with its history for good, or the deleted files below a folder. Returns how many.
    pub async fn purge(&mut self, path: &str) -> Result<u64> {
        self.call::<Removed>(on(Verb::Purge, path)).await.map(|done| done.removed)
    }

    /// Removes a file, or a folder with all that it holds, and purges it. Returns the number of files.
    pub async fn purge_all(&mut self, path: &str) -> Result<u64> {
        // Before anything is removed.
        self.session().await?.require(Verb::Purge).await?;
        let is_folder = self.is_dir(path).await?;
        if is_folder {
            self.remove_all(path).await?;
        }
        match self.purge(path).await {
            // A folder that held no files leaves nothing to purge.
            Err(error) if is_folder && error.kind() == ErrorKind::NotFound => Ok(0),
            purged => purged,
        }
    }

    /// The policies of a file or folder.
    pub async fn policy(&mut self, path: &str) -> Result<Policies> {
        self.call(on(Verb::Policy, path)).await
    }

    /// Replaces the policy that is set on a file or folder itself.
    pub async fn set_policy(&mut self, path: &str, policy: &Policy) -> Result<()> {
        let call = on(Verb::SetPolicy, path).with_optional("chunk_size", policy.chunk_size);
        self.order(
            call.with_optional("keep_last", policy.keep_last)
                .with_optional("replicas", policy.replicas)
                .with_optional("keep_for_ms", policy.keep_for_ms),
        )
        .await
    }

    /// Lets `user` reach a file, or a folder with all below it.
    pub async fn share(&mut self, path: &str, user: &str, access: Access) -> Result<()> {
        self.order(on(Verb::Share, path).with("user", user).with("access", access)).await
    }

    /// Ends the share that `user` has of exactly this path.
    pub async fn unshare(&mut self, path: &str, user: &str) -> Result<()> {
        self.order(on(Verb::Unshare, path).with("user", user)).await
    }

    /// The shares that the user has given or been given; of all users for an administrator.
    pub async fn shares(&mut self) -> Result<Vec<Share>> {
        // Not `pages`: a server of release 0.1 fills this page, but refuses to be asked for a second.
        let mut shares: Vec<Share> = self.page(Call::new(Verb::Shares)).await?;
        if shares.len() == MAX_PAGE {
            let end_of_first = &shares[MAX_PAGE - 1];
            let rest = self.pages(|last: Option<&Share>| {
                let last = last.unwrap_or(end_of_first);
                Call::new(Verb::Shares).with("after_path", &last.path).with("after_user", &last.user)
            });
            let context = format!("the server cannot list more than the first {MAX_PAGE} shares");
            let rest = rest.await.map_err(|error| match error.kind() {
                ErrorKind::Invalid => Error::new(ErrorKind::Unsupported, format!("{context}: {error}")),
                _ => error,
            })?;
            shares.extend(rest);
        }
        Ok(shares)
    }
}
