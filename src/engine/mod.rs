//! The engine owns time and order: it runs commands on the core and commits what they change.
//!
//! [`Engine`] is the handle that the edges hold. Behind it one writer applies commands to the
//! `Ledger` while the batch before is being synced, and no result is released before its batch is
//! on disk. [`Reader`] answers queries from what has been committed.

mod abroad;
mod accounts;
mod cache;
mod composites;
mod editions;
mod guests;
mod import;
mod index;
mod keys;
mod ledger;
mod metrics;
mod partners;
mod payments;
mod plans;
mod publications;
mod reader;
mod services;
mod sessions;
mod supervision;
#[cfg(test)]
mod tests;
mod tickets;
mod token_calls;
mod visitors;
mod writer;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use prometheus::Registry;
use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

pub(crate) use accounts::{Deposit, Holder};
pub(crate) use composites::Opening;
pub(crate) use guests::{Advance, Ask};
pub(crate) use import::{ImportReport, NewAccount};
pub(crate) use metrics::{SECONDS_BUCKETS, register};
pub(crate) use partners::{Cutoff, Entry, PartnerBooks, Side, Statement};
pub(crate) use publications::{Publish, Published};
pub(crate) use reader::{Letter, Page, Paging, Reader};

pub(crate) use services::{Interrupt, Keyed, ServiceAccess};
pub(crate) use supervision::{Errand, Response};

use self::ledger::Ledger;
use self::writer::Message;
use crate::aggregator::{CompositeView, Demand, Policy, Session, Summary};
use crate::balance::{Account, Bundle, Movement, Offers, Profile, UsageLimits};
use crate::model::{
    AccountId, CompositeOrder, CreditReply, CreditRequest, Invalid, Refusal, Serial, SessionId,
    Time,
};
use crate::rating::{PriceList, Registration};
use crate::store::{Store, StoreError, Table};

/// Commands that may be waiting or uncommitted at once. Whoever brings one more has to wait.
const COMMANDS_IN_FLIGHT: usize = 8192;
/// Demands that may be on their way to clients at once; as many again may wait.
const ERRANDS_IN_FLIGHT: usize = 1024;

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum EngineError {
    #[error("there is no account {:?}", .0.to_string())]
    NoAccount(AccountId),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    NoCredit(String),
    #[error("the partner cannot be asked: {0}")]
    Partner(String),
    #[error("{1}")]
    Refused(Refusal, String),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("the store failed: {0}")]
    Store(#[from] StoreError),
    #[error("the server is stopping")]
    Stopped,
}

pub(crate) type Result<T> = std::result::Result<T, EngineError>;

#[derive(Clone)]
pub(crate) struct Engine {
    inbox: mpsc::Sender<Message>,
    room: Arc<Semaphore>,
    ready: Arc<AtomicBool>,
    stopped: CancellationToken,
    store: Arc<dyn Store>,
}

/// The demands that the engine has for clients.
pub(crate) struct Errands(tokio::sync::mpsc::Receiver<Errand>);

impl Errands {
    /// Hands each to `send`, and tells the engine what came of it.
    pub(crate) async fn run<F: Future<Output = Response> + Send + 'static>(
        mut self,
        engine: Engine,
        send: impl Fn(Errand) -> F,
    ) {
        let mut under_way = tokio::task::JoinSet::new();
        while let Some(errand) = self.0.recv().await {
            while under_way.try_join_next().is_some() {}
            if under_way.len() >= ERRANDS_IN_FLIGHT {
                under_way.join_next().await;
            }
            let (engine, response) = (engine.clone(), send(errand.clone()));
            under_way.spawn(async move {
                let response = response.await;
                if response != Response::None {
                    let _ = engine
                        .run(move |ledger, now| Ok(ledger.responded(&errand, response, now)?))
                        .await;
                }
            });
        }
    }
}

pub(crate) fn now() -> Time {
    jiff::Timestamp::now().into()
}

impl Engine {
    /// Takes up the open sessions in `store`. Nothing is priced before [`Engine::install`].
    pub(crate) fn start(
        store: Arc<dyn Store>,
        policy: Policy,
        registry: &Registry,
    ) -> Result<(Self, Errands)> {
        let (to_send, errands) = tokio::sync::mpsc::channel(ERRANDS_IN_FLIGHT);
        let ready = Arc::new(AtomicBool::new(true));
        let inbox = writer::spawn(
            store.clone(),
            policy,
            metrics::Metrics::new(registry),
            ready.clone(),
            to_send,
        )?;
        let room = Arc::new(Semaphore::new(COMMANDS_IN_FLIGHT));
        Ok((
            Self { inbox, room, ready, stopped: CancellationToken::new(), store },
            Errands(errands),
        ))
    }

