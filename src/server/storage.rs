//! Starts the engine on the store that the configuration names.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use prometheus::Registry;

use super::peers;
use crate::aggregator::Policy;
use crate::catalog::Catalog;
use crate::cluster::{Cluster, Joining};
use crate::config::{self, Config};
use crate::engine::{self, Engine, Outgoing, Timekeeper, WriterSetup};
use crate::ledger::{self, Reader};
use crate::store::postgres::Shards;
use crate::store::{self, Journal, Rocks, Store, folder};

/// How long a node that has just started may take to note the time.
const NOTE_PATIENCE: Duration = Duration::from_secs(10);

fn policy(config: &Config) -> Policy {
    Policy {
        validity: config.charging.validity(),
        session_timeout: config.charging.session_timeout(),
        memory: config.charging.duplicate_memory(),
        overuse: config.charging.overuse,
        max_sessions: config.charging.max_sessions(),
        retention: config.charging.record_retention(),
        call_grace: config::Payment::call_grace(config.payment.as_ref()),
        low_balance: config.charging.low_balance,
        limits_payments: config.payment.as_ref().is_some_and(|own| own.count_towards_limits),
        named_refunds_only: config.charging.named_refunds_only,
        thresholds: config.webhook.as_ref().map(|webhook| webhook.thresholds.clone()),
    }
}

pub(crate) fn shards(cluster: &config::Cluster) -> Result<Arc<Shards>> {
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

/// Converts a store that is kept whole from format 1.
pub(crate) fn upgrade_whole(store: &dyn Store) -> store::Result<()> {
    ledger::upgrade(store, 0, engine::now())
}

/// Says whether the cluster had an older format. It blocks.
pub(crate) fn upgrade_shards(shards: &Shards) -> store::Result<bool> {
    shards.upgrade(|store, partition| ledger::upgrade(store, partition, engine::now()))
}

fn open_folder(data: &Path) -> Result<Arc<Journal<Rocks>>> {
    folder::check_not_lost(data)?;
    if !folder::has_store(data)? {
        tracing::warn!(folder = %data.display(), "there is no store, so a new, empty one is made");
    }
    let store = Rocks::open(data)?;
    store.upgrade(upgrade_whole)?;
    if let Err(error) = folder::mark(data) {
        tracing::warn!(%error, "no marker can be written beside the data folder, so its loss would not stop a start");
    }
    Ok(Arc::new(Journal::open(store)?))
}

/// Upgrades the store first, if an older release wrote it.
pub(super) async fn start_engine(
    config: &Config,
    registry: &Registry,
) -> Result<(Engine, Option<Arc<Cluster>>, Outgoing, Timekeeper)> {
    let (setup, outgoing) = WriterSetup::new(policy(config), registry);
    let Some(cluster) = &config.cluster else {
        let store = open_folder(&config.node.data)?;
        let time = Timekeeper::start(Reader::of(store.clone()).clock()?, false).await;
        return Ok((Engine::alone(store, &setup)?, None, outgoing, time));
    };
    let (shards, token) = (shards(cluster)?, cluster.token()?);
    let upgraded = shards.clone();
    let (noted, is_serving) = engine::blocking(move || {
        upgrade_shards(&upgraded)?;
        // A shard that is down, or has no tables yet, knows no time.
        let is_serving = upgraded.all[0].roster().is_ok_and(|roster| !roster.members.is_empty());
        let (reader, began) = (Reader::of(upgraded), Instant::now());
        let noted = || reader.clock().unwrap_or_default();
        while is_serving && Timekeeper::awaits_note(noted()) && began.elapsed() < NOTE_PATIENCE {
            std::thread::sleep(NOTE_PATIENCE / 50);
        }
        Ok((noted(), is_serving))
    })
    .await?;
    let time = Timekeeper::start(noted, is_serving).await;
    let listener = peers::listen(cluster.listen.get_ref().0, false)?;
    let address =
        cluster.advertise.clone().map_or(listener.local_addr()?.to_string(), |address| address.0);
    let joining = Joining { shards: shards.clone(), token, listener, address };
    let cluster = Cluster::join(joining, &setup, registry).await?;
    Ok((Engine::in_cluster(cluster.clone(), shards, &setup), Some(cluster), outgoing, time))
}
