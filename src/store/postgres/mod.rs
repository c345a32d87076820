//! The store on PostgreSQL. Partition `p` is on shard `p % shards`.
//!
//! [`Shards`] reads all partitions as one store. Only a [`Leased`] partition can be written.

mod address;
mod commit;
mod connection;
mod leases;
mod rows;
mod tail;
mod tls;
mod upgrade;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

pub(crate) use commit::Leased;
pub(crate) use leases::{Lease, Member, Roster};

use self::address::Address;
use self::connection::Connection;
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
const SWEPT: i64 = 20_000;
/// Values of `tariffa.shard.format`. The release of format 1 refuses both.
const CURRENT: i32 = FORMAT_VERSION.cast_signed();
const UPGRADING: i32 = -CURRENT;

pub(crate) struct Shard {
    address: Address,
    /// Its own number, the number of shards, and that of all partitions.
    layout: [i16; 3],
    is_checked: AtomicBool,
    for_leases: Connection,
    for_routing: Connection,
    for_writers: Connection,
    for_queries: Connection,
    for_checkpoints: Connection,
    tail: Mutex<Tail>,
    commits: mpsc::Sender<commit::Commit>,
}

pub(crate) struct Shards {
    pub(crate) all: Vec<Arc<Shard>>,
    pub(crate) partitions: u8,
}

/// A lock that one node of the cluster holds at a time, until this is dropped.
pub(crate) struct Lock {
    _transaction: Connection,
}

