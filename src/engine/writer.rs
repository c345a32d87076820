//! Group commit: one thread applies commands while another syncs the batch before.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use prometheus::Registry;
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};

use super::effects::{Outgoing, Outlets};
use super::inbox::Inbox;
use super::job::{self, Job, Progress, Release, Then, Wake};
use super::metrics::Metrics;
use super::{COMMANDS_IN_FLIGHT, now};
use crate::aggregator::Policy;
use crate::host::priority;
use crate::ledger::{Counts, Effect, Ledger, LedgerError, Partition, Ticket};
use crate::store::{self, Backing, Batch, Journal, Store, StoreError};

/// How often an idle writer looks for what is due.
const TICK: Duration = Duration::from_millis(100);
/// An idle committer gets a batch of this many even if more are waiting. Otherwise all requests
/// travel as one lump, and the threads take turns where they could work at once.
const EAGER_BATCH: usize = 32;
/// How long everything is refused before a failed store is tried again.
const PAUSE: Duration = Duration::from_secs(1);

/// What all writers of a node have in common.
#[derive(Clone)]
pub(crate) struct WriterSetup {
    policy: Policy,
    metrics: Metrics,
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
}

/// The way to one partition's writer.
#[derive(Clone)]
pub(crate) struct Handle(Arc<Shared>);

struct Shared {
    /// It is bounded by `room`.
    inbox: Inbox,
    room: Semaphore,
    ready: AtomicBool,
}

struct Sealed {
    batch: Batch,
    counts: Counts,
    effects: Vec<Effect>,
    waiting: Waiting,
}

/// The commands of one batch.
#[derive(Default)]
struct Waiting {
    releases: Vec<Release>,
    places: usize,
}

impl Waiting {
    fn release(self, result: &store::Result<()>, room: &Semaphore) {
        room.add_permits(self.places);
        let wakes = self.releases.into_iter().map(|release| release(result.clone()));
        drop(wakes.filter(Wake::is_some).collect::<Vec<_>>());
    }
}

struct Writer {
    store: Arc<dyn Store>,
    setup: WriterSetup,
    partition: Partition,
    shared: Arc<Shared>,
    /// After a failure all memory is thrown away, and read again from the store.
    ledger: std::result::Result<Ledger, (StoreError, Instant)>,
    waiting: Waiting,
    /// Who waits for the commands that the ledger answers later.
    parked: HashMap<Ticket, Then>,
    committer: mpsc::Sender<Sealed>,
    committing: bool,
    stop: Option<oneshot::Sender<()>>,
}

