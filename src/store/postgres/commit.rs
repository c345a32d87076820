//! A node's commits on one shard: the batches of all its partitions there are one row.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::{lock, tail};
use crate::store::batch::Change;
use crate::store::{Batch, Result, StoreError, expiry};

/// How long a commit is repeated to learn its outcome.
const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(50);

/// One partition's part of a commit.
pub(super) struct Commit<'a> {
    pub(super) partition: u8,
    pub(super) epoch: i64,
    pub(super) entry: Option<(u64, &'a Batch)>,
    /// What goes into the tables at once.
    pub(super) direct: &'a Batch,
}

/// Commits that follow each other without a gap: a row of `tariffa.writers`.
struct Run {
    id: i64,
    batch: i64,
    /// By partition.
    lasts: Vec<Option<i64>>,
}

impl Run {
    fn new() -> Self {
        Self { id: fastrand::i64(..), batch: 0, lasts: Vec::new() }
    }
}

pub(super) struct Committer {
    connection: Connection,
    run: Mutex<Run>,
    /// The run and the number of the last batch that has changed something, and is acknowledged.
    answered: Mutex<(i64, i64)>,
}

/// Sets a partition's place in an array for PostgreSQL.
pub(super) fn set(by_partition: &mut Vec<Option<i64>>, partition: u8, value: i64) {
    let place = usize::from(partition);
    by_partition.resize(by_partition.len().max(place + 1), None);
    by_partition[place] = Some(value);
}

pub(super) fn passed_on(partition: u8) -> StoreError {
    StoreError(format!(
        "the lease of partition {partition} has passed on, or the database has lost commits"
    ))
}

/// Repeats a write, to learn its outcome.
pub(super) fn patiently<T>(write: impl Fn() -> Result<T>) -> Result<T> {
    let (began, mut outcome) = (Instant::now(), write());
    while outcome.is_err() && began.elapsed() < PATIENCE {
        std::thread::sleep(PAUSE);
        outcome = write();
    }
    outcome
}

type Columns<'a> = (Vec<i16>, Vec<i16>, Vec<&'a [u8]>, Vec<Option<&'a [u8]>>, Vec<Option<i64>>);

pub(super) fn columns<'a>(changes: impl Iterator<Item = (u8, Change<'a>)>) -> Columns<'a> {
    let row = |(partition, Change { table, key, value, .. })| {
        let until = value.and_then(|value| expiry(table, value));
        (i16::from(partition), table as i16, key, value, until.map(|until| until.micros()))
    };
    changes.map(row).collect()
}

/// One statement may touch a row once, so it gets only the last change of each key.
pub(super) fn last_changes<'a>(batches: impl Iterator<Item = (u8, &'a Batch)>) -> Columns<'a> {
    let mut changes = BTreeMap::new();
    for (partition, batch) in batches {
        changes
            .extend(batch.changes().map(|own| ((own.table, own.key, partition), (partition, own))));
    }
    columns(changes.into_values())
}

impl Committer {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, run: Run::new().into(), answered: Mutex::default() }
    }

    pub(super) fn answered(&self) -> (i64, i64) {
        *lock(&self.answered)
    }

    /// Gives each partition's outcome. Even an empty batch checks the lease, so that no answer
    /// comes from stale memory.
    pub(super) fn commit(&self, all: &[Commit<'_>]) -> Vec<Result<()>> {
        let (mut run, mut outcomes) = (lock(&self.run), vec![Ok(()); all.len()]);
        loop {
            let left = all.iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
            let left: Vec<_> = left.map(|(commit, _)| commit).collect();
            let lost =
                if left.is_empty() { Ok(Some(Vec::new())) } else { self.write(&mut run, &left) };
            match &lost {
                Ok(Some(lost)) if lost.is_empty() => return outcomes,
                Ok(Some(_)) => {}
                // Nobody knows how far the run has come.
                _ => *run = Run::new(),
            }
            for (Commit { partition, .. }, outcome) in all.iter().zip(&mut outcomes) {
                match &lost {
                    Ok(Some(lost)) if !lost.contains(&(*partition).into()) => {}
                    Ok(_) => *outcome = Err(passed_on(*partition)),
                    Err(error) => *outcome = Err(error.clone()),
                }
            }
        }
    }

    /// Gives the partitions that are lost, and `None` for all. With any, nothing is written.
    fn write(&self, run: &mut Run, group: &[&Commit<'_>]) -> Result<Option<Vec<i16>>> {
        let (batch, mut lasts) = (run.batch + 1, run.lasts.clone());
        let (mut epochs, mut numbers) = (Vec::new(), Vec::new());
        let entries = group.iter().filter_map(|own| Some((own.partition, own.entry?)));
        group.iter().for_each(|own| set(&mut epochs, own.partition, own.epoch));
        for (partition, (number, _)) in entries.clone() {
            set(&mut numbers, partition, number.cast_signed());
            set(&mut lasts, partition, number.cast_signed());
        }
        let changes = tail::join(entries);
        let digest = tail::digest(batch, &changes);
        let (parts, tables, keys, values, expiries) =
            last_changes(group.iter().map(|own| (own.partition, own.direct)));
        let rows = patiently(|| {
            self.connection.query(
                "SELECT tariffa.write_batch($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
                &[
                    &run.id, &batch, &epochs, &lasts, &numbers, &changes, &digest, &parts, &tables,
                    &keys, &values, &expiries,
                ],
            )
        })?;
        let lost: Option<Vec<i16>> = rows.first().and_then(|row| row.get(0));
        if lost.as_ref().is_some_and(Vec::is_empty) {
            (run.batch, run.lasts) = (batch, lasts);
            if !changes.is_empty() || !keys.is_empty() {
                *lock(&self.answered) = (run.id, batch);
            }
        }
        Ok(lost)
    }
}
