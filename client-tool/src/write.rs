//! Writes into a file, each of which becomes one version.

use std::path::Path;

use blobferry_ftp_proto::data::Source;
use blobferry_ftp_proto::extension::{Call, Verb};
use bytes::Bytes;
use futures::{StreamExt, stream};

use crate::held::Held;
use crate::local::{BLOCK, Outgoing};
use crate::session::Target;
use crate::standard_input::standard_input;
use crate::transfer::stored_version;
use crate::{Client, Error, Progress, Result};

/// What a new version is published with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Terms {
    expect: Option<u64>,
    replaces: Option<String>,
    message: Option<String>,
}

impl Terms {
    /// Fails with [`ErrorKind::Conflict`] unless this is the latest version; 0 stands for no file.
    pub fn expect_version(self, version: u64) -> Self {
        Self { expect: Some(version), ..self }
    }

    /// Fails with [`ErrorKind::Conflict`] unless the latest version is the very one that `pin` holds.
    /// A number alone also fits another file that has taken the name since.
    pub fn replacing(self, pin: impl Into<String>) -> Self {
        Self { replaces: Some(pin.into()), ..self }
    }

    /// Keeps one line of up to 1,024 bytes with the version.
    pub fn message(self, message: impl Into<String>) -> Self {
        Self { message: Some(message.into()), ..self }
    }

    /// Whether a file at `version` is known to meet them.
    pub(crate) fn are_met_by(&self, version: Option<u64>) -> bool {
        self.replaces.is_none() && (self.expect.is_none() || self.expect == version)
    }

    /// The start of a call that makes a version of `path`.
    pub(crate) fn call(&self, verb: Verb, path: &str) -> Call {
        let call = Call::new(verb).with("path", path).with_optional("replaces", self.replaces.as_ref());
        call.with_optional("expect", self.expect).with_optional("message", self.message.as_ref())
    }
}

/// Where written bytes land. A missing file is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Position {
    /// They become the whole file.
    Whole,
    /// They overwrite the file from this offset on. A gap before it reads as zeros.
    Offset(u64),
    /// They follow what is the file's last byte when they are published.
    End,
}

impl Position {
    pub(crate) fn call(self, path: &str, terms: &Terms) -> Call {
        let call = terms.call(Verb::Write, path);
        match self {
            Self::Whole => call,
            Self::Offset(offset) => call.with("offset", offset),
            Self::End => call.with("append", true),
        }
    }
}

/// These calls return the number of the new version. After [`ErrorKind::Connection`] it may or may
/// not exist; [`Terms::expect_version`] makes a second attempt safe.
impl Client {
    /// Writes the content of the file `local` into `remote`.
    pub async fn write_file(
        &mut self,
        local: &Path,
        remote: &str,
        position: Position,
        terms: &Terms,
        progress: &Progress,
    ) -> Result<u64> {
        let file = Outgoing::open(local).await?;
        let size = file.size();
        let source = file.into_source(0..size, &Held::default());
        self.write_source(source, Some(size), position.call(remote, terms), progress).await
    }

    /// Writes `data` into `remote`.
    pub async fn write(
        &mut self,
        data: impl Into<Bytes>,
        remote: &str,
        position: Position,
        terms: &Terms,
    ) -> Result<u64> {
        let data: Bytes = data.into();
        let (size, step) = (data.len(), BLOCK as usize);
        let blocks = (0..size)
            .step_by(step)
            .map(move |start| Ok((start as u64, vec![data.slice(start..size.min(start + step))])));
        let call = position.call(remote, terms);
        self.write_source(stream::iter(blocks).boxed(), Some(size as u64), call, &Progress::default()).await
    }

    /// Writes standard input into `remote`. If `size` is given, any other length fails the write.
    pub async fn write_input(
        &mut self,
        size: Option<u64>,
        remote: &str,
        position: Position,
        terms: &Terms,
        progress: &Progress,
    ) -> Result<u64> {
        self.write_source(standard_input(size)?, size, position.call(remote, terms), progress).await
    }

    async fn write_source(
        &mut self,
        source: Source<Error>,
        size: Option<u64>,
        call: Call,
        progress: &Progress,
    ) -> Result<u64> {
        progress.expect(size.unwrap_or(0));
        let path = call.text("path").unwrap_or_default().to_owned();
        let target = Target { path: &path, patch_at: None, call: Some(call), size, held: &Held::default() };
        stored_version(&path, &self.store(&target, source, &progress.meter()).await?)
    }
}
