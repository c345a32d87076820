//! Deletes from a shard what is needed no more. The oldest node does it for all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cluster, read};
use crate::engine::{now, spawn_vital};
use crate::store::Result;
use crate::store::postgres::{Shard, Walk};

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const VACUUM_EVERY: Duration = Duration::from_secs(5);
/// How long the entries of a partition that has moved stay, for the queries that are under way.
const GRACE: Duration = Duration::from_secs(10);

struct Sweeper {
    vacuumed: Instant,
    /// The partitions that have moved away, with since when that is known.
    gone: BTreeMap<u8, (Instant, Walk)>,
}

impl Sweeper {
    fn round(&mut self, cluster: &Cluster, shard: &Shard, gone: &[u8]) -> Result<()> {
        let began = Instant::now();
        shard.sweep(now())?;
        if self.vacuumed.elapsed() >= VACUUM_EVERY {
            self.vacuumed = began;
            shard.vacuum()?;
        }
        self.gone.retain(|partition, _| gone.contains(partition));
        for &partition in gone {
            cluster.shards.note_moves()?;
            // After an error the walk begins anew, since it may have passed what is left.
            let (since, mut walk) =
                self.gone.remove(&partition).unwrap_or((began, Walk::default()));
            let mut has_more = since.elapsed() >= GRACE;
            while has_more && began.elapsed() < SWEEP_EVERY / 2 {
                has_more = shard.clear(partition, &mut walk)?;
            }
            self.gone.insert(partition, (since, walk));
        }
        Ok(())
    }
}

pub(super) fn spawn(cluster: &Arc<Cluster>, number: usize) -> Result<()> {
    let cluster = cluster.clone();
    let mut sweeper = Sweeper { vacuumed: Instant::now(), gone: BTreeMap::new() };
    spawn_vital("sweeper", move || {
        while !cluster.stopped.is_cancelled() {
            std::thread::sleep(SWEEP_EVERY);
            let roster = read(&cluster.rosters[number]).clone().unwrap_or_default();
            if roster.members.first().is_some_and(|oldest| oldest.id == cluster.id)
                && let Err(cause) =
                    sweeper.round(&cluster, &cluster.shards.all[number], &roster.gone)
            {
                tracing::warn!(%cause, "what has expired could not be deleted");
            }
        }
    })
    .map(drop)
}
