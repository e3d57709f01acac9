//! A relay in front of PostgreSQL that counts round trips, and can break a commit in a chosen way.

use std::{io::Result, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Notify,
    time::timeout,
};

/// A request is complete once its sender has been silent for this long.
const SILENCE: Duration = Duration::from_millis(25);

/// What happens to the next commit that publishes a version.
#[derive(Clone, Copy)]
pub(super) enum Fault {
    /// It arrives, and its sender loses the connection at once.
    AnswerLost,
    /// Its sender loses the connection, and it arrives just before the next try does.
    Late,
    /// Its last bytes never arrive, and the connection stays open.
    Frozen,
}

#[derive(Default)]
pub(super) struct Relay {
    pub(super) fault: Mutex<Option<Fault>>,
    pub(super) fault_happened: Notify,
    /// The requests so far, but for the rollbacks that end snapshots, for which nobody waits.
    pub(super) round_trips: Mutex<usize>,
    late: Mutex<Option<(TcpStream, Vec<u8>)>>,
}

impl Relay {
    /// Also returns the URL that leads through the relay to `url`.
    pub(super) async fn start(url: &str) -> (Arc<Self>, String) {
        let address = url.split(['@', '/']).nth(3).unwrap().to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (relay, relayed) =
            (Arc::<Self>::default(), url.replace(&address, &listener.local_addr().unwrap().to_string()));
        let shared = relay.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(shared.clone().serve(client, TcpStream::connect(&address).await.unwrap()));
            }
        });
        (relay, relayed)
    }

    async fn serve(self: Arc<Self>, mut client: TcpStream, mut server: TcpStream) -> Result<()> {
        [&client, &server].iter().try_for_each(|socket| socket.set_nodelay(true))?;
        loop {
            let (mut request, mut answer) = (Vec::with_capacity(1 << 16), Vec::with_capacity(1 << 16));
            let length = tokio::select! {
                length = client.read_buf(&mut request) => length?,
                length = server.read_buf(&mut answer) => length?,
            };
            if length == 0 {
                return Ok(());
            } else if request.is_empty() {
                client.write_all(&answer).await?;
                continue;
            }
            while let Ok(Ok(1..)) = timeout(SILENCE, client.read_buf(&mut request)).await {}
            *self.round_trips.lock() += usize::from(!request.ends_with(b"ROLLBACK\0"));
            let marker = b"INSERT INTO blobferry_versions";
            if request.windows(marker.len()).any(|window| window == marker) {
                self.deliver_late_commit().await?;
                let fault = self.fault.lock().take();
                if let Some(fault) = fault {
                    return self.break_commit(fault, client, server, request).await;
                }
            }
            server.write_all(&request).await?;
        }
    }

    async fn break_commit(
        &self,
        fault: Fault,
        client: TcpStream,
        mut server: TcpStream,
        request: Vec<u8>,
    ) -> Result<()> {
        match fault {
            Fault::AnswerLost => {
                server.write_all(&request).await?;
                drop(client);
            }
            Fault::Late => {
                *self.late.lock() = Some((server, request));
                return Ok(());
            }
            Fault::Frozen => server.write_all(&request[..request.len() - 300]).await?,
        }
        self.fault_happened.notify_one();
        server.read_to_end(&mut Vec::new()).await.map(drop)
    }

    async fn deliver_late_commit(&self) -> Result<()> {
        let Some((mut server, request)) = self.late.lock().take() else { return Ok(()) };
        server.write_all(&request).await?;
        server.shutdown().await?;
        server.read_to_end(&mut Vec::new()).await?;
        self.fault_happened.notify_one();
        Ok(())
    }
}
