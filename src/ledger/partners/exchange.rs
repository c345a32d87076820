//! The exchange table. Partition 0 keeps it. Another reads it there, and its changes go home with
//! the partner's account that it has borrowed.

use std::collections::BTreeMap;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::ledger::base::Base;
use crate::ledger::cache::{Cache, Pending};
use crate::ledger::keys;
use crate::store::{self, Result, Table};

pub(in crate::ledger) type Changes = Vec<(ByteVec, Option<ByteVec>)>;

/// A value of any type, as it is stored.
#[derive(Clone)]
pub(super) struct Encoded(Vec<u8>);

impl Encode<()> for Encoded {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut (),
    ) -> std::result::Result<(), encode::Error<W::Error>> {
        to.writer_mut().write_all(&self.0).map_err(encode::Error::write)
    }
}

impl Decode<'_, ()> for Encoded {
    fn decode(from: &mut Decoder<'_>, _: &mut ()) -> std::result::Result<Self, decode::Error> {
        Ok(Self(from.input()[from.position()..].into()))
    }
}

pub(super) enum Exchange {
    Own(Cache<Vec<u8>, Encoded>),
    Borrowed(BTreeMap<Vec<u8>, Option<Encoded>>),
}

impl Exchange {
    pub(super) fn new(base: &Base) -> Self {
        match base.share.number {
            0 => Self::Own(Cache::new(Table::Exchange, b"", 0)),
            _ => Self::Borrowed(BTreeMap::new()),
        }
    }

    pub(super) fn cache(&mut self) -> Option<&mut dyn Pending> {
        if let Self::Own(cache) = self { Some(cache) } else { None }
    }

    pub(super) fn get<T: for<'b> Decode<'b, ()>>(
        &mut self,
        base: &Base,
        key: &Vec<u8>,
    ) -> Result<Option<T>> {
        let value = match self {
            Self::Own(cache) => cache.get(&*base.store, key)?,
            Self::Borrowed(changes) => match changes.get(key) {
                Some(changed) => changed.clone(),
                None => base.everywhere().load(Table::Exchange, key)?,
            },
        };
        value.map(|value| store::decode(Table::Exchange, key, &value.0)).transpose()
    }

    pub(super) fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        match self {
            Self::Own(cache) => *cache.change(key) = value.map(Encoded),
            Self::Borrowed(changes) => drop(changes.insert(key, value.map(Encoded))),
        }
    }

    pub(super) fn put(&mut self, key: Vec<u8>, value: impl Encode<()>) {
        let mut bytes = Vec::new();
        store::encoding::append(&mut bytes, &value);
        self.set(key, Some(bytes));
    }

    pub(super) fn delete(&mut self, key: Vec<u8>) {
        self.set(key, None);
    }

    pub(super) fn has_changes(&self, realm: &str) -> bool {
        matches!(self, Self::Borrowed(changes) if changes.keys().any(|key| keys::realm_of(key) == realm))
    }

    pub(super) fn take_changes(&mut self, realm: &str) -> Changes {
        let Self::Borrowed(changes) = self else { return Vec::new() };
        let own = changes.extract_if(.., |key, _| keys::realm_of(key) == realm);
        own.map(|(key, value)| (key.into(), value.map(|value| value.0.into()))).collect()
    }
}
