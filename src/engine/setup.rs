//! What the threads and the seats of writers have in common.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use prometheus::Registry;
use tokio::sync::Semaphore;

use super::effects::{Outgoing, Outlets};
use super::inbox::Inbox;
use super::metrics::Metrics;
use super::partitions::Partitions;
use crate::aggregator::Policy;

/// How often an idle writer looks for what is due.
pub(super) const TICK: Duration = Duration::from_millis(100);

/// What all writers of a node have in common.
#[derive(Clone)]
pub(crate) struct WriterSetup {
    pub(super) policy: Policy,
    pub(super) metrics: Metrics,
    pub(super) outlets: Arc<Outlets>,
}

impl WriterSetup {
    pub(crate) fn new(policy: Policy, registry: &Registry) -> (Self, Outgoing) {
        let (outlets, outgoing) = Outlets::new();
        (Self { policy, metrics: Metrics::new(registry), outlets: Arc::new(outlets) }, outgoing)
    }

    /// Has the edges look for work that a partition's last owner left undone.
    pub(crate) fn wake_all(&self) {
        self.outlets.wake_all();
    }

    /// Says who takes the ledgers' errands to other partitions.
    pub(crate) fn send_errands_by(&self, partitions: Weak<dyn Partitions>) {
        self.outlets.send_errands_by(partitions);
    }
}

/// Of one writer.
pub(super) struct Shared {
    /// It is bounded by `room`.
    pub(super) inbox: Inbox,
    pub(super) room: Semaphore,
    /// By partition.
    pub(super) ready: [AtomicBool; 256],
}

impl Shared {
    pub(super) fn set_ready(&self, partition: u8, is_ready: bool) {
        self.ready[usize::from(partition)].store(is_ready, Ordering::Relaxed);
    }
}
