//! The upgrade of the stores of release 67f9f6e.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;
use crate::store::{self, StoreError, Visitor, backup};

/// Takes only so many commits.
struct Stopping<'a>(&'a Memory, AtomicUsize);

impl Read for Stopping<'_> {
    fn get(&self, table: Table, key: &[u8]) -> store::Result<Option<Vec<u8>>> {
        self.0.get(table, key)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> store::Result<()> {
        self.0.scan(table, range, visit)
    }
}

impl Store for Stopping<'_> {
    fn commit(&self, batch: &Batch) -> store::Result<()> {
        let left =
            self.1.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
        left.map_err(|_| StoreError("killed".into())).and_then(|_| self.0.commit(batch))
    }

    fn recover(&self) -> store::Result<()> {
        Ok(())
    }
}

fn restored(name: &str) -> Memory {
    let path =
        format!("{}/tests/releases/67f9f6e/{name}/rocksdb.backup", env!("CARGO_MANIFEST_DIR"));
    let (store, file) = (Memory::default(), std::fs::read(path).unwrap());
    assert!(backup::read(&file[..], |batch| store.commit(batch)).unwrap().is_older);
    store
}

fn bytes(store: &Memory) -> Vec<u8> {
    let mut bytes = Vec::new();
    backup::write(store, &mut bytes).unwrap();
    bytes
}

#[test]
fn an_upgrade_that_is_stopped_after_any_commit_can_be_run_again() {
    let now = "2080-03-10T08:01:00Z".parse().unwrap();
    for name in ["features", "home", "visited"] {
        let whole = Arc::new(restored(name));
        crate::ledger::upgrade(&*whole, 0, now).unwrap();
        let audit = Reader::of(whole.clone()).audit().unwrap();
        assert!(audit.ok && audit.open_sessions > 0, "{name}: {audit:?}");

        for commits in 0.. {
            let store = restored(name);
            let first = crate::ledger::upgrade(&Stopping(&store, commits.into()), 0, now);
            crate::ledger::upgrade(&store, 0, now).unwrap();
            assert!(bytes(&store) == bytes(&whole), "{name}, stopped after {commits} commits");
            if first.is_ok() {
                assert!(commits > 1, "{name} was never stopped half way");
                break;
            }
        }
    }
}
