//! Group commit: one thread applies commands while another syncs the batch before.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::ledger::Ledger;
use super::metrics::{Metrics, Tally};
use super::{EngineError, Errand, now};
use crate::aggregator::Policy;
use crate::model::Time;
use crate::store::{self, Batch, Store, StoreError};

/// How often an idle writer looks for what is due.
const TICK: Duration = Duration::from_millis(100);
/// How long everything is refused before a failed store is tried again.
const PAUSE: Duration = Duration::from_secs(1);

/// Runs a command, and gives what is to be done once its batch has been committed or has failed.
pub(super) type Job = Box<dyn FnOnce(super::Result<&mut Ledger>, Time) -> Release + Send>;
type Release = Box<dyn FnOnce(store::Result<()>) + Send>;

pub(super) enum Message {
    Job(Job),
    Committed(store::Result<()>),
    Stop(oneshot::Sender<()>),
}

struct Sealed {
    batch: Batch,
    tally: Tally,
    releases: Vec<Release>,
}

struct Writer {
    store: Arc<dyn Store>,
    policy: Policy,
    metrics: Metrics,
    ready: Arc<AtomicBool>,
    /// After a failure all memory is thrown away, and read again from the store.
    ledger: Result<Ledger, (StoreError, Instant)>,
    releases: Vec<Release>,
    committer: mpsc::Sender<Sealed>,
    committing: bool,
    stop: Option<oneshot::Sender<()>>,
}

/// Both channels are bounded by the engine's limit on commands in flight.
pub(super) fn spawn(
    store: Arc<dyn Store>,
    policy: Policy,
    metrics: Metrics,
    ready: Arc<AtomicBool>,
    errands: tokio::sync::mpsc::Sender<Errand>,
) -> store::Result<mpsc::Sender<Message>> {
    let mut ledger = Ledger::open(store.clone(), policy.clone(), now())?;
    metrics.count(&ledger.seal().1);
    let (inbox, messages) = mpsc::channel();
    let (committer, batches) = mpsc::channel();
    let writer = Writer {
        store: store.clone(),
        policy,
        metrics: metrics.clone(),
        ready,
        ledger: Ok(ledger),
        releases: Vec::new(),
        committer,
        committing: false,
        stop: None,
    };
    let results = inbox.clone();
    let committer = spawn_vital("committer", move || {
        for sealed in batches {
            let _ = results.send(Message::Committed(commit(&*store, sealed, &metrics, &errands)));
        }
    })?;
    spawn_vital("writer", move || {
        // Dropping this tells whoever asked for the stop. Both threads must have let go of the
        // store by then: RocksDB aborts if it is closed while the process exits.
        let stopped = writer.run(&messages);
        let _ = committer.join();
        drop(stopped);
    })?;
    Ok(inbox)
}

/// A server without this thread could only hang, and all that it answered is on disk, so a panic
/// here ends the process.
fn spawn_vital(name: &str, work: impl FnOnce() + Send + 'static) -> store::Result<JoinHandle<()>> {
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
    sealed: Sealed,
    metrics: &Metrics,
    errands: &tokio::sync::mpsc::Sender<Errand>,
) -> store::Result<()> {
    let result = if sealed.batch.is_empty() {
        Ok(())
    } else {
        metrics.commit_seconds.observe_closure_duration(|| store.commit(&sealed.batch))
    };
    if result.is_ok() {
        metrics.count(&sealed.tally);
    }
    for release in sealed.releases {
        release(result.clone());
    }
    // After the replies, so that no demand overtakes the answer that it follows from. One that
    // finds no room is due again soon.
    for errand in sealed.tally.errands.into_iter().filter(|_| result.is_ok()) {
        let _ = errands.try_send(errand);
    }
    result
}

impl Writer {
    fn run(mut self, messages: &mpsc::Receiver<Message>) -> Option<oneshot::Sender<()>> {
        while self.stop.is_none() || self.committing {
            if let Ok(first) = messages.recv_timeout(TICK) {
                std::iter::once(first)
                    .chain(messages.try_iter())
                    .for_each(|message| self.handle(message));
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
            (Message::Job(job), Ok(ledger)) => self.releases.push(job(Ok(ledger), now())),
            (Message::Job(job), Err((cause, _))) => {
                job(Err(EngineError::Store(cause.clone())), now())(Ok(()))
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
        let (batch, tally) = ledger.seal();
        if !batch.is_empty() || !self.releases.is_empty() {
            let sealed = Sealed { batch, tally, releases: std::mem::take(&mut self.releases) };
            self.committer.send(sealed).expect("the committer outlives the writer");
            self.committing = true;
        }
    }

    /// The commands since the failed batch built on it, so they fail with it.
    fn fail(&mut self, cause: StoreError) {
        tracing::error!(%cause, "the store failed; nothing is charged until it works again");
        self.ready.store(false, Ordering::Relaxed);
        self.metrics.store_failures.inc();
        for release in self.releases.drain(..) {
            release(Err(cause.clone()));
        }
        self.ledger = Err((cause, Instant::now()));
    }

    fn recover(&mut self) {
        if self.stop.is_some()
            || !self.ledger.as_ref().is_err_and(|(_, since)| since.elapsed() >= PAUSE)
        {
            return;
        }
        self.ledger = (self.store.commit(&Batch::default()))
            .and_then(|()| Ledger::open(self.store.clone(), self.policy.clone(), now()))
            .map_err(|cause| (cause, Instant::now()));
        if self.ledger.is_ok() {
            tracing::info!("the store works again");
            self.ready.store(true, Ordering::Relaxed);
        }
    }
}
