//! Prometheus metrics. Every label comes from a fixed list, so none can name a tenant or its data.

use std::time::Duration;

use poem::http::StatusCode;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

use crate::engine::Pools;

const BUCKET_SECONDS: [f64; 9] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];

pub struct Metrics {
    registry: Registry,
    /// From 2xx to 5xx.
    requests: [IntCounter; 4],
    durations: Histogram,
    connections: IntGaugeVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let requests = IntCounterVec::new(Opts::new("rowfence_requests_total", "Requests answered."), &["status"])?;
        let durations = HistogramOpts::new("rowfence_request_seconds", "The time until an answer starts.");
        let durations = Histogram::with_opts(durations.buckets(BUCKET_SECONDS.to_vec()))?;
        let connections = Opts::new("rowfence_connections", "Connections to Postgres.");
        let connections = IntGaugeVec::new(connections, &["pool", "state"])?;

        let registry = Registry::new();
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(durations.clone()))?;
        registry.register(Box::new(connections.clone()))?;
        let requests = ["2xx", "3xx", "4xx", "5xx"].map(|class| requests.with_label_values(&[class]));
        Ok(Self { registry, requests, durations, connections })
    }

    pub fn record(&self, status: StatusCode, duration: Duration) {
        let class = usize::from(status.as_u16() / 100).checked_sub(2);
        class.and_then(|class| self.requests.get(class)).inspect(|counter| counter.inc());
        self.durations.observe(duration.as_secs_f64());
    }

    pub fn render(&self, pools: &Pools) -> String {
        for (name, pool) in
            [("api", Some(&pools.api)), ("auth", Some(&pools.auth)), ("replica", pools.replica.as_ref())]
        {
            let Some(status) = pool.map(|pool| pool.status()) else { continue };
            let busy = status.size.saturating_sub(status.available);
            for (state, count) in [("busy", busy), ("idle", status.available), ("most", status.max_size)] {
                self.connections.with_label_values(&[name, state]).set(count.try_into().unwrap_or(i64::MAX));
            }
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).expect("a string takes any text")
    }
}
