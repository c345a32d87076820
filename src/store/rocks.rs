//! The store on RocksDB: one column family for each table.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType, Options,
    ReadOptions, Snapshot, WriteBatch, WriteOptions,
};

use super::{
    Batch, FORMAT_VERSION, Query, Range, Read, Result, Source, Store, StoreError, Table, Visitor,
    expiry,
};

const FORMAT_KEY: &[u8] = b"format";
/// In place of the format, from the first change of an upgrade to its last.
const UPGRADING: &[u8] = b"upgrading";
const BLOCK_CACHE_BYTES: usize = 128 << 20;
const MEMTABLE_BYTES: usize = 32 << 20;
/// Bounds what must be replayed after a crash.
const LOG_BYTES: u64 = 192 << 20;
/// Old log files that are written over. Syncing one that does not grow takes half as long.
const SPARE_LOGS: usize = 16;
/// A file that holds only what has expired is rewritten within this time, even on an idle server.
const SWEEP_SECONDS: u64 = 3600;
/// What must fit on the disk before a failed store is opened again.
const PROBE_BYTES: usize = 1 << 20;

pub(crate) struct Rocks {
    folder: PathBuf,
    /// After a failed write RocksDB takes no other until it is opened again.
    db: RwLock<Result<DB>>,
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        Self(error.into_string())
    }
}

impl Rocks {
    /// Opens the store in `folder`, or makes a new one there. One that an older release wrote
    /// needs [`Rocks::upgrade`] before it is used.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        Ok(Self { db: RwLock::new(Ok(open(folder)?)), folder: folder.into() })
    }

    /// Brings the store to this release's format, and says whether it had an older one. It may be
    /// killed and run again, so `convert` must bear entries that it has converted before.
    pub(crate) fn upgrade(&self, convert: impl FnOnce(&dyn Store) -> Result<()>) -> Result<bool> {
        let ours = FORMAT_VERSION.to_string().into_bytes();
        if self.with_db(|db| Ok(db.get(FORMAT_KEY)?))?.as_ref() == Some(&ours) {
            return Ok(false);
        }
        let mark =
            |format: &[u8]| self.with_db(|db| Ok(db.put_opt(FORMAT_KEY, format, &synced())?));
        tracing::info!(folder = %self.folder.display(), "upgrading to format {FORMAT_VERSION}");
        // The older release refuses the store from here on.
        mark(UPGRADING)?;
        convert(self)?;
        mark(&ours).map(|()| true)
    }

    fn with_db<T>(&self, work: impl FnOnce(&DB) -> Result<T>) -> Result<T> {
        work(
            self.db
                .read()
                .unwrap_or_else(PoisonError::into_inner)
                .as_ref()
                .map_err(Clone::clone)?,
        )
    }
}

fn open(folder: &Path) -> Result<DB> {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_max_total_wal_size(LOG_BYTES);
    options.set_recycle_log_file_num(SPARE_LOGS);
    options.set_keep_log_file_num(4);
    options.set_max_log_file_size(8 << 20);
    options.set_max_open_files(512);
    // A file that is synced all at once would hold up the sync of a batch.
    options.set_bytes_per_sync(1 << 20);
    // There is one writer.
    options.set_allow_concurrent_memtable_write(false);

    let cache = Cache::new_lru_cache(BLOCK_CACHE_BYTES);
    let mut families: Vec<_> = (Table::ALL.iter())
        .map(|&(table, name)| ColumnFamilyDescriptor::new(name, table_options(table, &cache)))
        .collect();
    // A newer release may have added tables, and RocksDB opens all or none.
    let present = DB::list_cf(&options, folder).unwrap_or_default();
    let unknown = present.iter().filter(|name| Table::ALL.iter().all(|(_, known)| known != name));
    families.extend(unknown.map(|name| ColumnFamilyDescriptor::new(name, Options::default())));

    let failed =
        |cause: &str| StoreError(format!("cannot open the store in {}: {cause}", folder.display()));
    let db = DB::open_cf_descriptors(&options, folder, families).map_err(|error| {
        let locked = error.as_ref().contains("LOCK") && error.as_ref().contains("lock");
        failed(if locked { "another server is using it" } else { error.as_ref() })
    })?;
    let ours = FORMAT_VERSION.to_string();
    match db.get(FORMAT_KEY)? {
        None => db.put_opt(FORMAT_KEY, ours, &synced())?,
        Some(found) if [b"1", UPGRADING, ours.as_bytes()].contains(&&found[..]) => {}
        Some(found) => {
            let found = found.escape_ascii();
            return Err(failed(&format!(
                "its format is {found}, and this release reads only up to {ours}; use a newer release"
            )));
        }
    }
    Ok(db)
}

