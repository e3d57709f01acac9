//! Random requests to several servers at once, judged by a plain model in memory.
//!
//! The servers reach PostgreSQL through relays that delay and cut their connections. Some are killed, and
//! collections run all the time. A run is a series of rounds, in each of which the clients race for the same
//! names and chunks. The judge uses the storage interface, and knows nothing of how a commit is made.
//!
//! `BLOBFERRY_SEEDS=100..200` runs other seeds. A seed fixes the odds and not the timing, so a failure may take
//! several runs to come back. Its output lists the seed, and every request with its answer.

mod cluster;
mod content;
mod final_checks;
mod generate;
mod history;
mod quota;
mod relay;
mod requests;
mod tree;

use std::collections::BTreeSet;

use fastrand::Rng;
use futures::future::join_all;

use self::{
    cluster::{Cluster, SERVERS},
    generate::Generator,
    history::Call,
    tree::{Request, Tree},
};
use crate::tests::model::seeds;

const ROUNDS: u64 = 24;
/// The store is compared with the model after so many rounds.
const ROUNDS_PER_CHECK: u64 = 3;
const ROUNDS_PER_KILL: u64 = 6;
/// The user whose files the model follows.
const OWNER: &str = "alice";

#[tokio::test(flavor = "multi_thread")]
async fn racing_servers_agree_with_one_order_of_their_requests_through_cuts_and_kills() {
    let mut cut_writers = 0;
    for seed in seeds(0..2) {
        cut_writers += run(seed).await;
    }
    assert!(cut_writers > 0, "the relays recognise no connection that writes");
}

/// Returns how many connections that write were cut.
async fn run(seed: u64) -> u64 {
    let rng = &mut Rng::with_seed(seed);
    // A checkpoint hides the order of the commits before it, so every other run writes none.
    let mut cluster = Cluster::start(rng, seed % 2 == 1).await;
    let owner = cluster.observer.login(OWNER).await;
    quota::set_limits(&cluster).await;
    // Answers alone can leave open in which order requests took effect, or whether one did.
    let mut possible = BTreeSet::from([Tree::default()]);
    for round in 1..=ROUNDS {
        println!("seed {seed}, round {round}");
        let plans = Generator::new(rng, possible.first().unwrap(), round).plans(2 * SERVERS);
        let victim = (round % ROUNDS_PER_KILL == ROUNDS_PER_KILL / 2).then(|| rng.usize(..SERVERS));
        let clients = plans.into_iter().enumerate().map(|(client, plan)| follow(&cluster, client, plan));
        let mut quota_rng = rng.fork();
        let kill = victim.map(|victim| cluster.servers[victim].kill_after(rng.u64(..100)));
        let (calls, (), _) =
            tokio::join!(join_all(clients), quota::race(&cluster, &mut quota_rng, round), join_all(kill));
        if let Some(victim) = victim {
            cluster.replace(victim, rng).await;
        }

        let calls = calls.concat();
        let after = history::possible_ends(&possible, &calls);
        assert!(!after.is_empty(), "no order of the round's requests gives their answers, from {possible:?}");
        possible = after;
        if round % ROUNDS_PER_CHECK == 0 {
            let found = requests::observe(&owner).await;
            assert!(possible.contains(&found), "the store holds {found:?}, and not one of {possible:?}");
            possible = BTreeSet::from([found]);
        }
    }
    let cut_writers = cluster.cut_writers();
    final_checks::check(cluster.stop_servers().await).await;
    cut_writers
}

/// Sends one client's requests, each after the answer to the one before.
async fn follow(cluster: &Cluster, client: usize, plan: Vec<Request>) -> Vec<Call> {
    let (server, mut calls) = (&cluster.servers[client % SERVERS], Vec::new());
    for request in plan {
        let sent = cluster.tick();
        let answer = server.answer(requests::send(&server.owner, &request)).await;
        let call = Call { request, sent, answer: answer.map(|answer| (answer, cluster.tick())) };
        println!("  server {}: {call:?}", client % SERVERS);
        calls.push(call);
    }
    calls
}
