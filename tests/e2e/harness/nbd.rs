//! `blobferry nbd`, and a bare client for what no stock one will send.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::Path,
    process::Command,
};

use bytes::{Buf, BufMut};
use rustix::process::{Pid, Signal, kill_process};

use super::process::{Launch, Outcome, PATIENCE, Process};

pub(crate) const READ: u16 = 0;
pub(crate) const WRITE: u16 = 1;
pub(crate) const DISCONNECT: u16 = 2;
pub(crate) const FLUSH: u16 = 3;
pub(crate) const TRIM: u16 = 4;

/// A running `blobferry nbd`.
pub(crate) struct Export {
    pub(crate) process: Process,
    pub(crate) uri: String,
}

impl Export {
    pub(crate) fn launch(command: &mut Command) -> Self {
        let mut process = command.launch();
        Self { uri: process.first_line(), process }
    }

    pub(crate) fn socket(&self) -> &Path {
        Path::new(self.uri.split_once("socket=").unwrap().1)
    }

    pub(crate) fn stop(self) {
        terminate(self.process).succeeds();
    }
}

/// Sends SIGTERM and waits for the end.
pub(crate) fn terminate(process: Process) -> Outcome {
    kill_process(Pid::from_raw(process.id() as i32).unwrap(), Signal::TERM).unwrap();
    process.wait(PATIENCE)
}

/// Negotiates in the oldest way, and so gets simple replies.
pub(crate) struct BareClient(pub(crate) UnixStream);

impl BareClient {
    pub(crate) fn connect(export: &Export) -> Self {
        let mut client = Self(UnixStream::connect(export.socket()).unwrap());
        client.0.set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(client.receive(18).starts_with(b"NBDMAGICIHAVEOPT"));
        client.0.write_all(b"\0\0\0\x01IHAVEOPT\0\0\0\x01\0\0\0\0").unwrap();
        client.receive(8 + 2 + 124);
        client
    }

    /// Returns the data of a read, or the number of the error.
    pub(crate) fn call(
        &mut self,
        flags: u16,
        command: u16,
        offset: u64,
        length: u32,
        data: &[u8],
    ) -> Result<Vec<u8>, u32> {
        self.send(flags, command, offset, length, data);
        let (error, answered) = self.reply();
        assert_eq!(answered, offset);
        match error {
            0 => Ok(self.receive(if command == READ { length as usize } else { 0 })),
            _ => Err(error),
        }
    }

    pub(crate) fn send(&mut self, flags: u16, command: u16, offset: u64, length: u32, data: &[u8]) {
        let mut request = 0x2560_9513_u32.to_be_bytes().to_vec();
        request.put_u16(flags);
        request.put_u16(command);
        request.put_u64(!offset);
        request.put_u64(offset);
        request.put_u32(length);
        request.put_slice(data);
        self.0.write_all(&request).unwrap();
    }

    /// The error of the next reply, and the offset of its request. Its data is left to receive.
    pub(crate) fn reply(&mut self) -> (u32, u64) {
        let mut reply = &self.receive(16)[..];
        assert_eq!(reply.get_u32(), 0x6744_6698);
        (reply.get_u32(), !reply.get_u64())
    }

    pub(crate) fn receive(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }
}