fn family(db: &DB, table: Table) -> &ColumnFamily {
    db.cf_handle(table.name()).expect("every table was opened")
}

fn scan(
    db: &DB,
    mut options: ReadOptions,
    table: Table,
    range: Range,
    visit: &mut Visitor<'_>,
) -> Result<()> {
    if let Some(to) = range.to {
        if to <= range.from {
            return Ok(());
        }
        options.set_iterate_upper_bound(to);
    }
    options.set_iterate_lower_bound(range.from);
    options.fill_cache(false);
    let mut entries = db.raw_iterator_cf_opt(family(db, table), options);
    if range.backwards {
        entries.seek_to_last()
    } else {
        entries.seek_to_first()
    }
    while let Some((key, value)) = entries.item() {
        if visit(key, value)?.is_break() {
            break;
        }
        if range.backwards { entries.prev() } else { entries.next() }
    }
    Ok(entries.status()?)
}

fn synced() -> WriteOptions {
    let mut options = WriteOptions::default();
    options.set_sync(true);
    options
}

fn table_options(table: Table, cache: &Cache) -> Options {
    let mut blocks = BlockBasedOptions::default();
    blocks.set_block_cache(cache);
    let mut options = Options::default();
    options.set_compression_type(DBCompressionType::Lz4);
    // Where values are written over and over, a small table is quicker to search and flushes little.
    let is_rewritten = matches!(table, Table::Accounts | Table::Sessions | Table::Partitions);
    options.set_write_buffer_size(if is_rewritten { MEMTABLE_BYTES / 4 } else { MEMTABLE_BYTES });
    options.set_max_write_buffer_number(4);
    if matches!(
        table,
        Table::Accounts | Table::Identities | Table::Memory | Table::Groups | Table::Roamers
    ) {
        // Each new Session-Id is looked up and not found; the filters answer that without a read.
        blocks.set_bloom_filter(10.0, false);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
    }
    if matches!(table, Table::Records | Table::RecordsByAccount) {
        // They grow for ever, and their indexes in memory must not.
        blocks.set_cache_index_and_filter_blocks(true);
        blocks.set_block_size(16 << 10);
    }
    if table == Table::Memory {
        blocks.set_block_size(16 << 10);
        options.set_periodic_compaction_seconds(SWEEP_SECONDS);
        options.set_compaction_filter("expired", |_, _, value: &[u8]| {
            match expiry(Table::Memory, value)
                .is_some_and(|until| until <= jiff::Timestamp::now().into())
            {
                true => Decision::Remove,
                false => Decision::Keep,
            }
        });
    }
    options.set_block_based_table_factory(&blocks);
    options
}

impl Read for Rocks {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with_db(|db| Ok(db.get_cf(family(db, table), key)?))
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        self.with_db(|db| scan(db, ReadOptions::default(), table, range, visit))
    }
}

impl Source for Rocks {
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()> {
        self.with_db(|db| query(&Frozen(db, db.snapshot())))
    }
}

impl Store for Rocks {
    fn commit(&self, batch: &Batch) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        self.with_db(|db| {
            let mut writes =
                WriteBatch::with_capacity_bytes(batch.bytes.len() + 8 * batch.changes.len());
            for (table, key, value) in batch.changes() {
                match value {
                    Some(value) => writes.put_cf(family(db, table), key, value),
                    None => writes.delete_cf(family(db, table), key),
                }
            }
            Ok(db.write_opt(writes, &synced())?)
        })
    }

    fn recover(&self) -> Result<()> {
        // Until a write can succeed the old handle stays, because queries work with it.
        let probe = self.folder.join("probe");
        let probed = std::fs::File::create(&probe).and_then(|mut file| {
            file.write_all(&vec![1; PROBE_BYTES]).and_then(|()| file.sync_all())
        });
        let _ = std::fs::remove_file(&probe);
        probed.map_err(|error| {
            StoreError(format!("cannot write in {}: {error}", self.folder.display()))
        })?;
        // To wait for the lock would block a query that takes it a second time.
        let mut db =
            self.db.try_write().map_err(|_| StoreError("a query is still running".into()))?;
        *db = Err(StoreError("the store is closed".into()));
        *db = open(&self.folder);
        db.as_ref().map(drop).map_err(Clone::clone)
    }
}

