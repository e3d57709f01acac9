//! What the server counts, for Prometheus.

use std::{sync::Arc, time::UNIX_EPOCH};

use blobferry_certs::Site;
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

type Counters<const LABELS: usize> = Family<[(&'static str, &'static str); LABELS], Counter>;

/// The figures of a running server. Clones share them.
#[derive(Clone, Debug)]
pub struct Metrics {
    registry: Arc<Registry>,
    site: Site,
    certificate_expiry: Gauge,
    pub(crate) connections: Gauge,
    logins: Counters<1>,
    transfers: Counters<2>,
    bytes: Counters<1>,
    seconds: Histogram,
    storage_calls: Counters<2>,
}

impl Metrics {
    pub(crate) fn new(site: Site) -> Self {
        let (certificate_expiry, connections) = (Gauge::default(), Gauge::default());
        let (logins, transfers, bytes) = (Counters::default(), Counters::default(), Counters::default());
        let seconds = Histogram::new(exponential_buckets(0.01, 4.0, 10));
        let mut registry = Registry::with_prefix("blobferry");
        registry.register("connections", "Open control connections", connections.clone());
        registry.register("logins", "Logins, and connections that were dismissed before one", logins.clone());
        registry.register("transfers", "Transfers and listings that have ended", transfers.clone());
        registry.register("transfer_bytes", "Bytes that they moved", bytes.clone());
        registry.register("transfer_seconds", "The time that they took", seconds.clone());
        let storage_calls = Counters::default();
        registry.register("storage_calls", "Calls to the backend that have ended", storage_calls.clone());
        let about = "When the host certificate expires";
        registry.register("host_certificate_expiry_timestamp_seconds", about, certificate_expiry.clone());
        Self {
            registry: registry.into(),
            site,
            certificate_expiry,
            connections,
            logins,
            transfers,
            bytes,
            seconds,
            storage_calls,
        }
    }

    /// In the OpenMetrics text format.
    pub fn to_text(&self) -> String {
        let expiry = self.site.current().credential.expires().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.certificate_expiry.set(expiry.as_secs() as i64);
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = encode(&mut text, &self.registry);
        text
    }

    pub(crate) fn count_login(&self, is_admitted: bool) {
        self.logins.get_or_create(&[("result", if is_admitted { "admitted" } else { "refused" })]).inc();
    }

    /// `result` is `complete`, `denied` for lack of a right, `refused` for another fault of the request, or
    /// `failed` for a fault of the storage.
    pub(crate) fn count_storage_call(&self, call: &'static str, result: &'static str) {
        self.storage_calls.get_or_create(&[("call", call), ("result", result)]).inc();
    }

    pub(crate) fn count_transfer(&self, command: &'static str, is_complete: bool, bytes: u64, seconds: f64) {
        let result = if is_complete { "complete" } else { "failed" };
        self.transfers.get_or_create(&[("command", command), ("result", result)]).inc();
        self.bytes.get_or_create(&[("command", command)]).inc_by(bytes);
        self.seconds.observe(seconds);
    }
}
