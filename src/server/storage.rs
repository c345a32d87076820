//! Starts the engine on the store that the configuration names.

use std::sync::Arc;

use anyhow::Result;
use prometheus::Registry;

use super::peers;
use crate::aggregator::Policy;
use crate::catalog::Catalog;
use crate::config::{Cluster, Config};
use crate::engine::{Engine, Errands, Joining};
use crate::store::Rocks;
use crate::store::postgres::Shards;

fn policy(config: &Config) -> Policy {
    Policy {
        validity: config.charging.validity(),
        session_timeout: config.charging.session_timeout(),
        memory: config.charging.duplicate_memory(),
        overuse: config.charging.overuse,
        max_sessions: config.charging.max_sessions(),
        retention: config.charging.record_retention(),
        call_grace: config.payment.as_ref().map(|payment| payment.call_grace()).unwrap_or_default(),
        named_refunds_only: config.charging.named_refunds_only,
        thresholds: config.webhook.as_ref().map(|webhook| webhook.thresholds.clone()),
    }
}

pub(crate) fn shards(cluster: &Cluster) -> Result<Arc<Shards>> {
    Ok(Arc::new(Shards::new(
        cluster.postgres.get_ref(),
        cluster.ca_file.as_deref(),
        cluster.partitions(),
    )?))
}

pub(super) fn warning(config: &Config, catalog: &Catalog) -> Option<String> {
    let mut components =
        catalog.prices.compositions.iter().flat_map(|composition| &composition.components);
    let sponsored = components.find(|component| component.sponsor.is_some())?;
    config.cluster.as_ref().filter(|cluster| cluster.partitions() > 1).map(|_| {
        format!("the sponsor of {:?} can pay only for users in its own partition; for all it needs `partitions = 1` in [cluster]", sponsored.service)
    })
}

pub(super) async fn start_engine(
    config: &Config,
    registry: &Registry,
) -> Result<(Engine, Errands)> {
    let Some(cluster) = &config.cluster else {
        return Ok(Engine::start(
            Arc::new(Rocks::open(&config.node.data)?),
            policy(config),
            registry,
        )?);
    };
    let listener = peers::listen(cluster.listen.get_ref().0, false)?;
    let address =
        cluster.advertise.clone().map_or(listener.local_addr()?.to_string(), |address| address.0);
    let joining = Joining { shards: shards(cluster)?, token: cluster.token()?, listener, address };
    Ok(Engine::join(joining, policy(config), registry).await?)
}
