//! A leased partition as a [`Store`], and as what a journal is kept in.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio_postgres::types::ToSql;

use super::commit::{Commit, columns, passed_on, patiently};
use super::echo::Echo;
use super::filter::Filter;
use super::rows::Rows;
use super::{Shard, lock};
use crate::store::batch::Change;
use crate::store::{
    Append, Backing, Batch, Range, Read, Result, Store, StoreError, Table, Visitor,
};

/// How long one patrol reads keys for the filter, and how many with one query.
const PATROL: (Duration, i64) = (Duration::from_millis(30), 5_000);

pub(crate) struct Leased {
    pub(super) shard: Arc<Shard>,
    pub(super) partition: u8,
    pub(super) epoch: i64,
    /// The last entry that the tables have.
    pub(super) written: AtomicI64,
    /// The entries after it, as they were when the lease was taken.
    unwritten: Mutex<Vec<Batch>>,
    /// Of the keys in the memory table, so that a new Session-Id costs no read.
    filter: Mutex<Filter>,
    /// The greatest serial in a key that a checkpoint of this epoch has had.
    newest: AtomicU64,
    pub(super) echo: Echo,
}

impl Leased {
    pub(super) fn new(
        shard: Arc<Shard>,
        (partition, epoch): (u8, i64),
        (written, entries): (i64, Vec<Batch>),
    ) -> Self {
        let (written, unwritten) = (written.into(), entries.into());
        let (filter, newest, echo) = Default::default();
        Self { shard, partition, epoch, written, unwritten, filter, newest, echo }
    }

    pub(crate) fn epoch(&self) -> i64 {
        self.epoch
    }

    fn rows(&self) -> Rows<'_> {
        Rows::of(&self.shard.for_writers, self.partition)
    }

    /// A checkpoint's changes: those whose keys the tables are unlikely to have, and the others.
    fn sort_out<'a>(&self, changes: &[Change<'a>]) -> (Vec<Change<'a>>, Vec<Change<'a>>) {
        let serial = |own: &Change<'_>| {
            let has_one =
                matches!(own.table, Table::Records | Table::RecordsByAccount | Table::Movements);
            own.key.last_chunk().filter(|_| has_one).map(|bytes| u64::from_be_bytes(*bytes))
        };
        let newest = changes.iter().filter_map(serial).max().unwrap_or(0);
        let (before, mut filter) =
            (self.newest.fetch_max(newest, Ordering::Relaxed), lock(&self.filter));
        let sorted = changes.iter().partition(|own| match own.table {
            _ if own.value.is_none() => false,
            Table::Memory => !filter.may_have(own.key),
            _ => before > 0 && serial(own) > Some(before),
        });
        filter.add(changes.iter().filter(|own| own.table == Table::Memory).map(|own| own.key));
        sorted
    }

    /// Gives the filter the next keys that it lacks, and says whether it lacks more.
    fn feed_filter(&self) -> Result<bool> {
        let Some(after) = lock(&self.filter).wants() else { return Ok(false) };
        let sql = "SELECT key FROM tariffa.entries WHERE tbl = $1 AND key > $2 AND part = $3
            ORDER BY key LIMIT $4";
        let (table, partition) = (Table::Memory as i16, i16::from(self.partition));
        let rows =
            self.shard.for_checkpoints.query(sql, &[&table, &after, &partition, &PATROL.1])?;
        let has_more = i64::try_from(rows.len()) == Ok(PATROL.1);
        lock(&self.filter).feed(rows.iter().map(|row| row.get(0)), has_more);
        Ok(has_more)
    }
}

impl Read for Leased {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if table == Table::Memory && !lock(&self.filter).may_have(key) {
            return Ok(None);
        }
        self.rows().get(table, key)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        self.rows().scan(table, range, visit)
    }
}

impl Store for Leased {
    fn commit(&self, batch: &Batch) -> Result<()> {
        self.append(None, batch)
    }

    fn read_together(&self, table: Table, keys: &[&[u8]]) -> Result<Vec<(usize, Option<Vec<u8>>)>> {
        let sql = "SELECT (SELECT value FROM tariffa.entries e WHERE tbl = $1 AND e.key = k.key AND part = $3)
            FROM unnest($2::bytea[]) WITH ORDINALITY AS k (key, place) ORDER BY place";
        let rows = self
            .shard
            .for_writers
            .query(sql, &[&(table as i16), &keys, &i16::from(self.partition)])?;
        Ok(rows.iter().map(|row| row.get(0)).enumerate().collect())
    }

    /// A commit of this epoch may still be on its way, and only a new epoch stops it.
    fn recover(&self) -> Result<()> {
        Err(StoreError("the partition must be leased again".into()))
    }

    fn checkpointed(&self) -> &dyn Read {
        self
    }
}

impl Backing for Leased {
    const PACE: (usize, Duration) = (4 << 20, Duration::from_secs(1));
    const STARTS_EMPTY: bool = false;

    fn lags(table: Table) -> bool {
        super::lags(table)
    }

    fn replay(&self) -> Result<(u64, Vec<Batch>)> {
        let written = self.written.load(Ordering::Relaxed).cast_unsigned();
        Ok((written, std::mem::take(&mut *lock(&self.unwritten))))
    }

    fn append(&self, entry: Option<(u64, &Batch)>, direct: &Batch) -> Result<()> {
        Self::append_all(&[Append { backing: self, entry, direct }]).into_iter().collect()
    }

    /// All must be on one shard.
    fn append_all(group: &[Append<'_, Self>]) -> Vec<Result<()>> {
        let Some(first) = group.first() else { return Vec::new() };
        let commits: Vec<_> = (group.iter())
            .map(|&Append { backing: &Self { partition, epoch, .. }, entry, direct }| Commit {
                partition,
                epoch,
                entry,
                direct,
            })
            .collect();
        let outcomes = first.backing.shard.committer.commit(&commits);
        group.iter().for_each(|own| own.backing.echo.hear(own.direct.changes()));
        outcomes
    }

    fn checkpoint(&self, changes: &[Change<'_>], last: u64) -> Result<()> {
        let (new, others) = self.sort_out(changes);
        let [new, others] = [new, others]
            .map(|own| columns(own.into_iter().map(|change| (self.partition, change))));
        let (partition, last) = (i16::from(self.partition), last.cast_signed());
        let written = self.written.load(Ordering::Relaxed);
        let mut values: Vec<&(dyn ToSql + Sync)> = vec![&partition, &self.epoch, &written, &last];
        for (parts, tables, keys, stored, expiries) in [&others, &new] {
            values.extend([parts as &(dyn ToSql + Sync), tables, keys, stored, expiries]);
        }
        let sql = "SELECT WHERE tariffa.write_checkpoint($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)";
        let rows = patiently(|| self.shard.for_checkpoints.query(sql, &values))?;
        rows.first().ok_or_else(|| passed_on(self.partition))?;
        self.written.store(last, Ordering::Relaxed);
        self.echo.hear(changes.iter().copied());
        Ok(())
    }

    /// A read that fails is no damage, and is tried again next time.
    fn patrol(&self) -> Result<()> {
        let began = Instant::now();
        while self.feed_filter().unwrap_or(false) && began.elapsed() < PATROL.0 {}
        Ok(())
    }
}
