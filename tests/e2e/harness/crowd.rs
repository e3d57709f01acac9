//! Many sessions at one time.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread,
};

use blobferry_ftp_proto::delta::Question;

use super::{
    data::{assert_same, noise},
    raw::Control,
    server::Server,
};

pub(crate) struct Crowd {
    /// Logins that only wait.
    pub(crate) idle: usize,
    /// Logins that each upload a file of their own, and read it back.
    pub(crate) busy: usize,
    pub(crate) file_len: usize,
}

impl Crowd {
    /// All log in before any works, and all must still be served at the end.
    pub(crate) fn visit(&self, server: &Server) {
        let log_in = |index| Control::login(server.port, ["alice", "bob", "jane"][index % 3]);
        let mut all: Vec<_> = (0..self.idle + self.busy).map(log_in).collect();
        thread::scope(|scope| {
            for (index, control) in (0..).zip(&mut all[self.idle..]) {
                scope.spawn(move || {
                    let (name, content) = (format!("crowd-{index}"), noise(index, self.file_len));
                    control.store(&name, &content).is(226);
                    assert_same(&control.fetch(&format!("RETR {name}")), &content, &name);
                });
            }
        });
        for control in &mut all {
            control.ask("NOOP").is(200);
        }
    }
}

/// A way to download a whole file.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Download {
    Plain,
    Delta,
}

impl Download {
    /// Has alice begin `count` downloads of `name` together. Gives their control and data connections.
    pub(crate) fn begin(self, server: &Server, name: &str, count: usize) -> Vec<(Control, TcpStream)> {
        let mut controls: Vec<_> = (0..count).map(|_| Control::login(server.port, "alice")).collect();
        let command = match self {
            Self::Plain => format!("RETR {name}"),
            Self::Delta => "ERET CHUNKS".to_owned(),
        };
        let mut data: Vec<_> = controls.iter_mut().flat_map(|control| control.begin::<1>(&command)).collect();
        if let Self::Delta = self {
            let questions =
                [Question::Open(name.to_owned()), Question::Fetch(Vec::from_iter(Some(0..u64::MAX)))];
            let frames = questions.map(|question| question.encode()).concat();
            data.iter_mut().for_each(|data| data.write_all(&frames).unwrap());
        }
        controls.into_iter().zip(data).collect()
    }

    /// Like `begin`, for downloads that stop reading after their first bytes.
    pub(crate) fn stall(self, server: &Server, name: &str, count: usize) -> Vec<(Control, TcpStream)> {
        let mut all = self.begin(server, name, count);
        all.iter_mut().for_each(|(_, data)| data.read_exact(&mut [0; 1000]).unwrap());
        all
    }
}
