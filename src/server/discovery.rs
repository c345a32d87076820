//! From the configuration to a directory and its agents.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::watch;

use super::peers;
use super::tasks::Tasks;
use crate::catalog::{self, Catalog};
use crate::config::{self, Config};
use crate::discovery::{Agent, Directory, Filter, Market, Settings};
use crate::engine::{self, Engine};

/// What we publish, if anything.
pub(super) fn description(config: &Config, catalog: &Catalog) -> Result<Option<String>> {
    let (services, route) = (
        &config.discovery.publish,
        config.discovery.route.as_ref().unwrap_or(&config.node.realm.0),
    );
    Ok((!services.is_empty())
        .then(|| catalog::describe(&catalog.prices, services, route, engine::now()))
        .transpose()?)
}

pub(super) fn agent(
    directory: &config::Directory,
    host: &str,
    market: &Arc<Market>,
    source: usize,
) -> Result<Agent> {
    let address = directory.address.get_ref().0.clone();
    let filter = directory
        .filter
        .as_deref()
        .map(Filter::new)
        .transpose()
        .with_context(|| format!("for the directory {address}"))?;
    let subscribe = directory.subscribe.unwrap_or(true).then_some(filter);
    Ok(Agent {
        address,
        host: host.into(),
        login: directory.login()?,
        subscribe,
        market: market.clone(),
        source,
    })
}

pub(super) fn start(
    config: &Config,
    engine: &Engine,
    (own, market): (&watch::Sender<Option<String>>, &Arc<Market>),
    tasks: &mut Tasks,
) -> Result<()> {
    let discovery = &config.discovery;
    for (source, directory) in (1..).zip(&discovery.directory) {
        let own = if directory.publish { own.subscribe() } else { watch::channel(None).1 };
        tasks.until_stopped(agent(directory, &config.node.realm.0, market, source)?.run(own));
    }
    let Some(listen) = &discovery.listen else { return Ok(()) };
    let tcp = peers::listen(listen.0, false)?;
    let address: SocketAddr = tcp.local_addr()?;
    let udp = std::net::UdpSocket::bind(address)
        .with_context(|| format!("cannot listen on {address} for UDP"))?;
    udp.set_nonblocking(true)?;
    let settings = Settings {
        us: if address.ip().is_unspecified() {
            format!("{}:{}", config.node.host.0, address.port())
        } else {
            address.to_string()
        },
        realm: config.node.realm.0.clone(),
        trusted: discovery.trusted.iter().map(|network| network.0).collect(),
        passwords: discovery
            .user
            .iter()
            .map(|user| Ok((user.name.0.clone(), user.password()?)))
            .collect::<Result<_>>()?,
    };
    tracing::info!(%address, "listening for SIP");
    tasks.until_stopped(Directory::new(engine.clone(), market.clone(), settings).serve(
        udp.try_into()?,
        tcp,
        own.subscribe(),
    ));
    Ok(())
}
