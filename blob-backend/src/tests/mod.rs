//! Tests of the whole crate, through the storage interface.

mod care;
mod deleting;
mod deltas;
mod faults;
mod fixture;
mod history;
mod journal;
mod lost_packs;
mod migration;
mod mistakes;
mod model;
mod paper;
mod quotas;
mod races;
mod recovery;
mod replicas;
mod rights;
mod servers;
pub(crate) mod services;
mod sharing;
mod storing;
mod trouble;
mod upgrade;

mod conformance {
    async fn open() -> (crate::BlobBackend, impl Sized) {
        let (mut config, store) = super::fixture::new_store();
        config.collect_interval = crate::Config::new("").collect_interval;
        (crate::BlobBackend::open(config).await.unwrap(), store)
    }

    blobferry_dsi::conformance_tests!(open);
}
