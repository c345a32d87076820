//! Committed batches that the tables do not have yet, and reading through them.

use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::batch::{Batch, Change};
use super::{Range, Read, Result, Table, Visitor};

/// Clients choose keys, and must not be able to choose their hashes.
static SEED: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

/// Where the latest change of a key is.
#[derive(Clone, Copy)]
struct Place {
    hash: u64,
    batch: usize,
    at: usize,
    /// Nothing below this layer has the key.
    is_new: bool,
}

/// A run of batches, with an index of their keys.
#[derive(Clone)]
pub(super) struct Layer {
    batches: Vec<Arc<Batch>>,
    index: [HashTable<Place>; Table::COUNT],
    bytes: usize,
    /// The tables may have some of its changes already.
    is_replayed: bool,
}

impl Default for Layer {
    fn default() -> Self {
        Self {
            batches: Vec::new(),
            index: std::array::from_fn(|_| HashTable::new()),
            bytes: 0,
            is_replayed: false,
        }
    }
}

fn change(batches: &[Arc<Batch>], place: Place) -> Change<'_> {
    batches[place.batch].change_at(place.at).expect("the index has only places of changes").0
}

impl Layer {
    /// An empty one, for entries of which a checkpoint may have written a part.
    pub(super) fn replayed() -> Self {
        Self { is_replayed: true, ..Self::default() }
    }

    /// An empty one, whose index need not grow to take as much as this one has.
    pub(super) fn successor(&self) -> Self {
        let index = self.index.each_ref().map(|own| HashTable::with_capacity(own.len()));
        Self { index, ..Self::default() }
    }

    pub(super) fn add(&mut self, batch: Arc<Batch>) {
        let (number, seed) = (self.batches.len(), *SEED);
        self.bytes += batch.bytes().len();
        self.batches.push(batch);
        for (at, Change { table, key, value, is_new }) in self.batches[number].placed() {
            let hash = xxh3_64_with_seed(key, seed);
            let is_same = |old: &Place| old.hash == hash && change(&self.batches, *old).key == key;
            let place = Place { hash, batch: number, at, is_new: is_new && !self.is_replayed };
            match self.index[table as usize].entry(hash, is_same, |old| old.hash) {
                Entry::Occupied(old) if old.get().is_new && value.is_none() => drop(old.remove()),
                Entry::Occupied(mut old) => {
                    *old.get_mut() = Place { is_new: old.get().is_new, ..place }
                }
                Entry::Vacant(free) => drop(free.insert(place)),
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn batches(&self) -> &[Arc<Batch>] {
        &self.batches
    }

    /// The value of a key that it has changed: `None` within, if it has deleted it.
    pub(super) fn get(&self, table: Table, key: &[u8]) -> Option<Option<&[u8]>> {
        let hash = xxh3_64_with_seed(key, *SEED);
        let is_same = |old: &Place| old.hash == hash && change(&self.batches, *old).key == key;
        self.index[table as usize]
            .find(hash, is_same)
            .map(|place| change(&self.batches, *place).value)
    }

    /// A copy that shows one table.
    pub(super) fn only(&self, table: Table) -> Self {
        let mut copy = Self::default();
        if !self.index[table as usize].is_empty() {
            copy.index[table as usize] = self.index[table as usize].clone();
            copy.batches.clone_from(&self.batches);
        }
        copy
    }

    /// The latest change of each key of a table, in no order.
    fn changes(&self, table: Table) -> impl Iterator<Item = Change<'_>> {
        self.index[table as usize].iter().map(|place| change(&self.batches, *place))
    }

    /// The latest change of each key, by table and key.
    pub(super) fn sorted(&self) -> Vec<Change<'_>> {
        let mut all = Vec::with_capacity(self.index.iter().map(HashTable::len).sum());
        for index in &self.index {
            // Read in the order of writing, the batches come through the cache once.
            let mut places: Vec<_> = index.iter().copied().collect();
            places.sort_unstable_by_key(|place| (place.batch, place.at));
            let changes: Vec<_> =
                places.iter().map(|place| change(&self.batches, *place)).collect();
            let keys: Vec<u8> = changes.iter().flat_map(|change| change.key).copied().collect();
            let mut rest = &keys[..];
            let mut by_key: Vec<_> = (changes.iter())
                .map(|change| (rest.split_off(..change.key.len()).unwrap_or_default(), change))
                .collect();
            by_key.sort_unstable_by_key(|(key, _)| *key);
            all.extend(by_key.into_iter().map(|(_, change)| *change));
        }
        all
    }
}

/// Tables as they are after some layers, the latest first.
pub(super) struct Overlaid<'a> {
    pub(super) layers: Vec<Arc<Layer>>,
    pub(super) below: &'a dyn Read,
}

impl Read for Overlaid<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.layers.iter().find_map(|layer| layer.get(table, key)) {
            Some(value) => Ok(value.map(Vec::from)),
            None => self.below.get(table, key),
        }
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let mut above: Vec<_> = self.layers.iter().flat_map(|layer| layer.changes(table)).collect();
        above.retain(|change| range.contains(change.key));
        let backwards = range.backwards;
        let order = |ours: &[u8], theirs: &[u8]| {
            if backwards { theirs.cmp(ours) } else { ours.cmp(theirs) }
        };
        above.sort_by(|first, second| order(first.key, second.key));
        above.dedup_by_key(|change| change.key);

        let (mut above, mut flow) = (above.into_iter().peekable(), ControlFlow::Continue(()));
        // Visits the changes up to an entry of the tables, and then that entry, unless it is changed.
        let mut up_to = |mut entry: Option<(&[u8], &[u8])>| {
            let end = entry.map(|(key, _)| key);
            while flow.is_continue()
                && let Some(change) =
                    above.next_if(|next| end.is_none_or(|end| order(next.key, end).is_le()))
            {
                entry.take_if(|(key, _)| *key == change.key);
                flow = change.value.map_or(Ok(flow), |value| visit(change.key, value))?;
            }
            if let Some((key, value)) = entry.filter(|_| flow.is_continue()) {
                flow = visit(key, value)?;
            }
            Ok(flow)
        };
        self.below.scan(table, range, &mut |key, value| up_to(Some((key, value))))?;
        up_to(None).map(drop)
    }
}

/// A store as it would be after a batch.
pub(crate) fn with_changes(batch: Batch, below: &dyn Read) -> impl Read {
    let mut layer = Layer::default();
    layer.add(batch.into());
    Overlaid { layers: vec![layer.into()], below }
}
