//! Wires the parts together as the configuration says, and runs them: the charging [`Server`], which
//! starts, reloads and stops, or the Asterisk gateway. [`check`] tries a set-up without serving.

mod check;
mod discovery;
mod gateway;
mod partners;
mod peers;
mod process;
mod saml;
mod storage;
mod tasks;

use std::sync::Arc;

use anyhow::Result;
use prometheus::{IntGauge, Registry};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, watch};

pub(crate) use self::check::check;
pub(crate) use self::gateway::run_gateway;
pub(crate) use self::peers::node;
pub(crate) use self::process::{block_on, start_log};
pub(crate) use self::saml::signer;
pub(crate) use self::storage::{shards, upgrade_shards, upgrade_whole};
use self::tasks::Tasks;
use crate::api::{self, Api, HookClient, Publisher, Webhook};
use crate::catalog::Catalog;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::diameter::{Endpoint, Links, PeerRule, Target, Tracer};
use crate::engine::{Engine, Outgoing, register};
use crate::federation::Federation;
use crate::ledger::Interrupt;
use crate::mediation::{Demands, Mediation, Settings};
use crate::model::Origin;
use crate::payment::{self, Provider};

pub(crate) struct Server {
    /// With the ports that were really bound.
    pub(crate) config: Config,
    engine: Engine,
    tasks: Tasks,
    /// What discovery publishes for us.
    description: watch::Sender<Option<String>>,
    /// Terminate, interrupt and hang up.
    signals: [Signal; 3],
    publisher: Arc<Publisher>,
    settings: Arc<Settings>,
    reload_succeeded: IntGauge,
    /// By which the routes ask for what SIGHUP does.
    reloads: (mpsc::Sender<api::Reload>, mpsc::Receiver<api::Reload>),
}

