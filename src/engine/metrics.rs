//! What the engine counts. Nothing is counted before it is committed.

use std::sync::atomic::{AtomicI64, Ordering};

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntGauge, Registry};

use crate::ledger::Counts;

/// Bounds for a histogram of seconds, from a fast disk's sync to a stall.
pub(crate) const SECONDS_BUCKETS: [f64; 13] =
    [0.00025, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0];

/// Adds a metric to the registry. Names are constants, so a failure is our own mistake.
pub(crate) fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect("the metric's name is valid");
    registry.register(Box::new(metric.clone())).expect("each metric is registered once");
    metric
}

#[derive(Clone)]
pub(super) struct Metrics {
    open_sessions: IntGauge,
    open_composites: IntGauge,
    version: IntGauge,
    duplicates: IntCounter,
    disputes: IntCounter,
    time_outs: IntCounter,
    refund_credits: IntCounter,
    alerts: IntCounter,
    pub(super) commit_seconds: Histogram,
    pub(super) checkpoint_seconds: Histogram,
    pub(super) store_failures: IntCounter,
}

/// What one partition has added to the two gauges of what is open. It is taken back in the end.
pub(super) struct Shown([(IntGauge, AtomicI64); 2]);

impl Shown {
    fn set(&self, counts: [usize; 2]) {
        for ((gauge, shown), count) in self.0.iter().zip(counts) {
            let count = count.try_into().unwrap_or(i64::MAX);
            gauge.add(count - shown.swap(count, Ordering::Relaxed));
        }
    }
}

impl Drop for Shown {
    fn drop(&mut self) {
        self.set([0; 2]);
    }
}

impl Metrics {
    pub(super) fn new(registry: &Registry) -> Self {
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        let commits = HistogramOpts::new(
            "tariffa_commit_duration_seconds",
            "Time to write and sync one batch.",
        );
        let checkpoints = HistogramOpts::new(
            "tariffa_checkpoint_duration_seconds",
            "Time to write a part of the journal into the tables.",
        );
        Self {
            checkpoint_seconds: register(
                registry,
                Histogram::with_opts(checkpoints.buckets(SECONDS_BUCKETS.into())),
            ),
            open_sessions: register(
                registry,
                IntGauge::new("tariffa_sessions_open", "Sessions that are open."),
            ),
            open_composites: register(
                registry,
                IntGauge::new("tariffa_composites_open", "Composites that have no record yet."),
            ),
            version: register(
                registry,
                IntGauge::new(
                    "tariffa_catalog_version",
                    "The version of the catalog that new sessions get.",
                ),
            ),
            duplicates: counter(
                "tariffa_duplicate_requests_total",
                "Requests that got their first answer again.",
            ),
            disputes: counter(
                "tariffa_disputed_reports_total",
                "Usage reports that were not believed in full.",
            ),
            time_outs: counter(
                "tariffa_session_timeouts_total",
                "Sessions ended because their client fell silent.",
            ),
            alerts: counter("tariffa_fraud_alerts_total", "Alerts that fraud rules have raised."),
            refund_credits: counter("tariffa_refund_credits_total", "Refunds that undid no debit."),
            commit_seconds: register(
                registry,
                Histogram::with_opts(commits.buckets(SECONDS_BUCKETS.into())),
            ),
            store_failures: counter(
                "tariffa_store_failures_total",
                "Times that the store failed and charging paused.",
            ),
        }
    }

    pub(super) fn shown(&self) -> Shown {
        Shown([&self.open_sessions, &self.open_composites].map(|gauge| (gauge.clone(), 0.into())))
    }

    pub(super) fn count(&self, counts: &Counts, shown: &Shown) {
        shown.set([counts.open_sessions, counts.open_composites]);
        self.version.set(self.version.get().max(counts.version.try_into().unwrap_or(i64::MAX)));
        self.duplicates.inc_by(counts.duplicates);
        self.disputes.inc_by(counts.disputes);
        self.time_outs.inc_by(counts.time_outs);
        self.refund_credits.inc_by(counts.refund_credits);
        self.alerts.inc_by(counts.alerts);
    }
}
