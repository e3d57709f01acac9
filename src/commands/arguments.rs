//! Parsers for the values that several commands take. Each refuses what it cannot take as it was meant.

use std::ffi::OsStr;
use std::path::PathBuf;

use blobferry_client::Url;
use clap::builder::TypedValueParser;
use clap::{Arg, Command};

pub(crate) use crate::serve::typed_path::parser as local_path;

/// A number of bytes as people write it: `65536`, `64KiB`, `1.5 GiB`.
pub(crate) fn bytes(text: &str) -> Result<u64, String> {
    let text = text.trim();
    if let Ok(exact) = text.parse() {
        return Ok(exact);
    }
    let size = text.parse::<bytesize::ByteSize>().map(|size| size.as_u64());
    let number = text.trim_end_matches(['b', 'B', ' ']).parse::<f64>();
    match size {
        // The library cuts off a fraction of a byte, and stops at the largest number.
        Ok(u64::MAX) => Err(format!("{text:?} is too large; a size is below 16EiB")),
        Ok(size) if number.is_ok_and(|number| number.fract() != 0.0) => {
            Err(format!("{text:?} is not a whole number of bytes; add a unit, as in {size}.5GiB"))
        }
        Ok(size) => Ok(size),
        Err(_) => Err(format!("{text:?} is not a size such as 4096, 32KiB or 64MiB")),
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_neither_cut_nor_clamped() {
        for (text, size) in
            [("0", 0), (" 1.5 KiB", 1536), ("2B", 2), ("10MB", 10_000_000), ("15EiB", 15 << 60)]
        {
            assert_eq!(bytes(text), Ok(size));
        }
        for text in
            ["1.5B", "0.5 b", "1.5", "16EiB", "99999.5EiB", "99999999999999999999B", "-1", "1,5GiB", ""]
        {
            assert!(bytes(text).is_err(), "{text}");
        }
    }
}
