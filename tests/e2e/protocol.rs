//! Features, markers and cached data connections.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    process::Stdio,
};

use crate::harness::{
    data::{MIB, Scratch, assert_same, file_url, noise},
    on_each_backend,
    process::{Launch, PATIENCE, wait_for},
    raw::{Blocks, Control},
    server::{Dsi, Server, Setup},
    url_copy::UrlCopy,
};

on_each_backend!(markers_report_what_has_arrived);

#[test]
fn every_advertised_feature_answers() {
    let server = Server::start(Dsi::Blob);
    let mut control = Control::login(server.port, "alice");
    control.store("file", b"content").is(226);
    let listed = control.ask("FEAT").is(211);
    let features: Vec<_> =
        listed.lines().filter_map(|line| line.strip_prefix(' ')?.split(' ').next()).collect();
    for needed in ["DCAU", "MLST", "PARALLEL", "SIZE", "MDTM", "CKSM"] {
        assert!(features.contains(&needed), "{listed}");
    }
    for feature in features {
        let example = match feature {
            "AUTH" => continue,
            "CKSM" => "CKSM MD5 0 -1 file",
            "DCAU" => "DCAU N",
            "DCSC" => "DCSC D",
            "EPRT" => "EPRT |1|127.0.0.1|50000|",
            "EPSV" | "MLSC" | "PASV" | "SPAS" => feature,
            // These need a transfer; the modules `partial` and `restart` test them.
            "ERET" | "ESTO" | "REST" => continue,
            "LANG" => "LANG en",
            // The module `globus` lists with it.
            "MLSR" => continue,
            "STORATTR" => "SITE STORATTR modify=20200102030405;",
            "WHOAMI" => "SITE WHOAMI",
            "MFMT" => "MFMT 20200102030405 file",
            "SBUF" => "SBUF 65536",
            "SCKS" => "SCKS ADLER32 1",
            "SPOR" => "SPOR 127,0,0,1,195,80",
            "MDTM" => "MDTM file",
            "MLST" => "MLST /home/alice/file",
            "PARALLEL" => "OPTS RETR Parallelism=2,2,2;",
            "PBSZ" => "PBSZ 1048576",
            "PROT" => "PROT C",
            // The module `repository` uses every verb.
            "SITE" => "SITE STATUS path=file",
            "SIZE" => "SIZE file",
            "UTF8" => "OPTS UTF8 ON",
            _ => panic!("{feature} is advertised, and needs an example here"),
        };
        let reply = control.ask(example);
        assert_eq!(reply.code / 100, 2, "{example}: {reply:?}");
    }
    control.ask("XYZZY").is(500);
    control.ask("QUIT").is(221);
}

#[test]
fn refusals_have_the_codes_of_the_standards() {
    let server = Server::start(Dsi::Blob);
    Control::connect(server.port).ask("ENC AAEC").is(503);
    let mut control = Control::login(server.port, "alice");
    for (command, code) in [
        ("NLST", 425),
        ("EPSV 1", 229),
        ("EPSV 2", 522),
        ("EPRT |3|a|5000|", 522),
        ("OPTS XYZZY", 501),
        ("PROT X", 504),
    ] {
        control.ask(command).is(code);
    }
}

#[test]
fn protection_can_be_chosen_before_the_account() {
    let server = Server::start(Dsi::Blob);
    let mut control = Control::authenticate(server.port, "alice");
    assert_eq!(control.ask("PBSZ 16384").is(200), "PBSZ=16384");
    control.ask("PROT P").is(200);
    control.ask("USER :globus-mapping:").is(230);
    assert!(control.ask("STAT").is(211).contains("PROT P"));
}

fn markers_report_what_has_arrived(dsi: Dsi) {
    let server = Setup::new(dsi).flags(&["--marker-interval", "50ms"]).start();
    let content = noise(1, 3 * MIB);
    let mut control = Control::login(server.port, "alice");
    control.ask("MODE E").is(200);
    let [mut data] = control.begin("STOR file");
    data.block(0, &content[..MIB]);
    data.block(2 * MIB, &content[2 * MIB..]);

    let (mut ranges, mut performance) = (String::new(), String::new());
    wait_for("both kinds of marker", || {
        let marker = control.reply();
        match marker.code {
            111 => ranges += &marker.text,
            _ => performance = marker.is(112),
        }
        let complete = ranges.contains("0-1048576") && ranges.contains("2097152-3145728");
        (complete && performance.contains(" Stripe Bytes Transferred: 2097152\r\n")).then_some(())
    });
    for range in ranges.lines().flat_map(|line| line.strip_prefix("111 Range Marker ").unwrap().split(',')) {
        let (start, end) = range.split_once('-').unwrap();
        assert!(
            end.parse::<usize>().unwrap() <= MIB || start.parse::<usize>().unwrap() >= 2 * MIB,
            "{range}"
        );
    }
    for field in [" Timestamp: ", " Stripe Index: 0", " Total Stripe Count: 1"] {
        assert!(performance.contains(field), "{performance}");
    }
    data.block(MIB, &content[MIB..2 * MIB]);
    data.end_of_file(1);
    control.verdict().is(226);
    UrlCopy::new("alice").expect(&server.url("file"), &content);
}

