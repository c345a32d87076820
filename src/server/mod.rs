//! Wires the parts together as the configuration says, and runs them: the charging [`Server`], which
//! starts, reloads and stops, or the Asterisk gateway. [`check`] tries a set-up without serving.

mod check;
mod discovery;
mod gateway;
mod partners;
mod peers;
mod process;
mod radius;
mod saml;
mod storage;
mod tasks;

use std::sync::Arc;

use anyhow::Result;
use prometheus::{IntGauge, Registry};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

pub(crate) use self::check::check;
pub(crate) use self::gateway::run_gateway;
pub(crate) use self::peers::node;
pub(crate) use self::process::{block_on, start_log};
pub(crate) use self::saml::signer;
pub(crate) use self::storage::{shards, upgrade_shards, upgrade_whole};
use self::tasks::Tasks;
use crate::api::{self, Api, HookClient, Publisher, Reloader, Webhook};
use crate::catalog::{Catalog, Loading};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::diameter::{Endpoint, Links, PeerRule, Target, Tracer};
use crate::engine::{Engine, Outgoing, register};
use crate::federation::{Federation, Trade};
use crate::ledger::BillingTerms;
use crate::ledger::{Interrupt, Response};
use crate::mediation::radius::Surroundings;
use crate::mediation::{Answered, Demands, Mediation, Settings};
use crate::model::Origin;
use crate::payment::{self, Tickets};

/// How much later than the memory of duplicates a session's record can still get usage.
const LATE_SECONDS: u64 = 3 * 86_400;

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
    reloader: Arc<Reloader>,
}

