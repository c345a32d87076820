//! Starts the engine on the store that the configuration names.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use prometheus::Registry;

use super::peers;
use crate::aggregator::Policy;
use crate::cluster::{Cluster, Joining};
use crate::config::{self, Config};
use crate::engine::{self, Engine, Outgoing, Timekeeper, WriterSetup};
use crate::ledger::{self, Reader, Settled};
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
        partners: config.federation.peer.iter().map(|peer| peer.realm()).collect(),
        named_refunds_only: config.charging.named_refunds_only,
        thresholds: config.webhook.as_ref().map(|webhook| webhook.thresholds.clone()),
    }
}

/// Connects to nothing.
pub(super) fn unconnected_shards(
    cluster: &config::Cluster,
    partitions: u8,
) -> store::Result<Shards> {
    Shards::new(cluster.postgres.get_ref(), cluster.ca_file.as_deref(), partitions)
}

/// It blocks.
pub(crate) fn shards(cluster: &config::Cluster) -> store::Result<Arc<Shards>> {
    let usual = unconnected_shards(cluster, cluster.partitions())?;
    usual.check_first()?;
    let stored = if cluster.partitions.is_none() { usual.stored_partitions()? } else { None };
    stored.map_or(Ok(usual), |own| unconnected_shards(cluster, own)).map(Arc::new)
}

/// Converts a store that is kept whole from format 1.
pub(crate) fn upgrade_whole(store: &dyn Store) -> store::Result<()> {
    ledger::upgrade(store, 0, engine::now())
}

/// Says whether the cluster had an older format. It blocks.
pub(crate) fn upgrade_shards(shards: &Shards) -> store::Result<bool> {
    shards.upgrade(|partitions| {
        (0..)
            .zip(partitions)
            .try_for_each(|(number, own)| ledger::upgrade(own, number, engine::now()))?;
        ledger::index(partitions)
    })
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
    let (section, token) = (cluster.clone(), cluster.token()?);
    let (shards, noted, is_serving) = engine::blocking(move || {
        let upgraded = shards(&section)?;
        upgrade_shards(&upgraded)?;
        // A shard that is down, or has no tables yet, knows no time.
        let is_serving = upgraded.all[0].roster().is_ok_and(|roster| !roster.members.is_empty());
        let (reader, began) = (Reader::of(upgraded.clone()), Instant::now());
        let noted = || reader.clock().unwrap_or_default();
        while is_serving && Timekeeper::awaits_note(noted()) && began.elapsed() < NOTE_PATIENCE {
            std::thread::sleep(NOTE_PATIENCE / 50);
        }
        Ok((upgraded, noted(), is_serving))
    })
    .await?;
    let time = Timekeeper::start(noted, is_serving).await;
    let listener = peers::listen(cluster.listen.get_ref().0, false)?;
    let address =
        cluster.advertise.clone().map_or(listener.local_addr()?.to_string(), |address| address.0);
    let joining = Joining { shards: shards.clone(), token, listener, address };
    let cluster = Cluster::join(joining, &setup, registry).await?;
    let engine = Engine::in_cluster(cluster.clone(), Arc::new(Settled(shards)), &setup);
    Ok((engine, Some(cluster), outgoing, time))
}
