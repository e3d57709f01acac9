//! A front end's control connection to a data node, on which it acts for one of its users.

use std::{fmt::Display, net::IpAddr, time::Duration};

use blobferry_certs::{Context, Initiator, Step, TlsVersions};
use blobferry_ftp_proto::{Command, LineReader, Reply, ReplyParser};
use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};

use crate::{
    failure::{Failure, Outcome, refuse},
    server::Shared,
};

/// A front end logs in as this, the client's address, a comma, and the user's name.
const NODE_USER: &str = ":node:";
/// For a login, and for a command that moves no data.
const ANSWER_TIME: Duration = Duration::from_secs(10);

/// The client's address and the user, if `name` is how a front end logs in.
pub(crate) fn acting_for(name: &str) -> Option<(IpAddr, &str)> {
    let (client, user) = name.strip_prefix(NODE_USER)?.split_once(',')?;
    Some((client.parse().ok()?, user))
}

/// Dropping it ends whatever the node is doing for the user.
pub(crate) struct Node {
    name: String,
    lines: LineReader<TcpStream>,
    parser: ReplyParser,
    context: Option<Context>,
}

impl Node {
    /// Both ends prove themselves with their host certificates. `name` is `HOST:PORT`.
    pub(crate) async fn log_in(name: &str, shared: &Shared, user: &str, client: IpAddr) -> Outcome<Self> {
        let login = async {
            let socket =
                TcpStream::connect(name).await.and_then(|socket| socket.set_nodelay(true).map(|()| socket));
            let lines = LineReader::new(socket.map_err(|error| failed(name, error))?, ReplyParser::MAX_LEN);
            let mut node =
                Self { name: name.to_owned(), lines, parser: ReplyParser::default(), context: None };
            node.next().await?;
            node.run(&Command::Auth("GSSAPI".into())).await?;
            node.context = Some(node.authenticate(shared).await?);
            node.run(&Command::User(format!("{NODE_USER}{client},{user}"))).await.map(|_| node)
        };
        timeout(ANSWER_TIME, login).await.map_err(|_| failed(name, "it does not answer"))?
    }

    /// Sends a command that is answered at once.
    pub(crate) async fn run(&mut self, command: &Command) -> Outcome {
        self.send(command).await?;
        self.next_within(ANSWER_TIME).await
    }

    pub(crate) async fn send(&mut self, command: &Command) -> Outcome<()> {
        let mut line = format!("{command}\r\n");
        if let Some(context) = &mut self.context {
            line = format!(
                "{}\r\n",
                Command::Enc(context.wrap(line.as_bytes()).map_err(|error| failed(&self.name, error))?)
            );
        }
        let written = timeout(ANSWER_TIME, self.lines.get_mut().write_all(line.as_bytes())).await;
        written.unwrap_or_else(|late| Err(late.into())).map_err(|error| failed(&self.name, error))
    }

    /// The next reply, preliminary or final, unless it is a refusal.
    pub(crate) async fn next_within(&mut self, limit: Duration) -> Outcome {
        timeout(limit, self.next()).await.map_err(|_| failed(&self.name, "it does not answer"))?
    }

    pub(crate) fn failure(&self, cause: impl Display) -> Failure {
        failed(&self.name, cause)
    }

    async fn authenticate(&mut self, shared: &Shared) -> Outcome<Context> {
        let (site, name) = (shared.config.site.current(), self.name.clone());
        let host = name.rsplit_once(':').map_or(&name[..], |(host, _)| host).trim_matches(['[', ']']);
        let initiator = Initiator::new(&site.credential, &site.trust, TlsVersions::default());
        let mut handshake = initiator
            .and_then(|initiator| initiator.without_delegation().start(host))
            .map_err(|error| failed(&name, error))?;
        let mut answer = Vec::new();
        loop {
            let stepping = tokio::task::spawn_blocking(move || (handshake.step(&answer), handshake));
            let (step, stepped) = stepping.await.map_err(|error| failed(&name, error))?;
            match step.map_err(|error| failed(&name, error))? {
                Step::Continue(token) => {
                    answer = self
                        .run(&Command::Adat(token))
                        .await?
                        .security_token()
                        .map_err(|error| failed(&name, error))?
                }
                Step::Done { token, context } if token.is_empty() => return Ok(context),
                Step::Done { token, context } => {
                    return self.run(&Command::Adat(token)).await.map(|_| context);
                }
            }
            handshake = stepped;
        }
    }

    async fn next(&mut self) -> Outcome {
        let name = &self.name;
        let reply = loop {
            let line = self
                .lines
                .next_line()
                .await
                .map_err(|error| failed(name, error))?
                .ok_or_else(|| failed(name, "it has gone"))?;
            if let Some(reply) = self.parser.push(&line).map_err(|error| failed(name, error))? {
                break reply;
            }
        };
        let reply = match &mut self.context {
            None => reply,
            Some(_) if !reply.is_protected() => return Err(failed(name, "it sent an unprotected reply")),
            Some(context) => {
                let unwrap = |token: &[u8]| context.unwrap(token).map_err(Box::<dyn std::error::Error>::from);
                reply.unprotect(unwrap).map_err(|error| failed(name, error))?
            }
        };
        match reply.code() {
            ..400 => Ok(reply),
            // To the client, these would say that its own session is over.
            421 | 530 => Err(failed(name, reply.text())),
            code => Err(Failure::Refused(Reply::new(code, format!("{} (data node {name})", reply.text())))),
        }
    }
}

fn failed(node: &str, cause: impl Display) -> Failure {
    refuse(426, format!("The data node {node} failed: {cause}"))
}
