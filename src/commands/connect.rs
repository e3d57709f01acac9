use blobferry_client::{Client, Result, Url};

use super::passphrase;

/// Logs in for a command that opens no data connection, so the server needs no proxy.
pub(super) async fn connect_without_data(url: &Url) -> Result<Client> {
    Client::connect(url, passphrase::discover_options()?.delegate(false)).await
}
