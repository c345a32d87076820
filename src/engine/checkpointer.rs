//! The thread that writes the journals of a writer's partitions into their tables.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::metrics::Metrics;
use crate::host::priority;
use crate::store::{Backing, Journal};

const POLL: Duration = Duration::from_millis(50);

/// A partition's journal, or with `None` that it has gone.
pub(super) type Order<B> = (u8, Option<Arc<Journal<B>>>);

/// After a failure the next commit fails too, and the writer deals with that.
fn checkpoint(journal: &Journal<impl Backing>, metrics: &Metrics) {
    let (bytes, began) = (journal.backlog(), Instant::now());
    match journal.checkpoint() {
        Ok(()) if bytes > 0 => metrics.checkpoint_seconds.observe(began.elapsed().as_secs_f64()),
        Ok(()) => {}
        Err(cause) => tracing::debug!(%cause, "no checkpoint was written"),
    }
}

/// Runs until the writer has ended, and leaves the journals empty that it then had.
pub(super) fn run<B: Backing>(orders: &Receiver<Order<B>>, metrics: &Metrics) {
    priority::lower();
    let mut journals = BTreeMap::new();
    loop {
        match orders.recv_timeout(POLL) {
            Ok((partition, Some(journal))) => {
                drop(journals.insert(partition, (journal, Instant::now())))
            }
            Ok((partition, None)) => drop(journals.remove(&partition)),
            Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {
                for (journal, last) in journals.values_mut() {
                    if journal.is_due(last.elapsed()) {
                        *last = Instant::now();
                        checkpoint(journal, metrics);
                        journal.patrol();
                    }
                }
            }
        }
    }
    journals.values().for_each(|(journal, _)| checkpoint(journal, metrics));
}