impl Handle {
    /// Takes up the open sessions in `store`.
    pub(crate) fn spawn(
        store: Arc<Journal<impl Backing + 'static>>,
        partition: Partition,
        setup: &WriterSetup,
    ) -> store::Result<Self> {
        let ledger = Ledger::open(store.clone(), setup.policy.clone(), partition, now())?;
        let WriterSetup { mut metrics, outlets, .. } = setup.clone();
        metrics.count(&ledger.gauges());
        let (committer, batches) = mpsc::channel();
        let (inbox, room) = (Inbox::default(), Semaphore::new(COMMANDS_IN_FLIGHT));
        let shared = Arc::new(Shared { inbox, room, ready: AtomicBool::new(true) });
        let writer = Writer {
            store: store.clone(),
            setup: setup.clone(),
            partition,
            shared: shared.clone(),
            ledger: Ok(ledger),
            waiting: Waiting::default(),
            parked: HashMap::new(),
            committer,
            committing: false,
            stop: None,
        };
        let (journal, own_metrics, own) = (store.clone(), metrics.clone(), shared.clone());
        let checkpointer = spawn_vital("checkpointer", move || checkpoint(&journal, &own_metrics))?;
        let committer = spawn_vital("committer", move || {
            for sealed in batches {
                commit(&*store, sealed, &mut metrics, &own, &outlets);
            }
            metrics.withdraw();
            store.close();
            let _ = checkpointer.join();
        })?;
        spawn_vital("writer", move || {
            // Dropping this tells whoever asked for the stop. All threads must have let go of the
            // store by then: RocksDB aborts if it is closed while the process exits.
            let stopped = writer.run();
            let _ = committer.join();
            drop(stopped);
        })?;
        Ok(Self(shared))
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.0.ready.load(Ordering::Relaxed)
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

    pub(super) fn ring(&self) {
        self.0.inbox.ring();
    }

    pub(crate) fn submit_or_refuse(&self, job: Job) {
        match self.0.room.try_acquire() {
            Ok(place) => self.push(job, place),
            Err(_) => job.refuse(LedgerError::Unavailable("the server is overloaded".into())),
        }
        self.ring();
    }

    fn push(&self, job: Job, place: SemaphorePermit<'_>) {
        place.forget();
        self.0.inbox.push(job).into_iter().for_each(|job| job.refuse(LedgerError::Stopped));
    }

    /// Commits what has been queued, and ends the writer. The receiver wakes when that is done.
    pub(crate) fn stop(&self) -> oneshot::Receiver<()> {
        self.0.ready.store(false, Ordering::Relaxed);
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

/// Runs until the journal is closed, and leaves it empty. After a failure the next commit fails too,
/// and the writer deals with that.
fn checkpoint(journal: &Journal<impl Backing>, metrics: &Metrics) {
    priority::lower();
    let mut is_open = true;
    while is_open {
        is_open = journal.await_checkpoint();
        let (bytes, began) = (journal.backlog(), Instant::now());
        match journal.checkpoint() {
            Ok(()) if bytes > 0 => {
                metrics.checkpoint_seconds.observe(began.elapsed().as_secs_f64())
            }
            Ok(()) => {}
            Err(cause) => tracing::debug!(%cause, "no checkpoint was written"),
        }
        if is_open {
            journal.patrol();
        }
    }
}

fn commit(
    store: &dyn Store,
    Sealed { batch, counts, effects, waiting }: Sealed,
    metrics: &mut Metrics,
    shared: &Shared,
    outlets: &Outlets,
) {
    let timer = (!batch.is_empty()).then(|| metrics.commit_seconds.start_timer());
    let result = store.commit(&batch);
    drop(timer);
    shared.ready.fetch_and(result.is_ok(), Ordering::Relaxed);
    // The writer seals the next batch while this one is answered.
    shared.inbox.committed(result.clone());
    if result.is_ok() {
        metrics.count(&counts);
    }
    waiting.release(&result, &shared.room);
    // After the replies, so that no request overtakes the answer that it follows from.
    if result.is_ok() {
        effects.into_iter().for_each(|effect| outlets.send(effect));
    }
}

impl Writer {
    fn run(mut self) -> Option<oneshot::Sender<()>> {
        let (shared, mut jobs) = (self.shared.clone(), Vec::new());
        while self.stop.is_none() || self.committing {
            let stop = shared.inbox.take(&mut jobs, TICK);
            for job in jobs.drain(..) {
                self.follow_committer(EAGER_BATCH);
                self.handle(job);
            }
            self.stop = self.stop.or(stop);
            self.follow_committer(0);
        }
        self.refuse_parked(&LedgerError::Stopped);
        self.stop
    }

    /// Gives the committer a batch, if it is idle and at `least` so many commands wait.
    fn follow_committer(&mut self, least: usize) {
        if let Some(outcome) = self.shared.inbox.outcome() {
            self.committing = false;
            match (outcome, &mut self.ledger) {
                (Ok(()), Ok(ledger)) => ledger.committed(),
                (Ok(()), Err(_)) => {}
                (Err(cause), _) => self.fail(cause),
            }
        }
        if !self.committing && self.waiting.places >= least {
            self.recover();
            self.seal();
        }
    }

    fn handle(&mut self, job: Job) {
        match &mut self.ledger {
            Ok(ledger) => {
                match job.run(ledger) {
                    Progress::Done(release) => self.waiting.releases.push(release),
                    Progress::Waits(ticket, then) => drop(self.parked.insert(ticket, then)),
                }
                self.waiting.places += 1;
            }
            Err((cause, _)) => {
                self.shared.room.add_permits(1);
                job.refuse(LedgerError::Store(cause.clone()));
            }
        }
    }

    fn seal(&mut self) {
        let Ok(ledger) = &mut self.ledger else { return };
        if self.stop.is_none()
            && let Err(cause) = ledger.tick(now())
        {
            return self.fail(cause);
        }
        let (batch, counts, all) = ledger.seal();
        let mut effects = Vec::new();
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
        if is_awaited || !batch.is_empty() || !effects.is_empty() {
            let waiting = std::mem::take(&mut self.waiting);
            let sealed = Sealed { batch, counts, effects, waiting };
            self.committer.send(sealed).expect("the committer outlives the writer");
            self.committing = true;
        }
    }

    fn refuse_parked(&mut self, error: &LedgerError) {
        self.parked.drain().for_each(|(_, then)| then(Err(error.clone())));
    }

    /// The commands since the failed batch built on it, so they fail with it.
    fn fail(&mut self, cause: StoreError) {
        tracing::error!(%cause, partition = self.partition.number, "the store failed; nothing is charged until it works again");
        self.shared.ready.store(false, Ordering::Relaxed);
        self.setup.metrics.store_failures.inc();
        std::mem::take(&mut self.waiting).release(&Err(cause.clone()), &self.shared.room);
        self.refuse_parked(&LedgerError::Store(cause.clone()));
        self.ledger = Err((cause, Instant::now()));
    }

    fn recover(&mut self) {
        if self.stop.is_some()
            || !self.ledger.as_ref().is_err_and(|(_, since)| since.elapsed() >= PAUSE)
        {
            return;
        }
        self.ledger = (self.store.recover())
            .and_then(|()| {
                Ledger::open(self.store.clone(), self.setup.policy.clone(), self.partition, now())
            })
            .map_err(|cause| (cause, Instant::now()));
        if self.ledger.is_ok() {
            tracing::info!("the store works again");
            self.shared.ready.store(true, Ordering::Relaxed);
        }
    }
}
