//! Commands whose output may be long, and is printed as it is made.

use std::io::{self, BufWriter, Write};

use blobferry_client::{Error, ErrorKind, Result};
use blobferry_ftp_proto::extension::answer::json_line;
use blobferry_ftp_proto::visible;
use clap::Args;
use serde_json::Value;

use super::Action;
use super::report::{self, Report};

/// What such a command does.
pub(crate) trait Print: Args {
    async fn print(self, as_json: bool) -> Result<()>;
}

/// Makes an [`Action`] of it.
#[derive(Args)]
pub(crate) struct Streamed<P: Print> {
    #[command(flatten)]
    command: P,
    #[arg(skip)]
    as_json: bool,
}

impl<P: Print> Action for Streamed<P> {
    fn with_json(self, as_json: bool) -> Self {
        Self { as_json, ..self }
    }

    async fn perform(self) -> Result<Report> {
        self.command.print(self.as_json).await.map(|()| Report::quiet(Value::Null))
    }
}

/// Prints a line for each item.
pub(super) async fn lines(lines: impl Iterator<Item = String> + Send + 'static) -> Result<()> {
    write(lines.map(|line| visible(&line) + "\n")).await
}

/// Prints one JSON array.
pub(super) async fn array(values: impl Iterator<Item = Value> + Send + 'static) -> Result<()> {
    let items = values
        .enumerate()
        .map(|(index, value)| if index == 0 { "" } else { "," }.to_owned() + &json_line(&value));
    write(std::iter::once("[".to_owned()).chain(items).chain(["]\n".to_owned()])).await
}

/// Prints records of the protocol in the form that is wanted.
pub(super) async fn records<T: serde::Serialize + Send + 'static>(
    items: Vec<T>,
    line: fn(&T) -> String,
    as_json: bool,
) -> Result<()> {
    match as_json {
        true => array(items.into_iter().map(|item| serde_json::json!(item))).await,
        false => lines(items.into_iter().map(move |item| line(&item))).await,
    }
}

async fn write(mut pieces: impl Iterator<Item = String> + Send + 'static) -> Result<()> {
    let writing = tokio::task::spawn_blocking(move || {
        let mut output = BufWriter::new(io::stdout().lock());
        pieces.try_for_each(|piece| output.write_all(piece.as_bytes())).and_then(|()| output.flush())
    });
    let written = writing.await.map_err(|error| Error::new(ErrorKind::Other, error.to_string()))?;
    report::is_still_read(written).map(drop)
}
