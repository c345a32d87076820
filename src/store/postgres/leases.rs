//! Which nodes are alive, and which holds each partition of a shard. Only the database's clock counts.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::{CURRENT, Leased, Shard};
use crate::store::Result;

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct Member {
    /// New at each start.
    pub(crate) id: String,
    /// Where the other nodes reach it.
    pub(crate) address: String,
    /// It is handing its partitions over.
    pub(crate) leaving: bool,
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
}

impl Shard {
    /// Keeps a node, and so all of its leases, alive for a time from now.
    pub(crate) fn renew(&self, node: &Member, time: Duration) -> Result<()> {
        let sql = "INSERT INTO tariffa.nodes (id, address, leaving, until, version)
            VALUES ($1, $2, $3, clock_timestamp() + $4 * interval '1 second', $5)
            ON CONFLICT (id) DO UPDATE SET leaving = excluded.leaving, until = excluded.until";
        self.for_leases
            .query(sql, &[&node.id, &node.address, &node.leaving, &time.as_secs_f64(), &CURRENT])
            .map(drop)
    }

    /// A node that has started at an address need not wait for the lease of the one before it.
    pub(crate) fn succeed(&self, node: &Member) -> Result<()> {
        let sql = "DELETE FROM tariffa.nodes WHERE address = $1 AND id <> $2";
        self.for_leases.query(sql, &[&node.address, &node.id]).map(drop)
    }

    pub(crate) fn roster(&self) -> Result<Roster> {
        let sql = "SELECT id, address, leaving FROM tariffa.nodes WHERE until > clock_timestamp() ORDER BY joined";
        let members: Vec<_> = (self.for_leases.query(sql, &[])?.iter())
            .map(|row| Member { id: row.get(0), address: row.get(1), leaving: row.get(2) })
            .collect();
        let leases = self
            .for_leases
            .query("SELECT part, epoch, owner FROM tariffa.leases ORDER BY part", &[])?;
        let leases = leases.iter().filter_map(|row| {
            let owner = row
                .get::<_, Option<String>>(2)
                .filter(|owner| members.iter().any(|member| member.id == *owner));
            Some(Lease {
                partition: row.get::<_, i16>(0).try_into().ok()?,
                epoch: row.get(1),
                owner,
            })
        });
        Ok(Roster { leases: leases.collect(), members })
    }

    /// Begins a new epoch, unless another node that is alive holds the partition. It waits for a
    /// commit or a checkpoint that is under way, and none of an older epoch succeeds after it.
    pub(crate) fn take(self: &Arc<Self>, lease: &Lease, node: &str) -> Result<Option<Leased>> {
        let sql = "WITH taken AS (UPDATE tariffa.leases l SET owner = $3, epoch = epoch + 1, batch = 0
            WHERE part = $1 AND epoch = $2 AND NOT EXISTS (
                SELECT FROM tariffa.nodes WHERE id = l.owner AND id <> $3 AND until > clock_timestamp())
            RETURNING epoch)
            UPDATE tariffa.checkpoints c SET epoch = taken.epoch FROM taken WHERE part = $1 RETURNING c.epoch";
        let taken =
            self.for_writers.query(sql, &[&i16::from(lease.partition), &lease.epoch, &node])?;
        Ok(taken.first().map(|row| Leased::new(self.clone(), lease.partition, row.get(0))))
    }

    pub(crate) fn release(&self, partition: u8, node: &str) -> Result<()> {
        let sql = "UPDATE tariffa.leases SET owner = NULL WHERE part = $1 AND owner = $2";
        self.for_writers.query(sql, &[&i16::from(partition), &node]).map(drop)
    }
}
