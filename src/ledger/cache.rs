//! One table as the ledger sees it: what is stored, under what has changed since.

use std::hash::Hash;

use hashlink::LinkedHashMap;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::store::{self, Batch, Read, Result, Table};

/// A table with more entries in memory keeps them only in their stored form.
const SPARES: usize = 1 << 17;

pub(super) struct Cache<K, V> {
    table: Table,
    prefix: &'static [u8],
    /// How many entries stay once they are committed. With `None` the whole table is here.
    capacity: Option<usize>,
    /// Least recently used first.
    entries: LinkedHashMap<K, Entry<V>>,
    changed: Vec<K>,
    committing: Vec<K>,
    scratch: Vec<u8>,
}

struct Entry<V> {
    /// `None` hides a stored value until its deletion is committed.
    value: Option<V>,
    state: State,
    /// The store does not have its key.
    is_new: bool,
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

impl<K: AsRef<[u8]> + Hash + Eq + Clone, V> Cache<K, V> {
    pub(super) fn new(table: Table, prefix: &'static [u8], capacity: usize) -> Self {
        Self {
            table,
            prefix,
            capacity: Some(capacity),
            entries: LinkedHashMap::new(),
            changed: Vec::new(),
            committing: Vec::new(),
            scratch: Vec::new(),
        }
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
        let mut cache = Self { capacity: None, ..Self::new(table, b"", 0) };
        store.each(table, |stored_key, value| {
            let value = store::decode(table, stored_key, value)?;
            cache.entries.insert(
                key(&value),
                Entry { value: Some(value), state: State::Stored, is_new: false },
            );
            Ok(())
        })?;
        Ok(cache)
    }

    /// A copy of the value, so that a command that gives up has changed nothing.
    pub(super) fn get(&mut self, store: &dyn Read, key: &K) -> Result<Option<V>>
    where
        V: for<'b> Decode<'b, ()> + Clone,
    {
        if let Some(entry) = self.entries.to_back(key) {
            return Ok(entry.value.clone());
        }
        let Some(capacity) = self.capacity else { return Ok(None) };
        let value: Option<V> = store.load(self.table, &[self.prefix, key.as_ref()].concat())?;
        if value.is_some() && capacity > 0 {
            self.entries.insert(
                key.clone(),
                Entry { value: value.clone(), state: State::Stored, is_new: false },
            );
        }
        Ok(value)
    }

    /// The value, if it is in memory.
    pub(super) fn held(&self, key: &K) -> Option<&V> {
        self.entries.get(key)?.value.as_ref()
    }

    /// How many are in memory, with deletions that are not committed yet.
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Those that are in memory.
    pub(super) fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.values().filter_map(|entry| entry.value.as_ref())
    }

    pub(super) fn put(&mut self, key: K, value: V) {
        self.set(key, Some(value));
    }

    pub(super) fn delete(&mut self, key: K) {
        self.set(key, None);
    }

    fn set(&mut self, key: K, value: Option<V>) {
        if let Some(entry) = self.entries.to_back(&key) {
            entry.value = value;
            if std::mem::replace(&mut entry.state, State::Changed) == State::Changed {
                return;
            }
        } else {
            let is_new = self.capacity.is_none();
            self.entries.insert(key.clone(), Entry { value, state: State::Changed, is_new });
        }
        self.changed.push(key);
    }
}

/// A value as it is stored, which takes a fraction of the memory and needs no encoding at a seal.
#[derive(Clone)]
pub(super) struct Packed<T> {
    bytes: Box<[u8]>,
    /// The same value, for the next command to take. If that gives up, the bytes still stand.
    spare: Option<Box<T>>,
}

impl<T: for<'b> Decode<'b, ()>> Packed<T> {
    fn of(bytes: &[u8]) -> Self {
        Self { bytes: bytes.into(), spare: None }
    }

    pub(super) fn unpack(&self) -> T {
        minicbor::decode(&self.bytes).expect("it was encoded or decoded here before")
    }
}

impl<T> Encode<()> for Packed<T> {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut (),
    ) -> std::result::Result<(), encode::Error<W::Error>> {
        to.writer_mut().write_all(&self.bytes).map_err(encode::Error::write)
    }
}

impl<T: for<'b> Decode<'b, ()>> Decode<'_, ()> for Packed<T> {
    fn decode(from: &mut Decoder<'_>, _: &mut ()) -> std::result::Result<Self, decode::Error> {
        let start = from.position();
        from.decode::<T>().map(|_| Self::of(&from.input()[start..from.position()]))
    }
}

impl<K: AsRef<[u8]> + Hash + Eq + Clone, T: for<'b> Decode<'b, ()>> Cache<K, Packed<T>> {
    /// Like [`Cache::get`], without a copy of the bytes.
    pub(super) fn unpacked(&mut self, store: &dyn Read, key: &K) -> Result<Option<T>>
    where
        T: Encode<()> + Clone,
    {
        match self.entries.to_back(key) {
            Some(entry) => Ok(entry
                .value
                .as_mut()
                .map(|packed| packed.spare.take().map_or_else(|| packed.unpack(), |spare| *spare))),
            None => Ok(self.get(store, key)?.as_ref().map(Packed::unpack)),
        }
    }

    pub(super) fn pack(&mut self, key: K, value: T)
    where
        T: Encode<()>,
    {
        self.scratch.clear();
        minicbor::encode(&value, &mut self.scratch).expect("writing to memory cannot fail");
        let spare = (self.entries.len() < SPARES).then(|| value.into());
        self.put(key, Packed { spare, ..Packed::of(&self.scratch) });
    }

    /// Like [`Cache::whole`], and decodes each value only once.
    pub(super) fn whole_packed(
        store: &dyn Read,
        table: Table,
        mut key: impl FnMut(&T) -> K,
    ) -> Result<Self> {
        let mut cache = Self { capacity: None, ..Self::new(table, b"", 0) };
        store.each(table, |stored_key, bytes| {
            let entry =
                Entry { value: Some(Packed::of(bytes)), state: State::Stored, is_new: false };
            cache.entries.insert(key(&store::decode(table, stored_key, bytes)?), entry);
            Ok(())
        })?;
        Ok(cache)
    }
}

impl<K: AsRef<[u8]> + Hash + Eq, V: Encode<()>> Pending for Cache<K, V> {
    fn seal(&mut self, batch: &mut Batch) {
        for key in self.changed.drain(..) {
            let entry = self.entries.get_mut(&key).expect("changed entries are never dropped");
            let (parts, is_new) = ([self.prefix, key.as_ref()], std::mem::take(&mut entry.is_new));
            match &entry.value {
                Some(value) => batch.put_under(self.table, parts, value, is_new),
                None if is_new => {}
                None => batch.delete(self.table, &parts.concat()),
            }
            entry.state = State::Committing;
            self.committing.push(key);
        }
    }

    fn committed(&mut self) {
        for key in self.committing.drain(..) {
            match self.entries.get_mut(&key) {
                Some(Entry { state: State::Committing, value: None, .. }) => {
                    drop(self.entries.remove(&key))
                }
                Some(Entry { state: state @ State::Committing, .. }) => *state = State::Stored,
                _ => {}
            }
        }
        while self.capacity.is_some_and(|capacity| self.entries.len() > capacity)
            && self.entries.front().is_some_and(|(_, oldest)| oldest.state == State::Stored)
        {
            self.entries.pop_front();
        }
    }
}
