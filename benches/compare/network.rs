//! Private networks: hosts behind links of a given rate, and byte counts that no program can misreport.

use std::{env, fs, process::Command};

use crate::harness::process::{Launch, Process, command};

const VARIABLE: &str = "BENCH_ISOLATED";

/// The one scenario that this process was started for, if it is in a private network.
pub(crate) fn isolated_scenario() -> Option<String> {
    env::var(VARIABLE).ok()
}

/// Runs `work` in a network namespace of its own, by starting the benchmark again there for
/// `scenario` alone. Whatever needs the outside has to be done before. Needs root.
pub(crate) fn isolated(scenario: &str, work: impl FnOnce()) {
    if isolated_scenario().is_some() {
        command("ip").args(["link", "set", "lo", "up"]).run().succeeds();
        return work();
    }
    let mut again = Command::new("unshare");
    again.arg("--net").arg(env::current_exe().unwrap()).args(env::args_os().skip(1));
    let status = again.env(VARIABLE, scenario).env_remove("BENCH_CALLER_DIR").status().unwrap();
    assert!(status.success(), "{scenario}: {status}");
}

/// The bytes that have crossed the loopback interface, in both directions, headers included.
pub(crate) fn bytes() -> u64 {
    let table = fs::read_to_string("/proc/self/net/dev").unwrap();
    let counters = table.lines().find_map(|line| line.trim().strip_prefix("lo:")).unwrap();
    counters.split_whitespace().next().unwrap().parse().unwrap()
}

/// The address of host number `host`; the benchmark itself is number 1. The test PKI names 1 to 5.
pub(crate) fn address(host: u8) -> String {
    format!("10.77.0.{host}")
}

/// Runs a line of shell.
pub(crate) fn shell(line: &str) {
    command("sh").args(["-ec", line]).run().succeeds();
}

/// The hosts with these numbers, each linked to the benchmark's own at this rate in both directions. Call it
/// once, in [`isolated`].
pub(crate) fn star<const N: usize>(numbers: [u8; N], bits_per_second: u64) -> [Host; N] {
    let (hub, limit) = (address(1), format!("tbf rate {bits_per_second}bit burst 256k latency 20ms"));
    shell(&format!("ip link add name hub type bridge; ip address add {hub}/24 dev hub; ip link set hub up"));
    numbers.map(|number| {
        let (host, link) = (Host::new(), format!("link{number}"));
        shell(&format!(
            "ip link add name {link} type veth peer name eth0 netns {}
             ip link set {link} master hub up; tc qdisc add dev {link} root {limit}",
            host.id()
        ));
        host.shell(&format!(
            "ip address add {}/24 dev eth0; ip link set eth0 up; tc qdisc add dev eth0 root {limit}",
            address(number)
        ));
        host
    })
}

/// The bits a second of a link that carries so many bytes of TCP payload, at 1,448 in a frame of 1,514.
pub(crate) fn link_rate_for(payload_per_second: u64) -> u64 {
    payload_per_second * 8 * 1514 / 1448
}

/// A network namespace, which ends with this.
pub(crate) struct Host(Process);

impl Host {
    pub(crate) fn new() -> Self {
        let mut holder = command("unshare");
        let mut holder =
            holder.args(["--net", "sh", "-c", "ip link set lo up; echo; exec sleep infinity"]).launch();
        holder.first_line();
        Self(holder)
    }

    /// Names it to `ip link set netns`.
    pub(crate) fn id(&self) -> u32 {
        self.0.id()
    }

    /// The words that run a command there.
    pub(crate) fn enter(&self) -> [String; 2] {
        ["nsenter".to_owned(), format!("--net=/proc/{}/ns/net", self.id())]
    }

    pub(crate) fn shell(&self, line: &str) {
        command("env").args(self.enter()).args(["sh", "-ec", line]).run().succeeds();
    }
}
