use std::{
    fs,
    io::{Read, Write},
    os::unix::fs::PermissionsExt,
};

use serde_json::Value;

use super::{DATA, SIZE, random_range, start, tool};
use crate::{
    cli::Desk,
    harness::{
        data::{MIB, assert_same, noise},
        nbd::{BareClient, DISCONNECT, Export, FLUSH, READ, TRIM, WRITE},
        process::{Launch, Outcome, command},
    },
};

const EPERM: u32 = 1;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

fn qemu_io(desk: &Desk, disk: &str, steps: &[String]) -> Outcome {
    let mut qemu = command("qemu-io");
    qemu.args(["-f", "raw", "-d", "unmap", "-t", "writeback", disk]).current_dir(desk.folder.path(""));
    qemu.args(steps.iter().flat_map(|step| ["-c", step])).run()
}

/// Reads the whole disk over four connections, with many requests in flight on each.
fn copy_of(desk: &Desk, export: &Export) -> Vec<u8> {
    tool(desk, &format!("nbdcopy --connections=4 --threads=4 --request-size=65536 {} copy", export.uri))
        .succeeds();
    desk.read("copy")
}

#[test]
fn stock_clients_see_the_source() {
    let (_server, desk, content) = start();
    let export = Export::start(&desk, "--state state @vm.raw");
    let uri = &export.uri;
    tool(&desk, &format!("qemu-img compare -f raw -F raw vm.raw {uri}")).succeeds();
    assert_same(&copy_of(&desk, &export), &content, "nbdcopy");

    let json = |line: String| serde_json::from_str::<Value>(&tool(&desk, &line).succeeds()).unwrap();
    let map = json(format!("nbdinfo --map --json {uri}"));
    let number = |extent: &Value, name: &str| extent[name].as_u64().unwrap() as usize;
    let data = map.as_array().unwrap().iter().filter(|extent| extent["type"] != 3);
    let data =
        data.map(|extent| number(extent, "offset")..number(extent, "offset") + number(extent, "length"));
    assert_eq!(Vec::from_iter(data), DATA);

    let info = json(format!("nbdinfo --list --json {uri}"));
    assert_eq!((&info["protocol"], &info["structured"]), (&"newstyle-fixed".into(), &true.into()));
    for ability in ["cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"] {
        assert_eq!(info["exports"][0][format!("can_{ability}")], true, "{ability}");
    }
    assert_eq!(info["exports"][0]["contexts"][0], "base:allocation");

    let socket = export.socket().to_owned();
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let _idle = BareClient::connect(&export);
    export.stop();
    assert!(!socket.exists());
}

#[test]
fn random_operations_agree_with_a_plain_file() {
    let (_server, desk, _) = start();
    let mut random = fastrand::Rng::with_seed(5);
    let mut export = Export::start(&desk, "--state state @vm.raw");
    for round in 0..5 {
        let (mut ours, mut plain) = (Vec::new(), Vec::new());
        for step in 0..30 {
            let range = random_range(&mut random, SIZE);
            let place = format!("{} {}", range.start, range.len());
            let zeros = format!("write -z {place}");
            let kind = random.u8(..5);
            let line = match kind {
                0 => format!("discard {place}"),
                1 => zeros.clone(),
                2 => format!("write -f -P {} {place}", random.u8(..)),
                _ => {
                    desk.folder.write(&format!("noise{step}"), &noise(random.u64(..), range.len()));
                    format!("write -s noise{step} {place}")
                }
            };
            // qemu may drop a discard that is not aligned to sectors.
            let is_vague = kind == 0 && !(range.start | range.end).is_multiple_of(512);
            plain.push(if kind == 0 { zeros.clone() } else { line.clone() });
            ours.push(if is_vague { zeros } else { line });
        }
        qemu_io(&desk, &export.uri, &ours).succeeds();
        qemu_io(&desk, "vm.raw", &plain).succeeds();
        let (expected, mut reader) = (desk.read("vm.raw"), BareClient::connect(&export));
        for _ in 0..20 {
            let range = random_range(&mut random, SIZE);
            let found = reader.call(0, READ, range.start as u64, range.len() as u32, &[]).unwrap();
            assert_same(&found, &expected[range], "a read");
        }
        assert_same(&copy_of(&desk, &export), &expected, "the disk");
        match round {
            1 => continue,
            2 => {
                export.stop();
                desk.run("commit --state state").succeeds();
                export = Export::start(&desk, "--state state @vm.raw");
            }
            _ => _ = desk.run("commit --state state").succeeds(),
        }
        desk.expect("vm.raw", &expected);
    }
}

#[test]
fn flushed_writes_survive_a_kill() {
    let (_server, desk, mut content) = start();
    for (offset, fua) in [(MIB - 100, false), (7 * MIB + 1, true)] {
        let mut export = Export::start(&desk, "--state state @vm.raw");
        let (mut writer, data) = (BareClient::connect(&export), noise(offset as u64, 70_000));
        writer.call(fua.into(), WRITE, offset as u64, data.len() as u32, &data).unwrap();
        content[offset..][..data.len()].copy_from_slice(&data);
        if !fua {
            writer.call(0, TRIM, 4 << 20, 5000, &[]).unwrap();
            content[4 * MIB..][..5000].fill(0);
            BareClient::connect(&export).call(0, FLUSH, 0, 0, &[]).unwrap();
        }
        export.process.kill();
    }
    let export = Export::start(&desk, "--state state @vm.raw");
    assert_same(&copy_of(&desk, &export), &content, "after two kills");
}

