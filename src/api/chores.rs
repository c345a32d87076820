//! The latest backup and audit. A node remembers its own too, since the store may be what has failed.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Api;
use super::queries::Kind;
use crate::engine;
use crate::ledger::{Chore, ChoreDone, commands};

#[derive(Default)]
pub(crate) struct Chores([Mutex<Option<ChoreDone>>; 2]);

impl Chores {
    fn own(&self, chore: Chore) -> MutexGuard<'_, Option<ChoreDone>> {
        self.0[chore as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Api {
    /// Does not wait for the store: a backup must be possible while the disk is full.
    pub(super) fn note_chore(&self, chore: Chore, problems: u64) {
        let (done, engine) = (ChoreDone { time: engine::now(), problems }, self.engine.clone());
        *self.chores.own(chore) = Some(done);
        tokio::spawn(async move { engine.run(commands::note_chore(chore, done)).await });
    }

    /// The later of this node's and the stored one.
    pub(super) async fn latest_chore(&self, chore: Chore) -> Option<ChoreDone> {
        let stored =
            self.glance(self.query(Kind::Lookup, move |reader| reader.latest(chore))).await;
        stored.flatten().into_iter().chain(*self.chores.own(chore)).max_by_key(|own| own.time)
    }
}
