//! Keeps a node's fair share of one shard's partitions, with the latest catalog in each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cluster, Held, LEASE, POLL, read, write};
use crate::engine::{Handle, Job, WriterSetup, now, spawn_vital};
use crate::ledger::{Partition, Prepared, commands};
use crate::store::postgres::{Lease, Roster, Shard};
use crate::store::{Journal, Read, Result, Table};

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(1);

/// Leases are renewed by a thread of their own, because taking up a partition can take seconds.
pub(super) fn spawn(cluster: &Arc<Cluster>, number: usize, setup: WriterSetup) -> Result<()> {
    let shard = cluster.shards.all[number].clone();
    let mut keeper = Keeper {
        cluster: cluster.clone(),
        shard: shard.clone(),
        number,
        setup,
        catalog: None,
        swept: Instant::now(),
        failed: HashMap::new(),
    };
    let keeper = spawn_vital("keeper", move || {
        while !keeper.cluster.stopped.is_cancelled() {
            std::thread::park_timeout(POLL);
            if let Err(cause) = keeper.round() {
                tracing::warn!(%cause, "the partitions could not be looked after");
            }
        }
    })?;
    let cluster = cluster.clone();
    spawn_vital("heartbeat", move || {
        let mut was_up = true;
        let _ = shard.succeed(&cluster.member());
        while !cluster.stopped.is_cancelled() {
            let roster = shard
                .prepare()
                .and_then(|()| shard.renew(&cluster.member(), LEASE))
                .and_then(|()| shard.roster());
            match (&roster, was_up) {
                (Err(cause), true) => {
                    tracing::error!(%cause, "a shard is down, and its accounts are refused")
                }
                (Ok(_), false) => tracing::info!(shard = shard.name(), "a shard is back"),
                _ => {}
            }
            was_up = roster.is_ok();
            // A partition without an owner is about to get one, and requests are waiting for it.
            let is_settled =
                roster.iter().flat_map(|roster| &roster.leases).all(|lease| lease.owner.is_some());
            *write(&cluster.rosters[number]) = roster.ok();
            keeper.thread().unpark();
            std::thread::sleep(if is_settled { POLL } else { POLL / 8 });
        }
        let _ = shard.renew(&cluster.member(), Duration::ZERO);
        *write(&cluster.rosters[number]) = None;
    })
    .map(drop)
}

/// How many partitions a node should hold. The oldest nodes take what does not divide evenly, so
/// a new node moves as few as it can.
fn quota(roster: &Roster, id: &str) -> usize {
    let staying: Vec<_> = roster.members.iter().filter(|member| !member.leaving).collect();
    let (partitions, nodes) = (roster.leases.len(), staying.len());
    staying
        .iter()
        .position(|member| member.id == id)
        .map_or(0, |rank| partitions / nodes + usize::from(rank < partitions % nodes))
}

struct Keeper {
    cluster: Arc<Cluster>,
    shard: Arc<Shard>,
    number: usize,
    setup: WriterSetup,
    catalog: Option<(u64, Prepared)>,
    swept: Instant,
    /// When each partition last could not be taken.
    failed: HashMap<u8, Instant>,
}

impl Keeper {
    fn own(&self) -> Vec<u8> {
        let mut own = self.cluster.held_where(|_| true);
        own.retain(|&partition| self.cluster.shards.shard_of(partition) == self.number);
        own
    }

    /// Returns once all that the writer had queued is committed or has failed.
    fn put_down(&self, partition: u8) {
        let held = write(&self.cluster.held).remove(&partition);
        if let Some(held) = held {
            let _ = held.writer.stop().blocking_recv();
            tracing::info!(partition, epoch = held.epoch, "gave up a partition");
        }
    }

