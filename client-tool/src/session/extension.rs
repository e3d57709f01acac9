//! Which of Blobferry's own commands a server offers, and calling one.

use blobferry_ftp_proto::Command;
use blobferry_ftp_proto::extension::answer::Joiner;
use blobferry_ftp_proto::extension::{Call, Capability, Verb};
use serde::de::DeserializeOwned;

use super::Session;
use crate::{Error, ErrorKind, Result};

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
