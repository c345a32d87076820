//! Group commit: one thread applies commands while another syncs the batch before.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::ledger::{Ledger, Seat};
use super::metrics::{Metrics, Tally};
use super::{COMMANDS_IN_FLIGHT, EngineError, Errand, Result, now};
use crate::aggregator::Policy;
use crate::model::Time;
use crate::store::{self, Batch, Store, StoreError};

/// How often an idle writer looks for what is due.
const TICK: Duration = Duration::from_millis(100);
/// An idle committer gets a batch of this many even if more are waiting. Otherwise all requests
/// travel as one lump, and the threads take turns where they could work at once.
const EAGER_BATCH: usize = 32;
/// How long everything is refused before a failed store is tried again.
const PAUSE: Duration = Duration::from_secs(1);

/// Runs a command, and gives what is to be done once its batch has been committed or has failed.
pub(super) type Job = Box<dyn FnOnce(Result<&mut Ledger>, Time) -> Release + Send>;
type Release = Box<dyn FnOnce(store::Result<()>) + Send>;

/// `then` gets the command's result once that is durable, and must not block.
pub(super) fn job<T: Send + 'static>(
    command: impl FnOnce(&mut Ledger, Time) -> Result<T> + Send + 'static,
    then: impl FnOnce(Result<T>) + Send + 'static,
) -> Job {
    Box::new(move |ledger, now| {
        let result = ledger.and_then(|ledger| command(ledger, now));
        Box::new(move |committed| then(committed.map_err(EngineError::Store).and(result)))
    })
}

fn refuse(job: Job, error: EngineError) {
    job(Err(error), now())(Ok(()));
}

/// What all writers of a node have in common.
#[derive(Clone)]
pub(super) struct Workshop {
    pub(super) policy: Policy,
    pub(super) metrics: Metrics,
    pub(super) errands: tokio::sync::mpsc::Sender<Errand>,
}

/// The way to one partition's writer.
#[derive(Clone)]
pub(super) struct Handle {
    /// It and the committer's channel are bounded by `room`.
    inbox: mpsc::Sender<Message>,
    pub(super) room: Arc<Semaphore>,
    status: Arc<Status>,
}

struct Status {
    ready: AtomicBool,
    owes: AtomicBool,
}

enum Message {
    Job(Job, OwnedSemaphorePermit),
    Committed(store::Result<()>),
    Stop(oneshot::Sender<()>),
}

struct Sealed {
    batch: Batch,
    tally: Tally,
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
    workshop: Workshop,
    seat: Seat,
    status: Arc<Status>,
    /// After a failure all memory is thrown away, and read again from the store.
    ledger: std::result::Result<Ledger, (StoreError, Instant)>,
    waiting: Waiting,
    committer: mpsc::Sender<Sealed>,
    committing: bool,
    stop: Option<oneshot::Sender<()>>,
}

impl Handle {
    /// Takes up the open sessions in `store`.
    pub(super) fn spawn(
        store: Arc<dyn Store>,
        seat: Seat,
        workshop: &Workshop,
    ) -> store::Result<Self> {
        let ledger = Ledger::open(store.clone(), workshop.policy.clone(), seat, now())?;
        let Workshop { mut metrics, errands, .. } = workshop.clone();
        metrics.count(&ledger.gauges());
        let ((inbox, messages), (committer, batches)) = (mpsc::channel(), mpsc::channel());
        let status = Arc::new(Status { ready: true.into(), owes: false.into() });
        let writer = Writer {
            store: store.clone(),
            workshop: workshop.clone(),
            seat,
            status: status.clone(),
            ledger: Ok(ledger),
            waiting: Waiting::default(),
            committer,
            committing: false,
            stop: None,
        };
        let (results, shared) = (inbox.clone(), status.clone());
        let committer = spawn_vital("committer", move || {
            for sealed in batches {
                commit(&*store, sealed, &mut metrics, &shared, &errands, &results);
            }
            metrics.count(&Tally::default());
        })?;
        spawn_vital("writer", move || {
            // Dropping this tells whoever asked for the stop. Both threads must have let go of the
            // store by then: RocksDB aborts if it is closed while the process exits.
            let stopped = writer.run(&messages);
            let _ = committer.join();
            drop(stopped);
        })?;
        Ok(Self { inbox, room: Arc::new(Semaphore::new(COMMANDS_IN_FLIGHT)), status })
    }

