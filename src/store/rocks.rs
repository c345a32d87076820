//! The tables on RocksDB, one column family for each, with the journal in files beside them.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Duration;

use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType,
    DEFAULT_COLUMN_FAMILY_NAME as DEFAULT_FAMILY, FlushOptions, Options, ReadOptions, Snapshot,
    WriteBatch, WriteOptions,
};

use super::batch::Change;
use super::log_files::{LogFiles, Salts};
use super::{
    Backing, Batch, FORMAT_VERSION, Query, Range, Read, Result, Source, Store, StoreError, Table,
    Visitor, expiry,
};

const FORMAT_KEY: &[u8] = b"format";
/// In place of the format, from the first change of an upgrade to its last.
const UPGRADING: &[u8] = b"upgrading";
const BLOCK_CACHE_BYTES: usize = 128 << 20;
/// More than a checkpoint writes to one table.
const MEMTABLE_BYTES: usize = 128 << 20;
/// The value is the number of the last entry that the tables have, and the journal's salt.
const JOURNAL_KEY: &[u8] = b"journal";
/// Changes that a checkpoint writes in one call.
const AT_ONCE: usize = 1024;
/// A file that holds only what has expired is rewritten within this time, even on an idle server.
const SWEEP_SECONDS: u64 = 3600;
/// What must fit on the disk before a failed store is opened again.
const PROBE_BYTES: usize = 1 << 20;

pub(crate) struct Rocks {
    folder: PathBuf,
    /// After a failed write RocksDB takes no other until it is opened again.
    db: RwLock<Result<DB>>,
    log: Mutex<Option<LogFiles>>,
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
        Ok(Self {
            db: RwLock::new(Ok(open(folder)?)),
            folder: folder.into(),
            log: Mutex::default(),
        })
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

    fn log(&self) -> MutexGuard<'_, Option<LogFiles>> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The last entry that the tables have, and the salt. `None` if there has been no journal.
    fn journal_mark(&self) -> Result<Option<(u64, u64)>> {
        let mark = self.with_db(|db| Ok(db.get(JOURNAL_KEY)?))?;
        let damaged = |error| StoreError(format!("the journal's mark is damaged: {error}"));
        mark.map(|mark| minicbor::decode(&mark).map_err(damaged)).transpose()
    }

    /// Writes changes and then the mark, and returns once they are all in synced table files.
    fn write_unlogged(&self, changes: &[Change<'_>], mark: (u64, u64)) -> Result<()> {
        let mut unlogged = WriteOptions::default();
        unlogged.disable_wal(true);
        unlogged.set_memtable_insert_hint_per_batch(true);
        self.with_db(|db| {
            let mut families = vec![db.cf_handle(DEFAULT_FAMILY).expect("it is always there")];
            for changes in changes.chunk_by(|first, second| first.table == second.table) {
                families.push(family(db, changes[0].table));
                for changes in changes.chunks(AT_ONCE) {
                    db.write_opt(writes(db, changes.iter().copied()), &unlogged)?;
                }
            }
            let mark = minicbor::to_vec(mark).expect("writing to memory cannot fail");
            db.put_opt(JOURNAL_KEY, mark, &unlogged)?;
            Ok(db.flush_cfs_opt(&families, &FlushOptions::default())?)
        })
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
    // The journal's mark must never be on disk before what it stands for.
    options.set_atomic_flush(true);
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
    let is_unknown =
        |name: &&str| *name != DEFAULT_FAMILY && Table::ALL.iter().all(|(_, known)| known != name);
    let unknown = present.iter().map(String::as_str).filter(is_unknown).chain([DEFAULT_FAMILY]);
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

fn writes<'a>(db: &DB, changes: impl Iterator<Item = Change<'a>>) -> WriteBatch {
    let (mut writes, mut last) = (WriteBatch::default(), None);
    for Change { table, key, value, .. } in changes {
        let (_, family) = *last.insert(
            last.filter(|(known, _)| *known == table).unwrap_or_else(|| (table, family(db, table))),
        );
        match value {
            Some(value) => writes.put_cf(family, key, value),
            None => writes.delete_cf(family, key),
        }
    }
    writes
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
        self.with_db(|db| Ok(db.write_opt(writes(db, batch.changes()), &synced())?))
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

    fn checkpointed(&self) -> &dyn Read {
        self
    }
}

impl Backing for Rocks {
    const PACE: (usize, Duration) = (64 << 20, Duration::from_secs(5));

    fn replay(&self) -> Result<(u64, Vec<Batch>)> {
        let (last, salt) = self.journal_mark()?.unzip();
        let last = last.unwrap_or(0);
        Ok((last, LogFiles::replay(&self.folder, salt, last)?))
    }

    fn restart(&self, last: u64) -> Result<()> {
        let ((_, old), new) = (self.journal_mark()?.unwrap_or_default(), fastrand::u64(1..));
        let log = LogFiles::open(&self.folder, Salts { old, new }, last)?;
        self.write_unlogged(&[], (last, new)).map(|()| *self.log() = Some(log))
    }

    fn append(&self, entry: Option<(u64, &Batch)>, _: Batch) -> Result<()> {
        let Some((number, entry)) = entry else { return Ok(()) };
        self.log()
            .as_mut()
            .ok_or_else(|| StoreError("the journal is closed".into()))?
            .append(number, entry)
    }

    fn turn(&self) {
        self.log().iter_mut().for_each(LogFiles::turn);
    }

    fn checkpoint(&self, changes: &[Change<'_>], last: u64) -> Result<()> {
        let (_, salt) = self.journal_mark()?.unwrap_or_default();
        self.write_unlogged(changes, (last, salt))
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
    use crate::store::{Expiring, Journal};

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
    fn what_a_checkpoint_has_not_written_is_replayed_and_older_entries_are_not() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Journal::open(Rocks::open(folder.path()).unwrap()).unwrap();
        let store = open();
        let put = |value: &[u8]| {
            let mut batch = Batch::default();
            batch.put_encoded(Table::Accounts, b"ada", value);
            store.commit(&batch).unwrap();
        };
        for _ in 0..4 {
            (0..50).for_each(|_| put(b"older!"));
            store.checkpoint().unwrap();
        }
        put(b"latest");
        let ada = |store: &dyn Read| store.get(Table::Accounts, b"ada").unwrap().unwrap();
        assert_eq!([ada(&store), ada(store.checkpointed())], [b"latest", b"older!"]);
        drop(store);
        assert_eq!(ada(open().checkpointed()), b"latest");
    }

    #[test]
    fn a_replay_deletes_what_an_unfinished_checkpoint_has_written() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Journal::open(Rocks::open(folder.path()).unwrap()).unwrap();
        let (store, [mut begun, mut ended]) = (open(), <[Batch; 2]>::default());
        begun.put_under(Table::Sessions, [b"", b"call"], &1, true);
        ended.delete(Table::Sessions, b"call");
        store.commit(&begun).and_then(|()| store.backing().commit(&begun)).unwrap();
        store.commit(&ended).unwrap();
        drop(store);
        assert_eq!(open().get(Table::Sessions, b"call").unwrap(), None);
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
