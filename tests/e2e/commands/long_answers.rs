//! A long answer arrives whole or fails, and takes little memory.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
};

use blobferry_ftp_proto::extension::{Call, Verb};
use serde_json::{Value, json};

use crate::{
    cli::{Desk, mock::Mock},
    harness::raw::Control,
    repository::numbers,
};

/// Pages as release 0.1 does: 4,096 items at most, and only one page of shares.
fn short_pages(call: &Call) -> Option<Value> {
    let number = |key| call.optional::<u64>(key).unwrap().unwrap_or(0);
    let version =
        |number| json!({ "version": number, "size": 1, "time": "2026-01-01T00:00:00Z", "author": "a" });
    let items: Vec<_> = match call.verb() {
        Verb::Versions if call.text("path") == Some("/stuck") => vec![version(1)],
        Verb::Versions | Verb::Watch => (number("after") + 1..=5000).take(4096).map(version).collect(),
        Verb::Diff | Verb::Locate => (number("offset").div_ceil(2)..5000)
            .take(4096)
            .map(|index| json!({ "offset": 2 * index, "length": 1, "providers": [] }))
            .collect(),
        Verb::Shares if call.text("after_path").is_none() => (0..10_000)
            .map(|user| json!({ "path": "/f", "user": user.to_string(), "access": "read" }))
            .collect(),
        _ => return None,
    };
    Some(json!({ "items": items }))
}

#[test]
fn lists_are_whole_although_the_pages_are_shorter_than_asked() {
    let mock = Mock::answering(short_pages);
    let desk = Desk::new(mock.url.clone());
    assert_eq!(numbers(&desk, "f"), Vec::from_iter(1..=5000));
    for (line, count) in [
        ("versions --after 904 @f", 4096),
        ("versions --after 5000 @f", 0),
        ("watch --after 0 --count 5000 @f", 5000),
        ("diff @f @g", 5000),
        ("locate @f", 5000),
    ] {
        assert_eq!(desk.run(line).succeeds().lines().count(), count, "{line}");
    }
}

#[test]
fn a_list_that_the_server_cannot_continue_is_an_error() {
    let mock = Mock::answering(short_pages);
    let desk = Desk::new(mock.url.clone());
    desk.fails("share @", 11, "cannot list more than the first 10000 shares");
    desk.fails("versions @stuck", 1, "repeats a page");
}

#[test]
fn a_report_says_how_many_it_does_not_name() {
    let mock = Mock::answering(|call| {
        let unfinished = vec![json!({ "path": "/f", "bytes": 1 }); 1000];
        let count = call.text("user").map(|_| 1234);
        Some(json!({
            "user": "a", "used_bytes": 0, "deleted_bytes": 0, "unfinished": unfinished, "unfinished_count": count,
            "chunks": 9, "bytes": 9, "fault_count": 5, "faults": ["one"], "damaged_count": 0, "damaged": [],
        }))
    });
    let desk = Desk::new(mock.url.clone());
    assert!(desk.run("quota --user a @").succeeds().ends_with("unfinished  234 more\n"));
    assert!(desk.run("quota @").succeeds().ends_with("unfinished  perhaps more\n"));
    assert!(desk.run("scrub @").stdout.contains("fault: one\nfault: 4 more\n"));
}

#[test]
fn shares_come_in_pages_after_a_path_and_user() {
    let (server, alice) = super::start();
    for line in ["clone @f @e", "share --read jane @f", "share --read bob @f", "share --read jane @e"] {
        alice.run(line).succeeds();
    }
    let mut control = Control::login(server.port, "alice");
    let (mut after, mut seen) = (String::new(), Vec::new());
    loop {
        let text = control.ask(&format!("SITE SHARES limit=1{after}")).is(200);
        let value =
            |key: &str| Some(text.split(&format!("\"{key}\":\"")).nth(1)?.split('"').next()?.to_owned());
        let (Some(path), Some(user)) = (value("path"), value("user")) else { break };
        seen.push(format!("{path} {user}"));
        after = format!(" after_path={path} after_user={user}");
    }
    assert_eq!(seen, ["/home/alice/e jane", "/home/alice/f bob", "/home/alice/f jane"]);
}

#[test]
fn ls_of_100_000_names_stays_under_64_mib() {
    const NAMES: usize = 100_000;
    let facts =
        "Type=file;Modify=20260102030405;Size=30;Perm=adfrw;UNIX.mode=0644;UNIX.owner=alice;X.version=1;";
    let mock = Mock::start(move |_| {
        (0..NAMES).rev().map(|n| format!("{facts}Unique=f-{n}; name-{n:06}\r\n")).collect()
    });
    let desk = Desk::new(mock.url.clone());
    for (line, separator) in [("ls @dir", b'\n'), ("ls -l @dir", b'\n'), ("ls --json @dir", b'}')] {
        let mut ls = desk.command(line).stdout(Stdio::piped()).spawn().unwrap();
        let mut items = BufReader::new(ls.stdout.take().unwrap()).split(separator);
        for number in 0..NAMES {
            let item = String::from_utf8(items.next().unwrap().unwrap()).unwrap();
            assert!(item.contains(&format!("name-{number:06}")), "{line}: {item}");
            // The rest is more than the pipe holds, so the process is still there.
            if number == NAMES - 10_000 {
                let status = fs::read_to_string(format!("/proc/{}/status", ls.id())).unwrap();
                let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
                assert!(peak.parse::<u64>().unwrap() < 64 << 10, "{line}: {peak} KiB");
            }
        }
        assert!(ls.wait().unwrap().success());
    }
}
