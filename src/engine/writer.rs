//! Group commit: one thread applies commands while another syncs the batch before.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use prometheus::Registry;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::effects::{Outgoing, Outlets};
use super::job::{self, Job, Progress, Release, Then};
use super::metrics::Metrics;
use super::{COMMANDS_IN_FLIGHT, now};
use crate::aggregator::Policy;
use crate::ledger::{Counts, Effect, Ledger, LedgerError, Partition, Ticket};
use crate::store::{self, Batch, Store, StoreError};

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
pub(crate) struct Handle {
    /// It and the committer's channel are bounded by `room`.
    inbox: mpsc::Sender<Message>,
    room: Arc<Semaphore>,
    ready: Arc<AtomicBool>,
}

enum Message {
    Job(Job, OwnedSemaphorePermit),
    Committed(store::Result<()>),
    Stop(oneshot::Sender<()>),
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
    places: Option<OwnedSemaphorePermit>,
}

impl Waiting {
    fn release(self, result: &store::Result<()>) {
        drop(self.places);
        self.releases.into_iter().for_each(|release| release(result.clone()));
    }
}

struct Writer {
    store: Arc<dyn Store>,
    setup: WriterSetup,
    partition: Partition,
    ready: Arc<AtomicBool>,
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
        store: Arc<dyn Store>,
        partition: Partition,
        setup: &WriterSetup,
    ) -> store::Result<Self> {
        let ledger = Ledger::open(store.clone(), setup.policy.clone(), partition, now())?;
        let WriterSetup { mut metrics, outlets, .. } = setup.clone();
        metrics.count(&ledger.gauges());
        let ((inbox, messages), (committer, batches)) = (mpsc::channel(), mpsc::channel());
        let ready = Arc::new(AtomicBool::new(true));
        let writer = Writer {
            store: store.clone(),
            setup: setup.clone(),
            partition,
            ready: ready.clone(),
            ledger: Ok(ledger),
            waiting: Waiting::default(),
            parked: HashMap::new(),
            committer,
            committing: false,
            stop: None,
        };
        let (results, shared) = (inbox.clone(), ready.clone());
        let committer = spawn_vital("committer", move || {
            for sealed in batches {
                commit(&*store, sealed, &mut metrics, &shared, &outlets, &results);
            }
            metrics.withdraw();
        })?;
        spawn_vital("writer", move || {
            // Dropping this tells whoever asked for the stop. Both threads must have let go of the
            // store by then: RocksDB aborts if it is closed while the process exits.
            let stopped = writer.run(&messages);
            let _ = committer.join();
            drop(stopped);
        })?;
        Ok(Self { inbox, room: Arc::new(Semaphore::new(COMMANDS_IN_FLIGHT)), ready })
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }

    /// How many more commands can be queued now.
    pub(crate) fn free_places(&self) -> usize {
        self.room.available_permits()
    }

    /// Waits for room, and returns once the job is queued.
    pub(super) async fn submit(&self, job: Job) {
        match self.room.clone().acquire_owned().await {
            Ok(place) => self.send(job, place),
            Err(_) => job.refuse(LedgerError::Stopped),
        }
    }

    pub(crate) fn submit_or_refuse(&self, job: Job) {
        match self.room.clone().try_acquire_owned() {
            Ok(place) => self.send(job, place),
            Err(_) => job.refuse(LedgerError::Unavailable("the server is overloaded".into())),
        }
    }

    fn send(&self, job: Job, place: OwnedSemaphorePermit) {
        if let Err(mpsc::SendError(Message::Job(job, _))) =
            self.inbox.send(Message::Job(job, place))
        {
            job.refuse(LedgerError::Stopped);
        }
    }

    /// Commits what has been queued, and ends the writer. The receiver wakes when that is done.
    pub(crate) fn stop(&self) -> oneshot::Receiver<()> {
        self.ready.store(false, Ordering::Relaxed);
        self.room.close();
        let (done, stopped) = oneshot::channel();
        let _ = self.inbox.send(Message::Stop(done));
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

fn commit(
    store: &dyn Store,
    Sealed { batch, counts, effects, waiting }: Sealed,
    metrics: &mut Metrics,
    ready: &AtomicBool,
    outlets: &Outlets,
    writer: &mpsc::Sender<Message>,
) {
    let timer = (!batch.is_empty()).then(|| metrics.commit_seconds.start_timer());
    let result = store.commit(&batch);
    drop(timer);
    ready.fetch_and(result.is_ok(), Ordering::Relaxed);
    // The writer seals the next batch while this one is answered.
    let _ = writer.send(Message::Committed(result.clone()));
    if result.is_ok() {
        metrics.count(&counts);
    }
    waiting.release(&result);
    // After the replies, so that no request overtakes the answer that it follows from.
    if result.is_ok() {
        effects.into_iter().for_each(|effect| outlets.send(effect));
    }
}

impl Writer {
    fn run(mut self, messages: &mpsc::Receiver<Message>) -> Option<oneshot::Sender<()>> {
        while self.stop.is_none() || self.committing {
            if let Ok(first) = messages.recv_timeout(TICK) {
                self.handle(first);
                while (self.committing || self.waiting.releases.len() < EAGER_BATCH)
                    && let Ok(next) = messages.try_recv()
                {
                    self.handle(next);
                }
            }
            if !self.committing {
                self.recover();
                self.seal();
            }
        }
        self.refuse_parked(&LedgerError::Stopped);
        self.stop
    }

    fn handle(&mut self, message: Message) {
        match (message, &mut self.ledger) {
            (Message::Job(job, place), Ok(ledger)) => {
                match job.run(ledger) {
                    Progress::Done(release) => self.waiting.releases.push(release),
                    Progress::Waits(ticket, then) => drop(self.parked.insert(ticket, then)),
                }
                match &mut self.waiting.places {
                    Some(places) => places.merge(place),
                    None => self.waiting.places = Some(place),
                }
            }
            (Message::Job(job, _), Err((cause, _))) => {
                job.refuse(LedgerError::Store(cause.clone()))
            }
            (Message::Committed(result), ledger) => {
                self.committing = false;
                match (result, ledger) {
                    (Ok(()), Ok(ledger)) => ledger.committed(),
                    (Ok(()), Err(_)) => {}
                    (Err(cause), _) => self.fail(cause),
                }
            }
            (Message::Stop(done), _) => self.stop = Some(done),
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
        let is_awaited = !self.waiting.releases.is_empty() || self.waiting.places.is_some();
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
        self.ready.store(false, Ordering::Relaxed);
        self.setup.metrics.store_failures.inc();
        std::mem::take(&mut self.waiting).release(&Err(cause.clone()));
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
            self.ready.store(true, Ordering::Relaxed);
        }
    }
}
