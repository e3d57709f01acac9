//! The data connection of ERET CHUNKS. While it is open, the control connection takes no other command.

use blobferry_ftp_proto::data::{ChannelError, Direction, Progress};
use blobferry_ftp_proto::delta::{Answer, Link, MAX_FRAME_LEN, Question};
use blobferry_ftp_proto::extension::{Call, Verb};
use blobferry_ftp_proto::{Command, Mode};

use super::Session;
use super::transfer::{ERROR_REPLY_WAIT, error_from_server};
use crate::Result;

impl Session {
    pub(crate) async fn open_link(&mut self) -> Result<()> {
        self.require(Verb::Chunks).await?;
        self.prepare(Mode::Stream).await?;
        self.try_quic().await;
        self.connect_to_server().await?;
        self.control.send(Command::Extension(Call::new(Verb::Chunks))).await?;
        self.control.timely_reply().await?;
        self.link = Some(self.channels.link(Direction::Send, &Progress::default()).await?);
        Ok(())
    }

    /// Whether a link is open that the server has not ended.
    pub(crate) fn is_linked(&mut self) -> bool {
        self.link.is_some() && self.control.is_silent()
    }

    /// If that fails, the control connection shows as unusable.
    pub(crate) async fn close_link(&mut self) {
        if let Some(mut link) = self.link.take() {
            let _ = link.close().await;
            let _ = self.control.outcome(ERROR_REPLY_WAIT).await;
            if !self.channels.is_quic() {
                self.channels.close();
            }
        }
    }

    pub(crate) async fn ask(&mut self, questions: &[Question]) -> Result<()> {
        let frames = questions.iter().map(Question::encode).collect::<Vec<_>>().concat();
        let link = self.link()?;
        let sending = async {
            link.send(&frames).await?;
            link.flush().await
        };
        match sending.await {
            Ok(()) => Ok(()),
            Err(error) => Err(error_from_server(&mut self.control, error).await),
        }
    }

    pub(crate) async fn answer(&mut self) -> Result<Answer> {
        match self.link()?.receive(MAX_FRAME_LEN).await.and_then(|frame| frame.ok_or(ChannelError::Truncated))
        {
            Ok(frame) => {
                self.options.pace.admit(frame.len()).await;
                Ok(Answer::decode(frame)?)
            }
            Err(error) => Err(error_from_server(&mut self.control, error).await),
        }
    }

    fn link(&mut self) -> Result<&mut Link, ChannelError> {
        self.link.as_mut().ok_or(ChannelError::NoEndpoint)
    }
}
