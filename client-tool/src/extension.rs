//! Calls of Blobferry's own commands.

use blobferry_ftp_proto::extension::records::Page;
use blobferry_ftp_proto::extension::{Call, MAX_PAGE};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::{Client, Error, ErrorKind, Result};

/// The most items of a list that is fetched whole.
const MAX_ITEMS: usize = 10_000_000;

impl Client {
    /// A refusal names the call's paths.
    pub(crate) async fn call<T: DeserializeOwned>(&mut self, call: Call) -> Result<T> {
        let paths: Vec<_> = ["from", "path"].iter().filter_map(|key| call.text(key)).collect();
        let subject = paths.join(" to ");
        // Lent out, so that a cancelled watch closes its connection.
        let mut session = self.take_session().await?;
        let answer = session.call(call).await;
        self.keep(session);
        answer.map_err(|error| if subject.is_empty() { error } else { error.about(subject) })
    }

    pub(crate) async fn order(&mut self, call: Call) -> Result<()> {
        self.call::<IgnoredAny>(call).await.map(drop)
    }

    pub(crate) async fn page<T: DeserializeOwned>(&mut self, call: Call) -> Result<Vec<T>> {
        self.call::<Page<T>>(call.with("limit", MAX_PAGE)).await.map(|page| page.items)
    }

    /// Fetches a whole list. `next` makes the call for what follows an item.
    ///
    /// A server may fill its pages less than it is asked to; release 0.1 gives 4,096 versions. So a page
    /// is the last only if it is empty, or shorter than the one before.
    pub(crate) async fn pages<T: DeserializeOwned>(
        &mut self,
        next: impl Fn(Option<&T>) -> Call,
    ) -> Result<Vec<T>> {
        let (mut items, mut full_len) = (Vec::new(), 1);
        while items.len() <= MAX_ITEMS {
            let call = next(items.last());
            let page = self.page(call.clone()).await?;
            let is_last = page.len() < std::mem::replace(&mut full_len, page.len());
            items.extend(page);
            if is_last {
                return Ok(items);
            }
            if next(items.last()) == call {
                return Err(Error::new(ErrorKind::Other, "the server repeats a page of the list"));
            }
        }
        Err(Error::new(ErrorKind::Other, format!("a list is limited to {MAX_ITEMS} items")))
    }
}
