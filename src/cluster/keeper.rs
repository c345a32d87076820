//! Keeps a node's fair share of one shard's partitions, with the latest catalog in each.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::thread::Thread;
use std::time::{Duration, Instant};

use super::{Cluster, LEASE, POLL, link, read, write};
use crate::engine::{Job, Seats, WriterSetup, spawn_vital};
use crate::ledger::{Partition, Prepared, commands};
use crate::store::postgres::{Lease, Leased, Move, Roster, Shard};
use crate::store::{Journal, Read, Result, Table};

const RETRY: Duration = Duration::from_secs(1);
/// A node is dead if it has not renewed its leases for so long, and nothing listens at its address.
const SILENCE: Duration = Duration::from_millis(200);
/// After a move that has failed.
const MOVE_RETRY: Duration = Duration::from_secs(5);

pub(super) fn spawn(
    cluster: &Arc<Cluster>,
    number: usize,
    seats: Seats<Leased>,
    setup: WriterSetup,
) -> Result<Thread> {
    let mut keeper = Keeper {
        cluster: cluster.clone(),
        shard: cluster.shards.all[number].clone(),
        number,
        seats,
        setup,
        held: BTreeMap::new(),
        catalog: None,
        failed: HashMap::new(),
        moving: None,
        next_move: Instant::now(),
    };
    let keeper = spawn_vital("keeper", move || {
        while !keeper.cluster.stopped.is_cancelled() {
            if keeper.moving.is_none() {
                std::thread::park_timeout(POLL);
            }
            if let Err(cause) = keeper.round() {
                tracing::warn!(%cause, "the partitions could not be looked after");
                std::thread::sleep(POLL);
            }
        }
    })?;
    Ok(keeper.thread().clone())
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

struct Held {
    journal: Arc<Journal<Leased>>,
    /// Of the catalog that its ledger was last given.
    version: u64,
}

struct Keeper {
    cluster: Arc<Cluster>,
    shard: Arc<Shard>,
    number: usize,
    seats: Seats<Leased>,
    setup: WriterSetup,
    held: BTreeMap<u8, Held>,
    catalog: Option<(u64, Prepared)>,
    /// When each partition last could not be taken.
    failed: HashMap<u8, Instant>,
    /// The partition that is being copied to another shard.
    moving: Option<(u8, Move)>,
    next_move: Instant,
}

impl Keeper {
    /// Returns once all that the partitions had done is committed or has failed.
    fn put_down(&mut self, partitions: &[u8]) -> Vec<Arc<Journal<Leased>>> {
        self.moving.take_if(|(own, _)| partitions.contains(own));
        write(&self.cluster.held)
            .retain(|own| !partitions.contains(own) || !self.held.contains_key(own));
        let ends: Vec<_> = partitions.iter().map(|own| self.seats.remove(*own)).collect();
        ends.into_iter().for_each(|end| drop(end.blocking_recv()));
        let held = partitions.iter().filter_map(|own| self.held.remove_entry(own));
        held.map(|(partition, Held { journal, .. })| {
            tracing::info!(partition, epoch = journal.backing().epoch(), "gave up a partition");
            journal
        })
        .collect()
    }

    fn seat(&mut self, partition: u8, store: Result<Leased>) -> Result<()> {
        let (journal, shards) = (Arc::new(Journal::open(store?)?), &self.cluster.shards);
        let own = Partition { number: partition, of: shards.partitions, all: Some(shards.clone()) };
        self.seats.add(journal.clone(), own)?;
        tracing::info!(partition, epoch = journal.backing().epoch(), "took a partition");
        self.held.insert(partition, Held { journal, version: 0 });
        self.hand_out_catalog();
        Ok(())
    }

    fn take_up(&mut self, leases: &[Lease]) -> Result<()> {
        let id = self.cluster.id.clone();
        for (partition, store) in self.shard.take(leases, &id)? {
            // One that is damaged must not keep the others waiting.
            if let Err(cause) = self.seat(partition, store) {
                tracing::warn!(%cause, partition, "a partition could not be taken");
                self.failed.insert(partition, Instant::now());
                self.shard.release(partition, &id)?;
            }
        }
        self.setup.wake_all();
        Ok(())
    }

    fn round(&mut self) -> Result<()> {
        let cluster = self.cluster.clone();
        let Some(roster) = read(&cluster.rosters[self.number]).clone() else {
            let is_over = |own: &u8| {
                cluster.member().leaving
                    || self.moving.as_ref().is_some_and(|(moving, _)| moving == own)
            };
            self.put_down(&self.held.keys().copied().filter(is_over).collect::<Vec<_>>());
            return Ok(());
        };
        for node in roster.members.iter().filter(|node| node.id != cluster.id) {
            if node.left < LEASE - SILENCE && link::is_refused(&node.address) {
                self.shard.expel(node)?;
            }
        }
        // While the first shard is down no new catalog can come.
        if read(&cluster.rosters[0]).is_some()
            && let Err(cause) = self.read_catalog()
        {
            tracing::warn!(%cause, "the catalog could not be read");
        }
        self.hand_out_catalog();
        self.keep_share(&roster)?;
        self.move_on(&roster)
    }

    fn keep_share(&mut self, roster: &Roster) -> Result<()> {
        let (id, shards) = (self.cluster.id.clone(), self.cluster.shards.clone());
        let is_lost = |(partition, held): &(&u8, &Held)| {
            let has_passed = |own: &Lease| {
                own.partition == **partition && own.epoch > held.journal.backing().epoch()
            };
            roster.leases.iter().any(has_passed)
                || shards.shard_of(**partition) != self.number
                || !self.seats.handle.is_ready(**partition)
        };
        self.put_down(&self.held.iter().filter(is_lost).map(|(own, _)| *own).collect::<Vec<_>>());

        let quota = quota(roster, &id);
        let surplus: Vec<_> = self.held.keys().copied().skip(quota).collect();
        let journals = self.put_down(&surplus);
        // The last node leaves the journal empty. Another would only keep requests waiting.
        if roster.members.iter().all(|own| own.leaving) {
            journals.iter().for_each(|journal| drop(journal.checkpoint()));
        }
        let mut wanted = Vec::new();
        for lease in &roster.leases {
            let (partition, is_ours) = (lease.partition, lease.owner.as_ref() == Some(&id));
            let has_failed = self.failed.get(&partition).is_some_and(|at| at.elapsed() < RETRY);
            if self.held.contains_key(&partition) || has_failed {
                continue;
            } else if self.held.len() + wanted.len() < quota && (is_ours || lease.owner.is_none()) {
                wanted.push(lease.clone());
            } else if is_ours || surplus.contains(&partition) {
                self.shard.release(partition, &id)?;
            }
        }
        if wanted.is_empty() { Ok(()) } else { self.take_up(&wanted) }
    }

    /// Takes a step in moving one of our partitions to a shard that all nodes have been given.
    fn move_on(&mut self, roster: &Roster) -> Result<()> {
        let shards = self.cluster.shards.clone();
        if self.moving.is_none()
            && Instant::now() >= self.next_move
            && let Some((partition, to)) = shards.next_move()
            && let Some(held) = self.held.get(&partition)
            && roster.members.iter().all(|own| own.shards == shards.all.len())
            && read(&self.cluster.rosters[to]).is_some()
        {
            tracing::info!(partition, to = shards.all[to].name(), "moving a partition");
            self.moving =
                Some((partition, Move::begin(held.journal.backing(), shards.all[to].clone())));
        }
        let Some((partition, mut under_way)) = self.moving.take() else { return Ok(()) };
        let stepped = under_way.step(self.held[&partition].journal.backing());
        if stepped == Ok(true) {
            self.moving = Some((partition, under_way));
            return Ok(());
        }
        let journal = self.put_down(&[partition]).remove(0);
        stepped
            .and_then(|_| journal.checkpoint())
            .and_then(|()| under_way.finish(journal.backing()))
            .inspect_err(|_| self.next_move = Instant::now() + MOVE_RETRY)?;
        tracing::info!(partition, "moved a partition");
        shards.note_moves()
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

    /// A partition is served once it has the latest. Only the first can do without any.
    fn hand_out_catalog(&mut self) {
        for (&partition, held) in &mut self.held {
            if let Some((version, catalog)) =
                self.catalog.as_ref().filter(|own| held.version < own.0)
            {
                held.version = *version;
                let adopt = commands::adopt(partition, *version, catalog.clone());
                self.seats.handle.submit(Job::new(partition, adopt, drop));
            }
            if (held.version > 0 || partition == 0)
                && !read(&self.cluster.held).contains(&partition)
            {
                write(&self.cluster.held).insert(partition);
            }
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
            |(id, leaving): (&str, _)| Member { id: id.into(), leaving, ..Member::default() };
        let roster = Roster {
            members: [("a", false), ("b", true), ("c", false), ("d", false)].map(member).into(),
            leases: (0..16).map(|partition| Lease { partition, epoch: 0, owner: None }).collect(),
            gone: Vec::new(),
        };
        assert_eq!(["a", "b", "c", "d", "e"].map(|id| quota(&roster, id)), [6, 0, 5, 5, 0]);
    }
}
