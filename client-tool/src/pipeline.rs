//! Uploads many small files in one go, where the server offers that.

use blobferry_ftp_proto::extension::Verb;
use bytes::Bytes;

use crate::Client;

impl Client {
    /// Only a server with SITE PIPELINE guarantees that a refused upload's data cannot reach the next upload.
    pub(crate) async fn offers_pipeline(&mut self) -> bool {
        match self.session().await {
            Ok(session) => session.require(Verb::Pipeline).await.is_ok(),
            Err(_) => false,
        }
    }

    /// Gives the length of each file that the server has acknowledged, as far as it has answered.
    pub(crate) async fn store_all(&mut self, mut files: Vec<(&str, Bytes)>) -> Vec<Option<u64>> {
        files.truncate(files.iter().take_while(|(path, _)| !path.contains(['\r', '\n', '\0'])).count());
        let mut stored = Vec::new();
        if let Ok(mut session) = self.take_session().await
            && session.store_all(&files, &mut stored).await.is_ok()
            && !stored.contains(&None)
        {
            self.keep(session);
        }
        stored
    }
}
