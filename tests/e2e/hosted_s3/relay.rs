//! An HTTP relay in front of a real store, for the faults that it cannot make itself.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use super::store::Store;

#[derive(Clone, Copy)]
pub(super) enum Fault {
    /// Takes the request, and says nothing.
    Silence,
    /// Gives half of the store's answer, and then nothing.
    HalfAnswer,
    /// Takes five seconds over the first 8 MiB of the request.
    Trickle,
    /// Answers with this status and error code in the store's place.
    Refusal(u16, &'static str),
}

/// Takes a request's first line.
type Rule = Box<dyn FnMut(&str) -> Option<Fault> + Send>;

struct State {
    rule: Rule,
    /// The first lines of the requests since the rule was set.
    seen: Vec<String>,
}

pub(super) struct Relay {
    pub(super) endpoint: String,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub(super) fn to(store: &Store) -> Self {
        let (listener, address) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), store.endpoint.replace("http://", ""));
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { rule: Box::new(|_| None), seen: Vec::new() }));
        let shared = Arc::downgrade(&state);
        thread::spawn(move || {
            while let (Ok((client, _)), Some(state)) = (listener.accept(), shared.upgrade()) {
                let address = address.clone();
                thread::spawn(move || serve(&client, &address, &state));
            }
        });
        Self { endpoint, state }
    }

    pub(super) fn set(&self, rule: impl FnMut(&str) -> Option<Fault> + Send + 'static) {
        *self.state.lock().unwrap() = State { rule: Box::new(rule), seen: Vec::new() };
    }

    /// The next request for a pack with this method meets `fault`.
    pub(super) fn once(&self, method: &'static str, fault: Fault) {
        let mut fault = Some(fault);
        self.set(move |line| fault.take_if(|_| is_for_pack(method, line)));
    }

    /// Every request for a pack with this method meets `fault`.
    pub(super) fn always(&self, method: &'static str, fault: Fault) {
        self.set(move |line| is_for_pack(method, line).then_some(fault));
    }

    /// The requests for packs with this method since the fault was set.
    pub(super) fn requests(&self, method: &str) -> Vec<String> {
        self.state.lock().unwrap().seen.iter().filter(|line| is_for_pack(method, line)).cloned().collect()
    }
}

fn is_for_pack(method: &str, line: &str) -> bool {
    line.starts_with(method) && line.contains(".pack ")
}

/// One request for each connection.
fn serve(mut client: &TcpStream, store: &str, state: &Mutex<State>) -> io::Result<()> {
    let mut reader = BufReader::new(client);
    let head: Vec<_> =
        (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some(line) = head.first() else { return Ok(()) };
    let fault = {
        let mut state = state.lock().unwrap();
        state.seen.push(line.clone());
        (state.rule)(line)
    };
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    for (index, piece) in body.chunks_mut(64 << 10).enumerate() {
        if matches!(fault, Some(Fault::Trickle)) && index < 128 {
            thread::sleep(Duration::from_millis(40));
        }
        reader.read_exact(piece)?;
    }
    let mut answer = Vec::new();
    match fault {
        Some(Fault::Silence) => {}
        Some(Fault::Refusal(status, code)) => {
            let body =
                format!("<?xml version=\"1.0\"?><Error><Code>{code}</Code><Message>No</Message></Error>");
            write!(
                answer,
                "HTTP/1.1 {status} No\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            )?;
        }
        _ => {
            let mut store = TcpStream::connect(store)?;
            let request = [head.join("\r\n").as_bytes(), b"\r\nconnection: close\r\n\r\n", &body].concat();
            // A store that refuses a request before it has read the body resets the connection. Its answer
            // is passed on all the same.
            let _ = store.write_all(&request);
            let _ = store.read_to_end(&mut answer);
        }
    }
    if let Some(Fault::Silence | Fault::HalfAnswer) = fault {
        client.write_all(&answer[..answer.len() / 2])?;
        return io::copy(&mut reader, &mut io::sink()).map(drop);
    }
    client.write_all(&answer)
}
