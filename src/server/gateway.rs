//! From its configuration to a running Asterisk gateway.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use prometheus::IntGauge;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{peers, process};
use crate::asterisk::{Cheapest, Gateway, Login, Settings};
use crate::config::GatewayConfig;
use crate::diameter::{Endpoint, Links, Node, Target, credit};
use crate::discovery::Market;
use crate::model::{Numbering, Units};

/// Serves until it is told to stop.
pub(crate) fn run_gateway(config: GatewayConfig) -> Result<()> {
    let GatewayConfig { node, server, agi, ami, calls, discovery, log: _ } = config;
    let login = Login { secret: ami.secret()?, address: ami.address.0, user: ami.user.0 };
    let target = Target {
        tls: server.tls.as_ref().map(peers::tls).transpose()?,
        address: server.address.0,
        host: server.host.map(|host| host.0),
    };
    let market = Arc::<Market>::default();
    let agent = discovery
        .map(|directory| super::discovery::agent(&directory, &node.host.0, &market, 1))
        .transpose()?;
    let expected = Units(calls.expected_length.map_or(180, |length| length.0.as_secs()));
    let cheapest = move |called: &str, failed: &[String]| {
        let quote = market
            .rank(&Numbering::default().international(called), expected, crate::engine::now())
            .into_iter()
            .find(|quote| !failed.contains(&quote.provider))?;
        Some([quote.provider, quote.route, quote.price.to_string()])
    };
    let loopback = ["127.0.0.0/8".parse()?, "::1/128".parse()?];
    let warn_before = calls.warn_before.map_or(Duration::from_secs(15), |time| time.0);
    let settings = Settings {
        cheapest: agent.is_some().then(|| Box::new(cheapest) as Cheapest),
        realm: server.realm.map(|realm| realm.0),
        folder: node.data.clone(),
        context: calls.context.unwrap_or_else(|| "32260@3gpp.org".into()),
        rating_group: calls.rating_group,
        // Only the answer to a renewal says that a grant is the last.
        renew_before: calls
            .renew_before
            .map_or(warn_before.max(Duration::from_secs(5)), |time| time.0),
        warn_before,
        while_away: calls.while_away.map(|time| time.0),
        emergency: calls.emergency.unwrap_or_else(|| vec!["112".into(), "911".into()]),
        trunks: calls.trunks,
        token_service: calls.token_service,
        agi_from: if agi.from.is_empty() {
            loopback.into()
        } else {
            agi.from.iter().map(|network| network.0).collect()
        },
    };
    let own = Node {
        host: node.host.0,
        realm: node.realm.0,
        application: credit::APPLICATION,
        accounting: false,
        aliases: Vec::new(),
        watchdog: Duration::from_secs(30),
    };
    let (own, links, stop) = (Arc::new(own), Arc::<Links>::default(), CancellationToken::new());
    let gateway = Gateway::new(own.clone(), links.clone(), settings);
    let connected = IntGauge::new("connected", "Not exported.")?;
    let endpoint = Arc::new(Endpoint {
        node: own,
        peers: Vec::new(),
        handler: gateway.clone(),
        links,
        tracer: Arc::default(),
        connected,
    });

    process::block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let listener = peers::listen(agi.listen.0, false)?;
        tracing::info!(address = %agi.listen.0, "listening for FastAGI");
        // The calls must be known again before the server can ask about them.
        let running = gateway
            .start(listener, login)
            .with_context(|| format!("cannot read the calls in {}", node.data.display()))?;
        if let Some(agent) = agent {
            tokio::spawn(agent.run(tokio::sync::watch::channel(None).1));
        }
        let dialling =
            tokio::spawn(endpoint.dial(target, crate::diameter::LONGEST_PAUSE, stop.clone()));
        tokio::select! {
            () = running => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        stop.cancel();
        Ok(dialling.await?)
    })
}