impl Server {
    pub(crate) async fn start(config: Config) -> Result<Self> {
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ];
        let (catalog, token) = (Catalog::load(&config)?, config.http.token()?);
        for warning in config.warnings() {
            tracing::warn!("{warning}");
        }
        let registry = Registry::new();
        let settings = Arc::new(peers::settings(&config)?);
        process::share_descriptors(&config);
        let (engine, cluster, outgoing, time) = storage::start_engine(&config, &registry).await?;
        let mut tasks = Tasks::default();
        tasks.until_stopped(time.watch(engine.clone(), &registry));
        let reloaded = IntGauge::new(
            "tariffa_catalog_last_reload_successful",
            "0 if the catalog on disk was refused, else 1.",
        );
        let mut server = Self {
            publisher: Arc::new(Publisher::new(engine.clone())),
            engine,
            settings,
            tasks,
            description: watch::Sender::default(),

            reloads: mpsc::channel(1),
            reload_succeeded: register(&registry, reloaded),
            config,
            signals,
        };
        let started = async {
            server.install(catalog).await?;
            let (config, engine) = (&server.config, server.engine.clone());
            let federation = Federation::open(
                engine,
                Arc::new(node(config)),
                partners::read(config)?,
                config.federation.timeout(),
                &registry,
            )
            .await?;
            server.listen(&registry, token, cluster, outgoing, &federation)
        };
        if let Err(error) = started.await {
            server.stop().await;
            return Err(error);
        }
        Ok(server)
    }

    fn listen(
        &mut self,
        registry: &Registry,
        token: String,
        cluster: Option<Arc<Cluster>>,
        outgoing: Outgoing,
        federation: &Arc<Federation>,
    ) -> Result<()> {
        let payments = saml::provider(&self.config, &self.engine)?;
        let (links, tracer) = self.listen_for_diameter(registry, federation, payments.clone())?;
        let market =
            discovery::start(&self.config, &self.engine, &self.description, &mut self.tasks)?;
        partners::start(federation, &self.engine, &self.config, &tracer, &mut self.tasks)?;
        let (config, engine) = (&mut self.config, &self.engine);
        let operator = config
            .webhook
            .as_ref()
            .map(|webhook| webhook.key().map(|key| Interrupt { url: webhook.url.0.clone(), key }));
        self.tasks.until_stopped(Webhook::new(operator.transpose()?, registry).run(engine.clone()));
        self.tasks.until_stopped(payment::pay_debts(engine.clone()));
        self.tasks.until_stopped(federation.clone().ask_homes(outgoing.to_homes));
        let senders = Arc::new((
            Demands::new(Arc::new(node(config)), links.clone(), engine.is_clustered(), registry),
            HookClient::default(),
            engine.clone(),
        ));
        let delivering = engine.clone().deliver(outgoing.to_clients, move |request| {
            let senders = senders.clone();
            async move {
                let (by_diameter, by_http, engine) = &*senders;
                match &request.origin {
                    Origin::Diameter { .. } => by_diameter.send(request).await,
                    Origin::Service(service) => by_http.interrupt(engine, service, &request).await,
                }
            }
        });
        self.tasks.until_stopped(delivering);

        let listener = peers::listen(config.http.listen.0, false)?;
        config.http.listen.0 = listener.local_addr()?;
        tracing::info!(address = %config.http.listen.0, "listening for HTTP");
        let api = Arc::new(Api {
            engine: engine.clone(),
            cluster,
            federation: federation.clone(),
            publisher: self.publisher.clone(),
            payments,
            sign_in: saml::sign_in(config, &token)?,
            market,
            registry: registry.clone(),
            token,
            settings: self.settings.clone(),
            tracer,
            turns: api::Turns::default(),
            links,
            files: api::Files {
                folder: config.node.catalog.clone(),
                reloads: self.reloads.0.clone().into(),
            },
            audit_problems: register(
                registry,
                IntGauge::new(
                    "tariffa_audit_problems",
                    "Problems that the latest audit by this node found.",
                ),
            ),
        });
        if let Some((address, files)) =
            config.federation.listen.as_ref().zip(config.diameter.tls.as_ref())
        {
            let for_partners = peers::listen(address.get_ref().0, false)?;
            self.tasks.spawn(api::serve(
                api.clone(),
                for_partners,
                Some(peers::tls(files)?.acceptor),
                self.tasks.stop.clone(),
            ));
        }
        if let Some((tls, acceptor)) = config.http.tls.as_ref().zip(peers::http_tls(config)?) {
            self.tasks.spawn(api::serve(
                api.clone(),
                peers::listen(tls.listen.0, false)?,
                Some(acceptor),
                self.tasks.stop.clone(),
            ));
            tracing::info!(address = %tls.listen.0, "listening for HTTPS");
        }
        self.tasks.spawn(api::serve(api, listener, None, self.tasks.stop.clone()));
        Ok(())
    }

    fn listen_for_diameter(
        &mut self,
        registry: &Registry,
        federation: &Arc<Federation>,
        payments: Option<Arc<Provider>>,
    ) -> Result<(Arc<Links>, Arc<Tracer>)> {
        let for_partners = partners::rules(&self.config);
        let (node, config) = (Arc::new(node(&self.config)), &mut self.config.diameter);
        let tls = config.tls.as_ref().map(peers::tls).transpose()?;
        let endpoint = Arc::new(Endpoint {
            handler: Mediation::new(
                self.engine.clone(),
                federation.clone(),
                payments,
                node.clone(),
                self.settings.clone(),
                registry,
            ),
            peers: config
                .peer
                .iter()
                .filter_map(|peer| {
                    Some(PeerRule::new(peer.host.get_ref(), peer.from.as_ref()?.0, peer.tls))
                })
                .chain(for_partners)
                .collect(),
            connected: register(
                registry,
                IntGauge::new("tariffa_peers_connected", "Open Diameter connections."),
            ),
            links: Arc::default(),
            tracer: Arc::default(),
            node,
        });
        let plain = [(config.listen.get_mut(), None)];
        for (addresses, tls) in plain
            .into_iter()
            .chain(config.tls.as_mut().map(|files| (&mut files.listen, tls.clone())))
        {
            let has_v4 = addresses.iter().any(|address| address.0.is_ipv4());
            for address in addresses {
                let listener = peers::listen(address.0, has_v4)?;
                address.0 = listener.local_addr()?;
                tracing::info!(address = %address.0, tls = tls.is_some(), "listening for Diameter");
                self.tasks.spawn(endpoint.clone().serve(
                    listener,
                    tls.clone(),
                    self.tasks.stop.clone(),
                ));
            }
        }
        for (peer, address) in
            config.peer.iter().filter_map(|peer| Some((peer, peer.connect.clone()?)))
        {
            let target = Target {
                address: address.0,
                host: Some(peer.host.get_ref().clone()),
                tls: tls.clone().filter(|_| peer.tls),
            };
            self.tasks.spawn(endpoint.clone().dial(
                target,
                crate::diameter::LONGEST_PAUSE,
                self.tasks.stop.clone(),
            ));
        }
        Ok((endpoint.links.clone(), endpoint.tracer.clone()))
    }

    async fn install(&self, catalog: Catalog) -> Result<()> {
        peers::select_avps(&catalog, &self.settings)?;
        for warning in catalog
            .warnings
            .iter()
            .map(ToString::to_string)
            .chain(storage::warning(&self.config, &catalog))
        {
            tracing::warn!("{warning}");
        }
        for deck in &catalog.decks {
            tracing::info!(file = deck.file, rates = deck.rates, ignored_columns = ?deck.ignored_columns, "deck read");
        }
        let (services, tariffs) = (catalog.prices.services.len(), catalog.tariffs.len());
        let description = discovery::description(&self.config, &catalog)?;
        let version = self.publisher.load(catalog).await?;
        self.description.send_replace(description);
        self.reload_succeeded.set(1);
        tracing::info!(version, services, tariffs, "catalog loaded");
        Ok(())
    }

    async fn reload(&self) -> Result<()> {
        let config = self.config.clone();
        self.install(tokio::task::spawn_blocking(move || Catalog::load(&config)).await??).await
    }

    /// Serves until it is told to stop.
    pub(crate) async fn run(mut self) -> Result<()> {
        loop {
            let [terminate, interrupt, hang_up] = &mut self.signals;
            let asker = tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hang_up.recv() => None,
                asker = self.reloads.1.recv() => asker,
            };
            let outcome = self.reload().await.map_err(|error| error.to_string());
            if let Some(asker) = asker {
                let _ = asker.send(outcome);
            } else if let Err(error) = outcome {
                tracing::error!(error, "the catalog was not reloaded; the old one stays in force");
                self.reload_succeeded.set(0);
            }
        }
        self.stop().await;
        tracing::info!("stopped");
        Ok(())
    }

    pub(crate) async fn stop(self) {
        drop(self.reloads);
        self.engine.leave().await;
        self.tasks.finish().await;
        self.engine.stop().await;
    }
}
