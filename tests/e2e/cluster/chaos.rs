//! Three servers at work while everything around them fails in turn.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
    time::Duration,
};

use rustix::process::Signal;

use super::alice;
use crate::{
    harness::{
        data::{KIB, noise},
        process::{Launch, wait_for},
        server::Server,
        services::Services,
        workload::Workload,
    },
    repository::admin,
};

const SERVER_TIMEOUT: Duration = Duration::from_secs(3);

#[test]
fn nothing_acknowledged_is_lost() {
    let services = Services::start(3);
    let (catalog, bucket) = (services.new_catalog(), services.new_prefix());
    let flags = ["--server-timeout", "3s", "--gc-interval", "1s", "--pack-cache", "0"];
    let mut servers = [(); 3].map(|()| services.server(&catalog, &[&bucket]).flags(&flags).start());
    let workload = Workload::new(servers.iter().map(|server| server.port));
    let (is_over, faults) = (AtomicBool::new(false), AtomicUsize::new(0));
    let workers = [
        Worker::new("upload", Workload::upload),
        Worker::new("append", Workload::append),
        Worker::new("append", Workload::append),
        Worker::new("clone or purge", Workload::clone_or_purge),
        Worker::new("collection", Workload::collect),
    ];
    // The workload purges most of its files before the end. These live through every later fault.
    let mut kept = Vec::new();
    let mut expect_recovery = |servers: &[Server; 3], fault: &str| {
        let number = faults.fetch_add(1, SeqCst) + 1;
        for Worker { name, faults_before_last_success, .. } in &workers {
            let has_succeeded = || (faults_before_last_success.load(SeqCst) == number).then_some(());
            wait_for(&format!("a new {name} to succeed after {fault}"), has_succeeded);
        }
        // The workers choose servers at random, so they would succeed even if one never recovered.
        for (index, desk) in servers.iter().map(alice).enumerate() {
            let (name, content) = (format!("kept{}", kept.len()), kept_content(kept.len()));
            desk.folder.write("up", &content);
            let upload = || desk.run(&format!("cp --retries 0 up @{name}")).status.success().then_some(());
            wait_for(&format!("server {index} to take an upload after {fault}"), upload);
            kept.push((name, content));
        }
    };
    let restart = |server: &mut Server, index| {
        server.restart();
        workload.set_port(index, server.port);
    };
    thread::scope(|scope| {
        for worker in &workers {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    worker.try_once(&workload, faults.load(SeqCst));
                    thread::sleep(Duration::from_millis(100));
                }
            });
        }
        let _stop = SetOnDrop(&is_over);
        expect_recovery(&servers, "the start");
        restart(&mut servers[0], 0);
        expect_recovery(&servers, "a restart of server 0");
        servers[1].process.signal(Signal::STOP);
        thread::sleep(SERVER_TIMEOUT * 2);
        admin(&servers[2]).command("gc @").run().succeeds();
        servers[1].process.signal(Signal::CONT);
        expect_recovery(&servers, "a freeze of server 1");
        services.stop_postgres();
        services.start_postgres();
        expect_recovery(&servers, "a restart of PostgreSQL");
        services.kill_osd(1);
        expect_recovery(&servers, "the loss of an OSD");
        restart(&mut servers[2], 2);
        expect_recovery(&servers, "a restart of server 2");
    });
    admin(&servers[0]).run("gc @").succeeds();
    // Each is read from another server than the one that took it.
    for (desk, (name, content)) in servers.each_ref().map(alice).iter().cycle().skip(1).zip(&kept) {
        desk.expect(name, content);
    }
    let (_, verified_appends) = workload.verify();
    assert!(verified_appends >= 2 * faults.into_inner(), "only {verified_appends} appends were verified");
    let histories = servers.each_ref().map(|server| alice(server).json("versions @log"));
    assert!(histories[0].as_array().unwrap().len() >= verified_appends, "versions of the log are missing");
    assert!(histories.iter().all(|history| *history == histories[0]));
    admin(&servers[1]).run("scrub @").succeeds();
}

/// One kind of work that is tried over and over.
struct Worker {
    name: &'static str,
    job: fn(&Workload) -> bool,
    /// Counted when the try began, so that work from before a fault does not pass for a recovery from it.
    faults_before_last_success: AtomicUsize,
}

impl Worker {
    fn new(name: &'static str, job: fn(&Workload) -> bool) -> Self {
        Self { name, job, faults_before_last_success: 0.into() }
    }

    fn try_once(&self, workload: &Workload, faults_so_far: usize) {
        if (self.job)(workload) {
            self.faults_before_last_success.store(faults_so_far, SeqCst);
        }
    }
}

/// Unlike every other kept file and every file of the workload, so that no later upload stores it again.
fn kept_content(index: usize) -> Vec<u8> {
    noise((1 << 32) + index as u64, 200 * KIB)
}

/// Sets the flag also when the test fails, so that the workers end.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
