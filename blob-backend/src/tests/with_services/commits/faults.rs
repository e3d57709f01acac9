//! Commits that are cut off on their way.

use std::sync::Arc;

use blobferry_dsi::{Upload, WriteMode};

use super::{
    pair::Pair,
    relay::{Fault, Relay},
};
use crate::tests::{
    fixture::{noise, send},
    services::new_catalog,
};

/// The first server has an append to `f` ready, whose commit will meet `fault`.
async fn append_with(fault: Fault) -> (Pair, Arc<Relay>, Arc<dyn Upload>) {
    let url = new_catalog();
    let (relay, relayed) = Relay::start(&url).await;
    let pair = Pair::through(url, relayed).await;
    pair.users[0].put("f", &noise(1, 10)).await;
    let upload = pair.users[0].begin("f", WriteMode::Append).await.unwrap();
    send(&*upload, 0, &noise(2, 10)).await.unwrap();
    *relay.fault.lock() = Some(fault);
    (pair, relay, upload)
}

async fn assert_appended_once(pair: &Pair) {
    pair.users[1].assert_holds("f", &[noise(1, 10), noise(2, 10)].concat()).await;
    pair.assert_clean().await;
}

#[tokio::test]
async fn an_append_is_not_repeated_while_its_commit_is_still_running() {
    let (pair, _relay, upload) = append_with(Fault::AnswerLost).await;
    pair.pause(0);
    let resume_once_looked_up = async {
        pair.until_held(0, 2).await;
        pair.resume();
    };
    assert_eq!(tokio::join!(upload.commit(), resume_once_looked_up).0.unwrap().version, Some(2));
    assert_appended_once(&pair).await;
}

#[tokio::test]
async fn a_commit_that_arrives_after_it_was_looked_up_changes_nothing() {
    let (pair, relay, upload) = append_with(Fault::Late).await;
    assert_eq!(upload.commit().await.unwrap().version, Some(2));
    relay.fault_happened.notified().await;
    assert_appended_once(&pair).await;
}

#[tokio::test]
async fn a_server_that_freezes_in_its_commit_loses_its_locks() {
    let (pair, relay, upload) = append_with(Fault::Frozen).await;
    let other = async {
        relay.fault_happened.notified().await;
        pair.users[1].0.set_mode(&pair.users[1].path("f"), 0o600).await
    };
    let (appended, changed) = tokio::join!(upload.commit(), other);
    assert_eq!((appended.unwrap().version, changed.is_ok()), (Some(2), true));
    assert_appended_once(&pair).await;
}
