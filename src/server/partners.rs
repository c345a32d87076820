//! From the configuration to a running federation.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use prometheus::IntGauge;
use ureq::tls::{self, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig};

use super::peers;
use super::tasks::Tasks;
use crate::config::{self, Config, TlsFiles};
use crate::diameter::{Endpoint, Links, PeerRule, Target, Tracer};
use crate::engine::Engine;
use crate::federation::{Channels, Federation, HomeDemands, Partner, Plain};
use crate::files::RemoteAddress;
use crate::mediation::Mediation;
use crate::model::Amount;

/// How long a partner may take over one HTTP request.
const PATIENCE: Duration = Duration::from_secs(20);
/// Its users are refused while a partner is not connected, so it is dialled at least this often.
const PARTNER_REDIAL: Duration = Duration::from_secs(1);
/// 10,000 VU, in millionths.
const USUAL_SESSION_CAP: i128 = 10_000_000_000;

fn agent(files: Option<&TlsFiles>) -> Result<ureq::Agent> {
    let certificates = |path| -> Result<Vec<_>> {
        let pem = std::fs::read(path)?;
        Ok(tls::parse_pem(&pem)
            .filter_map(
                |item| if let Ok(PemItem::Certificate(one)) = item { Some(one) } else { None },
            )
            .collect())
    };
    let tls = match files {
        Some(files) => TlsConfig::builder()
            .root_certs(RootCerts::new_with_certs(&certificates(&files.ca_file)?))
            .client_cert(Some(ClientCert::new_with_certs(
                &certificates(&files.certificate_file)?,
                PrivateKey::from_pem(&std::fs::read(&files.key_file)?)?,
            ))),
        None => TlsConfig::builder().root_certs(RootCerts::PlatformVerifier),
    };
    let config = ureq::Agent::config_builder()
        .tls_config(tls.build())
        .proxy(None)
        .max_redirects(0)
        .max_idle_connections(0);
    Ok(config.http_status_as_error(false).timeout_global(Some(PATIENCE)).build().into())
}

/// `links` are those of our own Diameter node.
pub(super) fn read(config: &Config, links: &Arc<Links>) -> Result<Vec<Partner>> {
    let mut partners = Vec::new();
    for peer in &config.federation.peer {
        let agent = agent(config.diameter.tls.as_ref().filter(|_| peer.tls_host.is_some()))?;
        partners.push(Partner {
            realm: peer.realm(),
            users: peer.users.clone(),
            credit_limit: peer.credit_limit.unwrap_or(Amount::MAX),
            session_cap: peer.session_cap.unwrap_or(Amount::unbounded(USUAL_SESSION_CAP)),
            currency: peer.currency.unwrap_or(config.node.currency),
            accepts_assertions: peer.accept_assertions != Some(false),
            plain: peer.is_plain().then(|| Plain {
                links: links.clone(),
                unanswered: Default::default(),
                context: peer
                    .context
                    .clone()
                    .unwrap_or_else(|| format!("roaming@{}", config.node.realm.0)),
            }),
            channels: peer
                .http
                .clone()
                .zip(peer.token()?)
                .map(|(url, secret)| Channels::new(url.0, agent, secret)),
        });
    }
    Ok(partners)
}

/// Lets partners' servers in: from their address, or from anywhere if we know them only by name.
pub(super) fn rules(config: &Config) -> Vec<PeerRule> {
    let mut rules = Vec::new();
    for (peer, address) in
        config.federation.peer.iter().filter_map(|peer| Some((peer, peer.diameter.as_ref()?)))
    {
        let known = peer.from.as_ref().map(|from| from.0).or(address
            .0
            .parse::<SocketAddr>()
            .ok()
            .map(|address| address.ip().into()));
        let networks = known.map_or_else(
            || vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())],
            |network| vec![network],
        );
        let host = peer
            .tls_host
            .as_ref()
            .map_or_else(|| format!("*.{}", peer.realm()), |host| host.0.clone());
        rules.extend(networks.into_iter().map(|from| {
            PeerRule::new(&host, from, peer.tls_host.is_some()).for_partner(peer.realm())
        }));
    }
    rules
}

fn target(config: &Config, peer: &config::Partner, address: &RemoteAddress) -> Result<Target> {
    let tls = config
        .diameter
        .tls
        .as_ref()
        .filter(|_| peer.tls_host.is_some())
        .map(peers::tls)
        .transpose()?;
    Ok(Target {
        address: address.0.clone(),
        host: peer.tls_host.as_ref().map(|host| host.0.clone()),
        tls,
    })
}

/// A partner that speaks plain Credit-Control may send its own requests on the connection that we make.
pub(super) fn dial_plain(
    endpoint: &Arc<Endpoint<Mediation>>,
    config: &Config,
    tasks: &mut Tasks,
) -> Result<()> {
    let plain = config.federation.peer.iter().filter(|peer| peer.is_plain());
    for (peer, address) in plain.filter_map(|peer| Some((peer, peer.diameter.as_ref()?))) {
        let (target, stop) = (target(config, peer, address)?, tasks.stop.clone());
        tasks.spawn(endpoint.clone().dial_as(Some(peer.realm()), target, PARTNER_REDIAL, stop));
    }
    Ok(())
}

/// Dials each partner, delivers its records, and keeps the books with it.
pub(super) fn start(
    federation: &Arc<Federation>,
    engine: &Engine,
    config: &Config,
    tracer: &Arc<Tracer>,
    tasks: &mut Tasks,
) -> Result<()> {
    let stop = tasks.stop.clone();
    let schedule = (
        config.federation.reconcile_every(),
        config.federation.settle_every.as_ref().map(|every| every.0),
    );
    for (place, (partner, peer)) in
        federation.partners().iter().zip(&config.federation.peer).enumerate()
    {
        if let Some((channels, address)) = partner.channels.as_ref().zip(peer.diameter.as_ref()) {
            let endpoint = Endpoint {
                node: Arc::new(peers::node(config)),
                peers: Vec::new(),
                handler: HomeDemands(federation.clone(), partner.realm.clone()),
                links: channels.links.clone(),
                tracer: tracer.clone(),
                connected: IntGauge::new(
                    "unregistered",
                    "The federation has a gauge for each partner.",
                )?,
            };
            tasks.spawn(Arc::new(endpoint).dial(
                target(config, peer, address)?,
                PARTNER_REDIAL,
                stop.clone(),
            ));
        }
        let (federation, engine) = (federation.clone(), engine.clone());
        tasks.until_stopped(async move {
            let partner = &federation.partners()[place];
            let look_after = || async {
                tokio::select! {
                    () = federation.deliver(partner), if partner.is_online() => {}
                    () = federation.keep_books(partner, schedule.0, schedule.1) => {}
                }
            };
            engine.on_one_node(look_after).await;
        });
    }
    Ok(())
}
