//! The peer's metrics, in Prometheus's text format. No label names a user or a path.

use std::time::Duration;

use http::{Method, StatusCode};
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
        info::Info,
    },
    registry::Registry,
};

use super::Diagnostics;
use crate::{
    error::{Kind, Result},
    peer::current_peers,
};

/// Any other method is counted as `other`, so that clients cannot create new labels.
const METHODS: [&str; 13] = [
    "GET",
    "PROPFIND",
    "PUT",
    "HEAD",
    "OPTIONS",
    "POST",
    "DELETE",
    "MKCOL",
    "COPY",
    "MOVE",
    "PROPPATCH",
    "LOCK",
    "UNLOCK",
];

pub struct RequestMetrics {
    requests: Family<[(&'static str, &'static str); 2], Counter>,
    seconds: Histogram,
    pub connections: Gauge,
}

impl Default for RequestMetrics {
    fn default() -> Self {
        Self {
            requests: Family::default(),
            seconds: Histogram::new(exponential_buckets(0.000_25, 4.0, 10)),
            connections: Gauge::default(),
        }
    }
}

impl RequestMetrics {
    /// `latency` is the time until the response began.
    pub fn count(&self, method: &Method, status: StatusCode, latency: Duration) {
        let method = METHODS.into_iter().find(|known| *known == method.as_str());
        let class = ["1xx", "2xx", "3xx", "4xx"].get(usize::from(status.as_u16() / 100) - 1);
        let labels = [("method", method.unwrap_or("other")), ("status", class.unwrap_or(&"5xx"))];
        self.requests.get_or_create(&labels).inc();
        self.seconds.observe(latency.as_secs_f64());
    }
}

impl Diagnostics {
    pub async fn metrics_text(&self) -> Result<String> {
        let mut registry = Registry::with_prefix("vofs");
        let metrics = &self.requests;
        registry.register("build", "The version", Info::new([("version", crate::VERSION)]));
        registry.register("requests", "Clients' requests", metrics.requests.clone());
        registry.register("answer_seconds", "Time until an answer began", metrics.seconds.clone());
        registry.register("connections", "Open connections", metrics.connections.clone());

        let cache = self.cache.status();
        let free = self.folders.home.free_bytes().await?;
        let peers = current_peers(&self.network.state()).count();
        let refused = cache.queue.iter().filter(|write| write.refused).count();
        let failing = self.jobs.status().iter().filter(|job| job.error.is_some()).count();
        let expires = self.membership.identity().certificate.expires.as_second();
        for (name, help, value) in [
            ("peers", "Peers in the VO", peers as f64),
            (
                "neighbours",
                "Live neighbours",
                self.network.gossip.live_neighbours().await?.len() as f64,
            ),
            ("exposures", "This peer's exposures", self.folders.roots.ids().len() as f64),
            ("cache_used_bytes", "Cached files and waiting writes", cache.used_bytes as f64),
            ("cache_limit_bytes", "The cache's size", cache.limit_bytes as f64),
            (
                "waiting_writes",
                "Writes that wait for an owner",
                (cache.queue.len() - refused) as f64,
            ),
            ("refused_writes", "Writes that an owner refused", refused as f64),
            ("failing_workers", "Background jobs whose last run failed", failing as f64),
            ("home_free_bytes", "Free space under the home", free as f64),
            ("certificate_expiry_timestamp_seconds", "When the certificate ends", expires as f64),
        ] {
            registry.register(name, help, ConstGauge::new(value));
        }
        let gossip = self.network.gossip.counters().await?;
        let bad = gossip.forged + gossip.oversized + gossip.malformed + gossip.newer_version;
        registry.register("gossip_dropped", "Gossip that was unusable", ConstCounter::new(bad));

        let mut text = String::new();
        encode(&mut text, &registry).map_err(|cause| Kind::Internal.because(cause))?;
        Ok(text)
    }
}
