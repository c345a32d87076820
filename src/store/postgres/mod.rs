//! The store on PostgreSQL. Each partition is on one shard.
//!
//! [`Shards`] reads all partitions as one store. Only a [`Leased`] partition can be written.

mod address;
mod commit;
mod connection;
mod echo;
mod filter;
mod homes;
mod layout;
mod leased;
mod leases;
mod moving;
mod rows;
mod tail;
mod tls;
mod upgrade;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub(crate) use leased::Leased;
pub(crate) use leases::{Lease, Member, Roster};
pub(crate) use moving::{Move, Walk};

use self::address::Address;
use self::commit::Committer;
use self::connection::Connection;
use self::homes::Homes;
use self::rows::Rows;
use self::tail::Tail;
use super::overlay::{Layer, Overlaid};
use super::{FORMAT_VERSION, Query, Range, Read, Result, Source, StoreError, Table, Visitor};
use crate::host::clock;
use crate::model::Time;

/// For what a lease or the routing of a request waits on.
const QUICK: Duration = Duration::from_secs(2);
const SLOW: Duration = Duration::from_secs(20);
/// Expired entries that one call deletes.
const SWEPT: i64 = 50_000;
/// Values of `tariffa.shard.format`. The release of format 1 refuses both.
const CURRENT: i32 = FORMAT_VERSION.cast_signed();
const UPGRADING: i32 = -CURRENT;

pub(crate) struct Shard {
    address: Address,
    /// Its own number, the number of shards, and that of all partitions.
    layout: [i16; 3],
    /// Unless this is it.
    first: Option<Arc<Shard>>,
    homes: Arc<Homes>,
    is_checked: AtomicBool,
    for_leases: Connection,
    for_routing: Connection,
    for_writers: Connection,
    for_queries: Connection,
    for_checkpoints: Connection,
    for_sweeps: Connection,
    committer: Committer,
    tail: Mutex<Tail>,
}

pub(crate) struct Shards {
    pub(crate) all: Vec<Arc<Shard>>,
    pub(crate) partitions: u8,
}