    /// False while the store is failing, and after a stop.
    pub(crate) fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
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
        tokio::task::spawn_blocking(move || query(reader))
            .await
            .map_err(|_| EngineError::Stopped)?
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
        let command = move |ledger: &mut Ledger, now| {
            let session = request.session.clone();
            let reply = match key {
                Some(key) => ledger.credit_keyed(request, key, now),
                None => ledger.credit(&request, now).map_err(Into::into),
            };
            ledger.return_idle_advance(&session, now);
            reply
        };
        self.submit(command, then).await;
    }

    /// A service broker's order, which opens the composite first if there is an `opening`.
    pub(crate) async fn order(
        &self,
        id: SessionId,
        opening: Option<Opening>,
        order: CompositeOrder,
    ) -> Result<CompositeView> {
        self.run(move |ledger, now| Ok(ledger.order(&id, opening, &order, now)?.view())).await
    }

    pub(crate) async fn composite(&self, id: SessionId) -> Result<CompositeView> {
        self.run(move |ledger, now| Ok(ledger.composite(&id, now)?.view())).await
    }

    pub(crate) async fn change_access(
        &self,
        service: AccountId,
        change: impl FnOnce(&mut ServiceAccess) + Send + 'static,
    ) -> Result<()> {
        self.run(move |ledger, _| ledger.change_access(service, change)).await
    }

    /// Queues the news before any request of that peer, and returns.
    pub(crate) async fn peer_connected(&self, host: String, state: Option<u32>) {
        self.submit(move |ledger, now| Ok(ledger.peer_connected(&host, state, now)?), drop).await;
    }

    pub(crate) async fn summon(&self, session: SessionId, demand: Demand) -> Result<Summary> {
        self.run(move |ledger, now| ledger.summon(&session, demand, now)).await
    }

    /// The open sessions that an account uses or pays for, in the order of their ids.
    pub(crate) async fn sessions_of(
        &self,
        account: AccountId,
        after: Option<Vec<u8>>,
        limit: usize,
    ) -> Result<Page<Session>> {
        let mut items = self
            .run(move |ledger, _| ledger.sessions_of(&account, after.as_deref(), limit + 1))
            .await?;
        let has_more = items.drain(limit.min(items.len())..).count() > 0;
        Ok(Page {
            next: items.last().filter(|_| has_more).map(|session| hex::encode(&session.id)),
            items,
        })
    }

    /// Makes a catalog the version for new sessions, and gives its number. `change` is a service
    /// with the registration, or none, that `prices` is the first to have for it.
    pub(crate) async fn install(
        &self,
        prices: PriceList,
        offers: Offers,
        change: Option<(String, Option<Registration>)>,
    ) -> Result<u64> {
        let prepare = move || editions::Prepared::new(editions::Edition { prices, offers });
        let prepared =
            tokio::task::spawn_blocking(prepare).await.map_err(|_| EngineError::Stopped)?;
        self.run(move |ledger, now| Ok(ledger.install(prepared, change, now))).await
    }

    pub(crate) async fn set_limits(
        &self,
        holder: Holder,
        limits: Option<UsageLimits>,
    ) -> Result<()> {
        self.run(move |ledger, now| ledger.set_limits(holder, limits, now)).await
    }

    pub(crate) async fn set_plan(&self, id: AccountId, plan: Option<String>) -> Result<Account> {
        self.run(move |ledger, now| ledger.set_plan(&id, plan, now)).await
    }

    /// Sells a bundle of the catalog, once for each `key`.
    pub(crate) async fn add_bundle(
        &self,
        id: AccountId,
        bundle: String,
        expires: Option<Time>,
        key: String,
    ) -> Result<Bundle> {
        self.run(move |ledger, now| ledger.add_bundle(&id, &bundle, expires, &key, now)).await
    }

    /// Takes a letter out of the outbox.
    pub(crate) async fn delivered(&self, letter: Serial) -> Result<()> {
        self.run(move |ledger, _| {
            ledger.batch.delete(Table::Outbox, &letter.to_bytes());
            Ok(())
        })
        .await
    }

    /// Creates an account or replaces its profile. Says whether it is new.
    pub(crate) async fn put_account(
        &self,
        id: AccountId,
        profile: Profile,
    ) -> Result<(Account, bool)> {
        self.run(move |ledger, now| ledger.put_account(id, profile, now)).await
    }

    pub(crate) async fn deposit(&self, deposit: Deposit) -> Result<Movement> {
        self.run(move |ledger, now| ledger.deposit(deposit, now)).await
    }

    pub(crate) async fn set_suspended(&self, id: AccountId, suspended: bool) -> Result<Account> {
        self.run(move |ledger, now| ledger.set_suspended(&id, suspended, now)).await
    }

    /// Creates all of the accounts or none; with a `trial`, only says what would happen
    /// once the payers that it names exist.
    pub(crate) async fn import(
        &self,
        accounts: Vec<NewAccount>,
        trial: Option<Vec<AccountId>>,
    ) -> Result<ImportReport> {
        self.run(move |ledger, now| ledger.import(accounts, trial, now)).await
    }

    /// Commits what has been queued, and ends the writer.
    pub(crate) async fn stop(&self) {
        self.ready.store(false, Ordering::Relaxed);
        self.room.close();
        self.stopped.cancel();
        let (done, stopped) = oneshot::channel();
        if self.inbox.send(Message::Stop(done)).is_ok() {
            let _ = stopped.await;
        }
    }

    async fn run<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Ledger, Time) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, result) = oneshot::channel();
        self.submit(command, |result| drop(done.send(result))).await;
        result.await.unwrap_or(Err(EngineError::Stopped))
    }

    async fn submit<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Ledger, Time) -> Result<T> + Send + 'static,
        then: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let Ok(place) = self.room.clone().acquire_owned().await else {
            return then(Err(EngineError::Stopped));
        };
        let job: writer::Job = Box::new(move |ledger, now| {
            let result = ledger.and_then(|ledger| command(ledger, now));
            Box::new(move |committed| {
                drop(place);
                then(committed.map_err(EngineError::Store).and(result));
            })
        });
        if let Err(mpsc::SendError(Message::Job(job))) = self.inbox.send(Message::Job(job)) {
            job(Err(EngineError::Stopped), now())(Ok(()));
        }
    }
}
