//! Moves a partition to another shard, while its owner goes on charging.
//!
//! The tables are copied a window at a time, and after each window all that they have got meanwhile.
//! The old shard's lease then says where the partition has gone, and that is the moment of the move.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::commit::{last_changes, patiently};
use super::rows::LAST_KEY;
use super::{Leased, Shard, Shards};
use crate::store::{Batch, Result, StoreError, Table};

/// Entries, of all partitions of the shard, that one step looks at.
const WINDOW: i64 = 10_000;

/// How far a walk through all tables of a shard has come.
#[derive(Default)]
pub(crate) struct Walk {
    table: u8,
    from: Vec<u8>,
}

/// A table, a first key and an end.
type Window = (Table, Vec<u8>, Vec<u8>);

impl Walk {
    fn next(&mut self, shard: &Shard) -> Result<Option<Window>> {
        let Some(table) = Table::numbered(self.table) else { return Ok(None) };
        let sql = "SELECT key FROM tariffa.entries WHERE tbl = $1 AND key > $2
            ORDER BY key OFFSET $3 LIMIT 1";
        let rows = shard.for_queries.query(sql, &[&(table as i16), &self.from, &WINDOW])?;
        let end: Option<Vec<u8>> = rows.first().map(|row| row.get(0));
        self.table += u8::from(end.is_none());
        let from = std::mem::replace(&mut self.from, end.clone().unwrap_or_default());
        Ok(Some((table, from, end.unwrap_or(LAST_KEY.into()))))
    }
}

/// After an error the partition must be leased again: its epoch is what fences the copy.
pub(crate) struct Move {
    to: Arc<Shard>,
    walk: Walk,
}

impl Move {
    pub(crate) fn begin(partition: &Leased, to: Arc<Shard>) -> Self {
        partition.echo.begin();
        Self { to, walk: Walk::default() }
    }

    fn fill(&self, own: &Leased, window: Option<Window>, batch: &Batch) -> Result<()> {
        let (table, from, end) = window.unwrap_or((Table::Accounts, Vec::new(), Vec::new()));
        let (parts, tables, keys, values, expiries) =
            last_changes([(own.partition, batch)].into_iter());
        let (partition, written) = (i16::from(own.partition), own.written.load(Ordering::Relaxed));
        let rows = self.to.for_checkpoints.query(
            "SELECT WHERE tariffa.fill($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
            &[
                &partition,
                &own.epoch,
                &written,
                &(table as i16),
                &from,
                &end,
                &parts,
                &tables,
                &keys,
                &values,
                &expiries,
            ],
        )?;
        rows.first().map(drop).ok_or_else(|| StoreError("another node is moving it".into()))
    }

    /// Says whether there is more to copy.
    pub(crate) fn step(&mut self, own: &Leased) -> Result<bool> {
        let Some((table, from, end)) = self.walk.next(&own.shard)? else { return Ok(false) };
        let sql = "SELECT key, value FROM tariffa.entries
            WHERE tbl = $1 AND key >= $2 AND key < $3 AND part = $4";
        let (partition, mut batch) = (i16::from(own.partition), Batch::default());
        for row in own.shard.for_queries.query(sql, &[&(table as i16), &from, &end, &partition])? {
            batch.put_encoded(table, row.get(0), row.get(1));
        }
        // What is older than the window is followed by what is as new.
        own.echo.take()?.changes().for_each(|change| batch.push(change));
        self.fill(own, Some((table, from, end)), &batch).map(|()| true)
    }

    /// For a partition whose writer has ended, and whose tables have all of its journal.
    pub(crate) fn finish(self, own: &Leased) -> Result<()> {
        self.fill(own, None, &own.echo.take()?)?;
        let sql = "UPDATE tariffa.leases SET moved_to = $3, owner = NULL, epoch = $2::int8 + 1
            FROM pg_advisory_xact_lock_shared(3870)
            WHERE part = $1 AND (epoch = $2 OR moved_to = $3) RETURNING part";
        let (partition, [to, ..]) = (i16::from(own.partition), self.to.layout);
        let rows = patiently(|| own.shard.for_writers.query(sql, &[&partition, &own.epoch, &to]))?;
        rows.first().ok_or_else(|| StoreError("its lease has passed on".into()))?;
        own.shard.homes.learn([(partition, to)])
    }
}

impl Shards {
    /// The one partition that should move now, and to which shard.
    pub(crate) fn next_move(&self) -> Option<(u8, usize)> {
        self.all[0].homes.next_move()
    }

    /// Tells the first shard of the moves that this node knows, for nodes that start later.
    pub(crate) fn note_moves(&self) -> Result<()> {
        let first = &self.all[0];
        let homes = (0..self.partitions).map(|own| first.homes.of(own).try_into().unwrap_or(0));
        let sql = "UPDATE tariffa.shard SET homes = ARRAY(
            SELECT greatest(old, new) FROM unnest(homes, $1::int2[]) WITH ORDINALITY AS h (old, new, place)
            ORDER BY place)";
        first.for_queries.query(sql, &[&homes.collect::<Vec<i16>>()]).map(drop)
    }
}

impl Shard {
    /// Deletes some of what a partition has left here, and says whether there is more.
    pub(crate) fn clear(&self, partition: u8, walk: &mut Walk) -> Result<bool> {
        let partition = i16::from(partition);
        let Some((table, from, end)) = walk.next(self)? else {
            let sql = "DELETE FROM tariffa.checkpoints WHERE part = $1";
            return self.for_queries.query(sql, &[&partition]).map(|_| false);
        };
        let sql =
            "DELETE FROM tariffa.entries WHERE tbl = $1 AND key >= $2 AND key < $3 AND part = $4";
        self.for_queries.query(sql, &[&(table as i16), &from, &end, &partition]).map(|_| true)
    }
}
