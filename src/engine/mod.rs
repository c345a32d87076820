//! Runs ledgers: it gives them order and time, commits what they change, and acts on their effects.
//!
//! [`Engine`] is the handle that the edges hold. Behind it a writer applies commands to each
//! partition's ledger while the batch before is being synced, and no result is released before its batch
//! is on disk. A cluster spreads the writers over nodes, behind [`Partitions`].

mod admission;
mod arguments;
mod checkpointer;
mod clock;
mod closing;
mod effects;
mod erasing;
mod inbox;
mod job;
mod metrics;
mod partitions;
mod requests;
mod rerating;
mod seat;
mod setup;
mod spanning;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard, Semaphore, oneshot, watch};

pub(crate) use arguments::Arguments;
pub(crate) use clock::{ClockView, Timekeeper};
pub(crate) use effects::Outgoing;
pub(crate) use job::{Job, Packed, Then, Wake};
pub(crate) use metrics::{SECONDS_BUCKETS, register};
pub(crate) use partitions::{Deliver, Later, Partitions};
pub(crate) use setup::WriterSetup;
pub(crate) use spanning::Cause;
pub(crate) use writer::{Handle, Seats, spawn_vital};

use self::admission::Admission;
use self::effects::Outlets;
use crate::ledger::commands::{Command, Portable};
use crate::ledger::{Clue, LedgerError, Partition, Reader, Result, Topic};
use crate::model::Time;
use crate::store::{Backing, Journal, Source};

/// Commands that may be waiting or uncommitted at once. Whoever brings one more has to wait.
pub(crate) const COMMANDS_IN_FLIGHT: usize = 8192;
/// How often a node looks whether it has gained or lost partition 0.
const OWNER_POLL: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(crate) struct Engine {
    writers: Writers,
    outlets: Arc<Outlets>,
    admission: Arc<Admission>,
    stopped: Arc<AtomicBool>,
    store: Arc<dyn Source>,
    /// For each line of commands that take turns, the end of the last.
    turns: Arc<std::sync::Mutex<HashMap<String, oneshot::Receiver<()>>>>,
    /// Lets one erasure run at a time.
    erasing: Arc<Mutex<()>>,
    /// The same for the closing of months.
    closing: Arc<Mutex<()>>,
}

#[derive(Clone)]
enum Writers {
    /// One partition, on a store of its own.
    Alone(Handle),
    Cluster {
        partitions: Arc<dyn Partitions>,
        /// Bounds the commands that have entered by this node.
        room: Arc<Semaphore>,
        /// Lets one of this node's requests at a time wait for the cluster's lock.
        turn: Arc<Mutex<()>>,
    },
}

pub(crate) fn now() -> Time {
    Time::from_micros(crate::host::clock::micros())
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| LedgerError::Stopped)?
}

impl Engine {
    fn new(writers: Writers, store: Arc<dyn Source>, setup: &WriterSetup) -> Self {
        let outlets = setup.outlets.clone();
        let (admission, stopped, turns, erasing, closing) = Default::default();
        Self { writers, outlets, admission, stopped, store, turns, erasing, closing }
    }

    /// Takes up the open sessions in `store`. Nothing is priced before [`Engine::install`].
    pub(crate) fn alone(
        store: Arc<Journal<impl Backing + Source + 'static>>,
        setup: &WriterSetup,
    ) -> Result<Self> {
        let seats = Seats::spawn(setup)?;
        seats.add(store.clone(), Partition::ALONE).inspect_err(|_| drop(seats.handle.stop()))?;
        Ok(Self::new(Writers::Alone(seats.handle), store, setup))
    }

    /// `store` reads all partitions, and `setup` is what this node's writers are started with.
    pub(crate) fn in_cluster(
        partitions: Arc<dyn Partitions>,
        store: Arc<dyn Source>,
        setup: &WriterSetup,
    ) -> Self {
        let room = Arc::new(Semaphore::new(COMMANDS_IN_FLIGHT));
        Self::new(Writers::Cluster { partitions, room, turn: Arc::default() }, store, setup)
    }

    fn cluster(&self) -> Option<&Arc<dyn Partitions>> {
        match &self.writers {
            Writers::Alone(_) => None,
            Writers::Cluster { partitions, .. } => Some(partitions),
        }
    }

    pub(crate) fn is_clustered(&self) -> bool {
        self.cluster().is_some()
    }

    pub(crate) fn partitions(&self) -> u8 {
        self.cluster().map_or(1, |cluster| cluster.count())
    }

    /// The partitions whose writers run on this node.
    pub(crate) fn own_partitions(&self) -> Vec<u8> {
        self.cluster().map_or_else(|| vec![0], |cluster| cluster.own())
    }

    /// False while nothing can be stored, and after a stop.
    pub(crate) fn is_ready(&self) -> bool {
        match &self.writers {
            Writers::Alone(writer) => writer.is_ready(0),
            Writers::Cluster { partitions, .. } => partitions.is_ready(),
        }
    }

