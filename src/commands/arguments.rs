//! Parsers for the values that several commands take. Each refuses what it cannot take as it was meant.

use std::ffi::OsStr;
use std::path::PathBuf;

use blobferry_client::Url;
use clap::builder::TypedValueParser;
use clap::{Arg, Command};

pub(crate) use crate::serve::typed_path::parser as local_path;
pub(crate) use crate::units::bytes;

/// A local file as [`local_path`] takes it, or `-` for standard input or output.
pub(crate) fn local_file() -> impl TypedValueParser<Value = PathBuf> {
    LocalFile
}

#[derive(Clone)]
struct LocalFile;

impl TypedValueParser for LocalFile {
    type Value = PathBuf;

    fn parse_ref(&self, command: &Command, flag: Option<&Arg>, text: &OsStr) -> Result<PathBuf, clap::Error> {
        if text == "-" { Ok(text.into()) } else { local_path().parse_ref(command, flag, text) }
    }
}

/// Whether `url` only names a server, by its root or by the user's home.
pub(super) fn names_server(url: &Url) -> bool {
    matches!(url.path().trim_end_matches('/'), "" | "~")
}

/// The URL of a file that may be made. With a slash at its end, it would be made under a folder's name.
pub(super) fn file(text: &str) -> Result<Url, String> {
    let url = text.parse::<Url>().map_err(|error| error.to_string())?;
    if url.path().ends_with('/') {
        Err("this names a folder; add the name of the file".into())
    } else {
        Ok(url)
    }
}
