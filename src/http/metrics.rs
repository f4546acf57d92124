//! Prometheus metrics. Every label comes from a fixed list, so none can name a tenant or its data.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use poem::http::StatusCode;

use crate::db::Pool;

const BUCKET_SECONDS: [f64; 10] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, f64::INFINITY];

#[derive(Default)]
pub struct Metrics {
    by_status_class: [AtomicU64; 10],
    by_duration: [AtomicU64; BUCKET_SECONDS.len()],
    micros: AtomicU64,
}

impl Metrics {
    pub fn count(&self, status: StatusCode, took: Duration) {
        self.by_status_class[usize::from(status.as_u16() / 100)].fetch_add(1, Relaxed);
        self.by_duration[BUCKET_SECONDS.partition_point(|most| *most < took.as_secs_f64())].fetch_add(1, Relaxed);
        self.micros.fetch_add(u64::try_from(took.as_micros()).unwrap_or_default(), Relaxed);
    }

    pub fn render(&self, pools: &[(&str, Pool)]) -> String {
        let mut text = "# TYPE rowfence_requests_total counter\n".to_owned();
        for class in 2..=5 {
            let count = self.by_status_class[class].load(Relaxed);
            text += &format!("rowfence_requests_total{{status=\"{class}xx\"}} {count}\n");
        }

        text += "# TYPE rowfence_request_seconds histogram\n";
        let mut total = 0;
        for (most, count) in BUCKET_SECONDS.iter().zip(&self.by_duration) {
            total += count.load(Relaxed);
            let most = most.to_string().replace("inf", "+Inf");
            text += &format!("rowfence_request_seconds_bucket{{le=\"{most}\"}} {total}\n");
        }
        let seconds = Duration::from_micros(self.micros.load(Relaxed)).as_secs_f64();
        text += &format!("rowfence_request_seconds_sum {seconds}\nrowfence_request_seconds_count {total}\n");

        text += "# TYPE rowfence_connections gauge\n";
        for (name, pool) in pools {
            let status = pool.status();
            let busy = status.size.saturating_sub(status.available);
            for (state, count) in [("busy", busy), ("idle", status.available), ("most", status.max_size)] {
                text += &format!("rowfence_connections{{pool=\"{name}\",state=\"{state}\"}} {count}\n");
            }
        }
        text
    }
}
