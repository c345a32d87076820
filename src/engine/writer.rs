//! Group commit: one thread applies commands while another syncs the batch before.
//!
//! A writer runs the ledgers of any number of partitions, whose batches are committed together.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use tokio::sync::{Semaphore, SemaphorePermit, oneshot};

use super::inbox::Inbox;
use super::job::Job;
use super::seat::{Sealed, Seat};
use super::setup::{Shared, TICK, WriterSetup};
use super::{COMMANDS_IN_FLIGHT, checkpointer};
use crate::ledger::{LedgerError, Partition};
use crate::store::{self, Backing, Journal, StoreError};

/// An idle committer gets a batch of this many even if more are waiting. Otherwise all requests
/// travel as one lump, and the threads take turns where they could work at once.
const EAGER_BATCH: usize = 32;

/// The way to a writer.
#[derive(Clone)]
pub(crate) struct Handle(Arc<Shared>);

enum Change<B> {
    Add(Box<Seat<B>>),
    /// The sender is dropped once the partition's last batch is committed.
    Remove(u8, oneshot::Sender<()>),
}

/// A writer, for whoever decides which partitions it runs.
pub(crate) struct Seats<B> {
    pub(crate) handle: Handle,
    changes: mpsc::Sender<Change<B>>,
    setup: WriterSetup,
}

struct Writer<B> {
    seats: BTreeMap<u8, Seat<B>>,
    changes: mpsc::Receiver<Change<B>>,
    shared: Arc<Shared>,
    /// Commands since the last seal.
    unsealed: usize,
    committer: mpsc::Sender<Vec<Sealed<B>>>,
    checkpointer: mpsc::Sender<checkpointer::Order<B>>,
    committing: bool,
    stop: Option<oneshot::Sender<()>>,
}

impl<B: Backing + 'static> Seats<B> {
    pub(crate) fn spawn(setup: &WriterSetup) -> store::Result<Self> {
        let ((committer, batches), (changes, to_make)) = (mpsc::channel(), mpsc::channel());
        let (checkpointer, orders) = mpsc::channel();
        let (inbox, room) = (Inbox::default(), Semaphore::new(COMMANDS_IN_FLIGHT));
        let shared = Arc::new(Shared { inbox, room, ready: [const { AtomicBool::new(false) }; _] });
        let writer = Writer {
            seats: BTreeMap::new(),
            changes: to_make,
            shared: shared.clone(),
            unsealed: 0,
            committer,
            checkpointer,
            committing: false,
            stop: None,
        };
        let (metrics, own_setup, own) = (setup.metrics.clone(), setup.clone(), shared.clone());
        let threads = [
            spawn_vital("checkpointer", move || checkpointer::run(&orders, &metrics))?,
            spawn_vital("committer", move || {
                batches.into_iter().for_each(|group| commit(group, &own_setup, &own));
            })?,
        ];
        spawn_vital("writer", move || {
            // Dropping this tells whoever asked for the stop. All threads must have let go of the
            // store by then: RocksDB aborts if it is closed while the process exits.
            let stopped = writer.run();
            threads.into_iter().for_each(|thread| drop(thread.join()));
            drop(stopped);
        })?;
        Ok(Self { handle: Handle(shared), changes, setup: setup.clone() })
    }

    fn change(&self, change: Change<B>) {
        let _ = self.changes.send(change);
        self.handle.0.inbox.nudge();
    }

    /// Takes up the open sessions in `store`.
    pub(crate) fn add(&self, store: Arc<Journal<B>>, partition: Partition) -> store::Result<()> {
        let (number, shared) = (partition.number, &self.handle.0);
        self.change(Change::Add(Seat::open(store, partition, &self.setup, shared.clone())?.into()));
        shared.set_ready(number, true);
        Ok(())
    }

    /// The receiver wakes when all that the partition has done is committed, or has failed.
    pub(crate) fn remove(&self, partition: u8) -> oneshot::Receiver<()> {
        let (done, removed) = oneshot::channel();
        self.handle.0.set_ready(partition, false);
        self.change(Change::Remove(partition, done));
        removed
    }
}

impl Handle {
    pub(crate) fn is_ready(&self, partition: u8) -> bool {
        self.0.ready[usize::from(partition)].load(Ordering::Relaxed) && !self.0.room.is_closed()
    }

    /// How many more commands can be queued now.
    pub(crate) fn free_places(&self) -> usize {
        self.0.room.available_permits()
    }

    /// Waits for room, and returns once the job is queued. It may wait there until the bell is rung.
    pub(super) async fn queue(&self, job: Job) {
        if let Ok(place) = self.0.room.try_acquire() {
            return self.push(job, place);
        }
        match self.0.room.acquire().await {
            Ok(place) => self.push(job, place),
            Err(_) => job.refuse(LedgerError::Stopped),
        }
    }

    pub(crate) fn ring(&self) {
        self.0.inbox.ring();
    }

    /// The job may wait until the bell is rung.
    pub(crate) fn queue_or_refuse(&self, job: Job) {
        match self.0.room.try_acquire() {
            Ok(place) => self.push(job, place),
            Err(_) => job.refuse(LedgerError::Unavailable("the server is overloaded".into())),
        }
    }

