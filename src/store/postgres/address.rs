//! Where a shard is, and which of its hosts takes writes.

use std::future::poll_fn;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls;
use crate::store::{Result, StoreError};

/// For one host to let us in.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a host may be silent before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(400);

#[derive(Clone)]
pub(super) struct Address {
    /// One for each host, with its name.
    hosts: Arc<[(String, Config)]>,
    /// The place of the host that has last let us in.
    primary: Arc<watch::Sender<usize>>,
    tls: MakeRustlsConnect,
    /// Hosts and database, without the password.
    pub(super) name: String,
}

/// The task that reads and writes a client's connection.
pub(super) struct Driver {
    pub(super) task: AbortHandle,
    cancelled: Arc<AtomicU64>,
}

impl Driver {
    /// How many commits were reported as done without the synchronous standby having them.
    pub(super) fn cancelled_waits(&self) -> u64 {
        self.cancelled.load(Ordering::Acquire)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// PostgreSQL only warns of that, before its answer, and in the server's language.
fn is_cancelled_wait(message: &AsyncMessage) -> bool {
    matches!(message, AsyncMessage::Notice(own) if own.routine() == Some("SyncRepWaitForLSN"))
}

pub(super) fn cause(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

/// The driver tries a URL's hosts in turn, and waits for ever on one that accepts and is silent.
fn one_host(all: &Config, place: usize) -> (String, Config) {
    let (mut own, ports) = (Config::new(), all.get_ports());
    let port = *ports.get(place).or(ports.first()).unwrap_or(&5432);
    own.port(port)
        .ssl_mode(all.get_ssl_mode())
        .ssl_negotiation(all.get_ssl_negotiation())
        .channel_binding(all.get_channel_binding())
        .keepalives(all.get_keepalives())
        .keepalives_idle(all.get_keepalives_idle())
        .target_session_attrs(TargetSessionAttrs::ReadWrite)
        .application_name("tariffa")
        .connect_timeout(PATIENCE / 2);
    all.get_user().map(|user| own.user(user));
    all.get_password().map(|password| own.password(password));
    all.get_dbname().map(|name| own.dbname(name));
    all.get_options().map(|options| own.options(options));
    all.get_tcp_user_timeout().map(|time| own.tcp_user_timeout(*time));
    all.get_keepalives_interval().map(|time| own.keepalives_interval(time));
    all.get_keepalives_retries().map(|count| own.keepalives_retries(count));
    let address = all.get_hostaddrs().get(place).inspect(|address| _ = own.hostaddr(**address));
    let name = match all.get_hosts().get(place) {
        Some(Host::Tcp(name)) => {
            own.host(name);
            format!("{name}:{port}")
        }
        Some(Host::Unix(folder)) => {
            own.host_path(folder);
            folder.display().to_string()
        }
        None => address.map(|address| format!("{address}:{port}")).unwrap_or_default(),
    };
    (name, own)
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
        // The driver's default is to prefer TLS.
        if config.get_ssl_mode() == SslMode::Prefer && authorities.is_some() {
            config.ssl_mode(SslMode::Require);
        } else if config.get_ssl_mode() == SslMode::Prefer
            && !url.contains("sslmode=prefer")
            && !config.get_hosts().iter().any(is_remote)
        {
            // On this machine a server often has a certificate that nobody has signed.
            config.ssl_mode(SslMode::Disable);
        }
        let count = config.get_hosts().len().max(config.get_hostaddrs().len()).max(1);
        let hosts: Arc<[_]> = (0..count).map(|place| one_host(&config, place)).collect();
        let names: Vec<_> = hosts.iter().map(|(name, _)| name.as_str()).collect();
        Ok(Self {
            name: format!("{}/{}", names.join(","), config.get_dbname().unwrap_or_default()),
            tls: MakeRustlsConnect::new(tls::config(authorities)?),
            primary: Arc::new(watch::Sender::new(0)),
            hosts,
        })
    }

    /// A client of the host that takes writes. Its driver ends once another host has taken over, so
    /// that nothing goes on waiting for one that has fallen silent.
    pub(super) async fn connect(&self) -> std::result::Result<(Client, Driver), String> {
        let (first, count) = (*self.primary.borrow(), self.hosts.len());
        let attempt = async |place: usize| {
            let outcome = timeout(PATIENCE, self.hosts[place].1.connect(self.tls.clone())).await;
            let outcome = outcome.map_err(|_| "no answer came in time".to_owned());
            (place, outcome.and_then(|own| own.map_err(|error| cause(&error))))
        };
        let mut untried = (0..count).map(|step| attempt((first + step) % count));
        let (mut under_way, mut causes) = (FuturesUnordered::new(), Vec::new());
        while causes.len() < count {
            under_way.extend(untried.next());
            let (place, outcome) = tokio::select! {
                Some(ended) = under_way.next() => ended,
                () = sleep(HEAD_START) => continue,
            };
            match outcome {
                Err(cause) if count == 1 => causes.push(cause),
                Err(cause) => causes.push(format!("{}: {cause}", self.hosts[place].0)),
                Ok((client, mut driver)) => {
                    self.primary.send_if_modified(|old| std::mem::replace(old, place) != place);
                    let mut primary = self.primary.subscribe();
                    let cancelled = Arc::new(AtomicU64::new(0));
                    let own = cancelled.clone();
                    let listen = async move {
                        while let Some(Ok(message)) = poll_fn(|cx| driver.poll_message(cx)).await {
                            own.fetch_add(is_cancelled_wait(&message).into(), Ordering::Release);
                        }
                    };
                    let drive = async move {
                        tokio::select! {
                            () = listen => {}
                            _ = primary.wait_for(|now| *now != place) => {}
                        }
                    };
                    return Ok((
                        client,
                        Driver { task: tokio::spawn(drive).abort_handle(), cancelled },
                    ));
                }
            }
        }
        Err(causes.join("; "))
    }
}
