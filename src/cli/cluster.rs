//! `tariffa cluster` and `tariffa migrate`.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use serde_json::Value;

use super::backup::{audit, make_store, progress};
use super::output::{self, items, text};
use super::{Global, records};
use crate::ledger::{self, Settled};
use crate::server;
use crate::store::folder::has_store;
use crate::store::postgres::Shards;
use crate::store::{Batch, Journal, Range, Read, Rocks, Source, Store, Table};

const PROGRESS: &str = "{pos} entries copied";

pub(super) fn show(global: &Global) -> Result<()> {
    global.output().show(&global.remote()?.get("/v1/cluster")?, |cluster| {
        let shards = items(&cluster["shards"]);
        let owned_by = |owner: &Value| {
            let leases = shards
                .iter()
                .flat_map(|shard| items(&shard["partitions"]))
                .filter(|lease| lease["owner"] == *owner);
            let mut numbers: Vec<_> = leases.map(|lease| lease["partition"].clone()).collect();
            numbers.sort_by_key(Value::as_u64);
            text(&numbers.into())
        };
        let nodes = items(&cluster["nodes"]).iter().map(|node| {
            let state = if node["leaving"] == true { "leaving" } else { "serving" };
            vec![text(&node["address"]), text(&node["id"]), state.into(), owned_by(&node["id"])]
        });
        let unowned = Some(owned_by(&Value::Null)).filter(|numbers| !numbers.is_empty());
        let rows = nodes.chain(
            unowned.map(|numbers| vec!["nobody".into(), String::new(), String::new(), numbers]),
        );
        format!(
            "{}\n\n{}",
            output::table(&["node", "id", "state", "partitions"], rows),
            output::columns(shards, &["name", "up"])
        )
    });
    Ok(())
}

#[derive(Clone, Copy, ValueEnum)]
enum Destination {
    /// From the folder `node.data` into the empty databases of `[cluster]`
    Postgres,
    /// From the databases of `[cluster]` into the empty folder `node.data`
    Rocksdb,
}

#[derive(Args)]
pub(super) struct Migrate {
    #[arg(long, value_name = "STORE")]
    to: Destination,
}

impl Migrate {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let shards =
            server::shards(config.cluster.as_ref().context(
                "the configuration needs a [cluster] section to say where PostgreSQL is",
            )?)?;
        let mut is_upgraded = server::upgrade_shards(&shards)?;
        for shard in &shards.all {
            shard.prepare()?;
            if let Some(node) = shard.roster()?.members.first() {
                bail!("the node at {} is running; stop all nodes first", node.address);
            }
        }
        let (before, after, next) = match self.to {
            Destination::Postgres => {
                let folder = &config.node.data;
                ensure!(has_store(folder)?, "there is no store in {}", folder.display());
                let from = Rocks::open(folder)?;
                is_upgraded = from.upgrade(server::upgrade_whole)?;
                let (before, after) = to_postgres(&Arc::new(Journal::open(from)?), &shards)?;
                (
                    before,
                    after,
                    "Start first the node that has the current catalog, since its files become the cluster's. Then start the others.",
                )
            }
            Destination::Rocksdb => (
                clean(audit(Arc::new(Settled(shards.clone())))?)?,
                to_rocksdb(&Settled(shards), &config.node.data)?,
                "Remove [cluster], and start the server.",
            ),
        };
        ensure!(
            before == after,
            "the copy's audit differs from the original's: {after} and {before}"
        );
        let original =
            if is_upgraded { "has been upgraded to this release's format" } else { "is unchanged" };
        records::show_audit(
            global,
            &format!("Copied, and both audits agree. The original {original}. {next}\n\n"),
            &after,
        )
    }
}

fn clean(report: Value) -> Result<Value> {
    ensure!(
        report["ok"] == true,
        "nothing was copied, because the audit found problems: {}",
        text(&report["problems"])
    );
    Ok(report)
}

fn to_postgres(from: &Arc<Journal<Rocks>>, shards: &Arc<Shards>) -> Result<(Value, Value)> {
    let (before, mut is_empty) = (clean(audit(from.clone())?)?, true);
    for table in Table::all() {
        shards.scan(table, Range::default(), &mut |_, _| {
            is_empty = false;
            Ok(ControlFlow::Break(()))
        })?;
    }
    ensure!(
        is_empty,
        "PostgreSQL holds data already; to replace it, run DROP SCHEMA tariffa CASCADE on each shard"
    );
    // What cannot be read is found before anything is written.
    ledger::spread(&**from, shards.partitions, |_, _| Ok(()), || ())?;

    shards.all.iter().try_for_each(|shard| shard.set_migrating(true))?;
    let partitions = shards.take_all("migration")?;
    let progress = progress(PROGRESS)?;
    ledger::spread(
        &**from,
        shards.partitions,
        |partition, batch| partitions[usize::from(partition)].commit(batch),
        || progress.inc(1),
    )?;
    ledger::index(&partitions)?;
    let after = audit(shards.clone())?;
    shards.all.iter().try_for_each(|shard| shard.set_migrating(before != after))?;
    Ok((before, after))
}

fn to_rocksdb(shards: &Settled, folder: &Path) -> Result<Value> {
    make_store(folder, |store| {
        let (progress, mut batch) = (progress(PROGRESS)?, Batch::default());
        shards.with_snapshot(&mut |from| {
            Table::all().try_for_each(|table| {
                from.each(table, |key, value| {
                    progress.inc(1);
                    batch.put_encoded(table, key, value);
                    if batch.is_large() {
                        store.commit(&std::mem::take(&mut batch))
                    } else {
                        Ok(())
                    }
                })
            })
        })?;
        Ok(store.commit(&batch)?)
    })
}
