//! Standard input as the source of an upload.

use std::io::{self, Read};
use std::time::Duration;

use aws_lc_rs::digest::Context;
use blobferry_ftp_proto::data::Source;
use bytes::Bytes;
use futures::StreamExt;
use tokio::sync::{mpsc, oneshot};

use crate::local::BLOCK;
use crate::{Error, ErrorKind, Result, digest};

/// Ctrl-C also ends the producer, which looks like the end of the input. So the end is reported only after
/// this long, by which time our own signal has cancelled the upload.
const SIGNAL_WAIT: Duration = Duration::from_millis(200);

type Block = Result<(u64, Vec<Bytes>)>;

/// The length of a stream so far, and its digest if the copy is to be verified.
#[derive(Clone)]
pub(crate) struct RunningTotal {
    pub(crate) length: u64,
    pub(crate) digest: Option<Context>,
}

impl RunningTotal {
    pub(crate) fn new(verify: bool) -> Self {
        Self { length: 0, digest: verify.then(digest::start) }
    }

    pub(crate) fn add(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.digest.iter_mut().for_each(|digest| digest.update(bytes));
    }
}

/// Standard input, which fails unless it has `size` bytes.
pub(crate) fn standard_input(size: Option<u64>) -> Result<Source<Error>> {
    counted_input(RunningTotal::new(false), size).map(|(source, _)| source)
}

pub(crate) fn counted_input(
    start: RunningTotal,
    size: Option<u64>,
) -> Result<(Source<Error>, oneshot::Receiver<RunningTotal>)> {
    let ((blocks, mut queue), (done, total)) = (mpsc::channel(4), oneshot::channel());
    // On a thread of the runtime, a read that never returns would hold up its shutdown.
    let reader = std::thread::Builder::new().spawn(move || match read_input(&blocks, start, size) {
        Ok(total) => _ = done.send(total),
        Err(error) => _ = blocks.blocking_send(Err(error)),
    });
    reader.map_err(input_error)?;
    Ok((futures::stream::poll_fn(move |context| queue.poll_recv(context)).boxed(), total))
}

/// The upload ends when `blocks` is dropped, and fails if an error comes first.
fn read_input(
    blocks: &mpsc::Sender<Block>,
    mut total: RunningTotal,
    size: Option<u64>,
) -> Result<RunningTotal> {
    let mut buffer = vec![0; BLOCK as usize];
    loop {
        let (offset, data) = match io::stdin().read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            read => (total.length, &buffer[..read.map_err(input_error)?]),
        };
        total.add(data);
        if let Some(size) =
            size.filter(|&size| total.length > size || (data.is_empty() && total.length < size))
        {
            let found = if data.is_empty() { format!("{offset} of") } else { "more than".into() };
            return Err(Error::new(
                ErrorKind::Incomplete,
                format!("standard input held {found} {size} bytes"),
            ));
        }
        if data.is_empty() {
            std::thread::sleep(SIGNAL_WAIT);
            return Ok(total);
        }
        let sent = blocks.blocking_send(Ok((offset, vec![Bytes::copy_from_slice(data)])));
        sent.map_err(|_| input_error(io::ErrorKind::BrokenPipe.into()))?;
    }
}

pub(crate) fn input_error(error: io::Error) -> Error {
    Error::new(ErrorKind::Other, format!("cannot read standard input: {error}"))
}
