//! One connection to PostgreSQL, used by blocking calls, and made again when it fails.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, SimpleQueryMessage, Statement};

use super::address::{Address, Driver, cause};
use crate::store::{Result, StoreError};

/// After a failure to connect, calls fail at once for this long.
const PAUSE: Duration = Duration::from_millis(100);

/// Every statement finds its rows by an index, whatever the statistics of a young table say. What
/// has no index then looks so costly that PostgreSQL would compile it, and start processes for it. A
/// node that is paused inside a transaction loses its locks. No setting may make a commit return
/// before it is durable, and a reload does not reach one that the session has set itself. The
/// fence needs each statement of a function to see what was committed before it.
const SETTINGS: &str = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off;
    SET enable_bitmapscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off;
    SET default_transaction_isolation = 'read committed';
    SET jit = off; SET max_parallel_workers_per_gather = 0;
    SET client_min_messages = warning;
    SET idle_in_transaction_session_timeout = '30s';
    SELECT set_config('synchronous_commit',
        coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), false)";

/// Apart from the server's threads, so that no amount of requests delays the renewal of a lease.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(1)
        .thread_name("postgres")
        .enable_all()
        .build()
        .expect("a thread can be started")
});

struct Open {
    client: Client,
    statements: Mutex<HashMap<&'static str, Statement>>,
    driver: Driver,
}

enum State {
    Closed,
    Open(Arc<Open>),
    Failed(StoreError, Instant),
}

/// Calls from several threads share it, and are sent without waiting for each other.
pub(super) struct Connection {
    address: Address,
    patience: Duration,
    /// What is begun on it cannot go on on another, so it is not made again.
    is_transaction: bool,
    state: Mutex<State>,
}

impl Connection {
    pub(super) fn new(address: &Address, patience: Duration) -> Self {
        Self {
            address: address.clone(),
            patience,
            is_transaction: false,
            state: Mutex::new(State::Closed),
        }
    }

    /// A connection of its own for a transaction, which is rolled back when this is dropped.
    pub(super) fn begin(address: &Address, patience: Duration, statements: &str) -> Result<Self> {
        let connection = Self { is_transaction: true, ..Self::new(address, patience) };
        connection.run(statements).map(|()| connection)
    }

    fn failure(&self, cause: &str) -> StoreError {
        StoreError(format!("PostgreSQL at {}: {cause}", self.address.name))
    }

    fn wait<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        match RUNTIME.block_on(async { tokio::time::timeout(patience, work).await }) {
            Ok(result) => result.map_err(|error| self.failure(&cause(&error))),
            Err(_) => Err(self.failure("no answer came in time")),
        }
    }

    fn open(&self) -> Result<Arc<Open>> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        match &*state {
            State::Open(open) if self.is_transaction || !open.client.is_closed() => {
                return Ok(open.clone());
            }
            State::Failed(error, since) if since.elapsed() < PAUSE => return Err(error.clone()),
            _ => {}
        }
        let connected = RUNTIME.block_on(self.address.connect());
        let opened =
            connected.map_err(|cause| self.failure(&cause)).and_then(|(client, driver)| {
                let open = Open { client, statements: Mutex::default(), driver };
                self.wait(super::QUICK, open.client.batch_execute(SETTINGS))
                    .map(|()| Arc::new(open))
            });
        *state =
            opened.clone().map_or_else(|error| State::Failed(error, Instant::now()), State::Open);
        opened
    }

    /// Refuses a pooler that lends a server's connection for one transaction at a time. Our
    /// settings would then not hold for our commits, and would for other people's.
    pub(super) fn check_own_session(&self) -> Result<()> {
        let connect =
            || RUNTIME.block_on(self.address.connect()).map_err(|cause| self.failure(&cause));
        let process = |(client, _): &(Client, _)| -> Result<_> {
            let messages =
                self.wait(self.patience, client.simple_query("SELECT pg_backend_pid()"))?;
            Ok(messages.into_iter().find_map(|message| match message {
                SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
                _ => None,
            }))
        };
        let (one, other) = (connect()?, connect()?);
        let [first, second, again] = [process(&one)?, process(&other)?, process(&one)?];
        match first == again && first != second {
            true => Ok(()),
            false => Err(self.failure(
                "a pooler shares its connections between clients; connect directly, or give PgBouncer pool_mode = session",
            )),
        }
    }

    pub(super) fn run(&self, statements: &str) -> Result<()> {
        let open = self.open()?;
        self.confirmed(&open, open.client.batch_execute(statements))
    }

    /// A commit that the synchronous standby may lack is one whose outcome is not known.
    fn confirmed<T>(
        &self,
        open: &Open,
        work: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let (before, done) = (open.driver.cancelled_waits(), self.wait(self.patience, work)?);
        match open.driver.cancelled_waits() == before {
            true => Ok(done),
            false => Err(self.failure("the wait for the synchronous standby was cancelled")),
        }
    }

    pub(super) fn query(
        &self,
        sql: &'static str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>> {
        let open = self.open()?;
        let statements = || open.statements.lock().unwrap_or_else(PoisonError::into_inner);
        let rows = self.confirmed(&open, async {
            let known = statements().get(sql).cloned();
            let statement = match known {
                Some(statement) => statement,
                None => {
                    let statement = open.client.prepare(sql).await?;
                    statements().insert(sql, statement.clone());
                    statement
                }
            };
            open.client.query(&statement, values).await
        });
        if rows.is_err() && !self.is_transaction {
            // The server may hang, or be a primary no longer.
            open.driver.task.abort();
            *self.state.lock().unwrap_or_else(PoisonError::into_inner) = State::Closed;
        }
        rows
    }
}
