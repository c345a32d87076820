//! A leased partition as a [`Store`]. The batches of a shard's partitions share a transaction.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::Shard;
use super::connection::Connection;
use super::rows::Rows;
use super::tail::{Tail, digest};
use crate::store::batch::Change;
use crate::store::{
    Backing, Batch, Range, Read, Result, Store, StoreError, Table, Visitor, expiry,
};

/// How long a commit is repeated to learn its outcome.
const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Leased {
    shard: Arc<Shard>,
    partition: u8,
    epoch: i64,
    batches: AtomicI64,
    /// The last entry that the tables have.
    written: AtomicI64,
}

pub(super) struct Commit {
    partition: i16,
    epoch: i64,
    number: i64,
    entry: Option<(i64, Batch)>,
    batch: Batch,
    done: mpsc::SyncSender<Result<()>>,
}

impl Leased {
    pub(super) fn new(shard: Arc<Shard>, partition: u8, epoch: i64) -> Self {
        Self { shard, partition, epoch, batches: AtomicI64::new(0), written: AtomicI64::new(0) }
    }

    pub(crate) fn epoch(&self) -> i64 {
        self.epoch
    }

    fn rows(&self) -> Rows<'_> {
        Rows { shards: vec![&self.shard.for_writers], only: Some(self.partition) }
    }
}

impl Read for Leased {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.rows().get(table, key)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        self.rows().scan(table, range, visit)
    }
}

impl Store for Leased {
    fn commit(&self, batch: &Batch) -> Result<()> {
        self.append(None, batch.clone())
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

    fn lags(&self, table: Table) -> bool {
        self.shard.lags(table)
    }

    fn replay(&self) -> Result<(u64, Vec<Batch>)> {
        let (written, entries) = Tail::entries_of(&self.shard.for_writers, self.partition)?;
        self.written.store(written, Ordering::Relaxed);
        Ok((written.cast_unsigned(), entries))
    }

    /// Even an empty batch checks the lease, so that no answer comes from stale memory.
    fn append(&self, entry: Option<(u64, &Batch)>, batch: Batch) -> Result<()> {
        let (done, outcome) = mpsc::sync_channel(1);
        let number = self.batches.fetch_add(1, Ordering::Relaxed) + 1;
        let entry = entry.map(|(number, entry)| (number.cast_signed(), entry.clone()));
        let (partition, epoch) = (self.partition.into(), self.epoch);
        let _ = self.shard.commits.send(Commit { partition, epoch, number, entry, batch, done });
        outcome.recv().map_err(|_| StoreError("the shard is closed".into()))?
    }

    fn checkpoint(&self, changes: &[Change<'_>], last: u64) -> Result<()> {
        let (partition, last) = (i16::from(self.partition), last.cast_signed());
        let (parts, tables, keys, values, expiries) =
            columns(changes.iter().map(|change| (partition, *change)));
        let rows = patiently(|| {
            self.shard.for_checkpoints.query(
                "SELECT WHERE tariffa.write_checkpoint($1, $2, $3, $4, $5, $6, $7, $8, $9)",
                &[
                    &partition,
                    &self.epoch,
                    &self.written.load(Ordering::Relaxed),
                    &last,
                    &parts,
                    &tables,
                    &keys,
                    &values,
                    &expiries,
                ],
            )
        });
        rows?
            .first()
            .map(|_| self.written.store(last, Ordering::Relaxed))
            .ok_or_else(|| passed_on(partition))
    }
}

fn passed_on(partition: i16) -> StoreError {
    StoreError(format!(
        "the lease of partition {partition} has passed on, or the database has lost commits"
    ))
}

/// Repeats a write, to learn its outcome.
fn patiently<T>(write: impl Fn() -> Result<T>) -> Result<T> {
    let (began, mut outcome) = (Instant::now(), write());
    while outcome.is_err() && began.elapsed() < PATIENCE {
        std::thread::sleep(PAUSE);
        outcome = write();
    }
    outcome
}

/// Runs until the shard is dropped. A partition has one commit under way, which bounds the queue.
pub(super) fn serve(connection: &Connection, commits: &mpsc::Receiver<Commit>) {
    while let Ok(first) = commits.recv() {
        let group: Vec<_> = std::iter::once(first).chain(commits.try_iter()).collect();
        let held = patiently(|| write(connection, &group));
        for Commit { partition, done, .. } in group {
            let _ = done.send(match &held {
                Ok(held) if held.contains(&partition) => Ok(()),
                Ok(_) => Err(passed_on(partition)),
                Err(error) => Err(error.clone()),
            });
        }
    }
}

type Columns<'a> = (Vec<i16>, Vec<i16>, Vec<&'a [u8]>, Vec<Option<&'a [u8]>>, Vec<Option<i64>>);

fn columns<'a>(changes: impl Iterator<Item = (i16, Change<'a>)>) -> Columns<'a> {
    let row = |(partition, Change { table, key, value, .. })| {
        let until = value.and_then(|value| expiry(table, value));
        (partition, table as i16, key, value, until.map(|until| until.micros()))
    };
    changes.map(row).collect()
}

fn write(connection: &Connection, group: &[Commit]) -> Result<Vec<i16>> {
    // One statement may touch a row once, so only the last change of a key is sent.
    let mut changes = BTreeMap::new();
    for Commit { partition, batch, .. } in group {
        changes.extend(
            batch.changes().map(|own| ((own.table, own.key, *partition), (*partition, own))),
        );
    }
    let (parts, epochs, batches): (Vec<_>, Vec<_>, Vec<_>) =
        group.iter().map(|commit| (commit.partition, commit.epoch, commit.number)).collect();
    let (numbers, entries): (Vec<_>, Vec<_>) = (group.iter())
        .map(|commit| commit.entry.as_ref().map(|(number, entry)| (number, entry.bytes())).unzip())
        .collect();
    let digests: Vec<_> = (group.iter())
        .map(|commit| commit.entry.as_ref().map(|(number, entry)| digest(*number, entry.bytes())))
        .collect();
    let (row_parts, tables, keys, values, expiries) = columns(changes.into_values());
    let rows = connection.query(
        "SELECT tariffa.write_batches($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        &[
            &parts, &epochs, &batches, &numbers, &entries, &digests, &row_parts, &tables, &keys,
            &values, &expiries,
        ],
    )?;
    Ok(rows.first().map(|row| row.get(0)).unwrap_or_default())
}