#[test]
fn a_qcow2_is_stored_as_it_is_or_converted_into_a_new_image() {
    let (_server, desk, content) = start();
    tool(&desk, "qemu-img convert -f raw -O qcow2 vm.raw vm.qcow2").succeeds();
    desk.run("cp vm.qcow2 @vm.qcow2").succeeds();
    desk.expect("vm.qcow2", &desk.read("vm.qcow2"));

    let export = Export::start(&desk, &format!("--state state --create {SIZE} @new.raw"));
    tool(&desk, &format!("qemu-img convert -n --target-is-zero -O raw vm.qcow2 {}", export.uri)).succeeds();
    desk.run("commit --state state").succeeds();
    desk.expect("new.raw", &content);
}

#[test]
fn bad_requests_are_refused_and_change_nothing() {
    let (_server, desk, content) = start();
    let export = Export::start(&desk, "--state state @vm.raw");
    let (mut client, end) = (BareClient::connect(&export), SIZE as u64);
    assert_eq!(client.call(0, READ, end - 1, 2, &[]), Err(EINVAL));
    assert_eq!(client.call(0, READ, u64::MAX, 2, &[]), Err(EINVAL));
    assert_eq!(client.call(0, READ, 0, u32::MAX, &[]), Err(EINVAL));
    assert_eq!(client.call(0, WRITE, end - 1, 2, b"xy"), Err(ENOSPC));
    assert_eq!(client.call(0, WRITE, 0, 33 << 20, &vec![1; 33 * MIB]), Err(EINVAL));
    assert_eq!(client.call(0x80, WRITE, 0, 2, b"xy"), Err(EINVAL));
    assert_eq!(client.call(0, TRIM, end - 1, 2, &[]), Err(EINVAL));
    assert_eq!(client.call(0, 7, 0, 512, &[]), Err(EINVAL), "block status was not negotiated");
    assert_eq!(client.call(0, 99, 0, 0, &[]), Err(EINVAL));
    assert_eq!(client.call(0, READ, 1, 3, &[]).unwrap(), content[1..4]);
    client.0.write_all(&[0xff; 28]).unwrap();
    assert_eq!(client.0.read(&mut [0]).unwrap(), 0, "nonsense ends the connection");
    assert_same(&copy_of(&desk, &export), &content, "the disk");
}

#[test]
fn a_client_that_stalls_or_hangs_up_holds_up_no_other_and_replies_stay_whole() {
    let (_server, desk, content) = start();
    let export = Export::start(&desk, "--state state @vm.raw");
    // More than a connection's budget, and than its socket holds.
    let offsets: Vec<u64> = (0..40).map(|index| index * 1001).collect();
    let [mut stalled, gone] = [(); 2].map(|()| {
        let mut client = BareClient::connect(&export);
        offsets.iter().for_each(|offset| client.send(0, READ, *offset, MIB as u32, &[]));
        client
    });
    stalled.send(0, DISCONNECT, 0, 0, &[]);
    drop(gone);
    assert_same(&copy_of(&desk, &export), &content, "another client's copy");

    let mut answered = Vec::new();
    for _ in &offsets {
        let (error, offset) = stalled.reply();
        assert_eq!(error, 0);
        assert_same(&stalled.receive(MIB), &content[offset as usize..][..MIB], "a late reply");
        answered.push(offset);
    }
    answered.sort_unstable();
    assert_eq!(answered, offsets);
    assert_eq!(stalled.0.read(&mut [0]).unwrap(), 0);
    export.stop();
}

#[test]
fn an_old_version_is_offered_read_only() {
    let (_server, desk, content) = start();
    desk.folder.write("other", b"other");
    desk.run("cp other @vm.raw").succeeds();
    let export = Export::start(&desk, "--read-only --at 1 --socket s @vm.raw");
    tool(&desk, &format!("nbdinfo --is read-only {}", export.uri)).succeeds();
    let mut client = BareClient::connect(&export);
    assert_eq!(client.call(0, WRITE, 0, 2, b"xy"), Err(EPERM));
    assert_eq!(client.call(0, TRIM, 0, 512, &[]), Err(EPERM));
    assert_eq!(client.call(0, FLUSH, 0, 0, &[]), Ok(Vec::new()));
    let over_tcp = Export::start(&desk, "--read-only --listen 127.0.0.1:0 @.versions/vm.raw/1");
    assert_same(&copy_of(&desk, &over_tcp), &content, "version 1");

    let line = "nbd --cache cache --read-only";
    desk.fails(&format!("{line} --socket s @vm.raw"), 5, "another program listens");
    desk.fails(&format!("{line} --socket other @vm.raw"), 5, "not a socket");
    assert_eq!(fs::read(desk.folder.path("other")).unwrap(), b"other");
    desk.fails(&format!("{line} --listen 0.0.0.0:0 @vm.raw"), 2, "not a loopback address");
    desk.fails(&format!("{line} --socket t @missing"), 3, "no such file");
}
