//! Spreads a store that was kept whole over the partitions of a cluster.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use minicbor::Decode;

use super::{directory, keys};
use crate::aggregator::{Composite, Record, Session, Subscriber, Tally, TokenCall};
use crate::balance::{Account, Payment, Source, Tenure};
use crate::model::{AccountId, Serial};
use crate::store::{self, Batch, Expiring, Read, Result, Store, Table};

struct Placing<'a> {
    from: &'a dyn Read,
    partitions: u8,
    /// The accounts whose partition does not follow from their own id.
    exceptions: HashMap<AccountId, u8>,
}

/// Hands every entry to `keep`, in batches for one partition each. `progress` hears of each entry.
pub(crate) fn spread(
    from: &dyn Read,
    partitions: u8,
    mut keep: impl FnMut(u8, &Batch) -> Result<()>,
    mut progress: impl FnMut(),
) -> Result<()> {
    let mut placing = Placing { from, partitions, exceptions: HashMap::new() };
    from.each(Table::Accounts, |key, value| {
        let account: Account = store::decode(Table::Accounts, key, value)?;
        placing.exceptions.extend(
            account.profile.payer.map(|payer| (account.id, keys::partition(&payer, partitions))),
        );
        Ok(())
    })?;
    let mut batches = vec![Batch::default(); partitions.into()];
    for table in Table::all() {
        from.each(table, |key, value| {
            for partition in placing.of_entry(table, key, value)? {
                let batch = &mut batches[usize::from(partition)];
                batch.put_encoded(table, key, value);
                if batch.is_large() {
                    keep(partition, &std::mem::take(batch))?;
                }
            }
            progress();
            Ok(())
        })?;
    }
    (0..partitions).zip(&batches).try_for_each(|(partition, batch)| keep(partition, batch))
}

/// Writes the directory of a cluster that has none.
pub(crate) fn index(partitions: &[impl Store]) -> Result<()> {
    let Some(count) = u8::try_from(partitions.len()).ok().filter(|count| *count > 1) else {
        return Ok(());
    };
    let mut batches = vec![Batch::default(); partitions.len()];
    for (number, own) in (0..).zip(partitions) {
        (own as &dyn Read).each(Table::Identities, |identity, _| {
            let (keeper, (table, key)) = directory::pointer(&identity, count);
            let batch = &mut batches[usize::from(keeper)];
            batch.put_encoded(table, &key, &[number]);
            match batch.is_large() {
                true => partitions[usize::from(keeper)].commit(&std::mem::take(batch)),
                false => Ok(()),
            }
        })?;
    }
    partitions.iter().zip(&batches).try_for_each(|(own, batch)| own.commit(batch))
}

fn remembered<T: for<'b> Decode<'b, ()>>(key: &[u8], value: &[u8]) -> Result<T> {
    store::decode(Table::Memory, key, value).map(|entry: Expiring<T>| entry.value)
}

