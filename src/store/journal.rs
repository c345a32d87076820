//! A store whose commit is one numbered entry in a journal. Checkpoints write the tables later.
//!
//! What is committed stays in memory until its checkpoint is durable, and every read goes through
//! that. An entry holds the new values, so to replay it needs no code of the ledger and does no harm.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::batch::{Batch, Change};
use super::overlay::{Layer, Overlaid};
use super::{Query, Range, Read, Result, Source, Store, StoreError, Table, Visitor};

/// Tables, and a place for their journal.
pub(crate) trait Backing: Store + Sized {
    /// A checkpoint is due when the journal has grown by so many bytes, or after so long. With
    /// twice as many, commits wait for it.
    const PACE: (usize, Duration);

    /// Whether a start writes the whole journal into the tables, before anything is served.
    const STARTS_EMPTY: bool = true;

    /// Whether a table's changes may wait for a checkpoint.
    fn lags(_: Table) -> bool {
        true
    }

    /// The number of the last entry that the tables have, and all entries after it.
    fn replay(&self) -> Result<(u64, Vec<Batch>)>;

    /// Begins an empty journal, once the tables have all entries up to `last`.
    fn restart(&self, _last: u64) -> Result<()> {
        Ok(())
    }

    /// Makes an entry durable, together with the changes that cannot lag.
    fn append(&self, entry: Option<(u64, &Batch)>, direct: &Batch) -> Result<()>;

    /// The same for several journals, each with an outcome of its own.
    fn append_all(group: &[Append<'_, Self>]) -> Vec<Result<()>> {
        group.iter().map(|own| own.backing.append(own.entry, own.direct)).collect()
    }

    /// Says that the entries so far are about to be checkpointed.
    fn turn(&self) {}

    /// Writes what the entries up to `last` come to, and once that is durable, gives them up.
    fn checkpoint(&self, changes: &[Change<'_>], last: u64) -> Result<()>;

    /// Reads a little of the tables, to find damage where no request looks.
    fn patrol(&self) -> Result<()> {
        Ok(())
    }
}

pub(crate) struct Append<'a, B> {
    pub(super) backing: &'a B,
    pub(super) entry: Option<(u64, &'a Batch)>,
    pub(super) direct: &'a Batch,
}

#[derive(Default)]
struct State {
    active: Layer,
    /// What a checkpoint is writing.
    frozen: Option<Arc<Layer>>,
    checkpoints: u64,
    /// Nothing is committed after a failure, until the store has recovered.
    failure: Option<StoreError>,
}

pub(crate) struct Journal<B> {
    backing: B,
    /// The number of the last entry. It is locked while one is written.
    last: Mutex<u64>,
    /// Locked during a checkpoint.
    turn: Mutex<()>,
    state: Mutex<State>,
    changed: Condvar,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<B: Backing> Journal<B> {
    /// Takes up the entries that the tables lack.
    pub(crate) fn open(backing: B) -> Result<Self> {
        let (last, turn, state, changed) = Default::default();
        let journal = Self { backing, last, turn, state, changed };
        journal.catch_up().map(|()| journal)
    }

    pub(crate) fn backing(&self) -> &B {
        &self.backing
    }

    fn catch_up(&self) -> Result<()> {
        let (mut last, mut layer) = (lock(&self.last), Layer::replayed());
        let (written, entries) = self.backing.replay()?;
        *last = written + entries.len() as u64;
        entries.into_iter().for_each(|entry| layer.add(entry.into()));
        if !B::STARTS_EMPTY {
            lock(&self.state).active = layer;
            return Ok(());
        }
        let frozen = self.freeze(|_| layer);
        self.write(&frozen, *last)?;
        self.backing.restart(*last)?;
        lock(&self.state).failure = None;
        Ok(())
    }

    /// Puts an empty layer in the place of the active one, and freezes what `choose` makes of that.
    fn freeze(&self, choose: impl FnOnce(Layer) -> Layer) -> Arc<Layer> {
        let mut state = lock(&self.state);
        let next = state.active.successor();
        let frozen = Arc::new(choose(std::mem::replace(&mut state.active, next)));
        state.frozen = Some(frozen.clone());
        self.changed.notify_all();
        frozen
    }

    fn write(&self, frozen: &Layer, last: u64) -> Result<()> {
        if frozen.bytes() > 0 {
            self.backing.checkpoint(&frozen.sorted(), last)?;
        }
        let mut state = lock(&self.state);
        (state.frozen, state.checkpoints) = (None, state.checkpoints + 1);
        Ok(())
    }

    fn fail(&self, cause: &StoreError) {
        lock(&self.state).failure.get_or_insert_with(|| cause.clone());
        self.changed.notify_all();
    }

    /// Writes all that is committed into the tables. Commits go on meanwhile.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        let (_turn, last) = (lock(&self.turn), lock(&self.last));
        let (failure, bytes) = {
            let state = lock(&self.state);
            (state.failure.clone(), state.active.bytes())
        };
        if failure.is_some() || bytes == 0 {
            return failure.map_or(Ok(()), Err);
        }
        self.backing.turn();
        let (frozen, number) = (self.freeze(|active| active), *last);
        drop(last);
        self.write(&frozen, number).inspect_err(|cause| self.fail(cause))
    }

    /// After an error nothing is committed.
    pub(crate) fn patrol(&self) {
        let _turn = lock(&self.turn);
        self.backing.patrol().err().inspect(|cause| self.fail(cause));
    }

    /// Whether a checkpoint is due, if the last was so long ago.
    pub(crate) fn is_due(&self, since: Duration) -> bool {
        let state = lock(&self.state);
        since >= B::PACE.1 || (state.active.bytes() >= B::PACE.0 && state.failure.is_none())
    }

    /// The bytes of the entries that the tables do not have yet.
    pub(crate) fn backlog(&self) -> usize {
        let state = lock(&self.state);
        state.active.bytes() + state.frozen.as_ref().map_or(0, |frozen| frozen.bytes())
    }

    /// With the count of checkpoints so far.
    fn layers(&self, copy: impl FnOnce(&Layer) -> Layer) -> (Vec<Arc<Layer>>, u64) {
        let state = lock(&self.state);
        let active = Arc::new(copy(&state.active));
        ([active].into_iter().chain(state.frozen.clone()).collect(), state.checkpoints)
    }

    /// The changes that may lag, and the others.
    fn split(batch: Batch) -> (Batch, Batch) {
        if Table::all().all(B::lags) || batch.changes().all(|change| B::lags(change.table)) {
            return (batch, Batch::default());
        }
        let (mut entry, mut direct) = (Batch::default(), Batch::default());
        for change in batch.changes() {
            if B::lags(change.table) { &mut entry } else { &mut direct }.push(change);
        }
        (entry, direct)
    }

    /// Commits a batch to each of several journals, with one write where their backing can.
    pub(crate) fn commit_all<'a>(group: impl Iterator<Item = (&'a Self, Batch)>) -> Vec<Result<()>>
    where
        B: 'a,
    {
        let is_behind =
            |state: &mut State| state.failure.is_none() && state.active.bytes() >= 2 * B::PACE.0;
        // A checkpoint that makes room needs `last`, so none is locked while any journal waits.
        let group: Vec<_> = group
            .inspect(|(own, _)| drop(own.changed.wait_while(lock(&own.state), is_behind)))
            .collect();
        let (mut outcomes, mut sound) = (Vec::new(), Vec::new());
        for (place, (journal, batch)) in group.into_iter().enumerate() {
            let last = lock(&journal.last);
            outcomes.push(lock(&journal.state).failure.clone().map_or(Ok(()), Err));
            sound.extend(
                outcomes[place].is_ok().then(|| (place, journal, last, Self::split(batch))),
            );
        }
        let appends: Vec<_> = (sound.iter())
            .map(|(_, journal, last, (entry, direct))| Append {
                backing: &journal.backing,
                entry: (!entry.is_empty()).then_some((**last + 1, entry)),
                direct,
            })
            .collect();
        let appended = B::append_all(&appends);
        for ((place, journal, mut last, (entry, _)), outcome) in sound.into_iter().zip(appended) {
            match &outcome {
                Err(cause) => journal.fail(cause),
                Ok(()) if entry.is_empty() => {}
                Ok(()) => {
                    lock(&journal.state).active.add(entry.into());
                    *last += 1;
                }
            }
            outcomes[place] = outcome;
        }
        outcomes
    }
}

impl<B: Backing> Read for Journal<B> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let state = lock(&self.state);
        let found = state.active.get(table, key).or_else(|| state.frozen.as_ref()?.get(table, key));
        let found = found.map(|value| value.map(Vec::from));
        drop(state);
        found.map_or_else(|| self.backing.get(table, key), Ok)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let (layers, _) = self.layers(|active| active.only(table));
        Overlaid { layers, below: &self.backing }.scan(table, range, visit)
    }
}

