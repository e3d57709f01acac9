//! The parts of a session that one transfer command works with.

use blobferry_dsi::Error;
use blobferry_ftp_proto::{
    Reply,
    data::{Direction, Progress, Source},
};

use crate::{Config, control::Control, data::DataLink, failure::Outcome, files::Files};

/// One transfer command while it runs.
pub(crate) struct Transfer<'a> {
    pub(crate) control: &'a mut Control,
    pub(crate) data: &'a mut DataLink,
    pub(crate) files: &'a Files,
    pub(crate) config: &'a Config,
    /// Counts the bytes and the connections, for markers and the log.
    pub(crate) progress: &'a Progress,
}

impl Transfer<'_> {
    /// Tells the client that the transfer begins.
    pub(super) async fn open(&mut self, direction: Direction) -> Outcome<()> {
        self.data.endpoint.open(self.control, direction).await
    }

    /// Sends one source to each stripe of the receiver.
    pub(super) async fn send(&mut self, sources: Vec<Source<Error>>) -> Outcome {
        self.open(Direction::Send).await?;
        self.control.during(self.data.endpoint.channels.send_stripes(sources, self.progress)).await?;
        Ok(Reply::new(226, "Transfer complete."))
    }
}
