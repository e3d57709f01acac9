//! Streams a consistent backup of the catalog while commits go on.

use std::sync::Arc;

use blobferry_dsi::Result;
use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};
use tokio::task::spawn_blocking;

use crate::{
    catalog::Encoder,
    engine::journal::{LiveCopy, Shipper},
    threads::Background,
};

/// The part of a backup that comes next.
enum Stage {
    Header,
    Changes(Box<(LiveCopy, Encoder)>),
    Nothing,
}

impl Stage {
    /// Returns a piece of the backup, which is never empty, and the stage after it. Blocks.
    fn next(self, shipper: &Shipper) -> Result<Option<(Bytes, Self)>> {
        let mut parts = match self {
            Self::Header => {
                let (encoder, header) = Encoder::begin();
                return Ok(Some((header, Self::Changes(Box::new((LiveCopy::begin(shipper)?, encoder))))));
            }
            Self::Changes(parts) => parts,
            Self::Nothing => return Ok(None),
        };
        while let Some(changes) = parts.0.next(shipper)? {
            let piece = parts.1.add(changes);
            if !piece.is_empty() {
                return Ok(Some((piece, Self::Changes(parts))));
            }
        }
        // The backup is for a time when the catalog, with its copies of logged packs, is gone.
        shipper.sync_logged_packs()?;
        let (copy, encoder) = *parts;
        Ok(Some((encoder.end(copy.time()), Self::Nothing)))
    }
}

/// Each piece is read when it is asked for, so a slow reader holds no snapshot, thread or connection.
pub(crate) fn backup(
    shipper: Arc<Shipper>,
    background: Arc<Background>,
) -> BoxStream<'static, Result<Bytes>> {
    // The stream holds `background`, so that the journal's tasks go on for as long as it is read.
    let step = async |(held, stage): ((Arc<Shipper>, Arc<Background>), Stage)| {
        spawn_blocking(move || Ok(stage.next(&held.0)?.map(|(piece, stage)| (piece, (held, stage))))).await?
    };
    futures::stream::try_unfold(((shipper, background), Stage::Header), step).boxed()
}
