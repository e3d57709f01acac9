//! What a pair means as a user typed it, and which options fit it.

use crate::local::{Links, blocking, refuse_lookalike};
use crate::{Copier, Error, Pair, Place, Result, Terms};

/// So many of a folder's names are looked for in another, to tell whether that is a copy of it.
const SAMPLED_NAMES: usize = 8;

impl Copier {
    /// Applies the rule of `cp`: if the destination is a folder, the copy goes into it under the
    /// source's name. A source that ends in `/.` stands for the folder's content.
    ///
    /// A new local name such as `host:path` or `~/path` is refused; write `./host:path`.
    pub async fn resolve(&self, pair: Pair) -> Result<Pair> {
        self.check(&pair)?;
        let is_to_folder = self.is_folder(&pair.to).await?;
        self.resolve_checked(pair, is_to_folder).await
    }

    pub(super) async fn resolve_checked(&self, pair: Pair, is_to_folder: bool) -> Result<Pair> {
        let Pair { from, to, .. } = &pair;
        for place in [from, to] {
            if let Place::Local(path) = place {
                refuse_lookalike(path).await?;
            }
        }
        let is_into =
            is_to_folder || (to.ends_with("/") && !(self.recursive && self.is_folder(from).await?));
        if !is_into {
            return Ok(pair);
        }
        let Some(name) = from.name()? else {
            return match from {
                Place::Stdio => Err(Error::invalid(format!("{to} is a folder; name a file"))),
                _ => Ok(pair),
            };
        };
        let inner = to.join(name);
        if self.recursive && self.sync.is_some() && self.is_nesting(from, to).await? {
            let content = from.join(".");
            self.notice(format!(
                "the copy goes into {inner}; to sync {to} itself, give the source as {content}"
            ));
        }
        Ok(Pair { to: inner, ..pair })
    }

    /// Whether the folder `from` was probably meant to become the folder `to`, and not to go into it:
    /// its last slash means that to rsync, or an earlier run has made `to` its copy.
    async fn is_nesting(&self, from: &Place, to: &Place) -> Result<bool> {
        if !self.is_folder(from).await? {
            return Ok(false);
        } else if from.ends_with("/") {
            return Ok(true);
        }
        let names: Vec<String> = match from {
            Place::Local(path) => {
                blocking(path, |path| {
                    let names =
                        path.read_dir()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
                    Ok(names.take(SAMPLED_NAMES).collect())
                })
                .await?
            }
            Place::Remote(url) => {
                let entries =
                    self.retried(|| async { self.pool.lease(url).entries(url.path()).await }).await?;
                entries.take(SAMPLED_NAMES).map(|entry| entry.name).collect()
            }
            Place::Stdio => Vec::new(),
        };
        let mut shared = 0;
        for name in &names {
            shared += usize::from(self.stat(&to.join(name), Links::Follow).await.is_ok());
        }
        Ok(shared > 0 && 2 * shared >= names.len())
    }

    pub(super) async fn is_folder(&self, place: &Place) -> Result<bool> {
        match place {
            Place::Local(path) => blocking(path, |path| Ok(path.is_dir())).await,
            Place::Remote(url) => {
                self.retried(|| async { self.pool.lease(url).is_dir(url.path()).await }).await
            }
            Place::Stdio => Ok(false),
        }
    }

    /// Refuses options that could not take effect on `pair`.
    pub(super) fn check(&self, Pair { from, to, slice }: &Pair) -> Result<()> {
        let (is_input, is_to_server) = (*from == Place::Stdio, matches!(to, Place::Remote(_)));
        let is_range = slice.or(self.slice).is_some();
        let fault = if !is_to_server && !matches!(from, Place::Remote(_)) {
            "the source or the destination must be a gsiftp:// URL, such as gsiftp://HOST/~/PATH"
        } else if !is_to_server && self.terms != Terms::default() {
            "an expected version or a message needs a destination on a server"
        } else if slice.and(self.slice).is_some() {
            "a range is given both in the list and as an option"
        } else if self.sync.is_some() && (is_range || is_input || *to == Place::Stdio) {
            "a sync compares whole files, not ranges or `-`"
        } else if is_input && self.slice.is_some_and(|slice| slice.length.is_some()) {
            "standard input is read to its end; give its size instead of a length"
        } else if let Some(base) = &self.base
            && !(self.delta
                && !is_range
                && matches!((from, to), (Place::Local(_), Place::Remote(to)) if to.is_same_server(base)))
        {
            "a base serves the delta upload of whole local files to the server that it is on"
        } else if !is_input && self.input_size.is_some() {
            "a size can be given only for standard input"
        } else {
            return Ok(());
        };
        Err(Error::invalid(fault))
    }
}
