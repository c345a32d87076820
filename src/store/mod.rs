//! Ordered keys in a few tables, written in atomic and durable batches.
//!
//! [`Store`] is the interface and [`Rocks`] its implementation. Values are CBOR with numbered
//! fields, so that a field can be added without a migration.

#[cfg(test)]
pub(crate) mod memory;
mod rocks;

use std::ops::ControlFlow;

use minicbor::{Decode, Encode};

pub(crate) use rocks::Rocks;

use crate::model::Time;

/// Raised only when older releases could no longer read the data.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// Tables, with what their keys are. `0` is a zero byte, which no name contains.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    /// Account id.
    Accounts,
    /// Identity; the value is an account id.
    Identities,
    /// Session-Id of an open session.
    Sessions,
    /// What is kept for a while to recognise duplicates. Values are [`Expiring`].
    Memory,
    /// Serial of a charge record.
    Records,
    /// Account id, 0, serial; the value is empty.
    RecordsByAccount,
    /// Account id, 0, serial.
    Movements,
    /// Number of a partition; the value is its share of the books.
    Partitions,
    /// Version of a price list.
    PriceLists,
    /// Name of a group; the value is its usage limits.
    Groups,
    /// Time, then the id of an account whose plan may be due then; the value is that id.
    Renewals,
    /// Serial of a notice that has not been delivered.
    Outbox,
    /// Id of a service that has registered a tariff map.
    Registrations,
    /// Id of a service that has a token or an interruption.
    Services,
    /// Id of a composite that has no record yet.
    Composites,
    /// Realm of a partner.
    Partners,
    /// Session-Id of a guest's open session.
    Advances,
    /// Realm, 0, a byte that says what it is, and a number or an id.
    Exchange,
    /// ID of an assertion whose money is in flight.
    Payments,
    /// Id of a token call that has not ended.
    TokenCalls,
    /// Name of a document that a provider has published.
    Publications,
}

impl Table {
    const ALL: [(Self, &'static str); 21] = [
        (Self::Accounts, "accounts"),
        (Self::Identities, "identities"),
        (Self::Sessions, "sessions"),
        (Self::Memory, "memory"),
        (Self::Records, "records"),
        (Self::RecordsByAccount, "records_by_account"),
        (Self::Movements, "movements"),
        (Self::Partitions, "partitions"),
        (Self::PriceLists, "price_lists"),
        (Self::Groups, "groups"),
        (Self::Renewals, "renewals"),
        (Self::Outbox, "outbox"),
        (Self::Registrations, "registrations"),
        (Self::Services, "services"),
        (Self::Composites, "composites"),
        (Self::Partners, "partners"),
        (Self::Advances, "advances"),
        (Self::Exchange, "exchange"),
        (Self::Payments, "payments"),
        (Self::TokenCalls, "token_calls"),
        (Self::Publications, "publications"),
    ];

    fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub(crate) struct StoreError(pub String);

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

/// A value that the store may drop after a time.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Expiring<T> {
    #[n(0)]
    pub(crate) until: Time,
    #[n(1)]
    pub(crate) value: T,
}

impl<T> Expiring<T> {
    /// The value, unless its time is up.
    pub(crate) fn at(self, now: Time) -> Option<T> {
        (now < self.until).then_some(self.value)
    }
}

/// Keys from `from` up to, but not including, `to`.
#[derive(Debug, Clone, Default)]
pub(crate) struct Range {
    pub(crate) from: Vec<u8>,
    pub(crate) to: Option<Vec<u8>>,
    pub(crate) backwards: bool,
}

pub(crate) type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + 'a;

pub(crate) trait Read {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>>;
    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()>;
}

pub(crate) trait Store: Read + Send + Sync {
    /// Writes all of the batch or none, and returns once it would survive a loss of power.
    fn commit(&self, batch: &Batch) -> Result<()>;
    /// A view that later commits do not change.
    fn snapshot(&self) -> Box<dyn Read + '_>;
}

impl dyn Read + '_ {
    pub(crate) fn load<T: for<'b> Decode<'b, ()>>(
        &self,
        table: Table,
        key: &[u8],
    ) -> Result<Option<T>> {
        self.get(table, key)?.map(|value| decode(table, key, &value)).transpose()
    }
}

pub(crate) fn decode<T: for<'b> Decode<'b, ()>>(
    table: Table,
    key: &[u8],
    value: &[u8],
) -> Result<T> {
    minicbor::decode(value).map_err(|error| {
        StoreError(format!(
            "the value of \"{}\" in the table {} is damaged: {error}",
            key.escape_ascii(),
            table.name()
        ))
    })
}

/// Changes to be committed together, in one buffer.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    /// For each change: where its key ends, and where its value ends unless it is a deletion.
    changes: Vec<(Table, usize, Option<usize>)>,
}

impl Batch {
    pub(crate) fn put<T: Encode<()>>(&mut self, table: Table, key: &[u8], value: &T) {
        self.bytes.extend_from_slice(key);
        let key_end = self.bytes.len();
        minicbor::encode(value, &mut self.bytes).expect("writing to memory cannot fail");
        self.changes.push((table, key_end, Some(self.bytes.len())));
    }

    pub(crate) fn put_encoded(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.bytes.extend_from_slice(key);
        let key_end = self.bytes.len();
        self.bytes.extend_from_slice(value);
        self.changes.push((table, key_end, Some(self.bytes.len())));
    }

    pub(crate) fn delete(&mut self, table: Table, key: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.changes.push((table, self.bytes.len(), None));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    fn changes(&self) -> impl Iterator<Item = (Table, &[u8], Option<&[u8]>)> {
        let mut start = 0;
        self.changes.iter().map(move |&(table, key_end, value_end)| {
            let key = &self.bytes[start..key_end];
            start = value_end.unwrap_or(key_end);
            (table, key, value_end.map(|end| &self.bytes[key_end..end]))
        })
    }
}
