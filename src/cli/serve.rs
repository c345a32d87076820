//! `tariffa serve`: starting, reloading and stopping the server.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use prometheus::{IntGauge, Registry};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::Level;

use super::Global;
use crate::aggregator::Policy;
use crate::api::{self, Api, Publisher, Webhook};
use crate::catalog::{Catalog, Config, LogFormat};
use crate::diameter::{self, Node, PeerRule, credit};
use crate::engine::{Engine, register};
use crate::mediation::{self, Mediation};
use crate::store::Rocks;

/// How long peers and HTTP clients get to finish when the server stops.
const STOP_PATIENCE: Duration = Duration::from_secs(5);
const BACKLOG: i32 = 1024;

#[derive(Args)]
pub(super) struct Serve {
    /// How to write the log, in place of what the configuration says
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

impl Serve {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let format = self.log_format.unwrap_or(if global.json {
            LogFormat::Json
        } else {
            config.log.format
        });
        start_log(format, config.log.level.into());
        block_on(async { Server::start(config).await?.run().await })
    }
}

pub(super) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Runtime::new().context("cannot start threads")?.block_on(work)
}

pub(super) fn start_log(format: LogFormat, level: Level) {
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}

pub(super) fn node(config: &Config, host: String) -> Node {
    Node {
        host,
        realm: config.node.realm.0.clone(),
        application: credit::APPLICATION,
        watchdog: config.diameter.watchdog(),
    }
}

/// `[::]` takes IPv4 too, unless `only_v6` leaves that to another listener.
fn listen(address: SocketAddr, only_v6: bool) -> Result<TcpListener> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(only_v6)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    bind().with_context(|| format!("cannot listen on {address}"))
}

pub(super) struct Server {
    /// With the ports that were really bound.
    pub(super) config: Config,
    engine: Engine,
    listeners: JoinSet<()>,
    stop: CancellationToken,
    /// Terminate, interrupt and hang up.
    signals: [Signal; 3],
    publisher: Arc<Publisher>,
    reload_succeeded: IntGauge,
}

impl Server {
    pub(super) async fn start(config: Config) -> Result<Self> {
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ];
        let (catalog, token) = (Catalog::load(&config)?, config.http.token()?);
        for warning in config.warnings() {
            tracing::warn!("{warning}");
        }
        let policy = Policy {
            validity: config.charging.validity(),
            session_timeout: config.charging.session_timeout(),
            memory: config.charging.duplicate_memory(),
            overuse: config.charging.overuse,
            thresholds: config.webhook.as_ref().map(|webhook| webhook.thresholds.clone()),
        };
        let registry = Registry::new();
        let engine = Engine::start(Arc::new(Rocks::open(&config.node.data)?), policy, &registry)?;
        let reloaded = IntGauge::new(
            "tariffa_catalog_last_reload_successful",
            "0 if the catalog on disk was refused, else 1.",
        );
        let mut server = Self {
            publisher: Arc::new(Publisher::new(engine.clone(), &registry)),
            engine,
            listeners: JoinSet::new(),
            stop: CancellationToken::new(),

            reload_succeeded: register(&registry, reloaded),
            config,
            signals,
        };
        let started = async {
            server.install(catalog).await?;
            server.listen(&registry, token)
        };
        if let Err(error) = started.await {
            server.stop().await;
            return Err(error);
        }
        Ok(server)
    }

    fn listen(&mut self, registry: &Registry, token: String) -> Result<()> {
        let config = &mut self.config;
        let node = Arc::new(node(config, config.node.host.0.clone()));
        let settings = mediation::Settings {
            currency: config.node.currency,
            strict: config.diameter.strict,
            numbering: config.numbering.clone(),
        };
        let diameter = Arc::new(diameter::Server {
            handler: Mediation::new(self.engine.clone(), node.clone(), settings, registry),
            peers: config
                .diameter
                .peer
                .iter()
                .map(|peer| PeerRule::new(&peer.host, peer.from.0))
                .collect(),
            connected: register(
                registry,
                IntGauge::new("tariffa_peers_connected", "Open Diameter connections."),
            ),
            node,
        });
        if let Some(webhook) = &config.webhook {
            let webhook = Webhook::new(webhook.url.0.clone(), &webhook.key()?, registry);
            self.listeners.spawn(webhook.run(self.engine.clone(), self.stop.clone()));
        }
        let addresses = config.diameter.listen.get_mut();
        let has_v4 = addresses.iter().any(|address| address.0.is_ipv4());
        for address in addresses {
            let listener = listen(address.0, has_v4)?;
            address.0 = listener.local_addr()?;
            tracing::info!(address = %address.0, "listening for Diameter");
            self.listeners.spawn(diameter.clone().serve(listener, self.stop.clone()));
        }
        let listener = listen(config.http.listen.0, false)?;
        config.http.listen.0 = listener.local_addr()?;
        tracing::info!(address = %config.http.listen.0, "listening for HTTP");
        self.listeners.spawn(api::serve(
            Api::new(self.engine.clone(), self.publisher.clone(), registry.clone(), token),
            listener,
            self.stop.clone(),
        ));
        Ok(())
    }

    async fn install(&self, catalog: Catalog) -> Result<()> {
        for warning in &catalog.warnings {
            tracing::warn!("{warning}");
        }
        for deck in &catalog.decks {
            tracing::info!(file = deck.file, rates = deck.rates, ignored_columns = ?deck.ignored_columns, "deck read");
        }
        let (services, tariffs) = (catalog.prices.services.len(), catalog.tariffs.len());
        let version = self.publisher.load(catalog).await?;
        self.reload_succeeded.set(1);
        tracing::info!(version, services, tariffs, "catalog loaded");
        Ok(())
    }

    async fn reload(&self) -> Result<()> {
        let config = self.config.clone();
        self.install(tokio::task::spawn_blocking(move || Catalog::load(&config)).await??).await
    }

    /// Serves until it is told to stop.
    pub(super) async fn run(mut self) -> Result<()> {
        loop {
            let [terminate, interrupt, hang_up] = &mut self.signals;
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hang_up.recv() => {}
            }
            if let Err(error) = self.reload().await {
                tracing::error!(
                    error = error.to_string(),
                    "the catalog was not reloaded; the old one stays in force"
                );
                self.reload_succeeded.set(0);
            }
        }
        self.stop().await;
        tracing::info!("stopped");
        Ok(())
    }

    pub(super) async fn stop(self) {
        self.stop.cancel();
        let _ = tokio::time::timeout(STOP_PATIENCE, self.listeners.join_all()).await;
        self.engine.stop().await;
    }
}
