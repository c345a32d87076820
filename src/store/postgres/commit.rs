//! A leased partition as a [`Store`]. The batches of a shard's partitions share a transaction.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::Shard;
use super::connection::Connection;
use super::rows::Rows;
use crate::store::{Batch, Range, Read, Result, Store, StoreError, Table, Visitor, expiry};

/// How long a commit is repeated to learn its outcome.
const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Leased {
    shard: Arc<Shard>,
    partition: u8,
    epoch: i64,
    batches: AtomicI64,
}

pub(super) struct Commit {
    partition: i16,
    epoch: i64,
    number: i64,
    batch: Batch,
    done: mpsc::SyncSender<Result<()>>,
}

impl Leased {
    pub(super) fn new(shard: Arc<Shard>, partition: u8, epoch: i64) -> Self {
        Self { shard, partition, epoch, batches: AtomicI64::new(0) }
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
    /// Even an empty batch checks the lease, so that no answer comes from stale memory.
    fn commit(&self, batch: &Batch) -> Result<()> {
        let (done, outcome) = mpsc::sync_channel(1);
        let number = self.batches.fetch_add(1, Ordering::Relaxed) + 1;
        let commit = Commit {
            partition: self.partition.into(),
            epoch: self.epoch,
            number,
            batch: batch.clone(),
            done,
        };
        let _ = self.shard.commits.send(commit);
        outcome.recv().map_err(|_| StoreError("the shard is closed".into()))?
    }

    /// A commit of this epoch may still be on its way, and only a new epoch stops it.
    fn recover(&self) -> Result<()> {
        Err(StoreError("the partition must be leased again".into()))
    }
}

/// Runs until the shard is dropped. A partition has one commit under way, which bounds the queue.
pub(super) fn serve(connection: &Connection, commits: &mpsc::Receiver<Commit>) {
    while let Ok(first) = commits.recv() {
        let group: Vec<_> = std::iter::once(first).chain(commits.try_iter()).collect();
        let began = Instant::now();
        let mut held = write(connection, &group);
        while held.is_err() && began.elapsed() < PATIENCE {
            std::thread::sleep(PAUSE);
            held = write(connection, &group);
        }
        for Commit { partition, done, .. } in group {
            let _ = done.send(match &held {
                Ok(held) if held.contains(&partition) => Ok(()),
                Ok(_) => {
                    Err(StoreError(format!("the lease of partition {partition} has passed on")))
                }
                Err(error) => Err(error.clone()),
            });
        }
    }
}

fn write(connection: &Connection, group: &[Commit]) -> Result<Vec<i16>> {
    // One statement may touch a row once, so only the last change of a key is sent.
    let mut changes = BTreeMap::new();
    for commit in group {
        changes.extend(
            commit
                .batch
                .changes()
                .map(|(table, key, value)| ((table, key, commit.partition), value)),
        );
    }
    let (parts, epochs, numbers): (Vec<_>, Vec<_>, Vec<_>) =
        group.iter().map(|commit| (commit.partition, commit.epoch, commit.number)).collect();
    let column = |((table, key, part), value): (_, Option<_>)| {
        (
            part,
            table as i16,
            key,
            value,
            value.and_then(|value| expiry(table, value)).map(|until| until.micros()),
        )
    };
    let (row_parts, tables, keys, values, expiries): (
        Vec<i16>,
        Vec<_>,
        Vec<&[u8]>,
        Vec<_>,
        Vec<_>,
    ) = changes.into_iter().map(column).collect();
    let rows = connection.query(
        "SELECT tariffa.write_batches($1, $2, $3, $4, $5, $6, $7, $8)",
        &[&parts, &epochs, &numbers, &row_parts, &tables, &keys, &values, &expiries],
    )?;
    Ok(rows.first().map(|row| row.get(0)).unwrap_or_default())
}
