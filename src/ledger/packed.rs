//! A large table in memory: every value as it is stored, and those in use decoded as well.
//!
//! A command takes the decoded value, and changes it in place. If it gives up, the bytes still stand.

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use super::cache::{Cache, Pending};
use crate::store::{self, Batch, Read, Result, Store, Table};

/// How many values stay decoded once they are sealed.
const DECODED: usize = 4096;

pub(super) trait Value: for<'b> Decode<'b, ()> + Encode<()> + Clone {}

impl<T: for<'b> Decode<'b, ()> + Encode<()> + Clone> Value for T {}

struct Forms<T> {
    /// Empty from a change until its seal.
    bytes: Vec<u8>,
    decoded: Option<Box<T>>,
}

impl<T: Value> Forms<T> {
    fn copy(&self) -> Box<T> {
        let decode =
            || minicbor::decode(&self.bytes).expect("it was encoded or decoded here before");
        self.decoded.clone().unwrap_or_else(decode)
    }

    fn take(&mut self) -> Box<T> {
        self.decoded.take_if(|_| !self.bytes.is_empty()).unwrap_or_else(|| self.copy())
    }
}

impl<T> Encode<()> for Forms<T> {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut (),
    ) -> std::result::Result<(), encode::Error<W::Error>> {
        to.writer_mut().write_all(&self.bytes).map_err(encode::Error::write)
    }
}

impl<T: Value> Decode<'_, ()> for Forms<T> {
    fn decode(from: &mut Decoder<'_>, _: &mut ()) -> std::result::Result<Self, decode::Error> {
        let (start, decoded) = (from.position(), Some(from.decode()?));
        Ok(Self { bytes: from.input()[start..from.position()].into(), decoded })
    }
}

pub(super) struct Packed<K, T> {
    cache: Cache<K, Forms<T>>,
    /// The places of the decoded values. Each takes over from another with the same remainder.
    decoded: Vec<Option<usize>>,
    scratch: Vec<u8>,
}

impl<K: AsRef<[u8]> + Eq + Clone, T: Value> Packed<K, T> {
    fn of(table: Table, capacity: Option<usize>) -> Self {
        let cache = Cache::of(table, b"", capacity);
        Self { cache, decoded: vec![None; DECODED], scratch: Vec::new() }
    }

    pub(super) fn new(table: Table, capacity: usize) -> Self {
        Self::of(table, Some(capacity))
    }

    pub(super) fn read_ahead<'a>(
        &mut self,
        store: &dyn Store,
        keys: impl Iterator<Item = &'a K>,
    ) -> Result<()>
    where
        K: 'a,
    {
        self.cache.read_ahead(store, keys)
    }

    /// Reads a whole table, which then never needs reading again.
    pub(super) fn whole(
        store: &dyn Read,
        table: Table,
        mut key: impl FnMut(&T) -> K,
    ) -> Result<Self> {
        let mut packed = Self::of(table, None);
        store.each(table, |stored_key, bytes| {
            let key = key(&store::decode(table, stored_key, bytes)?);
            packed.cache.add_stored(key, Forms { bytes: bytes.into(), decoded: None });
            Ok(())
        })?;
        Ok(packed)
    }

    pub(super) fn is_held(&self, key: &K) -> bool {
        self.cache.held(key).is_some()
    }

    /// A copy of the value, if it is in memory.
    pub(super) fn held(&self, key: &K) -> Option<Box<T>> {
        self.cache.held(key).map(Forms::copy)
    }

    /// The value, for a command that will most likely put it back.
    pub(super) fn get(&mut self, store: &dyn Read, key: &K) -> Result<Option<Box<T>>> {
        if let Some(forms) = self.cache.touch(key) {
            return Ok(forms.as_mut().map(Forms::take));
        }
        Ok(self.cache.load(store, key)?.map(|mut forms: Forms<T>| {
            let value = forms.take();
            self.cache.add_stored(key.clone(), forms);
            value
        }))
    }

    pub(super) fn put(&mut self, key: K, value: Box<T>) {
        let forms =
            self.cache.change(key).get_or_insert(Forms { bytes: Vec::new(), decoded: None });
        forms.bytes.clear();
        forms.decoded = Some(value);
    }

    pub(super) fn delete(&mut self, key: K) {
        self.cache.delete(key);
    }
}

impl<K: AsRef<[u8]> + Eq + Clone, T: Value> Pending for Packed<K, T> {
    fn seal(&mut self, batch: &mut Batch) {
        for next in 0..self.cache.changed().len() {
            let place = self.cache.changed()[next];
            let Some(Forms { bytes, decoded: Some(value) }) = self.cache.at(place) else {
                continue;
            };
            self.scratch.clear();
            store::encoding::append(&mut self.scratch, &**value);
            bytes.reserve_exact(self.scratch.len());
            bytes.extend_from_slice(&self.scratch);
            let older = self.decoded[place % DECODED].replace(place).filter(|old| *old != place);
            if let Some(older) = older.and_then(|older| self.cache.at(older)) {
                older.decoded.take_if(|_| !older.bytes.is_empty());
            }
        }
        self.cache.seal(batch);
    }

    fn committed(&mut self) {
        self.cache.committed();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::memory::Memory;

    #[test]
    fn a_command_that_gives_up_changes_nothing_before_a_seal_or_after() {
        let (store, keys) = (Memory::default(), 0..3 * DECODED);
        let mut table = Packed::<_, usize>::whole(&store, Table::Sessions, |_| [0; 8]).unwrap();
        for round in 0..4 {
            if round % 2 == 0 {
                keys.clone().for_each(|key| table.put(key.to_be_bytes(), (key + round).into()));
            } else {
                table.seal(&mut Batch::default());
                table.committed();
            }
            for key in keys.clone().chain(keys.clone()) {
                let value = table.get(&store, &key.to_be_bytes()).unwrap().unwrap();
                assert_eq!(*value, key + round / 2 * 2);
            }
        }
    }
}
