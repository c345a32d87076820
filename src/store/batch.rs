//! Changes that are committed together. The bytes of a batch are also its entry in the journal.
//!
//! Each change is its table's number, its kind, the lengths of its key and its value in four
//! little-endian bytes each, and those two.

use minicbor::Encode;

use super::{Result, StoreError, Table, encoding};

const HEAD_BYTES: usize = 10;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Put,
    Delete,
    /// A put of a key that the store does not have.
    Create,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Batch(Vec<u8>);

#[derive(Clone, Copy)]
pub(crate) struct Change<'a> {
    pub(super) table: Table,
    pub(super) key: &'a [u8],
    /// `None` deletes the key.
    pub(super) value: Option<&'a [u8]>,
    pub(super) is_new: bool,
}

fn length(bytes: usize) -> [u8; 4] {
    u32::try_from(bytes).expect("keys and values are limited to far less than 4 GiB").to_le_bytes()
}

impl Batch {
    fn add(&mut self, table: Table, kind: Kind, key: [&[u8]; 2], value: impl FnOnce(&mut Vec<u8>)) {
        let ([a, b, c, d], start) = (length(key[0].len() + key[1].len()), self.0.len());
        self.0.extend_from_slice(&[table as u8, kind as u8, a, b, c, d, 0, 0, 0, 0]);
        key.iter().for_each(|part| self.0.extend_from_slice(part));
        let key_end = self.0.len();
        value(&mut self.0);
        let value_length = length(self.0.len() - key_end);
        self.0[start + 6..start + HEAD_BYTES].copy_from_slice(&value_length);
    }

    pub(crate) fn put<T: Encode<()>>(&mut self, table: Table, key: &[u8], value: &T) {
        self.put_under(table, [b"", key], value, false);
    }

    /// The key is in two parts. If it `is_new`, the store must not have it; no checkpoint then
    /// writes it, if it is deleted before the next.
    pub(crate) fn put_under<T: Encode<()>>(
        &mut self,
        table: Table,
        key: [&[u8]; 2],
        value: &T,
        is_new: bool,
    ) {
        self.add(table, if is_new { Kind::Create } else { Kind::Put }, key, |bytes| {
            encoding::append(bytes, value)
        });
    }

    pub(crate) fn put_encoded(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.add(table, Kind::Put, [b"", key], |bytes| bytes.extend_from_slice(value));
    }

    pub(crate) fn delete(&mut self, table: Table, key: &[u8]) {
        self.delete_under(table, [b"", key]);
    }

    pub(crate) fn delete_under(&mut self, table: Table, key: [&[u8]; 2]) {
        self.add(table, Kind::Delete, key, |_| {});
    }

    pub(super) fn push(&mut self, Change { table, key, value, is_new }: Change<'_>) {
        let put = if is_new { Kind::Create } else { Kind::Put };
        self.add(table, value.map_or(Kind::Delete, |_| put), [b"", key], |bytes| {
            bytes.extend_from_slice(value.unwrap_or_default());
        });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a copy that is made batch by batch should commit this one.
    pub(crate) fn is_large(&self) -> bool {
        self.0.len() >= 1 << 20
    }

    /// Leaves an empty one, with room for a usual batch.
    pub(crate) fn take(&mut self) -> Self {
        let room = if self.is_large() { 0 } else { self.0.len() + self.0.len() / 2 };
        std::mem::replace(self, Self(Vec::with_capacity(room)))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn parse(bytes: Vec<u8>) -> Result<Self> {
        let (batch, mut place) = (Self(bytes), 0);
        while place < batch.0.len() {
            let unreadable =
                || StoreError("the journal has a change that this release cannot read".into());
            place = batch.change_at(place).ok_or_else(unreadable)?.1;
        }
        Ok(batch)
    }

    /// Also gives the place of the next.
    pub(super) fn change_at(&self, place: usize) -> Option<(Change<'_>, usize)> {
        let (&[table, kind, a, b, c, d, e, f, g, h], rest) =
            self.0.get(place..)?.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize)?;
        let value = rest.get(..u32::from_le_bytes([e, f, g, h]) as usize)?;
        let kind = *[Kind::Put, Kind::Delete, Kind::Create].get(usize::from(kind))?;
        let change = Change {
            table: Table::numbered(table)?,
            key,
            value: (kind != Kind::Delete).then_some(value),
            is_new: kind == Kind::Create,
        };
        Some((change, place + HEAD_BYTES + key.len() + value.len()))
    }

    /// Each with its place.
    pub(super) fn placed(&self) -> impl Iterator<Item = (usize, Change<'_>)> {
        let mut next = 0;
        std::iter::from_fn(move || {
            let (change, after) = self.change_at(next)?;
            Some((std::mem::replace(&mut next, after), change))
        })
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.placed().map(|(_, change)| change)
    }
}
