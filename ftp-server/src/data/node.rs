//! Control connections to data nodes.
//!
//! In a striped transfer the server that the client talks to is the *front end*. Other servers over the same
//! store, its *data nodes*, move the data. The front end logs in to each of them on behalf of its user.

use std::{
    fmt::Display,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use blobferry_certs::{Context, Initiator, Site, Step, TlsVersions};
use blobferry_ftp_proto::{Command, LineReader, Reply, ReplyParser};
use futures::future::join_all;
use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};

use crate::failure::{Failure, Outcome, refuse};

/// A front end logs in as this, the client's address, a comma, and the user's name.
const NODE_USER: &str = ":node:";
/// For a login, and for a command that moves no data.
const ANSWER_TIME: Duration = Duration::from_secs(10);

/// The client's address and the user, if `name` is how a front end logs in.
pub(crate) fn parse_front_end_login(name: &str) -> Option<(IpAddr, &str)> {
    let (client, user) = name.strip_prefix(NODE_USER)?.split_once(',')?;
    Some((client.parse().ok()?, user))
}

/// The data nodes that a session may use, and how it logs in to them.
pub(crate) struct NodeLogins<'a> {
    /// `HOST:PORT` of each.
    pub(crate) nodes: &'a [String],
    pub(crate) site: &'a Site,
    pub(crate) user: &'a str,
}

impl NodeLogins<'_> {
    /// The nodes that answer. The others are logged and left out.
    pub(super) async fn log_in_to_all(&self, client: IpAddr) -> Vec<Node> {
        let logins =
            join_all(self.nodes.iter().map(|name| Node::log_in(name, self.site, self.user, client))).await;
        let note = |error: &Failure| tracing::warn!(%error, "a data node is left out");
        logins.into_iter().filter_map(|login| login.inspect_err(note).ok()).collect()
    }
}

/// The nodes that hold a session's data connections.
pub(crate) struct DataNodes {
    pub(crate) nodes: Vec<Node>,
    /// The addresses that they connect to; empty if they listen.
    pub(crate) targets: Vec<SocketAddr>,
    /// The commands that last set their data connections up.
    pub(crate) applied: Vec<Command>,
}

impl DataNodes {
    pub(super) fn new(nodes: Vec<Node>, targets: Vec<SocketAddr>) -> Self {
        Self { nodes, targets, applied: Vec::new() }
    }
}

/// The control connection to one node. Dropping it ends whatever the node is doing for the user.
pub(crate) struct Node {
    name: String,
    lines: LineReader<TcpStream>,
    parser: ReplyParser,
    context: Option<Context>,
}

impl Node {
    /// Both ends prove themselves with their host certificates. `name` is `HOST:PORT`.
    async fn log_in(name: &str, site: &Site, user: &str, client: IpAddr) -> Outcome<Self> {
        let login = async {
            let socket =
                TcpStream::connect(name).await.and_then(|socket| socket.set_nodelay(true).map(|()| socket));
            let lines = LineReader::new(socket.map_err(|error| failed(name, error))?, ReplyParser::MAX_LEN);
            let mut node =
                Self { name: name.to_owned(), lines, parser: ReplyParser::default(), context: None };
            node.next().await?;
            node.run(&Command::Auth("GSSAPI".into())).await?;
            node.context = Some(node.authenticate(site).await?);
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

    async fn authenticate(&mut self, site: &Site) -> Outcome<Context> {
        let (site, name) = (site.current(), self.name.clone());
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
