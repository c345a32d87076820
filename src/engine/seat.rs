//! One partition at a writer: its ledger, and who waits for its commands.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, oneshot};

use super::job::{self, Job, Progress, Release, Then, Wake};
use super::metrics::Shown;
use super::now;
use super::setup::{Shared, TICK, WriterSetup};
use crate::ledger::{Counts, Effect, Ledger, LedgerError, Partition, Ticket};
use crate::store::{self, Backing, Batch, Journal, Store, StoreError};

/// How long everything is refused before a failed store is tried again.
const PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Sealed<B> {
    pub(super) partition: u8,
    pub(super) store: Arc<Journal<B>>,
    pub(super) batch: Batch,
    pub(super) counts: Counts,
    pub(super) shown: Arc<Shown>,
    pub(super) effects: Vec<Effect>,
    pub(super) waiting: Waiting,
}

/// The commands of one batch.
#[derive(Default)]
pub(super) struct Waiting {
    releases: Vec<Release>,
    places: usize,
}

impl Waiting {
    pub(super) fn release(self, result: &store::Result<()>, room: &Semaphore) -> Vec<Wake> {
        room.add_permits(self.places);
        let wakes = self.releases.into_iter().map(|release| release(result.clone()));
        wakes.filter(Wake::is_some).collect()
    }
}

pub(super) struct Seat<B> {
    pub(super) store: Arc<Journal<B>>,
    setup: WriterSetup,
    partition: Partition,
    shared: Arc<Shared>,
    /// After a failure all memory is thrown away, and read again from the store.
    ledger: Result<Ledger, (StoreError, Instant)>,
    waiting: Waiting,
    /// Who waits for the commands that the ledger answers later.
    parked: HashMap<Ticket, Then>,
    shown: Arc<Shown>,
    /// When it was last sealed, unless it has had a command or a commit since.
    idle_since: Option<Instant>,
    pub(super) leaving: Option<oneshot::Sender<()>>,
}

impl<B: Backing + 'static> Seat<B> {
    pub(super) fn open(
        store: Arc<Journal<B>>,
        partition: Partition,
        setup: &WriterSetup,
        shared: Arc<Shared>,
    ) -> store::Result<Self> {
        let ledger = Ledger::open(store.clone(), setup.policy.clone(), partition.clone(), now())?;
        let (waiting, parked, idle_since, leaving) = Default::default();
        let (setup, shown) = (setup.clone(), Arc::new(setup.metrics.shown()));
        setup.metrics.count(&ledger.gauges(), &shown);
        let ledger = Ok(ledger);
        Ok(Self {
            store,
            setup,
            partition,
            shared,
            ledger,
            waiting,
            parked,
            shown,
            idle_since,
            leaving,
        })
    }

    pub(super) fn number(&self) -> u8 {
        self.partition.number
    }

    pub(super) fn handle(&mut self, job: Job) {
        self.idle_since = None;
        match &mut self.ledger {
            Ok(ledger) => {
                self.waiting.places += usize::from(job.has_place);
                match job.run(ledger) {
                    Progress::Done(release) => self.waiting.releases.push(release),
                    Progress::Waits(ticket, then) => drop(self.parked.insert(ticket, then)),
                }
            }
            Err((cause, _)) => {
                self.shared.room.add_permits(job.has_place.into());
                job.refuse(LedgerError::Store(cause.clone()));
            }
        }
    }

    pub(super) fn committed(&mut self, outcome: store::Result<()>) {
        self.idle_since = None;
        match (outcome, &mut self.ledger) {
            (Ok(()), Ok(ledger)) => ledger.committed(),
            (Ok(()), Err(_)) => {}
            (Err(cause), _) => self.fail(cause),
        }
    }

    /// What is to be committed, if anything. No batch may be uncommitted.
    pub(super) fn seal(&mut self, is_stopping: bool) -> Option<Sealed<B>> {
        if self.idle_since.is_some_and(|since| since.elapsed() < TICK / 2) {
            return None;
        }
        self.idle_since = Some(Instant::now());
        if !is_stopping && self.leaving.is_none() {
            self.recover();
            let ledger = self.ledger.as_mut().ok()?;
            if let Err(cause) = ledger.tick(now()).and_then(|()| ledger.use_loans()) {
                self.fail(cause);
            }
        }
        let ((batch, counts, all), mut effects) = (self.ledger.as_mut().ok()?.seal(), Vec::new());
        for effect in all {
            match effect {
                Effect::Answer(ticket, result) => {
                    let answer = self.parked.remove(&ticket).map(|then| job::release(result, then));
                    self.waiting.releases.extend(answer);
                }
                effect => effects.push(effect),
            }
        }
        // A parked command has no reply yet, but its place must go back.
        let is_awaited = !self.waiting.releases.is_empty() || self.waiting.places > 0;
        (is_awaited || !batch.is_empty() || !effects.is_empty()).then(|| Sealed {
            partition: self.number(),
            store: self.store.clone(),
            shown: self.shown.clone(),
            waiting: std::mem::take(&mut self.waiting),
            batch,
            counts,
            effects,
        })
    }

    fn refuse_parked(&mut self, error: &LedgerError) {
        self.parked.drain().for_each(|(_, then)| drop(then(Err(error.clone()))));
    }

    pub(super) fn close(mut self, error: &LedgerError) {
        self.refuse_parked(error);
    }

    /// The commands since the failed batch built on it, so they fail with it.
    fn fail(&mut self, cause: StoreError) {
        tracing::error!(%cause, partition = self.number(), "the store failed; nothing is charged until it works again");
        self.shared.set_ready(self.number(), false);
        self.setup.metrics.store_failures.inc();
        std::mem::take(&mut self.waiting).release(&Err(cause.clone()), &self.shared.room);
        self.refuse_parked(&LedgerError::Store(cause.clone()));
        self.ledger = Err((cause, Instant::now()));
    }

    fn recover(&mut self) {
        if !self.ledger.as_ref().is_err_and(|(_, since)| since.elapsed() >= PAUSE) {
            return;
        }
        let (policy, partition) = (self.setup.policy.clone(), self.partition.clone());
        self.ledger = (self.store.recover())
            .and_then(|()| Ledger::open(self.store.clone(), policy, partition, now()))
            .map_err(|cause| (cause, Instant::now()));
        if self.ledger.is_ok() {
            tracing::info!("the store works again");
            self.shared.set_ready(self.number(), true);
        }
    }
}
