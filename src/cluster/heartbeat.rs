//! Renews a node's leases on one shard, and reads everyone's. It has a thread of its own, because
//! taking up a partition can take seconds.

use std::sync::Arc;
use std::thread::Thread;
use std::time::{Duration, Instant};

use super::{Cluster, LEASE, POLL, write};
use crate::engine::spawn_vital;
use crate::store::postgres::{Member, Shard};
use crate::store::{Result, StoreError};

/// Refuses a node that would take partitions at which the running nodes cannot reach it. It blocks.
pub(super) fn check_fit(shard: &Shard, new: &Member) -> Result<()> {
    let clashes = |other: &Member| other.address == new.address || other.seal != new.seal;
    if !shard.roster()?.members.iter().any(clashes) {
        return Ok(());
    }
    // One that has just been killed is still listed, but renews no more.
    let began = Instant::now();
    std::thread::sleep(3 * POLL);
    let oldest = began.elapsed();
    let members = shard.roster()?.members;
    let cause = match members.iter().find(|own| clashes(own) && own.left + oldest > LEASE) {
        None => return Ok(()),
        Some(other) if other.address == new.address => format!(
            "a running node has the address {}; give each node its own cluster.listen and cluster.advertise",
            other.address
        ),
        Some(other) => format!(
            "the token in cluster.token_file is not that of the running node at {}; copy it from there",
            other.address
        ),
    };
    Err(StoreError(cause))
}

/// It wakes the `keeper` after each reading.
pub(super) fn spawn(cluster: &Arc<Cluster>, number: usize, keeper: Thread) -> Result<()> {
    let (cluster, shard) = (cluster.clone(), cluster.shards.all[number].clone());
    spawn_vital("heartbeat", move || {
        let mut trouble = None;
        let _ = shard.succeed(&cluster.member());
        while !cluster.stopped.is_cancelled() {
            let roster = shard
                .prepare()
                .and_then(|()| shard.renew(&cluster.member(), LEASE))
                .and_then(|()| shard.roster());
            // Damage must be told of even if the shard was down before.
            let now = roster.as_ref().err().map(|cause| *cause == shard.damaged());
            match (&roster, std::mem::replace(&mut trouble, now) == now) {
                (_, true) => {}
                (Err(cause), _) => {
                    tracing::error!(%cause, "a shard is down, and its accounts are refused")
                }
                (Ok(_), _) => tracing::info!(shard = shard.name(), "a shard is back"),
            }
            // A partition without an owner is about to get one, and requests are waiting for it.
            let is_settled =
                roster.iter().flat_map(|roster| &roster.leases).all(|lease| lease.owner.is_some());
            *write(&cluster.rosters[number]) = roster.ok();
            keeper.unpark();
            std::thread::sleep(if is_settled { POLL } else { POLL / 4 });
        }
        let _ = shard.renew(&cluster.member(), Duration::ZERO);
        *write(&cluster.rosters[number]) = None;
    })
    .map(drop)
}
