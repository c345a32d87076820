//! Which nodes are alive, and which holds each partition of a shard. Only the database's clock counts.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::commit::set;
use super::tail::Tail;
use super::{CURRENT, Leased, Shard, Shards};
use crate::store::{Result, StoreError};

#[derive(Debug, Clone, Default, Serialize, ToSchema)]
pub(crate) struct Member {
    /// New at each start.
    pub(crate) id: String,
    /// Where the other nodes reach it.
    pub(crate) address: String,
    /// It is handing its partitions over.
    pub(crate) leaving: bool,
    /// What is left of its lease.
    #[serde(skip)]
    pub(crate) left: Duration,
    /// How many its configuration names.
    #[serde(skip)]
    pub(crate) shards: usize,
    /// The same for nodes that have the same token.
    #[serde(skip)]
    pub(crate) seal: Vec<u8>,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub(crate) struct Lease {
    pub(crate) partition: u8,
    /// Grows each time that the partition is taken.
    pub(crate) epoch: i64,
    /// The id of a node that is alive.
    pub(crate) owner: Option<String>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Roster {
    /// The oldest first.
    pub(crate) members: Vec<Member>,
    pub(crate) leases: Vec<Lease>,
    /// Partitions that have moved away, and whose entries are still here.
    pub(crate) gone: Vec<u8>,
}

impl Shard {
    /// Keeps a node, and so all of its leases, alive for a time from now.
    pub(crate) fn renew(&self, node: &Member, time: Duration) -> Result<()> {
        let sql = "INSERT INTO tariffa.nodes (id, address, leaving, until, version, shards, seal)
            VALUES ($1, $2, $3, clock_timestamp() + $4 * interval '1 second', $5, $6, $7)
            ON CONFLICT (id) DO UPDATE SET leaving = excluded.leaving, until = excluded.until";
        let (seconds, [_, shards, _]) = (time.as_secs_f64(), self.layout);
        self.check_whole()?;
        self.for_leases
            .query(
                sql,
                &[&node.id, &node.address, &node.leaving, &seconds, &CURRENT, &shards, &node.seal],
            )
            .map(drop)
    }

    /// Sees that the database has what this node has answered, and that no other has found a loss.
    fn check_whole(&self) -> Result<()> {
        let (writer, batch) = self.committer.answered();
        let rows =
            self.for_leases.query("SELECT WHERE tariffa.is_whole($1, $2)", &[&writer, &batch])?;
        rows.first().map(drop).ok_or_else(|| self.damaged())
    }

    pub(crate) fn damaged(&self) -> StoreError {
        StoreError(format!(
            "the store in {} is damaged: it lacks commits that were answered, as after the promotion of a \
            standby that was behind. Stop all nodes. Then go back to the old primary, or restore a backup, \
            or accept the loss with UPDATE tariffa.shard SET is_damaged = false and run `tariffa audit`",
            self.name()
        ))
    }

    /// A node that has started at an address need not wait for the lease of the one before it.
    pub(crate) fn succeed(&self, node: &Member) -> Result<()> {
        let sql = "DELETE FROM tariffa.nodes WHERE address = $1 AND id <> $2";
        self.for_leases.query(sql, &[&node.address, &node.id]).map(drop)
    }

    /// Ends the leases of a node that is known to be dead, unless it has more of them `left`.
    pub(crate) fn expel(&self, node: &Member) -> Result<()> {
        let sql = "UPDATE tariffa.nodes SET until = clock_timestamp()
            WHERE id = $1 AND until <= clock_timestamp() + $2 * interval '1 second'";
        self.for_leases.query(sql, &[&node.id, &node.left.as_secs_f64()]).map(drop)
    }

    pub(crate) fn roster(&self) -> Result<Roster> {
        let sql = "SELECT id, address, leaving, extract(epoch FROM until - clock_timestamp())::float8, shards, seal
            FROM tariffa.nodes WHERE until > clock_timestamp() ORDER BY joined";
        let member = |row: &tokio_postgres::Row| Member {
            id: row.get(0),
            address: row.get(1),
            leaving: row.get(2),
            left: Duration::try_from_secs_f64(row.get(3)).unwrap_or_default(),
            shards: row.get::<_, i16>(4).try_into().unwrap_or(0),
            seal: row.get(5),
        };
        let members: Vec<_> = self.for_leases.query(sql, &[])?.iter().map(member).collect();
        self.homes.learn(self.stated_homes(&self.for_leases)?)?;
        let sql = "SELECT part, l.epoch, owner, moved_to
            FROM tariffa.leases l JOIN tariffa.checkpoints USING (part) ORDER BY part";
        let (mut leases, mut gone) = (Vec::new(), Vec::new());
        for row in self.for_leases.query(sql, &[])? {
            let Ok(partition) = row.get::<_, i16>(0).try_into() else { continue };
            let owner = row
                .get::<_, Option<String>>(2)
                .filter(|owner| members.iter().any(|member| member.id == *owner));
            if row.get::<_, Option<i16>>(3).is_some() {
                gone.push(partition);
            } else if self.homes.of(partition) == self.number() {
                leases.push(Lease { partition, epoch: row.get(1), owner });
            }
        }
        Ok(Roster { members, leases, gone })
    }

    /// Begins a new epoch for each partition that no other living node holds. It waits for commits
    /// and checkpoints that are under way, and none of an older epoch succeeds after it.
    pub(crate) fn take(
        self: &Arc<Self>,
        leases: &[Lease],
        node: &str,
    ) -> Result<Vec<(u8, Result<Leased>)>> {
        let mut epochs = Vec::new();
        leases.iter().for_each(|lease| set(&mut epochs, lease.partition, lease.epoch));
        self.check_whole()?;
        let rows =
            self.for_writers.query("SELECT * FROM tariffa.take($1, $2)", &[&node, &epochs])?;
        let (partitions, epochs): (Vec<u8>, Vec<i64>) = (rows.iter())
            .filter_map(|row| {
                Some((u8::try_from(row.get::<_, i16>(0)).ok()?, row.get::<_, i64>(1)))
            })
            .unzip();
        let journals = Tail::entries_of(&self.for_writers, &partitions)?;
        let leased = |(lease @ (partition, _), journal): (_, Result<_>)| {
            (partition, journal.map(|journal| Leased::new(self.clone(), lease, journal)))
        };
        Ok(partitions.into_iter().zip(epochs).zip(journals).map(leased).collect())
    }

    pub(crate) fn release(&self, partition: u8, node: &str) -> Result<()> {
        let sql = "UPDATE tariffa.leases SET owner = NULL WHERE part = $1 AND owner = $2";
        self.for_writers.query(sql, &[&i16::from(partition), &node]).map(drop)
    }
}

impl Shards {
    /// All partitions, in their order, for work that is done while no node runs.
    pub(crate) fn take_all(&self, name: &str) -> Result<Vec<Leased>> {
        let mut taken = Vec::new();
        for shard in &self.all {
            taken.extend(shard.take(&shard.roster()?.leases, name)?);
        }
        if taken.len() < self.partitions.into() {
            return Err(StoreError("a node has started meanwhile".into()));
        }
        taken.sort_by_key(|(partition, _)| *partition);
        taken.into_iter().map(|(_, leased)| leased).collect()
    }
}
