//! Makes a shard's tables, or checks that they are the ones that the configuration means.

use std::sync::atomic::Ordering;

use super::connection::Connection;
use super::{CURRENT, SLOW, Shard, UPGRADING};
use crate::store::{FORMAT_VERSION, Result, StoreError};

const HAS_TABLES: &str = "SELECT FROM pg_tables WHERE schemaname = 'tariffa'";

impl Shard {
    /// Makes the tables in a new database, or checks that they are those of this shard.
    pub(crate) fn prepare(&self) -> Result<()> {
        if self.is_checked.load(Ordering::Relaxed) {
            return Ok(());
        }
        let (transaction, CURRENT) = self.inspect()? else {
            return Err(self.unusable("its format is an older one than that of the first shard"));
        };
        transaction.run("COMMIT")?;
        if let Some(first) = &self.first {
            let sql = "UPDATE tariffa.shard SET made = made || $1::int2 WHERE $1 <> ALL (made)";
            // Otherwise the next node to start does it.
            let _ = first.for_leases.query(sql, &[&self.layout[0]]);
        }
        self.is_checked.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn unusable(&self, cause: &str) -> StoreError {
        StoreError(format!("cannot use {}: {cause}", self.name()))
    }

    /// How many partitions the cluster has, if it has tables.
    pub(super) fn stored_partitions(&self) -> Result<Option<u8>> {
        self.for_leases.check_own_session()?;
        if self.for_leases.query(HAS_TABLES, &[])?.is_empty() {
            return Ok(None);
        }
        let rows = self.for_leases.query("SELECT partitions FROM tariffa.shard", &[])?;
        Ok(rows.first().and_then(|row| row.get::<_, i16>(0).try_into().ok()))
    }

    /// Partitions with their shards. The first shard knows all, and each those that have left it.
    pub(super) fn stated_homes(&self, by: &Connection) -> Result<Vec<(i16, i16)>> {
        let sql = "SELECT part, moved_to FROM tariffa.leases WHERE moved_to IS NOT NULL
            UNION ALL SELECT (place - 1)::int2, home
            FROM tariffa.shard, unnest(homes) WITH ORDINALITY AS h (home, place) WHERE number = 0";
        Ok(by.query(sql, &[])?.iter().map(|row| (row.get(0), row.get(1))).collect())
    }

    fn make_tables(&self, transaction: &Connection) -> Result<()> {
        let [number, shards, partitions] = self.layout;
        let own = match &self.first {
            None => (0..partitions).filter(|partition| partition % shards == 0).collect(),
            Some(first) => {
                let sql = "SELECT FROM tariffa.shard WHERE $1 = ANY (made)";
                if !first.for_leases.query(sql, &[&number])?.is_empty() {
                    return Err(self.unusable(
                        "it has no tables, though the cluster has had a store there; correct the URL, or restore a backup",
                    ));
                }
                self.homes.on(self.number(), true)
            }
        };
        tracing::warn!(shard = self.name(), "there is no store, so a new, empty one is made");
        transaction.run(include_str!("schema.sql"))?;
        transaction.run(&format!(
            "INSERT INTO tariffa.shard VALUES ({FORMAT_VERSION}, {number}, {shards}, {partitions});
            INSERT INTO tariffa.leases (part) SELECT unnest(ARRAY{own:?}::int2[])"
        ))?;
        transaction.run(include_str!("journal.sql"))
    }

    /// The shard's format, and a transaction in which no other node makes or fences the shard.
    pub(super) fn inspect(&self) -> Result<(Connection, i32)> {
        let [number, shards, partitions] = self.layout;
        self.for_leases.check_own_session()?;
        let transaction =
            Connection::begin(&self.address, SLOW, "BEGIN; SELECT pg_advisory_xact_lock(3868)")?;
        let lacks = |sql| transaction.query(sql, &[]).map(|rows| rows.is_empty());
        // Even with IF NOT EXISTS this takes a right that the owner of a schema need not have.
        if lacks("SELECT FROM pg_namespace WHERE nspname = 'tariffa'")? {
            transaction.run("CREATE SCHEMA tariffa")?;
        }
        if lacks(HAS_TABLES)? {
            self.make_tables(&transaction)?;
        }
        let found = transaction.query(
            "SELECT format, number, shards, partitions, migrating FROM tariffa.shard",
            &[],
        )?;
        let cause = match found.first().map(|row| (row.get::<_, i32>(0), [1, 2, 3].map(|at| row.get::<_, i16>(at)), row.get(4))) {
            Some((format, ..)) if ![1, UPGRADING, CURRENT].contains(&format) => {
                format!("its format is {format}, and this release reads only up to {FORMAT_VERSION}; use a newer release")
            }
            // Shards are added once the upgrade is done.
            Some((format, [found, of, with], _)) if (found, with) != (number, partitions) || (format != CURRENT && of != shards) => format!(
                "it is shard {} of {of} with {with} partitions in all, but is configured as shard {} of {shards} \
                with {partitions}; only `tariffa migrate` changes these",
                found + 1, number + 1,
            ),
            Some((1, _, false)) => return Ok((transaction, 1)),
            Some((_, _, false)) if lacks("SELECT FROM tariffa.shard WHERE NOT is_damaged")? => return Err(self.damaged()),
            Some((format, _, false)) => {
                self.homes.learn(self.stated_homes(&transaction)?)?;
                return Ok((transaction, format));
            }
            _ => "a migration into it has not finished; if that failed, run DROP SCHEMA tariffa CASCADE on each shard".into(),
        };
        Err(self.unusable(&cause))
    }

    /// While this is set, no node starts on the shard.
    pub(crate) fn set_migrating(&self, migrating: bool) -> Result<()> {
        self.for_queries.query("UPDATE tariffa.shard SET migrating = $1", &[&migrating]).map(drop)
    }
}
