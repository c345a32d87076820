//! The tables on RocksDB, one column family for each, with the journal in files beside them.

pub(crate) mod folder;
mod opening;
pub(crate) mod salvage;

use std::fs::File;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError, RwLock};
use std::time::{Duration, Instant};

use rocksdb::{
    ColumnFamily, DB, DEFAULT_COLUMN_FAMILY_NAME as DEFAULT_FAMILY, FlushOptions, ReadOptions,
    Snapshot, WriteBatch, WriteOptions,
};

use self::opening::open;
use super::batch::Change;
use super::log_files::{LogFiles, Salts};
use super::{
    Backing, Batch, FORMAT_VERSION, Query, Range, Read, Result, Source, Store, StoreError, Table,
    Visitor,
};

const FORMAT_KEY: &[u8] = b"format";
/// In place of the format, from the first change of an upgrade to its last.
const UPGRADING: &[u8] = b"upgrading";
/// The value is the number of the last entry that the tables have, and the journal's salt.
const JOURNAL_KEY: &[u8] = b"journal";
/// Changes that a checkpoint writes in one call.
const AT_ONCE: usize = 1024;
/// What must fit on the disk before a failed store is used again.
const PROBE_BYTES: usize = 1 << 20;
/// The patrol reads so many bytes at a time. It pauses after those, and longer after the last table.
const PATROL: (usize, [Duration; 2]) =
    (32 << 20, [Duration::from_secs(4), Duration::from_secs(3600)]);

pub(crate) struct Rocks {
    folder: PathBuf,
    /// After a failed write RocksDB takes no other until it is opened again.
    db: RwLock<Result<DB>>,
    is_reopening: AtomicBool,
    /// Once this is set, nothing is read or written.
    damage: OnceLock<StoreError>,
    log: Mutex<Option<LogFiles>>,
    /// When the patrol goes on, and where.
    patrol: Mutex<(Instant, Table, Vec<u8>)>,
    _lock: File,
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        Self(error.into_string())
    }
}

impl Rocks {
    /// Table files that stay open.
    pub(crate) const FILES: usize = 512;

    /// Opens the store in `folder`, or makes a new one there. One that an older release wrote
    /// needs [`Rocks::upgrade`] before it is used.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        Ok(Self {
            _lock: folder::make(folder).and_then(|()| folder::lock(folder))?,
            db: RwLock::new(Ok(open(folder)?)),
            folder: folder.into(),
            is_reopening: false.into(),
            damage: OnceLock::new(),
            log: Mutex::default(),
            patrol: Mutex::new((Instant::now(), Table::Accounts, Vec::new())),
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

    /// Writes changes and then the mark, and returns once all that the tables have is in synced files.
    fn write_unlogged(&self, changes: &[Change<'_>], mark: (u64, u64)) -> Result<()> {
        let mut unlogged = WriteOptions::default();
        unlogged.disable_wal(true);
        unlogged.set_memtable_insert_hint_per_batch(true);
        self.with_db(|db| {
            for changes in changes.chunk_by(|first, second| first.table == second.table) {
                for changes in changes.chunks(AT_ONCE) {
                    db.write_opt(writes(db, changes.iter().copied()), &unlogged)?;
                }
            }
            let mark = minicbor::to_vec(mark).expect("writing to memory cannot fail");
            db.put_opt(JOURNAL_KEY, mark, &unlogged)?;
            let all =
                Table::all().map(|table| family(db, table)).chain(db.cf_handle(DEFAULT_FAMILY));
            Ok(db.flush_cfs_opt(&all.collect::<Vec<_>>(), &FlushOptions::default())?)
        })
    }

    fn check_sound(&self) -> Result<()> {
        self.damage.get().cloned().map_or(Ok(()), Err)
    }

    /// Stops all work on the store if `error` says that a checksum is wrong.
    fn heed(&self, error: StoreError) -> StoreError {
        if !error.0.starts_with("Corruption") {
            return error;
        }
        let damage = self.damage.get_or_init(|| {
            folder::set_suspect(&self.folder, true);
            let damage = StoreError::damaged(&self.folder, error);
            tracing::error!("{damage}");
            damage
        });
        damage.clone()
    }

    fn with_db<T>(&self, work: impl FnOnce(&DB) -> Result<T>) -> Result<T> {
        self.check_sound()?;
        let db = self.db.read().unwrap_or_else(PoisonError::into_inner);
        work(db.as_ref().map_err(Clone::clone)?).map_err(|error| self.heed(error))
    }

    /// A scan that gives up when the store must be opened again.
    fn scan_in(
        &self,
        (db, options): (&DB, ReadOptions),
        table: Table,
        range: Range,
        visit: &mut Visitor<'_>,
    ) -> Result<()> {
        scan(db, options, table, range, &mut |key, value| match self.is_reopening() {
            true => Err(StoreError("it is being opened again; ask again".into())),
            false => visit(key, value),
        })
    }

    fn probe_disk(&self) -> Result<()> {
        let probe = self.folder.join("probe");
        let probed = File::create(&probe).and_then(|mut file| {
            file.write_all(&vec![1; PROBE_BYTES]).and_then(|()| file.sync_all())
        });
        let _ = std::fs::remove_file(&probe);
        probed.map_err(|error| {
            StoreError(format!("cannot write in {}: {error}", self.folder.display()))
        })
    }
}

/// The last entry that the tables have, and the salt. `None` if there has been no journal.
fn journal_mark(db: &DB) -> Result<Option<(u64, u64)>> {
    let unreadable = |error| StoreError(format!("the journal's mark cannot be read: {error}"));
    db.get(JOURNAL_KEY)?.map(|mark| minicbor::decode(&mark).map_err(unreadable)).transpose()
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

impl Read for Rocks {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with_db(|db| Ok(db.get_cf(family(db, table), key)?))
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        self.with_db(|db| self.scan_in((db, ReadOptions::default()), table, range, visit))
    }
}

impl Source for Rocks {
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()> {
        self.with_db(|db| query(&Frozen(self, db, db.snapshot())))
    }

