//! The engine owns time and order: it runs commands on the core and commits what they change.
//!
//! [`Engine`] is the handle that the edges hold. Behind it each partition's writer applies
//! `commands` to its `Ledger` while the batch before is being synced, and no result is released before its batch is
//! on disk. [`Reader`] answers queries from what has been committed.

mod abroad;
mod accounts;
mod admission;
mod cache;
mod charging;
mod cluster;
mod commands;
mod composites;
mod editions;
mod errands;
mod guests;
mod import;
mod index;
mod keys;
mod ledger;
mod metrics;
mod migrate;
mod operators;
mod partners;
mod payers;
mod payments;
mod place;
mod plans;
mod publications;
mod reader;
mod retention;
mod services;
mod sessions;
mod spanning;
mod supervision;
#[cfg(test)]
mod tests;
mod tickets;
mod token_calls;
mod visitors;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;

use minicbor::{Decode, Encode};
use prometheus::Registry;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

pub(crate) use accounts::{Deposit, Holder};
pub(crate) use cluster::{ClusterView, Joining};
pub(crate) use composites::Opening;
pub(crate) use errands::Errands;
pub(crate) use guests::{Advance, Ask};
pub(crate) use import::{ImportReport, NewAccount};
pub(crate) use metrics::{SECONDS_BUCKETS, register};
pub(crate) use migrate::spread;
pub(crate) use operators::{Change, Operator, Role};
pub(crate) use partners::{Cutoff, Entry, PartnerBooks, Side, Statement};
pub(crate) use publications::{Publish, Published};
pub(crate) use reader::{Letter, Page, Paging, Reader};
pub(crate) use services::{AccessChange, Interrupt, Keyed, ServiceAccess};
pub(crate) use supervision::{Errand, Response};

use self::cluster::Cluster;
use self::commands::{Command, Portable};
use self::ledger::Seat;
use self::writer::{Handle, Workshop};
use crate::aggregator::{Policy, Session};
use crate::model::{AccountId, CreditReply, CreditRequest, Invalid, Refusal, Time};
use crate::store::postgres::Lock;
use crate::store::{Source, Store, StoreError};

/// Commands that may be waiting or uncommitted at once. Whoever brings one more has to wait.
const COMMANDS_IN_FLIGHT: usize = 8192;

