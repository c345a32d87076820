//! A cluster's store as if each lent account were home again, and without what only its nodes need.
//!
//! Queries, audits and backups read this, so they know nothing of loans.

use std::ops::ControlFlow;
use std::sync::Arc;

use minicbor::Decode;

use super::keys;
use super::parcel::Parcel;
use crate::balance::{Account, Sharing};
use crate::model::{AccountId, Serial};
use crate::store::{self, Batch, Expiring, Query, Range, Read, Result, Source, Table, Visitor};

pub(crate) struct Settled(pub(crate) Arc<dyn Source>);

struct View<'a>(&'a dyn Read);

/// Reads only that field of an [`Account`].
#[derive(Decode)]
struct Mark {
    #[n(17)]
    sharing: Option<Sharing>,
}

fn loan(value: &[u8]) -> Option<Serial> {
    minicbor::decode::<Mark>(value).ok()?.sharing?.loan
}

pub(super) fn is_for_nodes(table: Table, key: &[u8]) -> bool {
    match table {
        Table::Memory => key.starts_with(keys::LOAN),
        Table::Shared => key.starts_with(keys::POINTER) || key.starts_with(keys::CATALOG_FILE),
        _ => false,
    }
}

impl View<'_> {
    fn parcel(&self, loan: Serial) -> Result<Option<Parcel>> {
        let row = self.0.load::<Expiring<(Serial, _)>>(Table::Memory, &keys::loan(loan))?;
        Ok(row.map(|row| row.value.1))
    }

    /// For an account that is stored as `value`, and is out on a loan.
    fn account(&self, key: &[u8], value: &[u8], loan: Serial) -> Result<Vec<u8>> {
        let mut account = match self.parcel(loan)? {
            Some(parcel) => parcel.account,
            None => {
                // It may have come home since it was read.
                let again = self.0.get(Table::Accounts, key)?;
                store::decode::<Box<Account>>(
                    Table::Accounts,
                    key,
                    again.as_deref().unwrap_or(value),
                )?
            }
        };
        account.sharing.iter_mut().for_each(|own| own.loan = None);
        Ok(super::portable::pack(&account))
    }

    /// What borrowers have changed in the books of a partner, or with no realm of all.
    fn books(&self, realm: &str) -> Result<Batch> {
        let (mut realms, mut batch) = (vec![realm.to_owned()], Batch::default());
        if realm.is_empty() {
            self.0.each(Table::Partners, |key, _| {
                realms.push(keys::realm_of(key).into());
                Ok(())
            })?;
        }
        for realm in realms {
            let account = self.0.get(Table::Accounts, AccountId::of_partner(&realm).as_ref())?;
            let parcel =
                account.and_then(|own| loan(&own)).map(|own| self.parcel(own)).transpose()?;
            let Some(Parcel { books, exchange, .. }) = parcel.flatten() else { continue };
            books.iter().for_each(|books| batch.put(Table::Partners, realm.as_bytes(), books));
            for (key, value) in exchange {
                match value {
                    Some(value) => batch.put_encoded(Table::Exchange, &key, &value),
                    None => batch.delete(Table::Exchange, &key),
                }
            }
        }
        Ok(batch)
    }
}

impl Read for View<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match table {
            Table::Partners | Table::Exchange => {
                store::with_changes(self.books(keys::realm_of(key))?, self.0).get(table, key)
            }
            Table::Accounts => {
                let Some(value) = self.0.get(table, key)? else { return Ok(None) };
                loan(&value)
                    .map_or(Ok(value.clone()), |own| self.account(key, &value, own))
                    .map(Some)
            }
            _ => self.0.get(table, key),
        }
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        if matches!(table, Table::Partners | Table::Exchange) {
            let batch = self.books(keys::realm_of(&range.from))?;
            return store::with_changes(batch, self.0).scan(table, range, visit);
        }
        self.0.scan(table, range, &mut |key, value| match (table == Table::Accounts)
            .then(|| loan(value))
            .flatten()
        {
            _ if is_for_nodes(table, key) => Ok(ControlFlow::Continue(())),
            Some(loan) => visit(key, &self.account(key, value, loan)?),
            None => visit(key, value),
        })
    }
}

impl Read for Settled {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        View(&*self.0).get(table, key)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        View(&*self.0).scan(table, range, visit)
    }
}

impl Source for Settled {
    fn with_snapshot(&self, query: &mut Query<'_>) -> Result<()> {
        self.0.with_snapshot(&mut |stored| query(&View(stored)))
    }
}