#[test]
fn globus_url_copy_takes_markers_in_mid_transfer() {
    let server = Setup::new(Dsi::Blob).flags(&["--marker-interval", "50ms"]).start();
    let (alice, content) = (UrlCopy::new("alice"), noise(1, 12 * MIB));
    let mut upload = alice.with("-dbg -p 2").command();
    let mut client = upload.args(["-", &server.url("file")]).stdin(Stdio::piped()).launch();
    let mut input = client.take_stdin();
    // The input trickles, so that the upload lasts until markers have come.
    let mut rest = content.chunks(64 << 10);
    wait_for("markers in the client's log", || {
        input.write_all(rest.next().expect("the upload ended without markers")).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(20));
        let log = client.stderr();
        (log.contains("111 Range Marker") && log.contains("112-Perf Marker")).then_some(())
    });
    rest.for_each(|part| input.write_all(part).unwrap());
    drop(input);
    client.wait(PATIENCE).succeeds();
    alice.expect(&server.url("file"), &content);
}

#[test]
fn globus_url_copy_sends_many_files_over_one_set_of_connections() {
    let server = Server::start(Dsi::Blob);
    let source = Scratch::new();
    for number in 0..5 {
        source.write(&number.to_string(), &noise(number, 100_000));
    }
    let client = UrlCopy::new("alice").with("-dbg -r -fast -p 2");
    let upload = client.copy(&file_url(&source.path("")), &server.url(""));
    let count = |command| upload.stderr.lines().filter(|line| line.starts_with(command)).count();
    assert_eq!((count("PASV"), count("STOR")), (1, 5), "{}", upload.stderr);
    upload.succeeds();
    for number in 0..5 {
        UrlCopy::new("alice").expect(&server.url(&number.to_string()), &noise(number, 100_000));
    }
}

/// Reads MODE E blocks into `file` up to the end of data; gives the count in an EOF block.
fn receive(connection: &mut TcpStream, file: &mut [u8]) -> Option<usize> {
    let mut announced = None;
    loop {
        let mut header = [0; 17];
        connection.read_exact(&mut header).unwrap();
        let [count, offset] =
            [1, 9].map(|at| u64::from_be_bytes(header[at..at + 8].try_into().unwrap()) as usize);
        if header[0] & 0x40 == 0 {
            connection.read_exact(&mut file[offset..offset + count]).unwrap();
        } else {
            announced = Some(offset);
        }
        if header[0] & 0x08 != 0 {
            return announced;
        }
    }
}

#[test]
fn downloads_use_the_streams_asked_for_and_keep_them() {
    let server = Server::start(Dsi::Blob);
    let content = noise(1, 9 * MIB + 1);
    let mut control = Control::login(server.port, "alice");
    control.store("file", &content).is(226);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let [high, low] = listener.local_addr().unwrap().port().to_be_bytes();
    control.ask("MODE E").is(200);
    control.ask("OPTS RETR Parallelism=3,3,3;").is(200);
    control.ask(&format!("PORT 127,0,0,1,{high},{low}")).is(200);

    let mut connections = Vec::new();
    for _ in 0..2 {
        control.send("RETR file");
        connections.resize_with(3, || wait_for("a data connection", || listener.accept().ok()).0);
        let mut whole = vec![0; content.len()];
        let mut announced = Vec::new();
        std::thread::scope(|scope| {
            let receivers = connections.iter_mut().map(|connection| {
                connection.set_read_timeout(Some(PATIENCE)).unwrap();
                let mut part = vec![0; content.len()];
                scope.spawn(move || (receive(connection, &mut part), part))
            });
            for receiver in receivers.collect::<Vec<_>>() {
                let (count, part) = receiver.join().unwrap();
                announced.extend(count);
                whole.iter_mut().zip(part).for_each(|(byte, part)| *byte ^= part);
            }
        });
        control.verdict().is(226);
        assert_eq!(announced, [3]);
        assert_same(&whole, &content, "the three streams together");
    }
    assert!(listener.accept().is_err(), "the server opened more connections");
}
