//! When the handshake of a data connection may come, and what follows if it fails.

use std::{fs, io::Write, time::Duration};

use blobferry_certs::{Credential, DataSecurity, Role, TlsVersions, TrustStore};
use tokio::net::TcpSocket;

use super::ALICE;
use crate::harness::{
    pki,
    process::Launch,
    raw::{Control, connect},
    server::{Dsi, Server, Setup},
    stock::StockServer,
};

/// A server on which no test can wait for the stall limit.
fn patient() -> Server {
    Setup::new(Dsi::Blob).flags(&["--stall-timeout", "1h"]).start()
}

/// Connects from `host` with the proxy of `user`, takes the server for alice, and sends `content` if it passes.
fn send_as(user: &str, host: &str, port: u16, content: &[u8]) -> bool {
    let load = |user| {
        let proxy = pki::file(&format!("{user}.proxy"));
        Credential::load(&proxy, &proxy).unwrap()
    };
    let trust = TrustStore::load(&pki::file("certificates")).unwrap();
    let security = DataSecurity::new(&load(user), &trust, TlsVersions::Any).unwrap();
    let security = security.expecting(load("alice").identity().clone());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(format!("{host}:0").parse().unwrap()).unwrap();
        let stream = socket.connect(([127, 0, 0, 1], port).into()).await.unwrap();
        let Ok(mut stream) = security.authenticate(stream, Role::Initiator).await else { return false };
        tokio::io::AsyncWriteExt::write_all(&mut stream, content).await.is_ok()
    })
}

#[test]
fn ftplib_may_finish_the_handshake_before_its_command() {
    let server = patient();
    let script = "
def transfer(command, content=b''):
    address = ftp.makepasv()
    silent = socket.create_connection(address)
    data = context.wrap_socket(socket.create_connection(address, 100), server_hostname='localhost')
    ftp.voidcmd('NOOP')
    assert ftp.sendcmd(command).startswith('150')
    data.sendall(content)
    received = b'' if content else data.makefile('rb').read()
    data.unwrap()
    ftp.voidresp()
    return received
transfer('STOR file', b'content')
print(transfer('RETR file'), transfer('NLST'))
data = socket.create_connection(ftp.makepasv())
ftp.prot_c()
ftp.sendcmd('RETR file')
print(data.makefile('rb').read())";
    assert_eq!(ALICE.ftplib(&server, script).run().succeeds(), "b'content' b'file\\r\\n'\nb'content'\n");
}

#[test]
fn a_stock_source_that_fails_dcau_s_ends_the_upload() {
    let (server, stock) = (patient(), StockServer::start());
    fs::write(stock.path("file"), "content").unwrap();
    for mode in ["S", "E"] {
        let [mut source, mut target] = [stock.port, server.port].map(|port| Control::login(port, "alice"));
        for (control, auth) in [(&mut source, "A"), (&mut target, "S /O=Grid/OU=Test/CN=bob")] {
            control.ask(&format!("MODE {mode}")).is(200);
            control.ask(&format!("DCAU {auth}")).is(200);
        }
        let [high, low] = target.passive().to_be_bytes();
        source.ask(&format!("PORT 127,0,0,1,{high},{low}")).is(200);
        target.send("STOR file");
        source.send(&format!("RETR {}", stock.path("file").display()));
        target.verdict().refuses("CN=bob was expected");
    }
}

#[test]
fn the_user_on_a_third_host_is_no_stranger() {
    let server = patient();
    let mut control = Control::login(server.port, "alice");
    control.ask("DCAU S /O=Grid/OU=Test/CN=bob").is(200);
    let port = control.passive();
    control.send("NLST");
    assert!(!send_as("alice", "127.0.0.2", port, b""));
    control.verdict().refuses("CN=bob was expected");
}

#[test]
fn a_failed_handshake_from_the_client_ends_the_transfer() {
    let server = patient();
    let mut control = Control::login(server.port, "alice");
    control.ask("DCAU A").is(200);
    let [mut clear] = control.begin("STOR file");
    clear.write_all(b"no handshake").unwrap();
    let script = "
ftp.context = ssl.create_default_context(cafile=ca)
ftp.transfercmd('NLST')
ftp.voidresp()";
    ALICE.ftplib(&server, script).run().fails_with("lacks the certificate");
    control.verdict().refuses("does not authenticate");
}

#[test]
fn strangers_fail_no_transfer_however_late_its_peer_comes() {
    let server = patient();
    let mut control = Control::login(server.port, "alice");
    control.ask("DCAU A").is(200);
    let port = control.passive();
    control.send("STOR file");
    assert!(!send_as("bob", "127.0.0.2", port, b"foreign"));
    drop(connect(port));
    // Longer than the server waits after a peer that it takes for the real one.
    std::thread::sleep(Duration::from_secs(6));
    assert!(!send_as("bob", "127.0.0.1", port, b"foreign"));
    assert!(send_as("alice", "127.0.0.2", port, b"content"));
    control.verdict().is(226);
    control.ask("DCAU N").is(200);
    assert_eq!(control.fetch("RETR file"), b"content");
}