    /// For what a ledger itself waits for, and so must not be refused. Its sender bounds how many there are.
    pub(crate) fn submit(&self, job: Job) {
        let refused = self.0.inbox.push(Job { has_place: false, ..job });
        refused.into_iter().for_each(|job| job.refuse(LedgerError::Stopped));
        self.ring();
    }

    fn push(&self, job: Job, place: SemaphorePermit<'_>) {
        place.forget();
        self.0.inbox.push(job).into_iter().for_each(|job| job.refuse(LedgerError::Stopped));
    }

    /// Commits what has been queued, and ends the writer. The receiver wakes when that is done.
    pub(crate) fn stop(&self) -> oneshot::Receiver<()> {
        self.0.room.close();
        let (done, stopped) = oneshot::channel();
        self.0.inbox.stop(done);
        stopped
    }
}

/// A server without this thread could only hang, and all that it answered is on disk, so a panic
/// here ends the process.
pub(crate) fn spawn_vital(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> store::Result<JoinHandle<()>> {
    let guarded = move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    };
    let thread = std::thread::Builder::new().name(name.into()).spawn(guarded);
    thread.map_err(|error| StoreError(format!("cannot start the {name}: {error}")))
}

fn commit<B: Backing>(mut group: Vec<Sealed<B>>, setup: &WriterSetup, shared: &Shared) {
    let has_changes = group.iter().any(|own| !own.batch.is_empty());
    let timer = has_changes.then(|| setup.metrics.commit_seconds.start_timer());
    let batches = group.iter_mut().map(|own| (&*own.store, std::mem::take(&mut own.batch)));
    let results = Journal::commit_all(batches);
    drop(timer);
    let outcomes: Vec<_> = group.iter().map(|own| own.partition).zip(results.clone()).collect();
    outcomes
        .iter()
        .filter(|(_, own)| own.is_err())
        .for_each(|(own, _)| shared.set_ready(*own, false));
    // The writer seals the next batch while this one is answered.
    shared.inbox.committed(outcomes);
    let (mut wakes, mut effects) = (Vec::new(), Vec::new());
    for (sealed, result) in group.into_iter().zip(results) {
        if result.is_ok() {
            setup.metrics.count(&sealed.counts, &sealed.shown);
            effects.extend(sealed.effects);
        }
        wakes.extend(sealed.waiting.release(&result, &shared.room));
    }
    drop(wakes);
    // After the replies, so that no request overtakes the answer that it follows from.
    setup.outlets.send(effects);
}

impl<B: Backing + 'static> Writer<B> {
    fn run(mut self) -> Option<oneshot::Sender<()>> {
        let (shared, mut jobs) = (self.shared.clone(), Vec::new());
        while self.stop.is_none() || self.committing {
            let stop = shared.inbox.take(&mut jobs, TICK);
            self.change_seats();
            for job in jobs.drain(..) {
                self.follow_committer(EAGER_BATCH);
                self.handle(job);
            }
            self.stop = self.stop.or(stop);
            self.follow_committer(0);
        }
        self.seats.into_values().for_each(|seat| seat.close(&LedgerError::Stopped));
        self.stop
    }

    fn change_seats(&mut self) {
        for change in self.changes.try_iter() {
            match change {
                Change::Add(seat) => {
                    let _ = self.checkpointer.send((seat.number(), Some(seat.store.clone())));
                    self.seats.insert(seat.number(), *seat);
                }
                Change::Remove(partition, done) => {
                    self.seats.entry(partition).and_modify(|seat| seat.leaving = Some(done));
                }
            }
        }
    }

    /// Gives the committer a batch, if it is idle and at `least` so many commands wait.
    fn follow_committer(&mut self, least: usize) {
        if let Some(outcomes) = self.shared.inbox.outcome() {
            self.committing = false;
            for (partition, outcome) in outcomes {
                self.seats.entry(partition).and_modify(|seat| seat.committed(outcome));
            }
        }
        if !self.committing && self.unsealed >= least {
            self.seal();
        }
    }

    fn handle(&mut self, job: Job) {
        match self.seats.get_mut(&job.partition).filter(|seat| seat.leaving.is_none()) {
            Some(seat) => seat.handle(job),
            None => {
                self.shared.room.add_permits(job.has_place.into());
                job.refuse(LedgerError::HandedOver);
            }
        }
        self.unsealed += 1;
    }

    fn seal(&mut self) {
        let is_stopping = self.stop.is_some();
        let group: Vec<_> =
            self.seats.values_mut().filter_map(|seat| seat.seal(is_stopping)).collect();
        let is_done = |number: &u8, seat: &mut Seat<B>| {
            seat.leaving.is_some() && group.iter().all(|own| own.partition != *number)
        };
        for (partition, seat) in self.seats.extract_if(.., is_done) {
            let _ = self.checkpointer.send((partition, None));
            seat.close(&LedgerError::HandedOver);
        }
        self.unsealed = 0;
        if !group.is_empty() {
            self.committer.send(group).expect("the committer outlives the writer");
            self.committing = true;
        }
    }
}
