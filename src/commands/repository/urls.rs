//! Building and checking the URLs that the repository commands take.

use blobferry_client::{Client, Error, ErrorKind, Result, Url};

use crate::commands::arguments::names_server;

/// The URL of a version of `file`, or else of the file itself.
pub(super) fn version_url(file: &Url, version: Option<u64>) -> Result<Url> {
    version.map_or_else(|| Ok(file.clone()), |number| file.version(number))
}

pub(super) fn require_one_server(a: &Url, b: &Url) -> Result<()> {
    let refusal = || Error::new(ErrorKind::Invalid, "both URLs must name the same server");
    a.is_same_server(b).then_some(()).ok_or_else(refusal)
}

/// Refuses a path in a command that acts on the whole server: the user could think that it limits the command.
pub(super) async fn require_no_path(client: &mut Client, url: &Url) -> Result<()> {
    if names_server(url) {
        return Ok(());
    }
    // If the user is no administrator, or the server has no such commands, leaving the path out would not help.
    client.providers().await?;
    Err(Error::new(
        ErrorKind::Invalid,
        format!("this acts on the whole server; leave out the path {}", url.path()),
    ))
}
