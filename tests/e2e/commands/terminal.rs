//! Invisible characters never reach the terminal, and stay exact on the wire and in JSON.

use crate::{cli::Desk, harness::process::Launch};

/// A right-to-left override, a zero-width space, a line separator, and a tag from beyond 16 bits.
const HIDDEN: [char; 4] = ['\u{202e}', '\u{200b}', '\u{2028}', '\u{e0041}'];

#[track_caller]
fn assert_spelled_out(shown: &str) {
    assert!(shown.contains("202e") && !shown.contains(HIDDEN), "{shown:?}");
}

#[test]
fn names_and_messages_are_escaped_in_all_output() {
    let (server, alice) = super::start();
    let name = format!("a{}z", String::from_iter(HIDDEN));
    alice.run("mkdir -p @d/sub").succeeds();
    for line in [
        "clone -m NAME @f @d/NAME",
        "share --read bob @d/NAME",
        "share --write NAME @d/NAME",
        "ls @d",
        "ls -l @d",
        "stat @d/NAME",
        "versions @d/NAME",
        "watch --after 0 --count 1 @d/NAME",
        "sum @d/NAME",
        "share @",
        "stat @NAME",
        "write --append NAME @f",
        "prune --before NAME @f",
    ] {
        for form in ["", " --json"] {
            let outcome = alice.run(&(line.replace("NAME", &name) + form));
            let shown = outcome.stdout + &outcome.stderr;
            assert!(!shown.contains(HIDDEN), "{line}{form}: {shown:?}");
            // These print a URL, which has escapes of its own, or nothing.
            if !["clone", "share --read", "sum"].iter().any(|start| line.starts_with(start)) {
                assert_spelled_out(&shown);
            }
        }
    }
    assert_eq!(alice.json("ls @d")[0]["name"], name);
    assert_eq!(alice.json(&format!("versions @d/{name}"))[0]["message"], name);
    Desk::new(server.url("d")).expect("a%E2%80%AE%E2%80%8B%E2%80%A8%F3%A0%81%81z", &[7; 3000]);
    alice.run(&format!("mv @d/{name} @d/sub")).succeeds();
    assert_eq!(alice.json("rm -r @d")["removed"], 3);
}

#[test]
fn the_log_of_a_mirror_is_escaped() {
    let (_server, alice) = super::start();
    let cache = alice.folder.write("cache\u{202e}/chunks-1", b"in the way of the chunks' folder");
    let mut nbd = alice.command("nbd --read-only --socket socket @f --cache");
    let export = crate::harness::nbd::Export::launch(nbd.arg(cache.parent().unwrap()));
    crate::harness::process::command("nbdcopy").args([&export.uri, "null:"]).run().succeeds();
    assert_spelled_out(&crate::harness::nbd::terminate(export.process).stderr);
}