impl Placing<'_> {
    fn of(&self, account: &AccountId) -> u8 {
        self.exceptions
            .get(account)
            .copied()
            .unwrap_or_else(|| keys::partition(account, self.partitions))
    }

    /// Of the account whose id a key starts with.
    fn of_key(&self, key: &[u8]) -> u8 {
        let id = key.split(|byte| *byte == 0).next().and_then(|id| str::from_utf8(id).ok());
        id.map_or(0, |id| self.of(&AccountId::stored(id)))
    }

    fn of_record(&self, key: &[u8]) -> Result<u8> {
        let record =
            self.from.load::<Record>(Table::Records, &key[key.len().saturating_sub(8)..])?;
        Ok(record.map_or(0, |record| self.of_user(&record)))
    }

    /// What an assertion has paid for is with the assertion.
    fn of_user(&self, record: &Record) -> u8 {
        match record.charges.first().map(|charge| &charge.source) {
            Some(Source::Assertion(assertion)) => self.of(&assertion.issuer),
            _ => self.of(&record.account),
        }
    }

    fn of_session(&self, session: &Session) -> Result<u8> {
        match (&session.subscriber, session.answers.debit) {
            (Some(Subscriber::Bearer(assertion)), _) => Ok(self.of(&assertion.issuer)),
            (Some(subscriber), _) => Ok(self.of(&subscriber.account())),
            (None, debit) => debit.map_or(Ok(0), |debit| self.of_record(&debit.to_bytes())),
        }
    }

    fn of_memory(&self, key: &[u8], value: &[u8]) -> Result<u8> {
        let (prefix, rest) = key.split_at(key.len().min(1));
        Ok(match prefix {
            keys::ENDED_SESSION => self.of_session(&remembered(key, value)?)?,
            keys::ENDED_COMPOSITE => {
                self.of(&remembered::<Composite>(key, value)?.subscriber.account())
            }
            keys::CLOSED_PAYMENT => self.of(&remembered::<Payment>(key, value)?.payer),
            keys::TALLY => remembered::<Tally>(key, value)?.account.map_or(0, |own| self.of(&own)),
            keys::RECEIVED_PAYMENT => self.of(&remembered(key, value)?),
            keys::ENDED_TOKEN_CALL => self.of(&remembered::<TokenCall>(key, value)?.order.payer),
            keys::IMPORTED_LEG | keys::CHARGED_CALL | keys::CALL | keys::RECORD_NUMBERS => {
                self.of_key(rest)
            }
            keys::IDEMPOTENCY_KEY if !rest.starts_with(&[0]) => self.of_key(rest),
            keys::SPILLED_ANSWER => {
                let id = &rest[..rest.len().saturating_sub(5)];
                let ended = self
                    .from
                    .load::<Expiring<_>>(Table::Memory, &[keys::ENDED_SESSION, id].concat())?;
                let session =
                    self.from.load(Table::Sessions, id)?.or(ended.map(|ended| ended.value));
                session.map_or(Ok(0), |session| self.of_session(&session))?
            }
            _ => 0,
        })
    }

    fn of_entry(&self, table: Table, key: &[u8], value: &[u8]) -> Result<RangeInclusive<u8>> {
        let partition = match table {
            Table::Reratings if key.starts_with(keys::RERATING_RUN) => 0,
            Table::PriceLists | Table::Shared | Table::Groups | Table::Reratings => {
                return Ok(0..=self.partitions - 1);
            }
            Table::Alerts => key
                .last_chunk()
                .map_or(0, |own| Serial::from_bytes(*own).partition() % self.partitions),
            Table::Accounts | Table::Movements => self.of_key(key),
            Table::Identities | Table::Renewals | Table::Lines => {
                self.of(&store::decode(table, key, value)?)
            }
            Table::Holders => self.of(&store::decode::<Tenure>(table, key, value)?.account),
            Table::Records => self.of_user(&store::decode(table, key, value)?),
            Table::RecordsByAccount => self.of_record(key)?,
            Table::Payments => self.of(&store::decode::<Payment>(table, key, value)?.payer),
            Table::TokenCalls => {
                self.of(&store::decode::<TokenCall>(table, key, value)?.order.payer)
            }
            Table::Memory => self.of_memory(key, value)?,
            Table::Sessions => self.of_session(&store::decode(table, key, value)?)?,
            Table::Composites => {
                self.of(&store::decode::<Composite>(table, key, value)?.subscriber.account())
            }
            // The key ends with the number of the partition that may write to it.
            Table::Partitions | Table::Carried | Table::Totals => {
                key.last().copied().filter(|own| *own < self.partitions).unwrap_or(0)
            }
            Table::Partners
            | Table::Advances
            | Table::Exchange
            | Table::Roamers
            | Table::Outbox
            | Table::Registrations
            | Table::Services
            | Table::Publications
            | Table::Operators
            | Table::Listings
            | Table::Refusals
            | Table::Vouchers
            | Table::Statements
            | Table::Upkeep
            | Table::Changes => 0,
        };
        Ok(partition..=partition)
    }
}
