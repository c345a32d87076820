//! Renews a node's leases on one shard, and reads everyone's. It has a thread of its own, because
//! taking up a partition can take seconds.

use std::sync::Arc;
use std::thread::Thread;
use std::time::Duration;

use super::{Cluster, LEASE, POLL, write};
use crate::engine::spawn_vital;
use crate::store::Result;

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
