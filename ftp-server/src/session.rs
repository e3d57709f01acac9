use std::{convert::Infallible, net::IpAddr, sync::Arc, time::SystemTime};

use blobferry_dsi::{Storage, StorePath, User};
use blobferry_ftp_proto::listing::FACT_NAMES;

use crate::{
    commands::{DataLink, PendingTransfer, Pipeline, WalkOptions},
    control::Control,
    failure::{Disconnect, Failure, Outcome},
    login::{Login, SessionSlot},
    server::Shared,
};

/// The addresses of a control connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Addresses {
    pub(crate) server: IpAddr,
    pub(crate) client: IpAddr,
}

/// A logged-in client, and what its earlier commands have set.
pub(crate) struct Session<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) control: &'a mut Control,
    pub(crate) user: User,
    pub(crate) storage: Arc<dyn Storage>,
    pub(crate) data: DataLink,
    pub(crate) folder: StorePath,
    /// From RNFR, for the command right after it.
    pub(crate) rename_from: Option<Outcome<StorePath>>,
    pub(crate) pending: PendingTransfer,
    pub(crate) pipeline: Pipeline,
    /// From OPTS MLST.
    pub(crate) facts: Vec<&'static str>,
    /// From OPTS MLSR.
    pub(crate) walk_options: WalkOptions,
    /// From SITE STORATTR: the time that the next upload gets.
    pub(crate) upload_time: Option<SystemTime>,
    /// Whether the client logged in with GSI or sent SITE CLIENTINFO. It then gets listings as from the
    /// Globus server, where those differ from the listings of other FTP servers.
    pub(crate) is_globus_client: bool,
    /// Whether SITE CLIENTINFO has named gfal2.
    pub(crate) is_gfal: bool,
    /// Whether this server is a data node, and the client a front end.
    pub(crate) acts_for_front_end: bool,
    _slot: SessionSlot,
}

impl<'a> Session<'a> {
    pub(crate) fn new(
        shared: &'a Shared,
        control: &'a mut Control,
        login: Login,
        addresses: Addresses,
    ) -> Self {
        let addresses = Addresses { client: login.front_end_client.unwrap_or(addresses.client), ..addresses };
        Self {
            shared,
            is_globus_client: control.is_gsi(),
            control,
            data: DataLink::new(
                shared,
                &login.user,
                addresses,
                login.delegated,
                login.channel,
                login.protection,
            ),
            user: login.user,
            folder: login.storage.home(),
            storage: login.storage,
            rename_from: None,
            pending: PendingTransfer::default(),
            pipeline: Pipeline::default(),
            facts: FACT_NAMES.to_vec(),
            walk_options: WalkOptions::default(),
            upload_time: None,
            is_gfal: false,
            acts_for_front_end: login.front_end_client.is_some(),
            _slot: login.slot,
        }
    }

    /// Answers commands, one at a time, until the session is over.
    pub(crate) async fn run(mut self) -> Result<Infallible, Disconnect> {
        loop {
            let next = tokio::select! {
                biased;
                Some(reply) = self.pipeline.next() => {
                    self.control.send(&reply).await?;
                    continue;
                }
                next = self.control.next() => next,
                never = self.data.watch_port(self.shared.config.limits.stall_timeout) => match never {},
            };
            if let Ok(command) = &next
                && self.upload_time.is_none()
                && self.overlap(command).await?
            {
                continue;
            }
            while let Some(reply) = self.pipeline.next().await {
                self.control.send(&reply).await?;
            }
            let outcome = match next {
                Ok(command) => self.execute(command).await,
                Err(failure) => Err(failure),
            };
            self.control.ticker = None;
            match outcome {
                Ok(reply) | Err(Failure::Refused(reply)) => self.control.send(&reply).await?,
                Err(Failure::GarbledTransfer(reply)) => {
                    self.end_failed_transfer();
                    self.control.send(&reply).await?;
                }
                Err(Failure::Disconnect(disconnect)) => return Err(disconnect),
            }
        }
    }

    /// The path that a client means by `text`.
    pub(crate) fn path(&self, text: &str) -> Outcome<StorePath> {
        Ok(resolve(&self.storage.home(), &self.folder, text)?)
    }
}

/// `~` is the home, also after the `/` that a URL puts before it.
pub(crate) fn resolve(home: &StorePath, folder: &StorePath, text: &str) -> blobferry_dsi::Result<StorePath> {
    match text.strip_prefix("/~").or(text.strip_prefix('~')) {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => home.resolve(rest.trim_start_matches('/')),
        _ => folder.resolve(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_leading_tilde_is_the_home() {
        let (home, folder) = (StorePath::parse("/home/jane").unwrap(), StorePath::parse("/public").unwrap());
        for (text, expected) in [
            ("~", "/home/jane"),
            ("~//a", "/home/jane/a"),
            ("/~/a", "/home/jane/a"),
            ("~a", "/public/~a"),
            ("a/~", "/public/a/~"),
            ("", "/public"),
        ] {
            assert_eq!(resolve(&home, &folder, text).unwrap().as_str(), expected);
        }
    }
}
