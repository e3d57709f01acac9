//! Tests of the whole crate, through the storage interface.

mod admission;
mod blobseer_examples;
mod damage;
mod deleting;
mod deltas;
mod faults;
mod fixture;
mod hardware;
mod history;
mod journal;
mod lost_packs;
mod model;
mod quotas;
mod races;
mod recovery;
mod replicas;
mod rights;
mod scrub_and_backup;
pub(crate) mod services;
mod sharing;
mod stale_catalogs;
mod storing;
mod with_services;

mod conformance {
    async fn open() -> (crate::BlobBackend, impl Sized) {
        let (mut config, store) = super::fixture::new_store();
        config.collect_interval = crate::Config::new("").collect_interval;
        (crate::BlobBackend::open(config).await.unwrap(), store)
    }

    blobferry_dsi::conformance_tests!(open);
}