impl Server {
    pub(crate) async fn start(config: Config) -> Result<Self> {
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ];
        let catalog =
            Catalog::load_for(&config, Loading { may_doubt: true, ..Loading::default() })?;
        let token = config.http.token()?;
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
        let (publisher, description) =
            (Arc::new(Publisher::new(engine.clone(), settings.clone())), watch::Sender::default());
        let (own, selected) = (config.clone(), settings.clone());
        let vet = Box::new(move |catalog: &Catalog| {
            peers::select_avps(catalog, &selected)?;
            discovery::description(&own, catalog)
        });
        let (parts, reloaded) =
            ((engine.clone(), publisher.clone()), register(&registry, reloaded));
        let reloader =
            Reloader::new(config.clone(), parts, vet, description.clone(), reloaded).into();
        let mut server =
            Self { publisher, engine, settings, tasks, description, reloader, config, signals };
        let started = async {
            server.reloader.start(catalog).await?;
            let (config, engine) = (&server.config, server.engine.clone());
            let (links, provider) = (Arc::default(), saml::provider(config, &engine)?);
            let trade = Trade {
                provider,
                market: Arc::default(),
                published: config.discovery.publish.clone(),
            };
            let federation = Federation::open(
                engine,
                Arc::new(node(config)),
                partners::read(config, &links)?,
                (config.federation.timeout(), trade),
                &registry,
            )
            .await?;
            server.listen(&registry, token, cluster, outgoing, (&federation, links))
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
        (federation, links): (&Arc<Federation>, Arc<Links>),
    ) -> Result<()> {
        let (tickets, market) = (Arc::new(Tickets::new(&token)), federation.trade.market.clone());
        let answered = Answered::new(registry);
        let tracer = self.listen_for_diameter(
            (registry, answered.clone()),
            federation,
            tickets.clone(),
            links.clone(),
        )?;
        let (vault, radius_tracer) = (
            Arc::new(radius::vault(&self.config, &token)?),
            Arc::<crate::radius::Tracer>::default(),
        );
        let around = Surroundings {
            engine: self.engine.clone(),
            settings: self.settings.clone(),
            vault: vault.clone(),
            answered: answered.clone(),
            tracer: radius_tracer.clone(),
            realm: self.config.node.realm.0.clone(),
        };
        let radius =
            radius::start(&mut self.config, around, (links.clone(), registry), &mut self.tasks)?;
        discovery::start(
            &self.config,
            &self.engine,
            (&self.description, &market),
            &mut self.tasks,
        )?;
        partners::start(federation, &self.engine, &self.config, &tracer, &mut self.tasks)?;
        let (config, engine) = (&mut self.config, &self.engine);
        let operator = config
            .webhook
            .as_ref()
            .map(|webhook| webhook.key().map(|key| Interrupt { url: webhook.url.0.clone(), key }));
        self.tasks.until_stopped(Webhook::new(operator.transpose()?, registry).run(engine.clone()));
        self.tasks.until_stopped(self.reloader.clone().keep_following());
        self.tasks.until_stopped(payment::pay_debts(engine.clone()));
        self.tasks.until_stopped(federation.clone().ask_homes(outgoing.to_homes));
        let senders = Arc::new((
            Demands::new(Arc::new(node(config)), links.clone(), engine.is_clustered(), registry),
            HookClient::default(),
            radius.clone(),
            engine.clone(),
        ));
        let delivering = engine.clone().deliver(outgoing.to_clients, move |request| {
            let senders = senders.clone();
            async move {
                let (by_diameter, by_http, by_radius, engine) = &*senders;
                match &request.origin {
                    Origin::Diameter { .. } => by_diameter.send(request).await,
                    Origin::Nas(nas) => match by_radius {
                        Some(edge) => edge.send(nas, &request).await,
                        None => Response::NoConnection,
                    },
                    Origin::Service(service) => by_http.interrupt(engine, service, &request).await,
                }
            }
        });
        self.tasks.until_stopped(delivering);

        let billing = Arc::new(BillingTerms {
            zone: config.node.timezone.clone(),
            currency: config.node.currency,
            invoicing: config.statements.clone(),
            late_seconds: config.charging.duplicate_memory().as_secs() + LATE_SECONDS,
        });
        self.tasks.until_stopped(engine.clone().keep_closing(billing.clone()));
        let search = api::Search::new(engine);
        self.tasks.until_stopped(search.clone().keep_following(engine.clone()));
        let listener = peers::listen(config.http.listen.0, false)?;
        config.http.listen.0 = listener.local_addr()?;
        tracing::info!(address = %config.http.listen.0, "listening for HTTP");
        let api = Arc::new(Api {
            engine: engine.clone(),
            cluster,
            federation: federation.clone(),
            publisher: self.publisher.clone(),
            tickets,
            sign_in: saml::sign_in(config, &token)?,
            market,
            registry: registry.clone(),
            token,
            settings: self.settings.clone(),
            tracer,
            radius,
            radius_tracer,
            vault,
            turns: api::Turns::default(),
            billing,
            chores: api::Chores::default(),
            radius_listening: (config.radius.iter().flat_map(|own| [&own.listen, &own.accounting]))
                .flatten()
                .map(|own| own.0)
                .collect(),
            listening: config
                .diameter
                .listen
                .get_ref()
                .iter()
                .chain(config.diameter.tls.iter().flat_map(|own| &own.listen))
                .map(|own| own.0)
                .collect(),
            search,
            answered,
            started: api::note_start(registry),
            refusals_logged: api::Ration::default(),
            links,
            reloader: self.reloader.clone(),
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
        (registry, answered): (&Registry, Answered),
        federation: &Arc<Federation>,
        tickets: Arc<Tickets>,
        links: Arc<Links>,
    ) -> Result<Arc<Tracer>> {
        let for_partners = partners::rules(&self.config);
        let (node, config) = (Arc::new(node(&self.config)), &mut self.config.diameter);
        let tls = config.tls.as_ref().map(peers::tls).transpose()?;
        let endpoint = Arc::new(Endpoint {
            handler: Mediation::new(
                self.engine.clone(),
                federation.clone(),
                tickets,
                node.clone(),
                self.settings.clone(),
                (answered, links.clone()),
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
            links,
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
        partners::dial_plain(&endpoint, &self.config, &mut self.tasks)?;
        Ok(endpoint.tracer.clone())
    }

    /// Serves until it is told to stop.
    pub(crate) async fn run(mut self) -> Result<()> {
        loop {
            let [terminate, interrupt, hang_up] = &mut self.signals;
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hang_up.recv() => self.reloader.hang_up().await,
            }
        }
        self.stop().await;
        tracing::info!("stopped");
        Ok(())
    }

    pub(crate) async fn stop(self) {
        self.engine.leave().await;
        self.tasks.finish().await;
        self.engine.stop().await;
    }
}
