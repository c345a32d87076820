//! Parts of the catalog that are held once in the process, however many versions have them.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use xxhash_rust::xxh3::xxh3_128;

/// Of a value's stored form.
pub(crate) type Digest = [u8; 16];

/// It is encoded as its value is, and copied when it is changed.
#[derive(Debug, Default)]
pub(crate) struct Shared<T>(Arc<T>);

struct Held {
    values: BTreeMap<(Digest, TypeId), Weak<dyn Any + Send + Sync>>,
    /// How many were in use when the others were last removed.
    in_use: usize,
}

fn held() -> MutexGuard<'static, Held> {
    static HELD: Mutex<Held> = Mutex::new(Held { values: BTreeMap::new(), in_use: 0 });
    HELD.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T: Any + Send + Sync> Shared<T> {
    pub(crate) fn in_memory(digest: Digest) -> Option<Self> {
        let known = held().values.get(&(digest, TypeId::of::<T>()))?.upgrade()?;
        known.downcast().ok().map(Self)
    }

    fn hold_once(&mut self, encoded: &[u8]) -> Digest {
        let digest = xxh3_128(encoded).to_be_bytes();
        if let Some(known) = Self::in_memory(digest) {
            *self = known;
            return digest;
        }
        let (mut all, own) = (held(), Arc::downgrade(&self.0));
        all.values.insert((digest, TypeId::of::<T>()), own);
        if all.values.len() > 2 * all.in_use {
            all.values.retain(|_, known| known.strong_count() > 0);
            all.in_use = all.values.len();
        }
        digest
    }
}

impl<T: Any + Send + Sync + Encode<()>> Shared<T> {
    /// Becomes an equal value, if one is in memory. Gives its digest and its stored form.
    pub(crate) fn share(&mut self) -> (Digest, Vec<u8>) {
        let encoded = minicbor::to_vec(&*self.0).expect("writing to memory cannot fail");
        (self.hold_once(&encoded), encoded)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> From<T> for Shared<T> {
    fn from(value: T) -> Self {
        Self(value.into())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Clone> DerefMut for Shared<T> {
    fn deref_mut(&mut self) -> &mut T {
        Arc::make_mut(&mut self.0)
    }
}

impl<C, T: Encode<C>> Encode<C> for Shared<T> {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        T::encode(self, to, context)
    }
}

impl<'b, C, T: Any + Send + Sync + Decode<'b, C>> Decode<'b, C> for Shared<T> {
    fn decode(from: &mut Decoder<'b>, context: &mut C) -> Result<Self, decode::Error> {
        let start = from.position();
        let mut own = Self::from(T::decode(from, context)?);
        own.hold_once(&from.input()[start..from.position()]);
        Ok(own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_values_are_one_until_one_is_changed() {
        let mut first = Shared::from("a tariff".to_owned());
        let (digest, encoded) = first.share();
        let mut second: Shared<String> = minicbor::decode(&encoded).unwrap();
        assert!(Arc::ptr_eq(&first.0, &second.0));

        second.push('s');
        assert_eq!([first.as_str(), second.as_str()], ["a tariff", "a tariffs"]);
        first.clear();
        assert!(Shared::<String>::in_memory(digest).is_none());
    }
}
