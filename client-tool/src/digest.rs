//! The checksum by which copies are compared.

use std::ops::Range;
use std::path::Path;

use aws_lc_rs::digest::{Context, SHA256};
use blobferry_ftp_proto::Command;
use futures::TryStreamExt;

use crate::held::Held;
use crate::local::{Outgoing, blocking};
use crate::{Client, Error, ErrorKind, Result};

pub(crate) const ALGORITHM: &str = "SHA256";
/// The bytes of commands that are sent before their replies are read; they fit the server's queue.
const BATCH_LEN: usize = 24 << 10;
/// What a CKSM takes there besides its path.
const COMMAND_LEN: usize = 192;

pub(crate) fn start() -> Context {
    Context::new(&SHA256)
}

pub(crate) fn finish(context: Context) -> String {
    hex::encode(context.finish())
}

/// A name for `text` that is the same in every process.
pub(crate) fn number(text: &str) -> u64 {
    let hash = aws_lc_rs::digest::digest(&SHA256, text.as_bytes());
    hash.as_ref()[..8].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The checksum of each of `ranges`.
pub(crate) async fn of_file(path: &Path, ranges: &[Range<u64>]) -> Result<Vec<String>> {
    let (file, mut digests) = (Outgoing::open(path).await?, Vec::new());
    for range in ranges {
        let (mut blocks, mut context) = (file.clone().into_source(range.clone(), &Held::default()), start());
        while let Some((_, pieces)) = blocks.try_next().await? {
            context = blocking(path, move |_| {
                pieces.iter().for_each(|piece| context.update(piece));
                Ok(context)
            })
            .await?;
        }
        digests.push(finish(context));
    }
    Ok(digests)
}

impl Client {
    /// The server's checksum of each of `ranges`, many to a round trip.
    pub(crate) async fn digests(&mut self, path: &str, ranges: &[Range<u64>]) -> Result<Vec<String>> {
        if let [only] = ranges {
            return Ok(vec![
                self.checksum_of(path, ALGORITHM, only.start, Some(only.end - only.start)).await?,
            ]);
        }
        let (mut session, mut digests) = (self.take_session().await?, Vec::new());
        for batch in ranges.chunks(BATCH_LEN.div_ceil(path.len() + COMMAND_LEN)) {
            for range in batch {
                let (offset, length) = (range.start, Some(range.end - range.start));
                let command =
                    Command::Cksm { algorithm: ALGORITHM.into(), offset, length, path: path.into() };
                session.control.send(command).await?;
            }
            for _ in batch {
                let reply = session.control.outcome(self.options.long_timeout()).await;
                digests.push(reply.map_err(|error| error.about(path))?.text().to_ascii_lowercase());
            }
        }
        self.keep(session);
        Ok(digests)
    }
}

pub(crate) fn require_equal(source: &str, copy: &str) -> Result<()> {
    if source == copy {
        return Ok(());
    }
    let message = format!("the copy differs from its source: its SHA-256 is {copy}, not {source}");
    Err(Error::new(ErrorKind::Incomplete, message))
}