impl Shard {
    fn new(address: Address, layout: [i16; 3]) -> Result<Self> {
        let ((commits, waiting), connection) = (mpsc::channel(), Connection::new(&address, SLOW));
        let thread = std::thread::Builder::new()
            .name("shard".into())
            .spawn(move || commit::serve(&connection, &waiting));
        thread.map_err(|error| StoreError(format!("cannot start a thread: {error}")))?;
        let [for_leases, for_routing, for_writers, for_queries, for_checkpoints] =
            [QUICK, QUICK, SLOW, SLOW, SLOW].map(|patience| Connection::new(&address, patience));
        Ok(Self {
            address,
            layout,
            is_checked: AtomicBool::new(false),
            for_leases,
            for_routing,
            for_writers,
            for_queries,
            for_checkpoints,
            tail: Mutex::default(),
            commits,
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.address.name
    }

    /// What routes a session's requests among partitions must be there for all nodes at once.
    /// So must the tables that are seldom written.
    fn lags(&self, table: Table) -> bool {
        use Table::{Accounts, Memory, Movements, Partitions, Records, RecordsByAccount, Sessions};
        let [.., partitions] = self.layout;
        matches!(table, Accounts | Movements | Partitions | Records | RecordsByAccount)
            || (partitions == 1 && matches!(table, Sessions | Memory))
    }

    /// What the journals have of a table, by partition. The tables are to be read after this.
    fn layers(&self, table: Table, by: &Connection) -> Result<Vec<(u8, Arc<Layer>)>> {
        match self.lags(table) {
            true => self.tail.lock().unwrap_or_else(PoisonError::into_inner).layers(by),
            false => Ok(Vec::new()),
        }
    }

    pub(crate) fn is_reachable(&self) -> bool {
        self.for_leases.run("").is_ok()
    }

    /// Makes the tables in a new database, or checks that they are those of this shard.
    pub(crate) fn prepare(&self) -> Result<()> {
        if self.is_checked.load(Ordering::Relaxed) {
            return Ok(());
        }
        let (transaction, CURRENT) = self.inspect()? else {
            return Err(StoreError(format!(
                "cannot use {}: its format is an older one than that of the first shard",
                self.name()
            )));
        };
        transaction.run("COMMIT")?;
        self.is_checked.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// The shard's format, and a transaction in which no other node makes or fences the shard.
    fn inspect(&self) -> Result<(Connection, i32)> {
        let [number, shards, partitions] = self.layout;
        let transaction =
            Connection::begin(&self.address, SLOW, "BEGIN; SELECT pg_advisory_xact_lock(3868)")?;
        let lacks = |sql| transaction.query(sql, &[]).map(|rows| rows.is_empty());
        // Even with IF NOT EXISTS this takes a right that the owner of a schema need not have.
        if lacks("SELECT FROM pg_namespace WHERE nspname = 'tariffa'")? {
            transaction.run("CREATE SCHEMA tariffa")?;
        }
        if lacks("SELECT FROM pg_tables WHERE schemaname = 'tariffa'")? {
            tracing::warn!(shard = self.name(), "there is no store, so a new, empty one is made");
            transaction.run(include_str!("schema.sql"))?;
            transaction.run(&format!(
                "INSERT INTO tariffa.shard VALUES ({FORMAT_VERSION}, {number}, {shards}, {partitions});
                INSERT INTO tariffa.leases (part) SELECT generate_series({number}, {partitions} - 1, {shards})"
            ))?;
            transaction.run(include_str!("journal.sql"))?;
        }
        let found = transaction.query(
            "SELECT format, number, shards, partitions, migrating FROM tariffa.shard",
            &[],
        )?;
        let cause = match found.first().map(|row| (row.get::<_, i32>(0), [1, 2, 3].map(|at| row.get::<_, i16>(at)), row.get(4))) {
            Some((format, ..)) if ![1, UPGRADING, CURRENT].contains(&format) => {
                format!("its format is {format}, and this release reads only up to {FORMAT_VERSION}; use a newer release")
            }
            Some((_, [found, of, with], _)) if [found, of, with] != self.layout => format!(
                "it is shard {} of {of} with {with} partitions in all, but is configured as shard {} of {shards} \
                with {partitions}; only `tariffa migrate` changes these",
                found + 1, number + 1,
            ),
            Some((format, _, false)) => return Ok((transaction, format)),
            _ => "a migration into it has not finished; if that failed, run DROP SCHEMA tariffa CASCADE on each shard".into(),
        };
        Err(StoreError(format!("cannot use {}: {cause}", self.name())))
    }

    /// While this is set, no node starts on the shard.
    pub(crate) fn set_migrating(&self, migrating: bool) -> Result<()> {
        self.for_queries.query("UPDATE tariffa.shard SET migrating = $1", &[&migrating]).map(drop)
    }

    fn snapshot(&self) -> Result<Connection> {
        // It holds no lock, and a backup goes only as fast as its reader.
        let begin = "SET idle_in_transaction_session_timeout = '1h'; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT 1";
        Connection::begin(&self.address, SLOW, begin)
    }

    /// For each of the keys that this shard has: its place in the list, and its partition.
    pub(crate) fn locate(&self, keys: &[&(Table, Vec<u8>)]) -> Result<Vec<(usize, u8)>> {
        let lagging = keys.iter().map(|(table, _)| *table).find(|table| self.lags(*table));
        let layers = lagging.map(|table| self.layers(table, &self.for_routing)).transpose()?;
        let journaled = layers.iter().flatten().flat_map(|(partition, layer)| {
            let has = |(_, (table, key)): &(usize, &&(Table, Vec<u8>))| {
                layer.get(*table, key).flatten().is_some()
            };
            keys.iter().enumerate().filter(has).map(|(place, _)| (place, *partition))
        });
        let (tables, keys): (Vec<_>, Vec<_>) =
            keys.iter().map(|(table, key)| (*table as i16, key)).unzip();
        let sql = "SELECT k.place - 1, e.part FROM unnest($1::int2[], $2::bytea[]) WITH ORDINALITY AS k (tbl, key, place)
            JOIN tariffa.entries e ON e.tbl = k.tbl AND e.key = k.key
            WHERE e.expires IS NULL OR e.expires > $3";
        let rows = self.for_routing.query(sql, &[&tables, &keys, &clock::micros()])?;
        Ok(rows
            .iter()
            .filter_map(|row| {
                row.get::<_, i64>(0).try_into().ok().zip(row.get::<_, i16>(1).try_into().ok())
            })
            .chain(journaled)
            .collect())
    }

    /// Deletes some of what has expired.
    pub(crate) fn sweep(&self, now: Time) -> Result<()> {
        let sql = "DELETE FROM tariffa.entries WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM tariffa.entries WHERE expires <= $1 LIMIT $2 FOR UPDATE SKIP LOCKED))";
        self.for_queries.query(sql, &[&now.micros(), &SWEPT])?;
        self.for_queries
            .query("DELETE FROM tariffa.nodes WHERE until < now() - interval '1 hour'", &[])
            .map(drop)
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
    /// Connects to nothing yet.
    pub(crate) fn new(urls: &[String], authorities: Option<&Path>, partitions: u8) -> Result<Self> {
        let count = urls.len().try_into().unwrap_or(i16::MAX);
        let shard = |(number, url): (_, &String)| {
            Shard::new(Address::new(url, authorities)?, [number, count, partitions.into()])
                .map(Arc::new)
        };
        Ok(Self { all: (0..).zip(urls).map(shard).collect::<Result<_>>()?, partitions })
    }

    pub(crate) fn shard_of(&self, partition: u8) -> usize {
        usize::from(partition) % self.all.len()
    }

    pub(crate) fn lock(&self) -> Result<Lock> {
        let transaction = Connection::begin(
            &self.all[0].address,
            SLOW,
            "BEGIN; SELECT pg_advisory_xact_lock(3869)",
        )?;
        Ok(Lock { _transaction: transaction })
    }

    fn rows(&self) -> Rows<'_> {
        Rows { shards: self.all.iter().map(|shard| &shard.for_queries).collect(), only: None }
    }
}

fn overlaid<'a>(layers: Vec<Vec<(u8, Arc<Layer>)>>, below: &'a Rows<'a>) -> Overlaid<'a> {
    Overlaid { layers: layers.into_iter().flatten().map(|(_, layer)| layer).collect(), below }
}

impl Read for Shards {
    /// A shard that is down matters only if no other has the key.
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut missing = Ok(None);
        for shard in &self.all {
            let rows = Rows { shards: vec![&shard.for_queries], only: None };
            let layers = shard.layers(table, &shard.for_queries);
            match layers.and_then(|layers| overlaid(vec![layers], &rows).get(table, key)) {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(error) => missing = Err(error),
            }
        }
        missing
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let layers = self.all.iter().map(|shard| shard.layers(table, &shard.for_queries));
        overlaid(layers.collect::<Result<_>>()?, &self.rows()).scan(table, range, visit)
    }
}

impl Source for Shards {
    /// Each shard stands still at a moment of its own. Each partition's books balance alone.
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()> {
        let snapshots: Vec<_> =
            self.all.iter().map(|shard| shard.snapshot()).collect::<Result<_>>()?;
        let layers = snapshots.iter().map(|snapshot| Tail::default().layers(snapshot));
        let rows = Rows { shards: snapshots.iter().collect(), only: None };
        query(&overlaid(layers.collect::<Result<_>>()?, &rows))
    }
}
