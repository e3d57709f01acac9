//! What a small upload costs in round trips to PostgreSQL.

use std::num::{NonZeroU8, NonZeroU64};

use blobferry_dsi::Policy;

use super::{pair::Pair, relay::Relay};
use crate::tests::{fixture::noise, services::new_catalog};

#[tokio::test]
async fn a_small_upload_takes_a_few_round_trips() {
    let url = new_catalog();
    let (relay, relayed) = Relay::start(&url).await;
    let pair = Pair::through(url, relayed).await;
    let ([here, there], mut seeds) = (&pair.users, 0..);
    there.0.create_dir(&there.path("d")).await.unwrap();
    // The least of three leaves out what happens only once, and a request that the relay took for two.
    let mut cost = async |prefix: &str| {
        let mut least = usize::MAX;
        for index in 0..3 {
            there.put(&format!("d/other-{prefix}{index}"), &noise(seeds.next().unwrap(), 16_384)).await;
            *relay.round_trips.lock() = 0;
            here.put(&format!("d/{prefix}{index}"), &noise(seeds.next().unwrap(), 16_384)).await;
            least = least.min(*relay.round_trips.lock());
        }
        least
    };
    assert_eq!(cost("new").await, 3);
    assert_eq!(cost("new").await, 4, "over a file that this server knows");
    assert_eq!(cost("other-new").await, 8, "over a file of another server");

    pair.servers[1].admin().await.upkeep().set_quota("alice", Some(1 << 30)).await.unwrap();
    let mut policy = Policy::default();
    (policy.keep_last, policy.replicas) = (NonZeroU64::new(3), NonZeroU8::new(1));
    there.versioned().set_policy(&there.path(""), policy).await.unwrap();
    assert_eq!(cost("limited").await, 4, "with a quota and a policy");
}