impl<B: Backing + Source> Source for Journal<B> {
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()> {
        let mut is_done = false;
        while !is_done {
            let before = lock(&self.state).checkpoints;
            self.backing.with_snapshot(&mut |below| {
                // A checkpoint that has ended in between is in neither the snapshot nor the layers.
                let (layers, checkpoints) = self.layers(Layer::clone);
                is_done = checkpoints == before;
                if is_done { query(&Overlaid { layers, below }) } else { Ok(()) }
            })?;
        }
        Ok(())
    }

    fn is_reopening(&self) -> bool {
        self.backing.is_reopening()
    }
}

impl<B: Backing> Store for Journal<B> {
    fn commit(&self, batch: &Batch) -> Result<()> {
        Self::commit_all([(self, batch.clone())].into_iter()).into_iter().collect()
    }

    fn has_lately_put(&self, table: Table, key: &[u8]) -> bool {
        let state = lock(&self.state);
        let found = state.active.get(table, key).or_else(|| state.frozen.as_ref()?.get(table, key));
        found.flatten().is_some()
    }

    fn read_together(&self, table: Table, keys: &[&[u8]]) -> Result<Vec<(usize, Option<Vec<u8>>)>> {
        // Before the tables, so that no checkpoint hides a change from both.
        let is_changed = |key: &&[u8]| {
            let state = lock(&self.state);
            state
                .active
                .get(table, key)
                .or_else(|| state.frozen.as_ref()?.get(table, key))
                .is_some()
        };
        let is_changed: Vec<_> = keys.iter().map(is_changed).collect();
        let mut found = self.backing.read_together(table, keys)?;
        found.retain(|(place, _)| !is_changed[*place]);
        Ok(found)
    }

    fn recover(&self) -> Result<()> {
        let _turn = lock(&self.turn);
        self.backing.recover().and_then(|()| self.catch_up())
    }

    fn checkpointed(&self) -> &dyn Read {
        &self.backing
    }
}