struct Frozen<'a>(&'a DB, Snapshot<'a>);

impl Read for Frozen<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.1.get_cf(family(self.0, table), key)?)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.1);
        scan(self.0, options, table, range, visit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Time;
    use crate::store::Expiring;

    #[test]
    fn tables_are_listed_in_their_order() {
        assert!(Table::ALL.iter().enumerate().all(|(index, (table, _))| *table as usize == index));
    }

    #[test]
    fn a_newer_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = open(folder.path()).unwrap();
        store.put(FORMAT_KEY, "99").unwrap();
        store.create_cf("later", &Options::default()).unwrap();
        drop(store);
        let error = Rocks::open(folder.path()).err().unwrap();
        assert!(error.0.contains("its format is 99"), "{error}");
    }

    #[test]
    fn an_upgrade_that_breaks_off_is_run_again() {
        let folder = tempfile::tempdir().unwrap();
        open(folder.path()).unwrap().put(FORMAT_KEY, "1").unwrap();
        let upgrade = |outcome| Rocks::open(folder.path()).unwrap().upgrade(|_| outcome);
        let format = || open(folder.path()).unwrap().get(FORMAT_KEY).unwrap().unwrap();

        assert!(upgrade(Err(StoreError("killed".into()))).is_err());
        assert_eq!(format(), UPGRADING);
        assert!(upgrade(Ok(())).unwrap());
        assert_eq!(format(), b"2");
        assert!(!upgrade(Err(StoreError("not called".into()))).unwrap());
    }

    #[test]
    fn what_a_reused_log_held_before_is_not_replayed() {
        let folder = tempfile::tempdir().unwrap();
        let store = Rocks::open(folder.path()).unwrap();
        let put = |value: &[u8]| {
            let mut batch = Batch::default();
            batch.put_encoded(Table::Accounts, b"ada", value);
            store.commit(&batch).unwrap();
        };
        let flush =
            || store.with_db(|db| Ok(db.flush().and(db.flush_cf(family(db, Table::Accounts)))?));
        for _ in 0..4 {
            (0..50).for_each(|_| put(&[1; 1000]));
            flush().unwrap();
        }
        put(b"latest");

        // The logs as a crash leaves them: the newest has a short record, and then old ones.
        let mut files: Vec<_> =
            std::fs::read_dir(folder.path()).unwrap().map(|file| file.unwrap().path()).collect();
        files.retain(|file| file.extension().is_some_and(|extension| extension == "log"));
        let logs: Vec<_> = files.iter().map(|file| std::fs::read(file).unwrap()).collect();
        assert!(logs.iter().all(|log| log.len() > 50_000));
        drop(store);
        files.iter().zip(logs).for_each(|(file, log)| std::fs::write(file, log).unwrap());
        let again = Rocks::open(folder.path()).unwrap();
        assert_eq!(again.get(Table::Accounts, b"ada").unwrap().unwrap(), b"latest");
    }

    #[test]
    fn compaction_drops_what_has_expired() {
        let folder = tempfile::tempdir().unwrap();
        let store = Rocks::open(folder.path()).unwrap();
        let mut batch = Batch::default();
        batch.put(Table::Memory, b"past", &Expiring { until: Time::from_seconds(1), value: 1 });
        batch.put(
            Table::Memory,
            b"future",
            &Expiring { until: Time::from_seconds(i64::MAX), value: 2 },
        );
        store.commit(&batch).unwrap();
        let all = None::<&[u8]>;
        store
            .with_db(|db| {
                db.compact_range_cf(family(db, Table::Memory), all, all);
                Ok(())
            })
            .unwrap();
        assert!(store.get(Table::Memory, b"past").unwrap().is_none());
        assert!(store.get(Table::Memory, b"future").unwrap().is_some());
    }
}
