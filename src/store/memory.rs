//! A store for tests, whose commits can be made to fail.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::batch::Change;
use super::{
    Backing, Batch, Journal, Query, Range, Read, Result, Source, Store, StoreError, Table, Visitor,
};

type Entries = BTreeMap<(Table, Vec<u8>), Vec<u8>>;

#[derive(Default)]
pub(crate) struct Memory {
    entries: Mutex<Entries>,
    /// The number of the last entry that a checkpoint has written, and those after it.
    journal: Mutex<(u64, Vec<Batch>)>,
    /// The next checkpoint fails after so many changes.
    pub(super) breaks_after: Mutex<Option<usize>>,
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

impl Memory {
    fn apply(&self, Change { table, key, value, .. }: Change<'_>) {
        let mut entries = self.entries.lock().unwrap();
        match value {
            Some(value) => entries.insert((table, key.to_vec()), value.to_vec()),
            None => entries.remove(&(table, key.to_vec())),
        };
    }

    fn write(&self, work: impl FnOnce()) -> Result<()> {
        let _gate = self.gate.lock().unwrap();
        if self.failing.load(Ordering::SeqCst) {
            return Err(StoreError("the disk is full".into()));
        }
        work();
        Ok(())
    }
}

impl Store for Memory {
    fn commit(&self, batch: &Batch) -> Result<()> {
        self.write(|| batch.changes().for_each(|change| self.apply(change)))
    }

    fn recover(&self) -> Result<()> {
        self.write(|| ())
    }

    fn checkpointed(&self) -> &dyn Read {
        self
    }
}

impl Backing for Memory {
    const PACE: (usize, Duration) = (1 << 20, Duration::from_secs(3600));

    fn replay(&self) -> Result<(u64, Vec<Batch>)> {
        Ok(self.journal.lock().unwrap().clone())
    }

    fn append(&self, entry: Option<(u64, &Batch)>, _: &Batch) -> Result<()> {
        self.write(|| self.journal.lock().unwrap().1.extend(entry.map(|(_, entry)| entry.clone())))
    }

    fn checkpoint(&self, changes: &[Change<'_>], last: u64) -> Result<()> {
        let limit =
            self.breaks_after.lock().unwrap().take().map(|count| count % (changes.len() + 1));
        changes.iter().take(limit.unwrap_or(usize::MAX)).for_each(|change| self.apply(*change));
        if limit.is_some() {
            return Err(StoreError("the checkpoint broke off".into()));
        }
        let (written, entries) = &mut *self.journal.lock().unwrap();
        entries.drain(..usize::try_from(last - std::mem::replace(written, last)).unwrap());
        Ok(())
    }
}

impl Journal<Memory> {
    pub(crate) fn in_memory() -> Arc<Self> {
        Arc::new(Self::open(Memory::default()).unwrap())
    }

    /// As the next process finds it, if this one dies after `count` changes of a checkpoint.
    pub(crate) fn crashed(&self, count: usize) -> Arc<Self> {
        let Memory { entries, journal, breaks_after, .. } = self.backing();
        *breaks_after.lock().unwrap() = Some(count);
        let _ = self.checkpoint();
        let entries = entries.lock().unwrap().clone().into();
        let journal = journal.lock().unwrap().clone().into();
        Arc::new(Self::open(Memory { entries, journal, ..Memory::default() }).unwrap())
    }
}
