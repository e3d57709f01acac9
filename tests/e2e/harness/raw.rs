//! A scripted client, for what globus-url-copy cannot be made to do. It shares only the GSI
//! handshake with the product, and its data connections are bare TCP.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, TcpStream},
};

use base64::prelude::{BASE64_STANDARD, Engine};
use blobferry_certs::{Context, Credential, Initiator, Step, TlsVersions, TrustStore};

use super::{pki, process::PATIENCE};

#[derive(Debug)]
#[must_use]
pub(crate) struct Reply {
    pub(crate) code: u16,
    /// Every line, with its code and line end.
    pub(crate) text: String,
}

impl Reply {
    /// Asserts the code, and gives what follows it.
    #[track_caller]
    pub(crate) fn is(self, code: u16) -> String {
        assert_eq!(self.code, code, "{}", self.text);
        self.text[4..].trim_end().to_owned()
    }

    /// Asserts a negative reply that holds `cause`, in any case.
    #[track_caller]
    pub(crate) fn refuses(self, cause: &str) {
        let said = self.text.to_lowercase().contains(&cause.to_lowercase());
        assert!(self.code >= 400 && said, "expected a refusal with {cause:?}, got {}", self.text);
    }
}

pub(crate) struct Control {
    socket: BufReader<TcpStream>,
    context: Option<Context>,
}

impl Control {
    /// Connects and reads the greeting.
    pub(crate) fn connect(port: u16) -> Self {
        let mut control = Self { socket: BufReader::new(connect(port)), context: None };
        control.reply().is(220);
        control
    }

    /// Logs in, and chooses binary transfers without data channel authentication.
    pub(crate) fn login(port: u16, user: &str) -> Self {
        let mut control = Self::authenticate(port, user);
        if control.ask("USER :globus-mapping:").code != 230 {
            control.ask("PASS dummy").is(230);
        }
        control.ask("TYPE I").is(200);
        control.ask("DCAU N").is(200);
        control
    }

    /// The GSI exchange alone.
    pub(crate) fn authenticate(port: u16, user: &str) -> Self {
        let proxy = pki::file(&format!("{user}.proxy"));
        let trust = TrustStore::load(&pki::file("certificates")).unwrap();
        let initiator = Initiator::new(&Credential::load(&proxy, &proxy).unwrap(), &trust, TlsVersions::Any);
        let mut handshake = initiator.unwrap().start("localhost").unwrap();
        let mut control = Self::connect(port);
        control.ask("AUTH GSSAPI").is(334);
        let mut received = Vec::new();
        while control.context.is_none() {
            let (token, context) = match handshake.step(&received).unwrap() {
                Step::Continue(token) => (token, None),
                Step::Done { token, context } => (token, Some(context)),
            };
            let answer = control.ask(&format!("ADAT {}", BASE64_STANDARD.encode(token)));
            let text = answer.is(if context.is_some() { 235 } else { 335 });
            received =
                text.strip_prefix("ADAT=").map_or(Vec::new(), |token| BASE64_STANDARD.decode(token).unwrap());
            control.context = context;
        }
        control
    }

    pub(crate) fn send(&mut self, command: &str) {
        let line = self.wrap(command);
        self.socket.get_mut().write_all(line.as_bytes()).unwrap();
    }

    /// Sends Telnet's "interrupt" and "synch" first, the latter as urgent data.
    pub(crate) fn send_urgent(&mut self, command: &str) {
        let line = self.wrap(command);
        socket2::SockRef::from(self.socket.get_ref()).send_out_of_band(b"\xff\xf4\xff").unwrap();
        self.socket.get_mut().write_all(&[b"\xf2", line.as_bytes()].concat()).unwrap();
    }

    fn wrap(&mut self, command: &str) -> String {
        let line = format!("{command}\r\n");
        match &mut self.context {
            Some(context) => {
                format!("ENC {}\r\n", BASE64_STANDARD.encode(context.wrap(line.as_bytes()).unwrap()))
            }
            None => line,
        }
    }

