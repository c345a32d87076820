//! One connection to PostgreSQL, used by blocking calls, and made again when it fails.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use tokio::runtime::Runtime;
use tokio::task::AbortHandle;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, Row, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::store::{Result, StoreError};

/// For each of a URL's hosts.
const CONNECT_PATIENCE: Duration = Duration::from_secs(1);
/// After a failure to connect, calls fail at once for this long.
const PAUSE: Duration = Duration::from_millis(100);

/// Every statement finds its rows by an index, whatever the statistics of a young table say. A
/// node that is paused inside a transaction loses its locks. No setting may make a commit return
/// before it is durable.
const SETTINGS: &str = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off;
    SET enable_bitmapscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off;
    SET jit = off; SET idle_in_transaction_session_timeout = '30s';
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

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

/// Where a shard is.
#[derive(Clone)]
pub(super) struct Address {
    config: Config,
    tls: MakeRustlsConnect,
    /// Hosts and database, without the password.
    pub(super) name: String,
}

impl Address {
    /// A server's certificate must come from `authorities`, or without them from the system's.
    pub(super) fn new(url: &str, authorities: Option<&Path>) -> Result<Self> {
        // Whenever TLS is used, the certificate and the name are checked.
        let url = url.replace("sslmode=verify-full", "sslmode=require");
        let mut config: Config = url
            .parse()
            .map_err(|error| StoreError(format!("a URL in cluster.postgres is not like postgres://USER:PASSWORD@HOST:5432/DATABASE: {}", cause(&error))))?;
        let is_remote = |host: &Host| matches!(host, Host::Tcp(name) if name != "localhost" && !name.parse().is_ok_and(|address: IpAddr| address.is_loopback()));
        if !url.contains("sslmode=")
            && (authorities.is_some() || !config.get_hosts().iter().any(is_remote))
        {
            // On this machine a server often has a certificate that nobody has signed.
            config.ssl_mode(if authorities.is_some() {
                SslMode::Require
            } else {
                SslMode::Disable
            });
        }
        config
            .target_session_attrs(TargetSessionAttrs::ReadWrite)
            .application_name("tariffa")
            .connect_timeout(CONNECT_PATIENCE);

        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match authorities {
            Some(path) => CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .map_err(|error| StoreError(format!("{}: {error}", path.display())))?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let tls =
            ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()))
                .with_safe_default_protocol_versions()
                .map_err(|error| StoreError(error.to_string()))?;

        let host = |(place, host): (usize, &Host)| {
            let port =
                config.get_ports().get(place).or(config.get_ports().first()).unwrap_or(&5432);
            match host {
                Host::Tcp(name) => format!("{name}:{port}"),
                Host::Unix(folder) => folder.display().to_string(),
            }
        };
        let hosts: Vec<_> = config.get_hosts().iter().enumerate().map(host).collect();
        Ok(Self {
            name: format!("{}/{}", hosts.join(","), config.get_dbname().unwrap_or_default()),
            tls: MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth()),
            config,
        })
    }
}

fn cause(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

struct Open {
    client: Client,
    statements: Mutex<HashMap<&'static str, Statement>>,
    driver: AbortHandle,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.driver.abort();
    }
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
        let Address { config, tls, .. } = &self.address;
        let hosts = config.get_hosts().len().try_into().unwrap_or(1);
        let opened = self.wait(CONNECT_PATIENCE * hosts + CONNECT_PATIENCE, async {
            let (client, driver) = config.connect(tls.clone()).await?;
            let open = Open {
                client,
                statements: Mutex::default(),
                driver: tokio::spawn(driver).abort_handle(),
            };
            open.client.batch_execute(SETTINGS).await.map(|()| Arc::new(open))
        });
        *state =
            opened.clone().map_or_else(|error| State::Failed(error, Instant::now()), State::Open);
        opened
    }

    pub(super) fn run(&self, statements: &str) -> Result<()> {
        self.wait(self.patience, self.open()?.client.batch_execute(statements))
    }

    pub(super) fn query(
        &self,
        sql: &'static str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>> {
        let open = self.open()?;
        let statements = || open.statements.lock().unwrap_or_else(PoisonError::into_inner);
        let rows = self.wait(self.patience, async {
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
            open.driver.abort();
            *self.state.lock().unwrap_or_else(PoisonError::into_inner) = State::Closed;
        }
        rows
    }
}