    fn is_reopening(&self) -> bool {
        self.is_reopening.load(Ordering::Relaxed)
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
        self.check_sound()?;
        // Until a write can succeed the old handle stays, because queries work with it.
        self.probe_disk().inspect_err(|_| self.is_reopening.store(false, Ordering::Relaxed))?;
        // Mostly it is the journal that has failed, and the handle is good.
        let mark = self.with_db(journal_mark).map(Option::unwrap_or_default);
        let written = mark.and_then(|mark| self.write_unlogged(&[], mark));
        self.check_sound()?;
        self.is_reopening.store(written.is_err(), Ordering::Relaxed);
        if written.is_ok() {
            return Ok(());
        }
        // To wait for the lock would block a query that takes it a second time.
        let mut db =
            self.db.try_write().map_err(|_| StoreError("a query is still running".into()))?;
        *db = Err(StoreError("the store is closed".into()));
        *db = open(&self.folder);
        self.is_reopening.store(false, Ordering::Relaxed);
        db.as_ref().map(drop).map_err(Clone::clone)
    }

    fn checkpointed(&self) -> &dyn Read {
        self
    }
}

impl Backing for Rocks {
    const PACE: (usize, Duration) = (64 << 20, Duration::from_secs(5));

    fn replay(&self) -> Result<(u64, Vec<Batch>)> {
        let (last, salt) = self.with_db(journal_mark)?.unzip();
        let last = last.unwrap_or(0);
        Ok((last, LogFiles::replay(&self.folder, salt, last)?))
    }

    fn restart(&self, last: u64) -> Result<()> {
        let ((_, old), new) = (self.with_db(journal_mark)?.unwrap_or_default(), fastrand::u64(1..));
        let log = LogFiles::open(&self.folder, Salts { old, new }, last)?;
        self.write_unlogged(&[], (last, new)).map(|()| *self.log() = Some(log))?;
        // Only the second labels say that the tables have a mark, and so show if they lose it.
        if old == 0 { self.restart(last) } else { Ok(()) }
    }

    fn append(&self, entry: Option<(u64, &Batch)>, _: &Batch) -> Result<()> {
        self.check_sound()?;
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
        let (_, salt) = self.with_db(journal_mark)?.unwrap_or_default();
        self.write_unlogged(changes, (last, salt))
    }

    fn patrol(&self) -> Result<()> {
        let (due, table, from) = &mut *self.patrol.lock().unwrap_or_else(PoisonError::into_inner);
        let (mut left, [short, long]) = PATROL;
        while *due <= Instant::now() {
            let range = Range { from: std::mem::take(from), ..Range::default() };
            let read = self.scan(*table, range, &mut |key, value| {
                left = left.saturating_sub(key.len() + value.len());
                if left > 0 {
                    return Ok(ControlFlow::Continue(()));
                }
                *from = [key, &[0]].concat();
                Ok(ControlFlow::Break(()))
            });
            match Table::numbered(*table as u8 + 1) {
                _ if left == 0 || read.is_err() => *due = Instant::now() + short,
                Some(next) => *table = next,
                None => (*due, *table) = (Instant::now() + long, Table::Accounts),
            }
            read?;
        }
        Ok(())
    }
}

struct Frozen<'a>(&'a Rocks, &'a DB, Snapshot<'a>);

impl Read for Frozen<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.2.get_cf(family(self.1, table), key).map_err(|error| self.0.heed(error.into()))
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.2);
        self.0.scan_in((self.1, options), table, range, visit).map_err(|error| self.0.heed(error))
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
        store.create_cf("later", &rocksdb::Options::default()).unwrap();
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