    pub(super) fn is_ready(&self) -> bool {
        self.status.ready.load(Ordering::Relaxed)
    }

    /// Whether payments wait to be handed to other partitions.
    pub(super) fn owes(&self) -> bool {
        self.status.owes.load(Ordering::Relaxed)
    }

    /// Waits for room, and returns once the job is queued.
    pub(super) async fn submit(&self, job: Job) {
        match self.room.clone().acquire_owned().await {
            Ok(place) => self.send(job, place),
            Err(_) => refuse(job, EngineError::Stopped),
        }
    }

    pub(super) fn submit_or_refuse(&self, job: Job) {
        match self.room.clone().try_acquire_owned() {
            Ok(place) => self.send(job, place),
            Err(_) => refuse(job, EngineError::busy()),
        }
    }

    fn send(&self, job: Job, place: OwnedSemaphorePermit) {
        if let Err(mpsc::SendError(Message::Job(job, _))) =
            self.inbox.send(Message::Job(job, place))
        {
            refuse(job, EngineError::Stopped);
        }
    }

    /// Commits what has been queued, and ends the writer. The receiver wakes when that is done.
    pub(super) fn stop(&self) -> oneshot::Receiver<()> {
        self.status.ready.store(false, Ordering::Relaxed);
        self.room.close();
        let (done, stopped) = oneshot::channel();
        let _ = self.inbox.send(Message::Stop(done));
        stopped
    }
}

/// A server without this thread could only hang, and all that it answered is on disk, so a panic
/// here ends the process.
pub(super) fn spawn_vital(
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
    Sealed { batch, tally, waiting }: Sealed,
    metrics: &mut Metrics,
    status: &Status,
    errands: &tokio::sync::mpsc::Sender<Errand>,
    writer: &mpsc::Sender<Message>,
) {
    let timer = (!batch.is_empty()).then(|| metrics.commit_seconds.start_timer());
    let result = store.commit(&batch);
    drop(timer);
    status.ready.fetch_and(result.is_ok(), Ordering::Relaxed);
    // The writer seals the next batch while this one is answered.
    let _ = writer.send(Message::Committed(result.clone()));
    if result.is_ok() {
        metrics.count(&tally);
    }
    waiting.release(&result);
    // After the replies, so that no demand overtakes the answer that it follows from. One that
    // finds no room is due again soon.
    for errand in tally.errands.into_iter().filter(|_| result.is_ok()) {
        let _ = errands.try_send(errand);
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
        self.stop
    }

    fn handle(&mut self, message: Message) {
        match (message, &mut self.ledger) {
            (Message::Job(job, place), Ok(ledger)) => {
                self.waiting.releases.push(job(Ok(ledger), now()));
                match &mut self.waiting.places {
                    Some(places) => places.merge(place),
                    None => self.waiting.places = Some(place),
                }
            }
            (Message::Job(job, _), Err((cause, _))) => {
                refuse(job, EngineError::Store(cause.clone()))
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
        self.status.owes.store(!ledger.payments.owed.is_empty(), Ordering::Relaxed);
        let (batch, tally) = ledger.seal();
        if !batch.is_empty() || !self.waiting.releases.is_empty() {
            let sealed = Sealed { batch, tally, waiting: std::mem::take(&mut self.waiting) };
            self.committer.send(sealed).expect("the committer outlives the writer");
            self.committing = true;
        }
    }

    /// The commands since the failed batch built on it, so they fail with it.
    fn fail(&mut self, cause: StoreError) {
        tracing::error!(%cause, partition = self.seat.0, "the store failed; nothing is charged until it works again");
        self.status.ready.store(false, Ordering::Relaxed);
        self.workshop.metrics.store_failures.inc();
        std::mem::take(&mut self.waiting).release(&Err(cause.clone()));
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
                Ledger::open(self.store.clone(), self.workshop.policy.clone(), self.seat, now())
            })
            .map_err(|cause| (cause, Instant::now()));
        if self.ledger.is_ok() {
            tracing::info!("the store works again");
            self.status.ready.store(true, Ordering::Relaxed);
        }
    }
}
