//! Publishing changes, and the state between commits.

use std::{fs, sync::Mutex, time::Duration};

use blobferry_client::ErrorKind;
use blobferry_vm_mirror::Commit;
use serde_json::{Value, json};

use super::Site;
use crate::{
    cli::Desk,
    harness::{
        data::{KIB, MIB, noise, stored_bytes},
        relay::Relay,
    },
};

fn count(site: &Site, name: &str) -> usize {
    site.desk.json(&format!("versions @{name}")).as_array().unwrap().len()
}

#[test]
fn commits_work_running_and_stopped_and_continue_a_clone() {
    let site = Site::start();
    let (mirror, mut model) = (site.open(site.writable("state")), site.image.clone());
    let second = site.try_open(site.writable("state"), Duration::ZERO);
    assert_eq!(second.err().unwrap().kind(), ErrorKind::AlreadyExists);
    assert_eq!(site.desk.json("commit --state state")["is_new"], false);

    site.scribble(&mirror, &mut model, 4 * MIB - 1001, 9000);
    site.scribble(&mirror, &mut model, 100, 1);
    site.wait(mirror.zero(MIB as u64 + 5, MIB as u64)).unwrap();
    model[MIB + 5..2 * MIB + 5].fill(0);
    let done = site.desk.json("commit --state state -m first");
    assert_eq!((&done["version"], &done["changed_bytes"]), (&json!(2), &json!(MIB + 9001)));
    assert_eq!(mirror.fetched_bytes(), 0, "writes and commits need nothing of the base");
    assert_eq!(site.desk.json("versions @vm.raw")[1]["message"], "first");
    site.desk.expect("vm.raw", &model);
    assert!(stored_bytes(&site.desk.folder.path("state")) < 8 * KIB as u64);

    let published = model.clone();
    site.scribble(&mirror, &mut model, 7 * MIB, 100 * KIB);
    site.desk.run("commit --state state --as @mine.raw").succeeds();
    for size in [6 * MIB + 3, 13 * MIB] {
        site.wait(mirror.set_len(size as u64)).unwrap();
        model.resize(size, 0);
    }
    site.scribble(&mirror, &mut model, 12 * MIB, 512);
    site.expect(&mirror, &model);
    site.desk.fails("discard --state state", 5, "in use");
    site.wait(mirror.close()).unwrap();
    assert!(site.wait(mirror.write(0, "x".into())).is_err() && site.wait(mirror.discard()).is_err());
    site.desk.fails("discard --state state", 2, "has changes");
    let done = site.desk.json("commit --state state");
    assert_eq!((&done["url"], &done["version"]), (&json!(site.url("mine.raw").to_string()), &json!(3)));
    site.desk.expect("mine.raw", &model);
    site.desk.expect("vm.raw", &published);

    let other = site.settings("other.raw", "cache").state(site.desk.folder.path("state"));
    assert_eq!(site.try_open(other, Duration::ZERO).err().unwrap().kind(), ErrorKind::Invalid);
    site.expect(&site.open(site.writable("state")), &model);
}

#[test]
fn a_commit_is_of_one_instant_while_writes_go_on() {
    let site = Site::start();
    let mirror =
        site.open(site.settings("new.raw", "cache").state(site.desk.folder.path("state")).create(8 << 20));
    // Each round stamps the same places in order, so at any instant the stamps fall by one at most once.
    let places = [7 * MIB, 0, 5 * MIB, 2 * MIB];
    let writer = mirror.clone();
    let writing = site.runtime.spawn(async move {
        for round in 1_u64.. {
            for place in places {
                writer.write(place as u64, round.to_le_bytes().to_vec().into()).await.unwrap();
                assert_eq!(writer.read(place as u64, 8).await.unwrap()[..], round.to_le_bytes());
            }
        }
    });
    for _ in 0..4 {
        site.wait(mirror.commit(&Commit::default())).unwrap();
        site.desk.run("cp @new.raw seen").succeeds();
        let seen = site.desk.read("seen");
        let stamps = places.map(|place| u64::from_le_bytes(*seen[place..].first_chunk().unwrap()));
        assert!(stamps.is_sorted_by(|a, b| a >= b) && stamps[0] - stamps[3] <= 1, "{stamps:?}");
    }
    writing.abort();
    assert!(site.wait(writing).unwrap_err().is_cancelled());
}

