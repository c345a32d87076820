//! Ordered keys in a few tables, written in atomic and durable batches.
//!
//! [`Store`] is the interface. A ledger runs on a [`Journal`], in front of the tables in [`Rocks`] or
//! [`postgres`]. Values are CBOR with numbered fields, so that a field can be added without a migration.

pub(crate) mod backup;
mod batch;
pub(crate) mod encoding;
mod journal;
mod log_files;
#[cfg(test)]
pub(crate) mod memory;
mod overlay;
pub(crate) mod postgres;
mod rocks;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

use minicbor::{Decode, Encode};

pub(crate) use batch::Batch;
pub(crate) use journal::{Append, Backing, Journal};
pub(crate) use overlay::with_changes;
pub(crate) use rocks::{Rocks, folder, salvage};

use crate::model::Time;

/// Raised only when older releases could no longer read the data.
pub(crate) const FORMAT_VERSION: u32 = 2;

/// Tables, with what their keys are. `0` is a zero byte, which no name contains. Backups and
/// PostgreSQL know a table by its place in this list, so a new one goes at the end.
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
    /// Serial of a webhook event that has not been delivered.
    Outbox,
    /// Id of a service that has registered a tariff map; for a further map then 0, called, 0, site.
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
    /// Account id, 0, number of a partition; the value is what its expired records came to.
    Carried,
    /// Name of an operator's token.
    Operators,
    /// Serial of a change that an operator made.
    Changes,
    /// Account id of an inbound roamer.
    Roamers,
    /// A byte that says what it is, and the digest of a deck or of a bundle's destinations. A
    /// cluster keeps its directory and the catalog's files here too.
    Shared,
    /// Account id of a payer, 0, and that of one of its lines; the value is the line's id.
    Lines,
    /// Identity, 0, the time when an account lost it; the value says which, and since when it had it.
    Holders,
    /// Number of a partition, serial; the value says what some accounts are now found by.
    Listings,
    /// A byte that says by what it is listed, an account id or an identity, 0, serial.
    Refusals,
    /// A byte for a run or for an order that stands, and the run's serial.
    Reratings,
    /// Serial of an alert that a fraud rule has raised.
    Alerts,
    /// A byte for the level of detail, the day, the headings, and a serial.
    Totals,
    /// A byte for a batch or for a code, and the batch's serial or the code's digest.
    Vouchers,
    /// A byte for a statement or for a closed month, the month, and a statement's account id.
    Statements,
    /// A byte for the latest backup or the latest audit.
    Upkeep,
}

impl Table {
    const COUNT: usize = 36;
    const ALL: [(Self, &'static str); Self::COUNT] = [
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
        (Self::Carried, "carried"),
        (Self::Operators, "operators"),
        (Self::Changes, "changes"),
        (Self::Roamers, "roamers"),
        (Self::Shared, "shared"),
        (Self::Lines, "lines"),
        (Self::Holders, "holders"),
        (Self::Listings, "listings"),
        (Self::Refusals, "refusals"),
        (Self::Reratings, "reratings"),
        (Self::Alerts, "alerts"),
        (Self::Totals, "totals"),
        (Self::Vouchers, "vouchers"),
        (Self::Statements, "statements"),
        (Self::Upkeep, "upkeep"),
    ];

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().map(|(table, _)| table)
    }

    /// Whether its values are [`Expiring`].
    fn expires(self) -> bool {
        matches!(
            self,
            Self::Memory
                | Self::Listings
                | Self::Refusals
                | Self::Reratings
                | Self::Alerts
                | Self::Statements
        )
    }

    pub(crate) fn numbered(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).map(|(table, _)| *table)
    }

    fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

#[derive(Debug, Clone, PartialEq, Encode, Decode, thiserror::Error)]
#[error("{0}")]
pub(crate) struct StoreError(#[n(0)] pub String);

impl StoreError {
    /// For a data folder that has lost or changed something.
    fn damaged(folder: &std::path::Path, cause: impl std::fmt::Display) -> Self {
        Self(format!(
            "the store in {} is damaged: {cause}. Charges that were answered may be lost. Keep the \
            folder as it is; then restore a backup, or save what is left with `tariffa salvage`",
            folder.display()
        ))
    }
}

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

/// Reads only the first field of an [`Expiring`].
fn expiry(table: Table, value: &[u8]) -> Option<Time> {
    let mut decoder = minicbor::Decoder::new(value);
    table.expires().then(|| decoder.array().and_then(|_| decoder.decode()).ok())?
}

/// Keys from `from` up to, but not including, `to`.
#[derive(Debug, Clone, Default)]
pub(crate) struct Range {
    pub(crate) from: Vec<u8>,
    pub(crate) to: Option<Vec<u8>>,
    pub(crate) backwards: bool,
}

impl Range {
    /// The keys that begin so. The last byte of `prefix` must not be 255.
    pub(crate) fn of_prefix(prefix: &[u8]) -> Self {
        let to = prefix.split_last().map(|(last, rest)| [rest, &[last + 1]].concat());
        Self { from: prefix.into(), to, backwards: false }
    }

    fn contains(&self, key: &[u8]) -> bool {
        *key >= *self.from && self.to.as_deref().is_none_or(|to| key < to)
    }
}

pub(crate) type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + 'a;

pub(crate) type Query<'a> = dyn FnMut(&dyn Read) -> Result<()> + 'a;

pub(crate) trait Read {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>>;
    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()>;
}

/// What queries read.
pub(crate) trait Source: Read + Send + Sync {
    /// Runs a query on a view that commits do not change meanwhile.
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()>;

    /// Charging waits for all queries to end, so one that could take long must give up.
    fn is_reopening(&self) -> bool {
        false
    }
}

/// What a writer reads and writes.
pub(crate) trait Store: Read + Send + Sync {
    /// Writes all of the batch or none, and returns once it would survive a loss of power.
    fn commit(&self, batch: &Batch) -> Result<()>;
    /// Whether a key is committed that the tables may not have yet.
    fn has_lately_put(&self, _: Table, _key: &[u8]) -> bool {
        false
    }
    /// Where one read for many keys saves time: the values of any of them, each with its place.
    fn read_together(&self, _: Table, _keys: &[&[u8]]) -> Result<Vec<(usize, Option<Vec<u8>>)>> {
        Ok(Vec::new())
    }
    /// Makes a store that has failed usable again, or says why that cannot be done yet.
    fn recover(&self) -> Result<()>;
    /// The tables as of a recent commit, for a scan that must be cheap and need not be up to date.
    fn checkpointed(&self) -> &dyn Read;
}

impl dyn Read + '_ {
    pub(crate) fn load<T: for<'b> Decode<'b, ()>>(
        &self,
        table: Table,
        key: &[u8],
    ) -> Result<Option<T>> {
        self.get(table, key)?.map(|value| decode(table, key, &value)).transpose()
    }

    /// Goes through a whole table.
    pub(crate) fn each(
        &self,
        table: Table,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.scan(table, Range::default(), &mut |key, value| {
            visit(key, value).map(ControlFlow::Continue)
        })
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