    /// Whether a request should be refused at once, whose sender has `own` unanswered.
    pub(crate) fn is_too_busy(&self, is_new: bool, own: usize) -> bool {
        let free = match &self.writers {
            Writers::Alone(writer) => writer.free_places(),
            Writers::Cluster { room, .. } => room.available_permits(),
        };
        self.admission.refuses((COMMANDS_IN_FLIGHT - free, own), is_new, now)
    }

    /// Changes when a partition on this node has committed new work of that kind.
    pub(crate) fn wakes(&self, topic: Topic) -> watch::Receiver<()> {
        self.outlets.waker(topic).subscribe()
    }

    /// Runs work that one node does for all, while this node holds partition 0. It never returns.
    pub(crate) async fn on_one_node<F: Future<Output = ()>>(&self, mut work: impl FnMut() -> F) {
        if !self.is_clustered() {
            work().await;
            return std::future::pending().await;
        }
        let until = async |wanted| {
            while self.own_partitions().contains(&0) != wanted {
                tokio::time::sleep(OWNER_POLL).await;
            }
        };
        loop {
            until(true).await;
            tokio::select! {
                () = async { work().await; std::future::pending().await } => {}
                () = until(false) => {}
            }
        }
    }

    /// Keeps the other nodes from doing what needs this lock too.
    pub(crate) async fn lock(&self) -> Result<Option<(Box<dyn Send>, MutexGuard<'_, ()>)>> {
        let Writers::Cluster { partitions, turn, .. } = &self.writers else { return Ok(None) };
        let (turn, partitions) = (turn.lock().await, partitions.clone());
        Ok(Some((blocking(move || partitions.lock()).await?, turn)))
    }

    /// The partition of each of the clues that any has.
    async fn locate(&self, clues: Vec<Clue>) -> Result<HashMap<Clue, u8>> {
        let Some(cluster) = self.cluster().cloned() else { return Ok(HashMap::new()) };
        blocking(move || {
            let (found, complete) = cluster.locate(&clues);
            let found = clues.into_iter().zip(found).filter_map(|(clue, own)| Some((clue, own?)));
            complete.map(|()| found.collect())
        })
        .await
    }

    pub(crate) fn reader(&self) -> Reader {
        Reader::new(self.store.clone(), self.stopped.clone())
    }

    /// Runs a query where it may block.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(Reader) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let reader = self.reader();
        blocking(move || query(reader)).await
    }

    /// Gives a command's result once that is durable.
    pub(crate) async fn run<A: Portable + Clone + Sync, T: Portable>(
        &self,
        command: Command<A, T>,
    ) -> Result<T> {
        let (done, result) = oneshot::channel();
        self.submit(command, |result| drop(done.send(result))).await;
        result.await.unwrap_or(Err(LedgerError::Stopped))
    }

    /// Queues a command behind all that were queued before it, and returns. `then` is called with
    /// the result once that is durable; it must not block.
    pub(crate) async fn submit<A: Portable + Clone + Sync, T: Portable>(
        &self,
        command: Command<A, T>,
        then: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        self.queue(command, then).await;
        self.ring();
    }

    /// Has the commands begun that have been queued.
    pub(crate) fn ring(&self) {
        match &self.writers {
            Writers::Alone(writer) => writer.ring(),
            Writers::Cluster { partitions, .. } => partitions.ring(),
        }
    }

    /// Like [`Engine::submit`], but the command may wait for a call of [`Engine::ring`].
    pub(crate) async fn queue<A: Portable + Clone + Sync, T: Portable, W: Into<Wake>>(
        &self,
        command: Command<A, T>,
        then: impl FnOnce(Result<T>) -> W + Send + 'static,
    ) {
        let (partitions, room) = match &self.writers {
            Writers::Alone(writer) => return writer.queue(Job::new(0, command, then)).await,
            Writers::Cluster { partitions, room, .. } => (partitions, room),
        };
        if room.available_permits() == 0 {
            partitions.ring();
        }
        let Ok(permit) = room.clone().acquire_owned().await else {
            return drop(then(Err(LedgerError::Stopped)).into());
        };
        let (name, place, (arguments, output)) =
            (command.name, command.place(), Arguments::whole(command));
        let then = Box::new(move |result: Result<Vec<u8>>| {
            drop(permit);
            then(result.and_then(output)).into()
        });
        partitions.queue(name, place, arguments, then);
    }

    /// Hands this node's partitions to the others, if there are any, and goes on passing requests.
    pub(crate) async fn leave(&self) {
        if let Some(cluster) = self.cluster() {
            cluster.leave().await;
        }
    }

    /// Commits what has been queued, and ends the writers.
    pub(crate) async fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
        match &self.writers {
            Writers::Alone(writer) => drop(writer.stop().await),
            Writers::Cluster { partitions, room, .. } => {
                room.close();
                partitions.stop().await;
            }
        }
    }
}