/// A lock that one node of the cluster holds at a time, until this is dropped.
pub(crate) struct Lock {
    _transaction: Connection,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether a table's changes wait for a checkpoint. The others are seldom written, or other nodes
/// must find them at once.
pub(crate) fn lags(table: Table) -> bool {
    use Table::{
        Accounts, Carried, Memory, Movements, Partitions, Records, RecordsByAccount, Refusals,
        Sessions, Totals,
    };
    matches!(
        table,
        Accounts
            | Carried
            | Memory
            | Refusals
            | Movements
            | Partitions
            | Records
            | RecordsByAccount
            | Sessions
            | Totals
    )
}

impl Shard {
    fn new(
        address: Address,
        layout: [i16; 3],
        first: Option<Arc<Self>>,
        homes: Arc<Homes>,
    ) -> Self {
        let connection = |patience| Connection::new(&address, patience);
        Self {
            is_checked: AtomicBool::new(false),
            for_leases: connection(QUICK),
            for_routing: connection(QUICK),
            for_writers: connection(SLOW),
            for_queries: connection(SLOW),
            for_checkpoints: connection(SLOW),
            for_sweeps: connection(SLOW),
            committer: Committer::new(connection(SLOW)),
            tail: Mutex::default(),
            address,
            layout,
            first,
            homes,
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.address.name
    }

    fn number(&self) -> usize {
        self.layout[0].try_into().unwrap_or(0)
    }

    /// What the journal has of a table. The tables are to be read after this.
    fn layers(&self, table: Table) -> Result<Vec<Arc<Layer>>> {
        match lags(table) {
            true => Ok(self.own(lock(&self.tail).layers(&self.for_queries)?, &self.homes)),
            false => Ok(Vec::new()),
        }
    }

    fn own(&self, layers: Vec<(u8, Arc<Layer>)>, homes: &Homes) -> Vec<Arc<Layer>> {
        let own = layers.into_iter().filter(|(partition, _)| homes.of(*partition) == self.number());
        own.map(|(_, layer)| layer).collect()
    }

    pub(crate) fn is_reachable(&self) -> bool {
        self.for_leases.run("").is_ok()
    }

    /// For each of the keys that this shard's tables have: its place in the list, its partition,
    /// and the first byte of its value.
    pub(crate) fn locate(&self, keys: &[(Table, Vec<u8>)]) -> Result<Vec<(usize, u8, Option<u8>)>> {
        let (tables, keys): (Vec<_>, Vec<_>) =
            keys.iter().map(|(table, key)| (*table as i16, key)).unzip();
        let sql = "SELECT k.place - 1, e.part, substr(e.value, 1, 1)
            FROM unnest($1::int2[], $2::bytea[]) WITH ORDINALITY AS k (tbl, key, place)
            JOIN tariffa.entries e ON e.tbl = k.tbl AND e.key = k.key
            WHERE (e.expires IS NULL OR e.expires > $3) AND e.part <> ALL ($4)";
        let hidden = self.homes.on(self.number(), false);
        let rows = self.for_routing.query(sql, &[&tables, &keys, &clock::micros(), &hidden])?;
        let found = |row: &tokio_postgres::Row| {
            let (place, partition) = (row.get::<_, i64>(0), row.get::<_, i16>(1));
            let first = row.get::<_, &[u8]>(2).first().copied();
            Some((place.try_into().ok()?, partition.try_into().ok()?, first))
        };
        Ok(rows.iter().filter_map(found).collect())
    }

    /// Deletes some of what has expired, and the part of the journal that checkpoints have.
    pub(crate) fn sweep(&self, now: Time) -> Result<()> {
        let sql = "DELETE FROM tariffa.entries WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM tariffa.entries WHERE expires <= $1 LIMIT $2 FOR UPDATE SKIP LOCKED))";
        self.for_sweeps.query(sql, &[&now.micros(), &SWEPT])?;
        self.for_sweeps.run(
            "DELETE FROM tariffa.nodes WHERE until < now() - interval '1 hour';
            DELETE FROM tariffa.journal j WHERE NOT EXISTS (
                SELECT FROM tariffa.checkpoints c WHERE j.numbers[c.part + 1] > c.number)",
        )?;
        // By itself, since it holds the rows that commits need. After waiting for a commit, PostgreSQL
        // would not look at the checkpoints again, so the batch must still be the one that was seen.
        self.for_sweeps.run(
            "UPDATE tariffa.writers w SET entries = NULL FROM (
                SELECT id, batch FROM tariffa.writers o WHERE entries IS NOT NULL AND NOT EXISTS (
                    SELECT FROM tariffa.checkpoints c WHERE o.entries[c.part + 1] > c.number)
            ) AS seen WHERE w.id = seen.id AND w.batch = seen.batch",
        )
    }

    /// Frees the room of the rows that live for seconds. Autovacuum comes only once a minute.
    pub(crate) fn vacuum(&self) -> Result<()> {
        self.for_sweeps.run(
            "VACUUM (SKIP_LOCKED, TRUNCATE false) tariffa.journal, tariffa.writers, tariffa.checkpoints, tariffa.nodes",
        )
    }

    /// The number of the newest catalog in partition 0, which is on the first shard.
    pub(crate) fn latest_catalog(&self) -> Result<Option<u64>> {
        let sql =
            "SELECT key FROM tariffa.entries WHERE tbl = $1 AND part = 0 ORDER BY key DESC LIMIT 1";
        let rows = self.for_routing.query(sql, &[&(Table::PriceLists as i16)])?;
        Ok(rows
            .first()
            .and_then(|row| row.get::<_, &[u8]>(0).try_into().ok())
            .map(u64::from_be_bytes))
    }
}

impl Shards {
    /// Connects to nothing yet. Nothing can be read until the first shard has been prepared.
    pub(crate) fn new(urls: &[String], authorities: Option<&Path>, partitions: u8) -> Result<Self> {
        let (count, mut all) = (urls.len().try_into().unwrap_or(i16::MAX), Vec::new());
        let homes = Arc::new(Homes::new(partitions, urls.len()));
        for (number, url) in (0..).zip(urls) {
            let (address, layout) =
                (Address::new(url, authorities)?, [number, count, partitions.into()]);
            all.push(Arc::new(Shard::new(address, layout, all.first().cloned(), homes.clone())));
        }
        Ok(Self { all, partitions })
    }