    /// The next reply, which has to be protected once the login is done.
    pub(crate) fn reply(&mut self) -> Reply {
        let mut text = String::new();
        loop {
            let mut line = String::new();
            assert_ne!(self.socket.read_line(&mut line).unwrap(), 0, "the server hung up after {text:?}");
            if let Some(context) = &mut self.context {
                assert!(line.starts_with("63"), "unprotected reply {line:?}");
                let token = BASE64_STANDARD.decode(line[4..].trim_end()).unwrap();
                // Some clients unwrap only one record of a token.
                assert!(token.len() <= 16 << 10, "a token of {} bytes", token.len());
                assert_eq!(
                    usize::from(u16::from_be_bytes([token[3], token[4]])) + 5,
                    token.len(),
                    "not one record"
                );
                line = String::from_utf8(context.unwrap(&token).unwrap()).unwrap();
            }
            text.push_str(&line);
            if text.lines().last().is_some_and(|last| last.starts_with(&format!("{} ", &text[..3]))) {
                assert!(line.starts_with(&text[..3]), "Globus clients read the code from the last token");
                return Reply { code: text[..3].parse().unwrap(), text };
            }
        }
    }

    /// The next reply that is not preliminary.
    pub(crate) fn verdict(&mut self) -> Reply {
        std::iter::repeat_with(|| self.reply()).find(|reply| reply.code >= 200).unwrap()
    }

    pub(crate) fn ask(&mut self, command: &str) -> Reply {
        self.send(command);
        self.verdict()
    }

    /// Sends PASV, and gives the port.
    pub(crate) fn passive(&mut self) -> u16 {
        let text = self.ask("PASV").is(227);
        let numbers: Vec<u16> = text.split(['(', ',', ')']).filter_map(|part| part.parse().ok()).collect();
        assert_eq!(numbers[..4], [127, 0, 0, 1], "{text}");
        numbers[4] * 256 + numbers[5]
    }

    /// Starts a transfer on `N` new passive connections.
    pub(crate) fn begin<const N: usize>(&mut self, command: &str) -> [TcpStream; N] {
        let port = self.passive();
        self.send(command);
        let connections = std::array::from_fn(|_| connect(port));
        self.reply().is(150);
        connections
    }

    /// Uploads in stream mode.
    pub(crate) fn store(&mut self, path: &str, content: &[u8]) -> Reply {
        let mut data = connect(self.passive());
        self.send(&format!("STOR {path}"));
        let opening = self.reply();
        if opening.code >= 400 {
            return opening;
        }
        opening.is(150);
        // A server that gives up closes the connection, and says why in its reply.
        let _ = data.write_all(content);
        drop(data);
        self.verdict()
    }

    /// The output of a download or listing command, in stream mode.
    #[track_caller]
    pub(crate) fn fetch(&mut self, command: &str) -> Vec<u8> {
        let [mut data] = self.begin(command);
        let mut content = Vec::new();
        data.read_to_end(&mut content).unwrap();
        self.verdict().is(226);
        content
    }

    /// The sorted lines of a listing.
    #[track_caller]
    pub(crate) fn lines(&mut self, command: &str) -> Vec<String> {
        let listing = String::from_utf8(self.fetch(command)).unwrap();
        let mut lines: Vec<_> = listing.split_terminator("\r\n").map(str::to_owned).collect();
        lines.sort();
        lines
    }
}

pub(crate) fn connect(port: u16) -> TcpStream {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// The sending side of MODE E. Write errors are ignored: the server's reply is the judge.
pub(crate) trait Blocks: Write {
    fn header(&mut self, descriptor: u8, count: usize, offset: usize) {
        let _ = self.write_all(
            &[&[descriptor][..], &(count as u64).to_be_bytes(), &(offset as u64).to_be_bytes()].concat(),
        );
    }

    fn block(&mut self, offset: usize, data: &[u8]) {
        self.header(0, data.len(), offset);
        let _ = self.write_all(data);
    }

    /// Ends the data on this connection.
    fn end_of_data(&mut self) {
        self.header(0x08, 0, 0);
    }

    /// Also tells the receiver how many connections end in all.
    fn end_of_file(&mut self, connections: usize) {
        self.header(0x48, 0, connections);
    }
}

impl<T: Write> Blocks for T {}
