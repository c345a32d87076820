//! What waits for a writer. Queuing and waking are apart, so that a whole read wakes it once.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::oneshot;

use super::job::Job;
use crate::store;

/// Of one commit, for each of its partitions.
pub(super) type Outcomes = Vec<(u8, store::Result<()>)>;

#[derive(Default)]
struct Waiting {
    jobs: Vec<Job>,
    committed: Option<Outcomes>,
    is_nudged: bool,
    stop: Option<oneshot::Sender<()>>,
    is_closed: bool,
    is_asleep: bool,
}

#[derive(Default)]
pub(super) struct Inbox {
    waiting: Mutex<Waiting>,
    bell: Condvar,
    /// Lets the writer look for the outcome of a commit after each job, without the lock.
    has_outcome: AtomicBool,
}

impl Inbox {
    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wake(&self, mut waiting: MutexGuard<'_, Waiting>) {
        let is_asleep = std::mem::take(&mut waiting.is_asleep);
        drop(waiting);
        if is_asleep {
            self.bell.notify_one();
        }
    }

    /// Gives the job back if the writer has been told to stop.
    pub(super) fn push(&self, job: Job) -> Option<Job> {
        let mut waiting = self.waiting();
        if waiting.is_closed {
            return Some(job);
        }
        waiting.jobs.push(job);
        None
    }

    /// Wakes the writer, if there are jobs.
    pub(super) fn ring(&self) {
        let waiting = self.waiting();
        if !waiting.jobs.is_empty() {
            self.wake(waiting);
        }
    }

    /// Wakes the writer for news that has come another way.
    pub(super) fn nudge(&self) {
        let mut waiting = self.waiting();
        waiting.is_nudged = true;
        self.wake(waiting);
    }

    pub(super) fn committed(&self, outcome: Outcomes) {
        let mut waiting = self.waiting();
        waiting.committed = Some(outcome);
        self.has_outcome.store(true, Ordering::Relaxed);
        self.wake(waiting);
    }

    pub(super) fn stop(&self, done: oneshot::Sender<()>) {
        let mut waiting = self.waiting();
        if !std::mem::replace(&mut waiting.is_closed, true) {
            waiting.stop = Some(done);
        }
        self.wake(waiting);
    }

    pub(super) fn outcome(&self) -> Option<Outcomes> {
        let mut waiting = self.has_outcome.load(Ordering::Relaxed).then(|| self.waiting())?;
        self.has_outcome.store(false, Ordering::Relaxed);
        waiting.committed.take()
    }

    /// Moves the jobs to `jobs`, which must be empty. While there is no news, it waits as long as
    /// its `patience` lasts. It gives the order to stop together with the last jobs.
    pub(super) fn take(
        &self,
        jobs: &mut Vec<Job>,
        patience: Duration,
    ) -> Option<oneshot::Sender<()>> {
        let mut waiting = self.waiting();
        let is_empty =
            waiting.jobs.is_empty() && waiting.committed.is_none() && waiting.stop.is_none();
        if !std::mem::take(&mut waiting.is_nudged) && is_empty {
            waiting.is_asleep = true;
            waiting =
                self.bell.wait_timeout(waiting, patience).unwrap_or_else(PoisonError::into_inner).0;
            waiting.is_asleep = false;
        }
        std::mem::swap(jobs, &mut waiting.jobs);
        waiting.stop.take()
    }
}
