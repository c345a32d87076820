//! One table as the ledger sees it: what is stored, under what has changed since.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use minicbor::{Decode, Encode};
use slab::Slab;

use crate::store::{self, Batch, Read, Result, Store, Table};

pub(super) struct Cache<K, V> {
    table: Table,
    prefix: &'static [u8],
    /// How many entries stay once they are committed. With `None` the whole table is here.
    capacity: Option<usize>,
    entries: Slab<Entry<K, V>>,
    /// The places of the entries, by key. Everything else knows an entry by its place.
    places: HashTable<usize>,
    hasher: DefaultHashBuilder,
    /// The place that was found last. A command writes what it has just read.
    latest: usize,
    /// Where the search for an entry to drop goes on.
    hand: usize,
    changed: Vec<usize>,
    committing: Vec<usize>,
}

struct Entry<K, V> {
    key: K,
    /// `None` hides a stored value until its deletion is committed, or says that there is none.
    value: Option<V>,
    state: State,
    /// The store does not have its key.
    is_new: bool,
    /// It has been used since the hand last passed.
    is_used: bool,
}

#[derive(PartialEq)]
enum State {
    Stored,
    Changed,
    Committing,
}

/// What the ledger does with all of its caches alike.
pub(super) trait Pending {
    /// Writes each changed value once, however often it changed.
    fn seal(&mut self, batch: &mut Batch);
    /// The batch last sealed is on disk.
    fn committed(&mut self);
}

impl<K: AsRef<[u8]> + Eq + Clone, V> Cache<K, V> {
    pub(super) fn new(table: Table, prefix: &'static [u8], capacity: usize) -> Self {
        Self::of(table, prefix, Some(capacity))
    }

    pub(super) fn of(table: Table, prefix: &'static [u8], capacity: Option<usize>) -> Self {
        let (entries, places, hasher, changed, committing) = Default::default();
        let (latest, hand) = (0, 0);
        Self { table, prefix, capacity, entries, places, hasher, latest, hand, changed, committing }
    }

    /// Reads a whole table, which then never needs reading again.
    pub(super) fn whole(
        store: &dyn Read,
        table: Table,
        mut key: impl FnMut(&V) -> K,
    ) -> Result<Self>
    where
        V: for<'b> Decode<'b, ()>,
    {
        let mut cache = Self::of(table, b"", None);
        store.each(table, |stored_key, value| {
            let value = store::decode(table, stored_key, value)?;
            cache.add_stored(key(&value), value);
            Ok(())
        })?;
        Ok(cache)
    }

    fn place(&self, key: &K) -> Option<usize> {
        if self.entries.get(self.latest).is_some_and(|entry| entry.key == *key) {
            return Some(self.latest);
        }
        let is_same = |place: &usize| self.entries[*place].key == *key;
        self.places.find(self.hasher.hash_one(key.as_ref()), is_same).copied()
    }

    /// The entry of `key` if it is in memory, which is `None` within if it has been deleted.
    pub(super) fn touch(&mut self, key: &K) -> Option<&mut Option<V>> {
        self.latest = self.place(key)?;
        let entry = &mut self.entries[self.latest];
        entry.is_used = true;
        Some(&mut entry.value)
    }

    fn add(&mut self, key: K, value: Option<V>, is_new: bool) -> usize {
        let Self { entries, places, hasher, .. } = self;
        let hash = hasher.hash_one(key.as_ref());
        let place =
            entries.insert(Entry { key, value, state: State::Stored, is_new, is_used: true });
        places.insert_unique(hash, place, |old| hasher.hash_one(entries[*old].key.as_ref()));
        self.latest = place;
        place
    }

    /// Keeps a value that the store has, and that is not in memory.
    pub(super) fn add_stored(&mut self, key: K, value: V) {
        if self.capacity != Some(0) {
            self.add(key, Some(value), false);
        }
    }

