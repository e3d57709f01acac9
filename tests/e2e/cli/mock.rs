//! A server that logs the client in properly, and then says what a test tells it to.

use std::{convert::Infallible, error::Error, sync::Arc};

use blobferry_certs::{Acceptor, Credential, DataSecurity, Step, TlsVersions, TrustStore};
use blobferry_ftp_proto::{
    Command, LineReader, Protection, Reply, address,
    data::{Channels, Gsi, Progress, Settings},
    extension::{Call, Verb, answer},
};
use bytes::Bytes;
use futures::StreamExt;
use serde_json::Value;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    runtime::Runtime,
};

use crate::harness::pki;

/// What every file holds. Its checksum is stated wrongly.
pub(super) const CONTENT: &str = "abc";

/// Gives the MLSD lines of a folder. A path that ends in `dir` is a folder.
type Lister = Arc<dyn Fn(&str) -> String + Send + Sync>;

/// Answers one of Blobferry's own commands, or refuses its arguments.
type Answerer = fn(&Call) -> Option<Value>;

pub(crate) struct Mock {
    pub(crate) url: String,
    _runtime: Runtime,
}

impl Mock {
    pub(crate) fn start(lister: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        Self::launch(lister, None)
    }

    /// One that offers all of Blobferry's own commands.
    pub(crate) fn answering(answerer: Answerer) -> Self {
        Self::launch(|_| String::new(), Some(answerer))
    }

    fn launch(lister: impl Fn(&str) -> String + Send + Sync + 'static, answerer: Option<Answerer>) -> Self {
        let (runtime, lister) = (Runtime::new().unwrap(), Arc::new(lister));
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("gsiftp://localhost:{}/", listener.local_addr().unwrap().port());
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(serve(socket, lister.clone(), answerer));
            }
        });
        Self { url, _runtime: runtime }
    }
}

async fn serve(
    socket: TcpStream,
    lister: Lister,
    answerer: Option<Answerer>,
) -> Result<(), Box<dyn Error + Send + Sync>> {
    let trust = TrustStore::load(&pki::file("certificates"))?;
    let host = Credential::load(&pki::file("host.pem"), &pki::file("host.key"))?;
    let mut handshake = Acceptor::new(&host, &trust, TlsVersions::Any)?.start()?;
    let (mut lines, mut reply) = (LineReader::new(socket, 1 << 20), Reply::new(220, "Mock"));
    let mut context = loop {
        lines.get_mut().write_all(reply.to_string().as_bytes()).await?;
        reply = match Command::parse(&lines.next_line().await?.ok_or("closed")?)? {
            Command::Adat(token) => match handshake.step(&token)? {
                Step::Continue(token) => Reply::security_data(&token),
                Step::Done { context, .. } => break context,
            },
            _ => Reply::new(334, "Go on"),
        };
    };
    lines.get_mut().write_all(b"235 Welcome\r\n").await?;
    let mut channels = Channels::new(Settings::default());
    if let Some(proxy) = context.delegated() {
        let security = DataSecurity::new(proxy, &trust, TlsVersions::Any)?;
        channels.set_security(Arc::new(Gsi::new(security, Protection::Private)));
    }

    while let Some(line) = lines.next_line().await? {
        let Command::Enc(token) = Command::parse(&line)? else { break };
        let (mut reply, mut data) = ("200 Done\r\n".to_owned(), None);
        match Command::parse(context.unwrap(&token)?.trim_ascii_end())? {
            Command::Mlst(path) if path.ends_with("dir") => {
                reply = "250-\r\n Type=dir; x\r\n250 End\r\n".into()
            }
            Command::Mlst(_) => reply = "250-\r\n Type=file;Size=3; x\r\n250 End\r\n".into(),
            Command::Feat if answerer.is_some() => {
                reply =
                    Reply::with_items(211, "Features:", Verb::ALL.iter().map(|verb| verb.name())).to_string()
            }
            Command::Extension(call) => {
                let answered = answerer.and_then(|answerer| answerer(&call));
                let line =
                    answered.map(|value| Reply::with_items(200, "Answer:", [answer::json_line(&value)]));
                reply = line.unwrap_or(Reply::new(501, "Unknown argument")).to_string();
            }
            Command::Cksm { .. } => reply = format!("213 {}\r\n", "0".repeat(64)),
            Command::Pasv => {
                let host = [127, 0, 0, 1].into();
                let port = channels.listen(std::net::IpAddr::V4(host))?.port();
                reply = format!("227 ({})\r\n", address::host_port(std::net::SocketAddrV4::new(host, port)));
            }
            Command::Mlsd(path) => data = Some(lister(&path)),
            Command::Retr(path) if path.contains("refused") => reply = "550 \x1b[2J\u{9b}2J\r\n".into(),
            Command::Retr(_) => data = Some(CONTENT.into()),
            _ => {}
        }
        if let Some(data) = data {
            let source = futures::stream::iter([Ok::<_, Infallible>((0, vec![Bytes::from(data)]))]);
            channels.send(source.boxed(), &Progress::default()).await?;
        }
        let reply = Reply::protected(&context.wrap(reply.as_bytes())?);
        lines.get_mut().write_all(reply.to_string().as_bytes()).await?;
    }
    Ok(())
}