    /// How many partitions the cluster was made with, if it has been.
    pub(crate) fn stored_partitions(&self) -> Result<Option<u8>> {
        self.all[0].stored_partitions()
    }

    /// Refuses to begin a cluster in the first database if another already belongs to one.
    pub(crate) fn check_first(&self) -> Result<()> {
        let is_used =
            |shard: &&Arc<Shard>| shard.stored_partitions().is_ok_and(|own| own.is_some());
        let first = &self.all[0];
        // Another node may be making them all just now, the first one first.
        if self.all.len() > 1
            && first.stored_partitions()?.is_none()
            && let Some(other) = self.all[1..].iter().find(is_used)
            && first.stored_partitions()?.is_none()
        {
            return Err(StoreError(format!(
                "{} is first in cluster.postgres and has no store, but {} has one; keep the order of the URLs, and add new ones at the end",
                first.name(),
                other.name()
            )));
        }
        Ok(())
    }

    pub(crate) fn shard_of(&self, partition: u8) -> usize {
        self.all[0].homes.of(partition)
    }

    pub(crate) fn lock(&self) -> Result<Lock> {
        let transaction = Connection::begin(
            &self.all[0].address,
            SLOW,
            "BEGIN; SELECT pg_advisory_xact_lock(3869)",
        )?;
        Ok(Lock { _transaction: transaction })
    }

    /// A transaction on each shard, all of one moment. Commits wait while they are begun.
    fn snapshots(&self) -> Result<Vec<Connection>> {
        let begin = |statements| -> Result<Vec<_>> {
            self.all
                .iter()
                .map(|shard| Connection::begin(&shard.address, SLOW, statements))
                .collect()
        };
        // It holds no lock, and a backup goes only as fast as its reader.
        let snapshots = begin("SET idle_in_transaction_session_timeout = '1h'")?;
        // A node that is paused with the gates shut loses them soon, and then its snapshots.
        let gates = match self.all.len() {
            1 => Vec::new(),
            _ => {
                begin("SET idle_in_transaction_session_timeout = '500ms'; SET lock_timeout = '1s'")?
            }
        };
        gates.iter().try_for_each(|own| own.run("BEGIN; SELECT pg_advisory_xact_lock(3870)"))?;
        for own in &snapshots {
            own.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT 1")?;
        }
        gates.iter().try_for_each(|own| own.run("COMMIT")).map(|()| snapshots)
    }
}

impl Read for Shards {
    /// A shard that is down matters only if no other has the key.
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut missing = Ok(None);
        for shard in &self.all {
            let below = &Rows::all([(shard.number(), &shard.for_queries)], &shard.homes);
            match shard.layers(table).and_then(|layers| Overlaid { layers, below }.get(table, key))
            {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(error) => missing = Err(error),
            }
        }
        missing
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let layers =
            self.all.iter().map(|shard| shard.layers(table)).collect::<Result<Vec<_>>>()?;
        let shards = self.all.iter().map(|shard| &shard.for_queries).enumerate();
        let below = &Rows::all(shards, &self.all[0].homes);
        Overlaid { layers: layers.concat(), below }.scan(table, range, visit)
    }
}

impl Source for Shards {
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()> {
        let (snapshots, mut layers) = (self.snapshots()?, Vec::new());
        let homes = Homes::new(self.partitions, self.all.len());
        for (shard, snapshot) in self.all.iter().zip(&snapshots) {
            homes.learn(shard.stated_homes(snapshot)?)?;
        }
        for (shard, snapshot) in self.all.iter().zip(&snapshots) {
            layers.extend(shard.own(Tail::default().layers(snapshot)?, &homes));
        }
        query(&Overlaid { layers, below: &Rows::all(snapshots.iter().enumerate(), &homes) })
    }
}
