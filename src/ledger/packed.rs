//! A large table in memory: every value as it is stored, and those in use decoded as well.
//!
//! A command takes the decoded value, and changes it in place. If it gives up, the bytes still stand.//! A table that is in memory as a whole compresses the values that are not in use. They are much
//! alike, so its first few values serve as the dictionary.

use lz4_flex::block;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use super::cache::{Cache, Pending};
use crate::store::{self, Batch, Read, Result, Store, Table};

/// How many values stay decoded once they are sealed.
const DECODED: usize = 4096;
/// Each compression reads the whole dictionary, so a longer one is slower.
const DICTIONARY_BYTES: usize = 800;

pub(super) trait Value: for<'b> Decode<'b, ()> + Encode<()> + Clone {}

impl<T: for<'b> Decode<'b, ()> + Encode<()> + Clone> Value for T {}

enum Bytes {
    /// Empty from a change until its seal.
    Plain(Vec<u8>),
    Compressed(Box<[u8]>),
}

impl Bytes {
    fn is_outdated(&self) -> bool {
        matches!(self, Self::Plain(bytes) if bytes.is_empty())
    }
}

/// Grows only until it is first used.
#[derive(Default)]
struct Dictionary(Vec<u8>);

impl Dictionary {
    fn shrink(&mut self, bytes: &[u8]) -> Bytes {
        if self.0.len() < DICTIONARY_BYTES {
            self.0.extend(bytes.iter().take(DICTIONARY_BYTES));
            return Bytes::Plain(bytes.into());
        }
        Bytes::Compressed(block::compress_prepend_size_with_dict(bytes, &self.0).as_slice().into())
    }

    fn decode<T: Value>(&self, bytes: &Bytes) -> Box<T> {
        let decoded = match bytes {
            Bytes::Plain(bytes) => minicbor::decode(bytes).ok(),
            Bytes::Compressed(bytes) => block::decompress_size_prepended_with_dict(bytes, &self.0)
                .ok()
                .and_then(|bytes| minicbor::decode(&bytes).ok()),
        };
        decoded.expect("it was encoded or decoded here before")
    }
}

struct Forms<T> {
    bytes: Bytes,
    decoded: Option<Box<T>>,
}

impl<T: Value> Forms<T> {
    fn copy(&self, dictionary: &Dictionary) -> Box<T> {
        self.decoded.clone().unwrap_or_else(|| dictionary.decode(&self.bytes))
    }

    fn take(&mut self, dictionary: &Dictionary) -> Box<T> {
        self.decoded.take_if(|_| !self.bytes.is_outdated()).unwrap_or_else(|| self.copy(dictionary))
    }
}

impl<T> Encode<()> for Forms<T> {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut (),
    ) -> std::result::Result<(), encode::Error<W::Error>> {
        let Bytes::Plain(bytes) = &self.bytes else {
            unreachable!("only changed values are written, and they are compressed afterwards");
        };
        to.writer_mut().write_all(bytes).map_err(encode::Error::write)
    }
}

impl<T: Value> Decode<'_, ()> for Forms<T> {
    fn decode(from: &mut Decoder<'_>, _: &mut ()) -> std::result::Result<Self, decode::Error> {
        let (start, decoded) = (from.position(), Some(from.decode()?));
        Ok(Self { bytes: Bytes::Plain(from.input()[start..from.position()].into()), decoded })
    }
}

pub(super) struct Packed<K, T> {
    cache: Cache<K, Forms<T>>,
    /// The places of the decoded values. Each takes over from another with the same remainder.
    decoded: Vec<Option<usize>>,
    scratch: Vec<u8>,
    is_whole: bool,
    dictionary: Dictionary,
}