    /// Reads many keys at once, so that none is read by itself. A cache without capacity keeps
    /// them until they are changed.
    pub(super) fn read_ahead<'a>(
        &mut self,
        store: &dyn Store,
        keys: impl Iterator<Item = &'a K>,
    ) -> Result<()>
    where
        K: 'a,
        V: for<'b> Decode<'b, ()>,
    {
        let keys: Vec<_> = keys.filter(|key| self.place(key).is_none()).collect();
        if keys.len() < 2 {
            return Ok(());
        }
        let stored: Vec<_> = keys.iter().map(|key| [self.prefix, key.as_ref()].concat()).collect();
        let stored: Vec<_> = stored.iter().map(Vec::as_slice).collect();
        for (place, value) in store.read_together(self.table, &stored)? {
            if self.place(keys[place]).is_none() {
                let value = value.map(|own| store::decode(self.table, stored[place], &own));
                self.add(keys[place].clone(), value.transpose()?, false);
            }
        }
        Ok(())
    }

    fn remove(&mut self, place: usize) {
        let hash = self.hasher.hash_one(self.entries.remove(place).key.as_ref());
        self.places
            .find_entry(hash, |old| *old == place)
            .into_iter()
            .for_each(|old| _ = old.remove());
    }

    /// What the store has under a key that is not in memory.
    pub(super) fn load<T: for<'b> Decode<'b, ()>>(
        &self,
        store: &dyn Read,
        key: &K,
    ) -> Result<Option<T>> {
        match self.capacity {
            Some(_) => store.load(self.table, &[self.prefix, key.as_ref()].concat()),
            None => Ok(None),
        }
    }

    /// A copy of the value, so that a command that gives up has changed nothing.
    pub(super) fn get(&mut self, store: &dyn Read, key: &K) -> Result<Option<V>>
    where
        V: for<'b> Decode<'b, ()> + Clone,
    {
        if let Some(value) = self.touch(key) {
            return Ok(value.clone());
        }
        let value: Option<V> = self.load(store, key)?;
        if let Some(value) = value.as_ref().filter(|_| self.capacity != Some(0)) {
            self.add_stored(key.clone(), value.clone());
        }
        Ok(value)
    }

    /// The value, if it is in memory.
    pub(super) fn held(&self, key: &K) -> Option<&V> {
        self.entries[self.place(key)?].value.as_ref()
    }

    pub(super) fn at(&mut self, place: usize) -> Option<&mut V> {
        self.entries.get_mut(place)?.value.as_mut()
    }

    /// How many are in memory, with deletions that are not committed yet.
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Those that are in memory.
    pub(super) fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.iter().filter_map(|(_, entry)| entry.value.as_ref())
    }

    /// The places of what the next seal writes.
    pub(super) fn changed(&self) -> &[usize] {
        &self.changed
    }

    pub(super) fn put(&mut self, key: K, value: V) {
        *self.change(key) = Some(value);
    }

    pub(super) fn delete(&mut self, key: K) {
        *self.change(key) = None;
    }

    /// The next seal writes what is left in its result.
    pub(super) fn change(&mut self, key: K) -> &mut Option<V> {
        let place = self.place(&key);
        let place = place.unwrap_or_else(|| self.add(key, None, self.capacity.is_none()));
        let entry = &mut self.entries[place];
        if std::mem::replace(&mut entry.state, State::Changed) != State::Changed {
            self.changed.push(place);
        }
        &mut entry.value
    }

    /// Drops stored entries that have not been used for a round of the hand, until few enough are left.
    fn make_room(&mut self, capacity: usize) {
        let round = self.entries.capacity();
        for _ in 0..2 * round {
            if self.entries.len() <= capacity {
                break;
            }
            self.hand = (self.hand + 1) % round;
            if let Some(entry) = self.entries.get_mut(self.hand)
                && entry.state == State::Stored
                && !std::mem::take(&mut entry.is_used)
            {
                self.remove(self.hand);
            }
        }
    }
}

impl<K: AsRef<[u8]> + Eq + Clone, V: Encode<()>> Pending for Cache<K, V> {
    fn seal(&mut self, batch: &mut Batch) {
        for place in self.changed.drain(..) {
            let entry = &mut self.entries[place];
            let (key, is_new) =
                ([self.prefix, entry.key.as_ref()], std::mem::take(&mut entry.is_new));
            match &entry.value {
                Some(value) => batch.put_under(self.table, key, value, is_new),
                None if is_new => {}
                None => batch.delete_under(self.table, key),
            }
            entry.state = State::Committing;
            self.committing.push(place);
        }
    }

    fn committed(&mut self) {
        while let Some(place) = self.committing.pop() {
            match self.entries.get_mut(place).filter(|entry| entry.state == State::Committing) {
                Some(entry) if entry.value.is_some() && self.capacity != Some(0) => {
                    entry.state = State::Stored
                }
                Some(_) => self.remove(place),
                None => {}
            }
        }
        if let Some(capacity) = self.capacity.filter(|most| (1..self.len()).contains(most)) {
            self.make_room(capacity);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::memory::Memory;

    #[test]
    fn a_full_cache_drops_only_what_is_stored() {
        let (store, mut batch) = (Memory::default(), Batch::default());
        let mut cache = Cache::<[u8; 1], u8>::new(Table::Groups, b"", 2);
        (0..5).for_each(|key| cache.put([key], key));
        cache.seal(&mut batch);
        store.commit(&batch).unwrap();
        (2..6).for_each(|key| cache.put([key], 10 * key));
        cache.committed();
        assert_eq!(cache.len(), 4);
        let all: Vec<_> = (0..7).filter_map(|key| cache.get(&store, &[key]).unwrap()).collect();
        assert_eq!(all, [0, 1, 20, 30, 40, 50]);
    }
}
