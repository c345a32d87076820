//! The store on RocksDB: one column family for each table.

use std::path::Path;

use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType, Options,
    ReadOptions, Snapshot, WriteBatch, WriteOptions,
};

use super::{Batch, FORMAT_VERSION, Range, Read, Result, Store, StoreError, Table, Visitor};
use crate::model::Time;

const FORMAT_KEY: &[u8] = b"format";
const BLOCK_CACHE_BYTES: usize = 128 << 20;
const MEMTABLE_BYTES: usize = 32 << 20;
/// Bounds what must be replayed after a crash.
const LOG_BYTES: u64 = 256 << 20;

pub(crate) struct Rocks(DB);

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        Self(error.into_string())
    }
}

impl Rocks {
    /// Opens the store in `folder`, or makes a new one there.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        options.set_max_total_wal_size(LOG_BYTES);
        options.set_keep_log_file_num(4);
        options.set_max_open_files(512);

        let cache = Cache::new_lru_cache(BLOCK_CACHE_BYTES);
        let mut families: Vec<_> = (Table::ALL.iter())
            .map(|&(table, name)| ColumnFamilyDescriptor::new(name, table_options(table, &cache)))
            .collect();
        // A newer release may have added tables, and RocksDB opens all or none.
        let present = DB::list_cf(&options, folder).unwrap_or_default();
        let unknown =
            present.iter().filter(|name| Table::ALL.iter().all(|(_, known)| known != name));
        families.extend(unknown.map(|name| ColumnFamilyDescriptor::new(name, Options::default())));

        let failed = |cause: &str| {
            StoreError(format!("cannot open the store in {}: {cause}", folder.display()))
        };
        let db = DB::open_cf_descriptors(&options, folder, families).map_err(|error| {
            let locked = error.as_ref().contains("LOCK") && error.as_ref().contains("lock");
            failed(if locked { "another server is using it" } else { error.as_ref() })
        })?;
        let ours = FORMAT_VERSION.to_string();
        match db.get(FORMAT_KEY)? {
            None => db.put_opt(FORMAT_KEY, ours, &synced())?,
            Some(found) if found == ours.as_bytes() => {}
            Some(found) => {
                let found = found.escape_ascii();
                return Err(failed(&format!(
                    "its format is {found}, and this release reads only {ours}; use a newer release"
                )));
            }
        }
        Ok(Self(db))
    }

    fn family(&self, table: Table) -> &ColumnFamily {
        self.0.cf_handle(table.name()).expect("every table was opened")
    }

    fn scan_with(
        &self,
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
        let mut entries = self.0.raw_iterator_cf_opt(self.family(table), options);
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
    if matches!(table, Table::Accounts | Table::Identities | Table::Memory | Table::Groups) {
        // Each new Session-Id is looked up and not found; the filters answer that without a read.
        blocks.set_bloom_filter(10.0, false);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
    }
    if table == Table::Memory {
        options.set_compaction_filter("expired", |_, _, value: &[u8]| {
            if has_expired(value, jiff::Timestamp::now().into()) {
                Decision::Remove
            } else {
                Decision::Keep
            }
        });
    }
    options.set_block_based_table_factory(&blocks);
    options
}

/// Reads only the first field of an `Expiring`.
fn has_expired(value: &[u8], now: Time) -> bool {
    let mut decoder = minicbor::Decoder::new(value);
    decoder.array().and_then(|_| decoder.decode::<Time>()).is_ok_and(|until| until <= now)
}

impl Read for Rocks {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get_cf(self.family(table), key)?)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        self.scan_with(ReadOptions::default(), table, range, visit)
    }
}

impl Store for Rocks {
    fn commit(&self, batch: &Batch) -> Result<()> {
        let mut writes =
            WriteBatch::with_capacity_bytes(batch.bytes.len() + 8 * batch.changes.len());
        for (table, key, value) in batch.changes() {
            match value {
                Some(value) => writes.put_cf(self.family(table), key, value),
                None => writes.delete_cf(self.family(table), key),
            }
        }
        Ok(self.0.write_opt(writes, &synced())?)
    }

    fn snapshot(&self) -> Box<dyn Read + '_> {
        Box::new(Frozen(self, self.0.snapshot()))
    }
}

struct Frozen<'a>(&'a Rocks, Snapshot<'a>);

impl Read for Frozen<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.1.get_cf(self.0.family(table), key)?)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.1);
        self.0.scan_with(options, table, range, visit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Expiring;

    #[test]
    fn tables_are_listed_in_their_order() {
        assert!(Table::ALL.iter().enumerate().all(|(index, (table, _))| *table as usize == index));
    }

    #[test]
    fn a_newer_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Rocks::open(folder.path()).unwrap();
        store.0.put(FORMAT_KEY, "99").unwrap();
        store.0.create_cf("later", &Options::default()).unwrap();
        drop(store);
        let error = Rocks::open(folder.path()).err().unwrap();
        assert!(error.0.contains("its format is 99"), "{error}");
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
        store.0.compact_range_cf(store.family(Table::Memory), None::<&[u8]>, None::<&[u8]>);
        assert!(store.get(Table::Memory, b"past").unwrap().is_none());
        assert!(store.get(Table::Memory, b"future").unwrap().is_some());
    }
}
