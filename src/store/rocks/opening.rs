//! Opening RocksDB: its options, and the checks that come before the first write.

use std::path::Path;

use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamilyDescriptor, DB, DBCompressionType, DBRecoveryMode,
    DEFAULT_COLUMN_FAMILY_NAME as DEFAULT_FAMILY, Env, Options, ReadOptions,
};

use super::{FORMAT_KEY, Rocks, UPGRADING, folder, journal_mark, scan, synced};
use crate::host::{clock, descriptors, priority};
use crate::store::log_files::LogFiles;
use crate::store::{FORMAT_VERSION, Range, Result, StoreError, Table, expiry};

const BLOCK_CACHE_BYTES: usize = 128 << 20;
/// More than a checkpoint writes to one table.
const MEMTABLE_BYTES: usize = 128 << 20;
/// A file that holds only what has expired is rewritten within this time, even on an idle server.
const SWEEP_SECONDS: u64 = 3600;
/// Table files up to this size in all are read whole at each start.
const VERIFIED_BYTES: u64 = 64 << 20;

pub(super) fn options() -> Options {
    let mut options = Options::default();
    // The journal's mark must never be on disk before what it stands for.
    options.set_atomic_flush(true);
    // The default stops at damage in RocksDB's own log without a word. This bears only a torn end.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_keep_log_file_num(4);
    options.set_max_log_file_size(8 << 20);
    options.set_max_open_files(descriptors::share(Rocks::FILES).try_into().unwrap_or(-1));
    // A file that is synced all at once would hold up the sync of a batch.
    options.set_bytes_per_sync(1 << 20);
    // There is one writer.
    options.set_allow_concurrent_memtable_write(false);
    options
}

fn table_options(table: Table, cache: &Cache) -> Options {
    let mut blocks = BlockBasedOptions::default();
    blocks.set_block_cache(cache);
    let mut options = Options::default();
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_write_buffer_size(MEMTABLE_BYTES);
    options.set_max_write_buffer_number(4);
    if matches!(
        table,
        Table::Accounts | Table::Identities | Table::Memory | Table::Groups | Table::Roamers
    ) {
        // Each new Session-Id is looked up and not found; the filters answer that without a read.
        blocks.set_bloom_filter(10.0, false);
    }
    if matches!(table, Table::Records | Table::RecordsByAccount) {
        // They grow for ever, and their indexes in memory must not.
        blocks.set_cache_index_and_filter_blocks(true);
        blocks.set_block_size(16 << 10);
    }
    if matches!(table, Table::Accounts | Table::RecordsByAccount) {
        // Each checkpoint spans all their keys, so each compaction rewrites a whole level.
        options.set_level_zero_file_num_compaction_trigger(10);
    }
    if table.expires() {
        blocks.set_block_size(16 << 10);
        options.set_periodic_compaction_seconds(SWEEP_SECONDS);
        options.set_compaction_filter("expired", |_, _, value: &[u8]| {
            match expiry(Table::Memory, value)
                .is_some_and(|until| until.micros() <= clock::micros())
            {
                true => Decision::Remove,
                false => Decision::Keep,
            }
        });
    }
    options.set_block_based_table_factory(&blocks);
    options
}

/// It changes nothing in the folder, and has only the tables that are there.
pub(super) fn read_only(folder: &Path, options: &Options) -> Result<DB> {
    Ok(DB::open_cf_for_read_only(options, folder, DB::list_cf(options, folder)?, false)?)
}

/// Looks for damage. To open a store for writing would delete the files that a damaged manifest
/// has forgotten.
fn inspect(folder: &Path) -> Result<()> {
    let damaged = |error: StoreError| match error.0.contains("Permission denied") {
        true => cannot_open(folder, &error.0),
        false => StoreError::damaged(folder, error),
    };
    let db = read_only(folder, &options()).map_err(damaged)?;
    let ours = FORMAT_VERSION.to_string();
    match db.get(FORMAT_KEY).map_err(|error| damaged(error.into()))? {
        None => return Err(StoreError::damaged(folder, "it no longer says what format it has")),
        Some(found) if [b"1", UPGRADING, ours.as_bytes()].contains(&&found[..]) => {}
        Some(found) => {
            let found = found.escape_ascii();
            let cause = format!(
                "its format is {found}, and this release reads only up to {ours}; use a newer release"
            );
            return Err(cannot_open(folder, &cause));
        }
    }
    let (last, salt) = journal_mark(&db).map_err(damaged)?.unzip();
    LogFiles::replay(folder, salt, last.unwrap_or(0))?;
    let bytes: u64 = db.live_files()?.iter().map(|file| file.size as u64).sum();
    if bytes <= VERIFIED_BYTES || folder::is_suspect(folder) {
        for table in Table::all().filter(|table| db.cf_handle(table.name()).is_some()) {
            let go_on = &mut |_: &[u8], _: &[u8]| Ok(std::ops::ControlFlow::Continue(()));
            scan(&db, ReadOptions::default(), table, Range::default(), go_on).map_err(damaged)?;
        }
        folder::set_suspect(folder, false);
    }
    Ok(())
}

fn cannot_open(folder: &Path, cause: &str) -> StoreError {
    StoreError(format!("cannot open the store in {}: {cause}", folder.display()))
}

/// Starts the threads that flush and compact. They take the priority of whoever starts them.
fn start_threads() {
    let start = || {
        priority::lower();
        if let Ok(mut threads) = Env::new() {
            threads.set_high_priority_background_threads(1);
            threads.set_background_threads(1);
        }
    };
    // After a failure RocksDB starts them itself.
    let _ = std::thread::Builder::new().spawn(start).map(std::thread::JoinHandle::join);
}

/// Makes a store only if the folder has nothing of one.
pub(super) fn open(folder: &Path) -> Result<DB> {
    start_threads();
    let (mut options, is_new) = (options(), !folder::has_store(folder)?);
    if !is_new {
        inspect(folder)?;
    }
    options.create_if_missing(is_new);
    options.create_missing_column_families(true);
    let cache = Cache::new_lru_cache(BLOCK_CACHE_BYTES);
    let mut families: Vec<_> = (Table::ALL.iter())
        .map(|&(table, name)| ColumnFamilyDescriptor::new(name, table_options(table, &cache)))
        .collect();
    // A newer release may have added tables, and RocksDB opens all or none.
    let present = DB::list_cf(&options, folder).unwrap_or_default();
    let is_unknown =
        |name: &&str| *name != DEFAULT_FAMILY && Table::ALL.iter().all(|(_, known)| known != name);
    let unknown = present.iter().map(String::as_str).filter(is_unknown).chain([DEFAULT_FAMILY]);
    families.extend(unknown.map(|name| ColumnFamilyDescriptor::new(name, Options::default())));

    let db = DB::open_cf_descriptors(&options, folder, families).map_err(|error| {
        let locked = error.as_ref().contains("LOCK") && error.as_ref().contains("lock");
        cannot_open(folder, if locked { "another server is using it" } else { error.as_ref() })
    })?;
    if is_new {
        db.put_opt(FORMAT_KEY, FORMAT_VERSION.to_string(), &synced())?;
    }
    Ok(db)
}