#[derive(Debug, Clone, Encode, Decode, thiserror::Error)]
pub(crate) enum EngineError {
    #[error("there is no account {:?}", .0.to_string())]
    #[n(0)]
    NoAccount(#[n(0)] AccountId),
    #[error("{0}")]
    #[n(1)]
    NotFound(#[n(0)] String),
    #[error("{0}")]
    #[n(2)]
    Conflict(#[n(0)] String),
    #[error("{0}")]
    #[n(3)]
    NoCredit(#[n(0)] String),
    #[error("the partner cannot be asked: {0}")]
    #[n(4)]
    Partner(#[n(0)] String),
    #[error("{1}")]
    #[n(5)]
    Refused(#[n(0)] Refusal, #[n(1)] String),
    #[error(transparent)]
    #[n(6)]
    Invalid(
        #[n(0)]
        #[from]
        Invalid,
    ),
    #[error("the store failed: {0}")]
    #[n(7)]
    Store(#[n(0)] StoreError),
    #[error("the server is stopping")]
    #[n(8)]
    Stopped,
    /// It may or may not have been done, and should be asked for again.
    #[error("{0}")]
    #[n(9)]
    Unavailable(#[n(0)] String),
}

pub(crate) type Result<T> = std::result::Result<T, EngineError>;

// Not by `#[from]`, with which a chain of causes would show the message twice.
impl From<StoreError> for EngineError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl EngineError {
    fn busy() -> Self {
        Self::Unavailable("the server is overloaded".into())
    }
}

#[derive(Clone)]
pub(crate) struct Engine {
    writers: Writers,
    admission: Arc<admission::Admission>,
    stopped: CancellationToken,
    store: Arc<dyn Source>,
}

#[derive(Clone)]
enum Writers {
    /// One partition, on a store of its own.
    Alone(Handle),
    Cluster(Arc<Cluster>),
}

pub(crate) fn now() -> Time {
    jiff::Timestamp::now().into()
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| EngineError::Stopped)?
}

fn workshop(policy: Policy, registry: &Registry) -> (Workshop, Errands) {
    let (to_send, errands) = Errands::channel();
    (Workshop { policy, metrics: metrics::Metrics::new(registry), errands: to_send }, errands)
}

impl Engine {
    /// Takes up the open sessions in `store`. Nothing is priced before [`Engine::install`].
    pub(crate) fn start(
        store: Arc<impl Store + Source + 'static>,
        policy: Policy,
        registry: &Registry,
    ) -> Result<(Self, Errands)> {
        let (workshop, errands) = workshop(policy, registry);
        let writers = Writers::Alone(Handle::spawn(store.clone(), Seat::ALONE, &workshop)?);
        Ok((
            Self { writers, admission: Arc::default(), stopped: CancellationToken::new(), store },
            errands,
        ))
    }

    /// Becomes a node of a cluster, and returns once partition 0 has an owner.
    pub(crate) async fn join(
        joining: Joining,
        policy: Policy,
        registry: &Registry,
    ) -> Result<(Self, Errands)> {
        let ((workshop, errands), store) = (workshop(policy, registry), joining.shards.clone());
        let writers = Writers::Cluster(Cluster::join(joining, workshop, registry).await?);
        Ok((
            Self { writers, admission: Arc::default(), stopped: CancellationToken::new(), store },
            errands,
        ))
    }

    fn cluster(&self) -> Option<&Arc<Cluster>> {
        match &self.writers {
            Writers::Alone(_) => None,
            Writers::Cluster(cluster) => Some(cluster),
        }
    }

    pub(crate) fn is_clustered(&self) -> bool {
        self.cluster().is_some()
    }

    pub(crate) fn cluster_view(&self) -> Option<ClusterView> {
        self.cluster().map(|cluster| cluster.view())
    }

    fn partitions(&self) -> u8 {
        self.cluster().map_or(1, |cluster| cluster.shards.partitions)
    }

    /// The partitions on this node that owe payments to others.
    fn debtors(&self) -> Vec<u8> {
        match &self.writers {
            Writers::Alone(writer) => writer.owes().then_some(0).into_iter().collect(),
            Writers::Cluster(cluster) => cluster.held_where(Handle::owes),
        }
    }

    /// False while nothing can be stored, and after a stop.
    pub(crate) fn is_ready(&self) -> bool {
        match &self.writers {
            Writers::Alone(writer) => writer.is_ready(),
            Writers::Cluster(cluster) => cluster.is_ready(),
        }
    }

    /// Whether a request should be refused at once.
    pub(crate) fn is_too_busy(&self, is_new: bool) -> bool {
        let room = match &self.writers {
            Writers::Alone(writer) => &writer.room,
            Writers::Cluster(cluster) => &cluster.room,
        };
        self.admission.refuses(COMMANDS_IN_FLIGHT - room.available_permits(), is_new, now)
    }

    /// Runs work that one node does for all, while this node holds partition 0. It never returns.
    pub(crate) async fn on_one_node<F: Future<Output = ()>>(&self, mut work: impl FnMut() -> F) {
        let until = async |wanted| {
            while self
                .cluster()
                .is_none_or(|cluster| cluster.held_where(Handle::is_ready).contains(&0))
                != wanted
            {
                tokio::time::sleep(cluster::POLL).await;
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
    pub(crate) async fn lock(&self) -> Result<Option<(Lock, tokio::sync::MutexGuard<'_, ()>)>> {
        let Some(cluster) = self.cluster() else { return Ok(None) };
        let (turn, shards) = (cluster.turn.lock().await, cluster.shards.clone());
        Ok(Some((blocking(move || Ok(shards.lock()?)).await?, turn)))
    }

    /// The partition of each of the keys that is stored.
    async fn locate(&self, keys: Vec<place::Key>) -> Result<BTreeMap<place::Key, u8>> {
        let Some(cluster) = self.cluster().cloned() else { return Ok(BTreeMap::new()) };
        blocking(move || {
            let (found, complete) = cluster.locate(&keys.iter().collect::<Vec<_>>());
            complete.map(|()| {
                keys.into_iter().zip(found).filter_map(|(key, found)| Some((key, found?))).collect()
            })
        })
        .await
    }

    pub(crate) fn reader(&self) -> Reader {
        Reader { store: self.store.clone(), stopped: self.stopped.clone() }
    }

    /// Runs a query where it may block.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(Reader) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let reader = self.reader();
        blocking(move || query(reader)).await
    }

    /// Queues a request behind all that were queued before it, and returns. `then` is called with
    /// the reply once that is durable; it must not block. A service without Diameter has a `key`
    /// in place of a request number.
    pub(crate) async fn credit(
        &self,
        request: CreditRequest,
        key: Option<Keyed>,
        then: impl FnOnce(Result<CreditReply>) + Send + 'static,
    ) {
        self.submit(commands::credit(), (request, key), then).await;
    }

    /// The open sessions that an account uses or pays for, in the order of their ids.
    pub(crate) async fn sessions_of(
        &self,
        account: AccountId,
        after: Option<Vec<u8>>,
        limit: usize,
    ) -> Result<Page<Session>> {
        let mut items = self.run(commands::sessions_of(), (account, after, limit + 1)).await?;
        let has_more = items.drain(limit.min(items.len())..).count() > 0;
        Ok(Page {
            next: items.last().filter(|_| has_more).map(|session| hex::encode(&session.id)),
            items,
        })
    }

    /// Hands this node's partitions to the others, if there are any, and goes on passing requests.
    pub(crate) async fn leave(&self) {
        if let Some(cluster) = self.cluster() {
            cluster.leave().await;
        }
    }

    /// Commits what has been queued, and ends the writers.
    pub(crate) async fn stop(&self) {
        self.stopped.cancel();
        match &self.writers {
            Writers::Alone(writer) => drop(writer.stop().await),
            Writers::Cluster(cluster) => cluster.stop().await,
        }
    }

    async fn run<A: Portable, T: Portable>(
        &self,
        command: Command<A, T>,
        arguments: A,
    ) -> Result<T> {
        let (done, result) = oneshot::channel();
        self.submit(command, arguments, |result| drop(done.send(result))).await;
        result.await.unwrap_or(Err(EngineError::Stopped))
    }

    async fn submit<A: Portable, T: Portable>(
        &self,
        command: Command<A, T>,
        arguments: A,
        then: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        match &self.writers {
            Writers::Alone(writer) => {
                writer
                    .submit(writer::job(
                        move |ledger, now| (command.run)(ledger, arguments, now),
                        then,
                    ))
                    .await
            }
            Writers::Cluster(cluster) => {
                let (place, arguments) = ((command.place)(&arguments), commands::pack(&arguments));
                let then = |output: Result<Vec<u8>>| {
                    then(output.and_then(|output| commands::unpack(&output)))
                };
                cluster.submit(command.name, place, arguments, then).await;
            }
        }
    }
}
