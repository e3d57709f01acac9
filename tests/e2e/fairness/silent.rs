//! Connections that never log in.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpStream},
};

use socket2::{Domain, Socket, Type};

use crate::harness::{
    process::PATIENCE,
    raw::{Control, connect},
    server::{Dsi, Server, Setup},
    url_copy::UrlCopy,
};

const LIMIT: usize = 20;

fn start() -> Server {
    Setup::new(Dsi::Blob).flags(&["--max-connections", &LIMIT.to_string(), "--login-timeout", "1h"]).start()
}

/// Connects from a loopback address, sends `commands`, and takes the replies or the refusal.
fn stranger(server: &Server, from: Ipv4Addr, commands: &str) -> BufReader<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((from, 0)).into()).unwrap();
    socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, server.port)).into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut connection, mut said) = (BufReader::new(TcpStream::from(socket)), String::new());
    connection.read_line(&mut said).unwrap();
    for command in commands.split_inclusive('\n').filter(|_| said.starts_with("220")) {
        connection.get_mut().write_all(command.as_bytes()).unwrap();
        connection.read_line(&mut String::new()).unwrap();
    }
    connection
}

#[test]
fn silent_connections_give_way_to_users_at_their_own_address() {
    let server = start();
    let mut earlier = Control::login(server.port, "bob");
    let mut silent: Vec<_> = (0..2 * LIMIT).map(|_| stranger(&server, Ipv4Addr::LOCALHOST, "")).collect();
    UrlCopy::new("alice").round_trip(b"content", &server.url("f"));
    earlier.ask("NOOP").is(200);
    let mut said = String::new();
    silent[0].read_to_string(&mut said).unwrap();
    assert!(said.starts_with("421 The server is limited to 20 connections"), "{said}");
}

#[test]
fn strangers_that_keep_coming_displace_no_login_from_another_address() {
    let server = start();
    let flood =
        || Vec::from_iter((0..2 * LIMIT).map(|_| stranger(&server, [127, 0, 0, 2].into(), "NOOP\r\n")));
    let _before = flood();
    let mut halfway = Control::authenticate(server.port, "alice");
    let _after = flood();
    halfway.ask("USER :globus-mapping:").is(230);
}

#[test]
fn one_address_can_use_every_connection_but_no_more() {
    let server = start();
    let mut all: Vec<_> = (0..LIMIT).map(|_| Control::authenticate(server.port, "alice")).collect();
    all.iter_mut().for_each(|control| drop(control.ask("USER :globus-mapping:").is(230)));
    let mut said = String::new();
    connect(server.port).read_to_string(&mut said).unwrap();
    assert!(said.starts_with("421 "), "{said}");
}
