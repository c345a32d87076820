//! The engine owns time and order: it runs commands on the core and commits what they change.
//!
//! [`Engine`] is the handle that the edges hold. Behind it one writer applies commands to the
//! `Ledger` while the batch before is being synced, and no result is released before its batch is
//! on disk. [`Reader`] answers queries from what has been committed.

mod accounts;
mod cache;
mod editions;
mod import;
mod keys;
mod ledger;
mod metrics;
mod plans;
mod reader;
mod sessions;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use prometheus::Registry;
use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

pub(crate) use accounts::{Deposit, Holder};
pub(crate) use import::{ImportReport, NewAccount};
pub(crate) use metrics::{SECONDS_BUCKETS, register};
pub(crate) use reader::{Letter, Page, Paging, Reader};

use self::ledger::Ledger;
use self::writer::Message;
use crate::aggregator::Policy;
use crate::balance::{Account, Bundle, Movement, Offers, Profile, UsageLimits};
use crate::model::{AccountId, CreditReply, CreditRequest, Invalid, Serial, Time};
use crate::rating::{PriceList, Registration};
use crate::store::{Store, StoreError, Table};

/// Commands that may be waiting or uncommitted at once. Whoever brings one more has to wait.
const COMMANDS_IN_FLIGHT: usize = 8192;

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum EngineError {
    #[error("there is no account {:?}", .0.to_string())]
    NoAccount(AccountId),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    NoCredit(String),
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

pub(crate) fn now() -> Time {
    jiff::Timestamp::now().into()
}

impl Engine {
    /// Takes up the open sessions in `store`. Nothing is priced before [`Engine::install`].
    pub(crate) fn start(
        store: Arc<dyn Store>,
        policy: Policy,
        registry: &Registry,
    ) -> Result<Self> {
        let ready = Arc::new(AtomicBool::new(true));
        let inbox =
            writer::spawn(store.clone(), policy, metrics::Metrics::new(registry), ready.clone())?;
        Ok(Self {
            inbox,
            room: Arc::new(Semaphore::new(COMMANDS_IN_FLIGHT)),
            ready,
            stopped: CancellationToken::new(),
            store,
        })
    }

    /// False while the store is failing, and after a stop.
    pub(crate) fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }

    pub(crate) fn reader(&self) -> Reader {
        Reader { store: self.store.clone(), stopped: self.stopped.clone() }
    }

    /// Queues a request behind all that were queued before it, and returns. `then` is called with
    /// the reply once that is durable; it must not block.
    pub(crate) async fn credit(
        &self,
        request: CreditRequest,
        then: impl FnOnce(Result<CreditReply>) + Send + 'static,
    ) {
        self.submit(move |ledger, now| Ok(ledger.credit(&request, now)?), then).await;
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
        self.run(move |ledger, _| ledger.set_suspended(&id, suspended)).await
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
