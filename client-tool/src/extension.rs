//! Calls of Blobferry's own commands.

use blobferry_ftp_proto::Command;
use blobferry_ftp_proto::extension::answer::Joiner;
use blobferry_ftp_proto::extension::records::Page;
use blobferry_ftp_proto::extension::{Call, Capability, MAX_PAGE, Verb};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::session::Session;
use crate::{Client, Error, ErrorKind, Result};

/// The most items of a list that is fetched whole.
const MAX_ITEMS: usize = 10_000_000;

impl Session {
    /// A server that does not know FEAT offers nothing.
    pub(crate) async fn offers(&mut self, verb: Verb) -> Result<bool> {
        match self.require(verb).await {
            Err(error) if error.kind() == ErrorKind::Connection => Err(error),
            offered => Ok(offered.is_ok()),
        }
    }

    /// Whether FEAT has this line.
    pub(crate) async fn has_feature(&mut self, name: &str) -> Result<bool> {
        if self.features.is_none() {
            self.features = Some(self.control.run(Command::Feat).await?);
        }
        Ok(self.features.iter().flat_map(|reply| reply.items()).any(|feature| feature == name))
    }

    /// Refuses a verb that FEAT does not list: to another server it could mean something else.
    pub(crate) async fn require(&mut self, verb: Verb) -> Result<()> {
        if self.has_feature(verb.name()).await? {
            return Ok(());
        }
        let needed = match verb.capability() {
            Capability::Quic => "QUIC on",
            _ => "the blob backend",
        };
        let why = format!("the server does not offer {}; that needs Blobferry with {needed}", verb.name());
        Err(Error::new(ErrorKind::Unsupported, why))
    }

    /// The timeout counts from reply to reply, so a job may take any time.
    pub(crate) async fn call<T: DeserializeOwned>(&mut self, call: Call) -> Result<T> {
        self.require(call.verb()).await?;
        self.control.send(Command::Extension(call)).await?;
        let mut answer = Joiner::default();
        loop {
            let reply = self.control.timely_reply().await?;
            answer.push(&reply)?;
            if !reply.is_preliminary() {
                return Ok(answer.finish()?);
            }
        }
    }
}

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
