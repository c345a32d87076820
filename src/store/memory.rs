//! A store for tests, whose commits can be made to fail.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Batch, Query, Range, Read, Result, Source, Store, StoreError, Table, Visitor};

type Entries = BTreeMap<(Table, Vec<u8>), Vec<u8>>;

#[derive(Default)]
pub(crate) struct Memory {
    entries: Mutex<Entries>,
    pub(crate) failing: AtomicBool,
    /// A commit waits while this is locked.
    pub(crate) gate: Mutex<()>,
}

impl Read for Memory {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.entries.lock().unwrap().get(&(table, key.to_vec())).cloned())
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let mut found: Vec<_> = (self.entries.lock().unwrap().range((table, range.from)..))
            .take_while(|((within, key), _)| {
                *within == table && range.to.as_ref().is_none_or(|to| key < to)
            })
            .map(|((_, key), value)| (key.clone(), value.clone()))
            .collect();
        if range.backwards {
            found.reverse();
        }
        for (key, value) in found {
            if visit(&key, &value)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Source for Memory {
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()> {
        let entries = self.entries.lock().unwrap().clone().into();
        query(&Self { entries, ..Self::default() })
    }
}

impl Store for Memory {
    fn commit(&self, batch: &Batch) -> Result<()> {
        let _gate = self.gate.lock().unwrap();
        if self.failing.load(Ordering::SeqCst) {
            return Err(StoreError("the disk is full".into()));
        }
        let mut entries = self.entries.lock().unwrap();
        for (table, key, value) in batch.changes() {
            match value {
                Some(value) => entries.insert((table, key.to_vec()), value.to_vec()),
                None => entries.remove(&(table, key.to_vec())),
            };
        }
        Ok(())
    }

    fn recover(&self) -> Result<()> {
        self.commit(&Batch::default())
    }
}