#[test]
fn a_conflict_loses_nothing() {
    let site = Site::start();
    let (mirror, mut model) = (site.open(site.writable("state")), site.image.clone());
    site.scribble(&mirror, &mut model, 5000, 5000);
    site.desk.folder.write("theirs", b"theirs");
    site.desk.run("cp theirs @vm.raw").succeeds();
    site.desk.run("cp theirs @taken.raw").succeeds();
    site.desk.fails("commit --state state", 10, "someone else");
    site.scribble(&mirror, &mut model, 8000, 5000);
    site.desk.fails("commit --state state --as @taken.raw", 10, "exists already");
    site.scribble(&mirror, &mut model, 9000, 10);
    site.desk.run("commit --state state --as @mine.raw").succeeds();
    site.desk.expect("mine.raw", &model);
    site.desk.expect("vm.raw", b"theirs");
    site.desk.expect("taken.raw", b"theirs");
}

#[test]
fn another_file_under_the_old_name_and_number_is_not_taken_for_the_base() {
    let site = Site::start();
    let [written, untouched] = ["written", "untouched"].map(|state| site.open(site.writable(state)));
    let mut model = site.image.clone();
    site.scribble(&written, &mut model, 5000, 5000);
    site.desk.folder.write("theirs", b"theirs");
    for removal in ["rm @vm.raw", "rm --purge @vm.raw"] {
        site.desk.run(removal).succeeds();
        site.desk.fails("commit --state untouched", 10, "has been deleted");
    }
    site.desk.run("cp theirs @vm.raw").succeeds();
    site.desk.fails("commit --state untouched", 10, "has been deleted");
    site.desk.fails("commit --state written", 10, "someone else");
    site.desk.expect("vm.raw", b"theirs");
    site.desk.run("commit --state written --as @mine.raw").succeeds();
    site.desk.expect("mine.raw", &model);
    site.expect(&untouched, &site.image);
}

/// The first request after the clone waits until another file has taken its place.
#[test]
fn a_file_that_takes_the_new_name_and_number_is_not_taken_for_the_commit() {
    let mut site = Site::start();
    let (other, is_swapped) = (Desk::new(site.server.url("")), Mutex::new(false));
    other.folder.write("theirs", &noise(2, site.image.len()));
    site.relay = Relay::watching("127.0.0.1", site.server.port, move |_| {
        let mut is_swapped = is_swapped.lock().unwrap();
        if !*is_swapped && other.run("rm --purge @new.raw").status.success() {
            other.run("cp theirs @new.raw").succeeds();
            *is_swapped = true;
        }
    });
    let mirror = site.open(site.writable("state"));
    let refusal = site.wait(mirror.commit(&Commit::default().to(site.url("new.raw")))).unwrap_err();
    assert!(refusal.to_string().contains("another file has taken the name"), "{refusal}");
    site.expect(&mirror, &site.image);
}

#[test]
fn a_clone_that_was_there_before_is_not_taken_for_a_lost_commit() {
    let site = Site::start();
    site.wait(site.open(site.writable("state")).close()).unwrap();
    site.desk.run("clone @vm.raw @old.raw").succeeds();
    site.desk.fails("commit --state state --as @old.raw", 10, "exists already");
    site.desk.run("rm @old.raw").succeeds();
    set_pending(
        &site,
        "state",
        json!({ "url": site.url("old.raw").to_string(), "after": 1, "has_changes": false }),
    );
    assert_eq!(site.desk.json("commit --state state --as @old.raw")["version"], 2);
    site.desk.expect("old.raw", &site.image);
}

#[test]
fn a_number_that_is_given_again_after_a_restore_is_not_taken_for_the_base() {
    let mut site = Site::start();
    let backup = site.desk.folder.path("backup").display().to_string();
    Desk::of("admin", site.server.url("/")).run(&format!("backup @ {backup}")).succeeds();
    site.desk.folder.write("lost", b"lost in the restore");
    site.desk.run("cp lost @vm.raw").succeeds();
    site.wait(site.open(site.writable("state")).close()).unwrap();

    site.server.process.kill();
    let store = site.server.setup.store();
    fs::remove_dir_all(store.join("catalog")).unwrap();
    site.desk.run(&format!("restore --data {} {backup}", store.parent().unwrap().display())).succeeds();
    site.relay.cut(|| {
        site.server.restart();
        site.server.port
    });
    site.desk.run("cp image @vm.raw").succeeds();
    let _namesake = site.open(site.writable("other"));
    let refusal = site.try_open(site.writable("state"), Duration::ZERO).err().unwrap();
    assert!(refusal.to_string().contains("version 2 is gone"), "{refusal}");
}