impl<K: AsRef<[u8]> + Eq + Clone, T: Value> Packed<K, T> {
    fn of(table: Table, capacity: Option<usize>) -> Self {
        let cache = Cache::of(table, b"", capacity);
        let (scratch, dictionary) = Default::default();
        Self {
            cache,
            decoded: vec![None; DECODED],
            scratch,
            is_whole: capacity.is_none(),
            dictionary,
        }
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
            let bytes = packed.dictionary.shrink(bytes);
            packed.cache.add_stored(key, Forms { bytes, decoded: None });
            Ok(())
        })?;
        Ok(packed)
    }

    pub(super) fn is_held(&self, key: &K) -> bool {
        self.cache.held(key).is_some()
    }

    /// A copy of the value, if it is in memory.
    pub(super) fn held(&self, key: &K) -> Option<Box<T>> {
        self.cache.held(key).map(|forms| forms.copy(&self.dictionary))
    }

    /// The value, for a command that will most likely put it back.
    pub(super) fn get(&mut self, store: &dyn Read, key: &K) -> Result<Option<Box<T>>> {
        if let Some(forms) = self.cache.touch(key) {
            return Ok(forms.as_mut().map(|forms| forms.take(&self.dictionary)));
        }
        Ok(self.cache.load(store, key)?.map(|mut forms: Forms<T>| {
            let value = forms.take(&self.dictionary);
            self.cache.add_stored(key.clone(), forms);
            value
        }))
    }

    pub(super) fn put(&mut self, key: K, value: Box<T>) {
        let forms = self.cache.change(key);
        let mut bytes = match forms.take() {
            Some(Forms { bytes: Bytes::Plain(bytes), .. }) => bytes,
            _ => Vec::new(),
        };
        bytes.clear();
        *forms = Some(Forms { bytes: Bytes::Plain(bytes), decoded: Some(value) });
    }

    pub(super) fn delete(&mut self, key: K) {
        self.cache.delete(key);
    }
}

impl<K: AsRef<[u8]> + Eq + Clone, T: Value> Pending for Packed<K, T> {
    fn seal(&mut self, batch: &mut Batch) {
        let mut resting = Vec::new();
        for next in 0..self.cache.changed().len() {
            let place = self.cache.changed()[next];
            let Some(Forms { bytes: Bytes::Plain(bytes), decoded: Some(value) }) =
                self.cache.at(place)
            else {
                continue;
            };
            self.scratch.clear();
            store::encoding::append(&mut self.scratch, &**value);
            bytes.reserve_exact(self.scratch.len());
            bytes.extend_from_slice(&self.scratch);
            let older = self.decoded[place % DECODED].replace(place).filter(|old| *old != place);
            if let Some(forms) =
                older.and_then(|older| self.cache.at(older)).filter(|own| !own.bytes.is_outdated())
            {
                forms.decoded = None;
                resting.extend(older.filter(|_| self.is_whole));
            }
        }
        self.cache.seal(batch);
        for place in resting {
            if let Some(forms) = self.cache.at(place)
                && let Bytes::Plain(bytes) = &forms.bytes
            {
                forms.bytes = self.dictionary.shrink(bytes);
            }
        }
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

    #[test]
    fn values_that_are_not_in_use_take_little_room_and_come_back_whole() {
        let (store, keys) = (Memory::default(), 0..3 * DECODED);
        let value =
            |key| format!("{key}: a session of gateway.a.example, by the tariff for mobile data");
        let mut table = Packed::<_, String>::whole(&store, Table::Sessions, |_| [0; 8]).unwrap();
        keys.clone().for_each(|key| table.put(key.to_be_bytes(), value(key).into()));
        table.seal(&mut Batch::default());
        table.committed();

        let resting = &table.cache.held(&DECODED.to_be_bytes()).unwrap().bytes;
        assert!(
            matches!(resting, Bytes::Compressed(bytes) if bytes.len() < value(DECODED).len() / 2)
        );
        for key in keys {
            assert_eq!(*table.get(&store, &key.to_be_bytes()).unwrap().unwrap(), value(key));
        }
    }
}
