//! The detail of a `Conflict`. A lost race is not here, since no sequence of calls is sure to cause one.

use super::support::Fixture;
use crate::{Conflict, Result, Terms, UploadOptions};

#[track_caller]
fn detail<T>(result: Result<T>) -> Option<Conflict> {
    result.err().expect("the call should have failed").conflict_detail()
}

fn resume_of_first_byte() -> UploadOptions {
    UploadOptions { resume: Some([0..1; 1].into()), ..UploadOptions::default() }
}

pub async fn an_unmet_expectation_is_a_failed_precondition(Fixture { alice, .. }: &Fixture) {
    let file = alice.at("file");
    assert_eq!(detail(alice.open(&file).await), None);
    assert_eq!(detail(alice.upload(&file, resume_of_first_byte()).await), Some(Conflict::Precondition));
    if alice.versioned().is_none() {
        return;
    }
    let terms = Terms { expect_version: Some(0), ..Terms::default() };
    let if_missing = UploadOptions { terms, ..UploadOptions::default() };
    let overtaken = alice.upload(&file, if_missing.clone()).await.unwrap();
    alice.put("file", b"first").await;
    assert_eq!(detail(overtaken.commit().await), Some(Conflict::Precondition));
    assert_eq!(detail(alice.0.put(&file, "second".into(), if_missing).await), Some(Conflict::Precondition));
    alice.expect("file", b"first").await;
}

pub async fn an_upload_that_was_resumed_elsewhere_is_busy(Fixture { alice, .. }: &Fixture) {
    let file = alice.at("file");
    let earlier = alice.upload(&file, UploadOptions::default()).await.unwrap();
    earlier.write(0, "x".into()).await.unwrap();
    // The second checkpoint covers all that was written before the first.
    earlier.checkpoint().await.unwrap();
    earlier.checkpoint().await.unwrap();
    let _later = alice.upload(&file, resume_of_first_byte()).await.unwrap();
    assert_eq!(detail(earlier.commit().await), Some(Conflict::Busy));
}
