//! Uploads whose commands and data follow each other without waiting for replies.

use blobferry_ftp_proto::Command;
use blobferry_ftp_proto::data::Progress;
use blobferry_ftp_proto::extension::{Call, Verb};
use bytes::Bytes;
use futures::{StreamExt, stream};

use super::Session;
use super::transfer::ERROR_REPLY_WAIT;
use crate::{Error, ErrorKind, Result};

impl Session {
    pub(crate) async fn store_all(
        &mut self,
        files: &[(&str, Bytes)],
        stored: &mut Vec<Option<u64>>,
    ) -> Result<()> {
        self.prepare_to_send(1, false).await?;
        self.control.send(Command::Extension(Call::new(Verb::Pipeline))).await?;
        for (path, content) in files {
            self.control.send(Command::Allo(content.len() as u64)).await?;
            self.control.send(Command::Stor((*path).into())).await?;
        }
        let Self { control, channels, options, .. } = self;
        let sending = async {
            for (_, content) in files {
                let blocks = stream::iter((!content.is_empty()).then(|| Ok((0, vec![content.clone()]))));
                channels
                    .send(options.pace.source(blocks.boxed()), &Progress::default())
                    .await
                    .map_err(|error| Error::connection(error.to_string()))?;
                channels.set_pipelined(true);
            }
            channels.set_pipelined(false);
            Ok(())
        };
        let replies = async {
            control.outcome(options.timeout).await?;
            for (_, content) in files {
                control.outcome(options.timeout).await?;
                match control.outcome(options.long_timeout()).await {
                    Err(error) if error.kind() == ErrorKind::Connection => return Err(error),
                    reply => stored.push(reply.ok().map(|_| content.len() as u64)),
                }
            }
            Ok(())
        };
        let mut replies = std::pin::pin!(replies);
        tokio::select! {
            biased;
            sent = sending => match sent {
                Ok(()) => replies.await,
                // The replies still tell which files were stored.
                Err(error) => tokio::time::timeout(ERROR_REPLY_WAIT, replies).await.unwrap_or(Ok(())).and(Err(error)),
            },
            // The connections are in doubt.
            answered = &mut replies => answered.and(Err(Error::connection("the server answered early"))),
        }
    }
}
