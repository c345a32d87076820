//! Takes a cluster from format 1 to format 2, while all its nodes are stopped.
//!
//! Each shard goes from 1 to [`UPGRADING`] in one transaction, which fences the old release out.
//! Then each partition is converted, and at last the shards are marked as of format 2.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::connection::Connection;
use super::{CURRENT, Leased, SLOW, Shard, Shards, UPGRADING};
use crate::store::{Result, StoreError};

const LOCK_RETRY: Duration = Duration::from_millis(100);
/// PostgreSQL takes the lock from a holder that is silent for 30 s.
const LOCK_PULSE: Duration = Duration::from_secs(5);

/// An old node can then neither renew its leases nor commit, even one that was only paused.
const FENCE: &str = "DELETE FROM tariffa.nodes;
    ALTER TABLE tariffa.nodes ADD COLUMN version int4 NOT NULL;
    DROP FUNCTION tariffa.write;
    UPDATE tariffa.leases SET owner = NULL, epoch = epoch + 1";

impl Shard {
    fn format(&self) -> Result<i32> {
        let (transaction, format) = self.inspect()?;
        transaction.run("COMMIT").map(|()| format)
    }

    fn refuse_old_nodes(&self, connection: &Connection) -> Result<()> {
        let sql = "SELECT address FROM tariffa.nodes WHERE until > clock_timestamp()";
        match connection.query(sql, &[])?.first() {
            Some(node) => Err(StoreError(format!(
                "cannot upgrade {}: the node at {} runs an older release; stop all nodes, and then start them with this one",
                self.name(),
                node.get::<_, &str>(0)
            ))),
            None => Ok(()),
        }
    }

    fn fence(&self) -> Result<()> {
        let (transaction, 1) = self.inspect()? else { return Ok(()) };
        // No node can join or renew between the check and the commit.
        transaction.run("LOCK TABLE tariffa.nodes")?;
        self.refuse_old_nodes(&transaction)?;
        transaction.run(FENCE)?;
        transaction.run(include_str!("journal.sql"))?;
        transaction.run(&format!("UPDATE tariffa.shard SET format = {UPGRADING}; COMMIT"))
    }
}

impl Shards {
    /// Brings all shards to this release's format, and says whether any had an older one. It may be
    /// killed and run again, so `convert` must bear partitions that it has converted before.
    pub(crate) fn upgrade(&self, convert: impl Fn(&[Leased]) -> Result<()>) -> Result<bool> {
        // The first shard is marked last, so it speaks for the others, which may be down.
        if self.all[0].format()? == CURRENT {
            return Ok(false);
        }
        let lock = &Connection::begin(&self.all[0].address, SLOW, "BEGIN")?;
        let try_lock = "SELECT WHERE pg_try_advisory_xact_lock(3869)";
        while lock.query(try_lock, &[])?.is_empty() {
            std::thread::sleep(LOCK_RETRY);
        }
        std::thread::scope(|threads| {
            let (_working, ended) = mpsc::channel::<()>();
            threads.spawn(move || {
                while ended.recv_timeout(LOCK_PULSE) == Err(RecvTimeoutError::Timeout) {
                    let _ = lock.run("SELECT 1");
                }
            });
            self.upgrade_under_lock(convert)
        })
    }

    fn upgrade_under_lock(&self, convert: impl Fn(&[Leased]) -> Result<()>) -> Result<bool> {
        let mut behind = Vec::new();
        for shard in &self.all {
            if shard.format()? != CURRENT {
                // No shard is fenced while the old release still serves from another.
                shard.refuse_old_nodes(&shard.for_queries)?;
                behind.push(shard);
            }
        }
        behind.iter().try_for_each(|shard| shard.fence())?;
        if !behind.is_empty() {
            tracing::info!("upgrading to format {CURRENT}");
            convert(&self.take_all("upgrade")?)?;
        }
        for shard in behind.iter().rev() {
            shard.for_queries.query("UPDATE tariffa.shard SET format = $1", &[&CURRENT])?;
        }
        Ok(!behind.is_empty())
    }
}