/// Leaves the state as a mirror does that dies while it waits for the server's reply.
fn mark_pending(site: &Site, state: &str) {
    let pending = json!({ "url": site.url("vm.raw").to_string(), "after": 1, "has_changes": true });
    assert_eq!(set_pending(site, state, pending)["layers"].as_array().unwrap().len(), 2, "a layer is frozen");
}

fn set_pending(site: &Site, state: &str, pending: Value) -> Value {
    let path = site.desk.folder.path(state).join("state.json");
    let mut record: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    record["pending"] = pending;
    fs::write(path, record.to_string()).unwrap();
    record
}

#[test]
fn a_commit_whose_reply_was_lost_is_not_repeated_nor_confused_with_another() {
    let site = Site::start();
    let mirrors = ["winner", "same", "other"].map(|state| site.open(site.writable(state)));
    let mut model = site.image.clone();
    mirrors.iter().for_each(|mirror| site.scribble(mirror, &mut model, 5000, 5000));
    mirrors[..2].iter().for_each(|mirror| site.scribble(mirror, &mut model, 8 * MIB, 1));
    for (index, mirror) in mirrors.iter().enumerate() {
        assert_eq!(site.wait(mirror.commit(&Commit::default())).is_ok(), index == 0);
        site.wait(mirror.close()).unwrap();
    }
    mark_pending(&site, "same");
    assert_eq!(site.desk.json("commit --state same")["version"], 2);
    mark_pending(&site, "other");
    site.desk.fails("commit --state other", 10, "someone else");
    assert_eq!(count(&site, "vm.raw"), 2);

    let mirror = site.open(site.writable("same"));
    assert!(!mirror.has_changes());
    site.expect(&mirror, &model);
}

#[test]
fn the_pin_outlives_purge_and_gc_until_the_state_is_discarded() {
    let site = Site::start();
    let admin = Desk::of("admin", site.server.url("/"));
    let live_bytes = || {
        admin.run("gc @").succeeds();
        admin.json("usage @")["store"]["live_bytes"].as_u64().unwrap()
    };
    let (mirror, mut model) = (site.open(site.writable("state")), site.image.clone());
    site.scribble(&mirror, &mut model, 0, 10);
    site.wait(mirror.close()).unwrap();
    site.desk.run("rm --purge @vm.raw").succeeds();
    assert!(live_bytes() > 7 << 20);

    let mirror = site.open(site.writable("state"));
    site.expect(&mirror, &model);
    site.desk.run("commit --state state --as @saved.raw").succeeds();
    site.desk.expect("saved.raw", &model);
    site.wait(mirror.close()).unwrap();
    site.desk.run("rm --purge @saved.raw").succeeds();
    site.desk.run("discard --state state").succeeds();
    assert_eq!(live_bytes(), 0);
    assert!(!site.desk.folder.path("state").exists());
    site.desk.fails("commit --state state", 3, "holds no mirror");
}

#[test]
fn a_newer_state_is_refused() {
    let desk = Desk::new("gsiftp://localhost/".into());
    desk.folder.write("state/state.json", br#"{"version": 2, "more": []}"#);
    desk.fails("commit --state state", 11, "needs a newer Blobferry");
}

#[test]
fn a_write_that_is_accepted_while_the_mirror_closes_is_kept() {
    let site = Site::start();
    let (mirror, mut model) = (site.open(site.writable("state")), site.image.clone());
    model[100..104].copy_from_slice(b"late");
    // With one thread for the state folder, the write comes just after the flush with which closing begins.
    let runtime =
        tokio::runtime::Builder::new_current_thread().max_blocking_threads(1).enable_all().build().unwrap();
    let (release, held) = std::sync::mpsc::channel::<()>();
    runtime.spawn_blocking(move || held.recv());
    let (closed, written, ()) = runtime.block_on(async {
        futures::join!(mirror.close(), mirror.write(100, "late".into()), async { drop(release) })
    });
    closed.and(written).unwrap();
    site.expect(&site.open(site.writable("state")), &model);
}