    fn take_up(&self, lease: &Lease) -> Result<()> {
        let Some(store) = self.shard.take(lease, &self.cluster.id)? else { return Ok(()) };
        let (partition, epoch) = (lease.partition, store.epoch());
        let writer = Handle::spawn(
            Arc::new(Journal::open(store)?),
            Partition { number: partition, of: self.cluster.shards.partitions },
            &self.setup,
        )?;
        write(&self.cluster.held).insert(partition, Held { writer, epoch, version: 0 });
        tracing::info!(partition, epoch, "took a partition");
        self.hand_out_catalog();
        self.setup.wake_all();
        Ok(())
    }

    fn round(&mut self) -> Result<()> {
        let cluster = self.cluster.clone();
        let Some(roster) = read(&cluster.rosters[self.number]).clone() else {
            self.own()
                .into_iter()
                .filter(|_| cluster.member().leaving)
                .for_each(|partition| self.put_down(partition));
            return Ok(());
        };
        // While the first shard is down no new catalog can come.
        if read(&cluster.rosters[0]).is_some()
            && let Err(cause) = self.read_catalog()
        {
            tracing::warn!(%cause, "the catalog could not be read");
        }
        self.hand_out_catalog();
        for lease in &roster.leases {
            let is_lost = read(&cluster.held)
                .get(&lease.partition)
                .is_some_and(|held| held.epoch < lease.epoch || !held.writer.is_ready());
            if is_lost {
                self.put_down(lease.partition);
            }
        }

        let quota = quota(&roster, &cluster.id);
        for partition in self.own().into_iter().skip(quota) {
            self.put_down(partition);
            self.shard.release(partition, &cluster.id)?;
        }
        for lease in &roster.leases {
            let (own, is_ours) = (self.own(), lease.owner.as_ref() == Some(&cluster.id));
            let has_failed =
                self.failed.get(&lease.partition).is_some_and(|at| at.elapsed() < RETRY);
            if own.contains(&lease.partition) || has_failed {
                continue;
            } else if own.len() < quota && (is_ours || lease.owner.is_none()) {
                // One that is damaged must not keep the others waiting.
                if let Err(cause) = self.take_up(lease) {
                    tracing::warn!(%cause, partition = lease.partition, "a partition could not be taken");
                    self.failed.insert(lease.partition, Instant::now());
                    self.shard.release(lease.partition, &cluster.id)?;
                }
            } else if is_ours {
                self.shard.release(lease.partition, &cluster.id)?;
            }
        }

        if self.swept.elapsed() >= SWEEP_EVERY
            && roster.members.first().is_some_and(|oldest| oldest.id == cluster.id)
        {
            self.swept = Instant::now();
            self.shard.sweep(now())?;
        }
        Ok(())
    }

    fn read_catalog(&mut self) -> Result<()> {
        let known = self.catalog.as_ref().map(|(version, _)| *version);
        if let Some(version) =
            self.cluster.shards.all[0].latest_catalog()?.filter(|latest| Some(*latest) > known)
            && let Some(encoded) =
                self.cluster.shards.get(Table::PriceLists, &version.to_be_bytes())?
        {
            self.catalog = Some((version, Prepared::load(&*self.cluster.shards, &encoded)?));
        }
        Ok(())
    }

    fn hand_out_catalog(&self) {
        let Some((version, catalog)) = &self.catalog else { return };
        for held in write(&self.cluster.held)
            .values_mut()
            .filter(|held| held.version < *version && held.writer.free_places() > 0)
        {
            held.version = *version;
            held.writer
                .submit_or_refuse(Job::new(commands::adopt(*version, catalog.clone()), drop));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::postgres::Member;

    #[test]
    fn the_nodes_that_stay_share_all_partitions() {
        let member =
            |(id, leaving): (&str, _)| Member { id: id.into(), address: String::new(), leaving };
        let roster = Roster {
            members: [("a", false), ("b", true), ("c", false), ("d", false)].map(member).into(),
            leases: (0..16).map(|partition| Lease { partition, epoch: 0, owner: None }).collect(),
        };
        assert_eq!(["a", "b", "c", "d", "e"].map(|id| quota(&roster, id)), [6, 0, 5, 5, 0]);
    }
}
