//! From format 1 to format 2.
//!
//! Each entry shows by itself whether it has been converted, and is written in one batch with all
//! that it brings. So an upgrade may be stopped at any point and run again.

use std::collections::HashMap;
use std::ops::ControlFlow;

use minicbor::data::Type;

use super::base::Share;
use super::cache::Cache;
use super::catalogs::CatalogVersion;
use super::partners::{Entry, Link};
use super::retention::Carried;
use super::{history, keys};
use crate::aggregator::Session;
use crate::aggregator::format1::{OldComposite, OldSession, Surroundings};
use crate::balance::format1::OldAccount;
use crate::balance::{Account, Assertion, Payment};
use crate::model::{AccountId, Serial, Time};
use crate::store::{self, Batch, Expiring, Range, Read, Result, Store, StoreError, Table};

/// Entries that are read before their batch is committed.
const AT_ONCE: usize = 2048;

/// Converts the entries of one partition.
pub(crate) fn upgrade(store: &dyn Store, partition: u8, now: Time) -> Result<()> {
    let shares = Cache::whole(store, Table::Partitions, |share: &Share| [share.number])?;
    let last_serial = shares.values().map(|share| share.last_serial).max().unwrap_or_default();
    let mut upgrade =
        Upgrade { from: store, partition, now, last_serial, catalogs: HashMap::new() };
    each(store, Table::Accounts, |key, value, batch| upgrade.account(key, value, batch))?;
    each(store, Table::Composites, |key, value, batch| {
        if !is_converted(value) {
            let old: OldComposite = store::decode(Table::Composites, key, value)?;
            let user = upgrade.known(&old.account)?;
            batch.put(Table::Composites, key, &old.convert(&user));
        }
        Ok(())
    })?;
    each(store, Table::Sessions, |key, value, batch| {
        let session = (!is_converted(value)).then(|| upgrade.session(key, value)).transpose()?;
        session.iter().for_each(|session| batch.put(Table::Sessions, key, session));
        Ok(())
    })?;
    each(store, Table::Memory, |key, value, batch| upgrade.remembered(key, value, batch))?;
    each(store, Table::Exchange, index_entry)
}

fn each(
    store: &dyn Store,
    table: Table,
    mut convert: impl FnMut(&[u8], &[u8], &mut Batch) -> Result<()>,
) -> Result<()> {
    let mut from = Vec::new();
    loop {
        let (mut entries, mut batch) = (Vec::new(), Batch::default());
        store.scan(table, Range { from, ..Range::default() }, &mut |key, value| {
            entries.push((key.to_vec(), value.to_vec()));
            Ok(if entries.len() < AT_ONCE {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        })?;
        entries.iter().try_for_each(|(key, value)| convert(key, value, &mut batch))?;
        if !batch.is_empty() {
            store.commit(&batch)?;
        }
        match entries.get(AT_ONCE - 1) {
            Some((last, _)) => from = keys::under(last, &[]),
            None => return Ok(()),
        }
    }
}

fn is_converted(value: &[u8]) -> bool {
    minicbor::Decoder::new(value).datatype().is_ok_and(|kind| kind == Type::Tag)
}

/// Format 1 knew an entry for our own subscriber only by its number.
fn index_entry(key: &[u8], value: &[u8], batch: &mut Batch) -> Result<()> {
    let end = key.iter().position(|byte| *byte == 0).unwrap_or(key.len());
    if key.get(end + 1) == Some(&keys::ABROAD_ENTRY) {
        let Entry { id, amount, .. } = store::decode(Table::Exchange, key, value)?;
        batch.put(Table::Exchange, &[&key[..=end], &[keys::TAKEN], id.as_ref()].concat(), &amount);
    }
    Ok(())
}

struct Upgrade<'a> {
    from: &'a dyn Read,
    partition: u8,
    now: Time,
    /// No record of format 1 has a higher one.
    last_serial: Serial,
    catalogs: HashMap<u64, Option<CatalogVersion>>,
}

impl Upgrade<'_> {
    fn known(&self, id: &AccountId) -> Result<Account> {
        let account = self.from.load(Table::Accounts, id.as_ref())?;
        account.ok_or_else(|| StoreError(format!("the account {:?} is missing", id.to_string())))
    }

    fn account(&self, key: &[u8], value: &[u8], batch: &mut Batch) -> Result<()> {
        let old: OldAccount = store::decode(Table::Accounts, key, value)?;
        let mut account: Account = store::decode(Table::Accounts, key, value)?;
        let group = account
            .profile
            .group
            .as_ref()
            .map(|group| self.from.load(Table::Groups, group.as_ref()));
        let Some(opening) = old.convert(&mut account, group.transpose()?.flatten().as_ref()) else {
            return Ok(());
        };
        if account.id.partner().is_none() {
            account.note_charge(history::FORMAT1.into(), self.last_serial.successor());
        }
        batch.put(Table::Accounts, key, &account);
        if let Some(payer) = &account.profile.payer {
            batch.put(Table::Lines, &keys::line(payer, &account.id), &account.id);
        }
        if !opening.is_empty() {
            let key = Carried::key(&account.id, self.partition);
            let mut carried =
                self.from.load(Table::Carried, &key)?.unwrap_or_else(|| Carried::new(&account.id));
            carried.counters = opening;
            batch.put(Table::Carried, &key, &carried);
        }
        Ok(())
    }

    /// `None` if its version of the catalog is gone, so that format 1 had forgotten it too.
    fn try_session(&mut self, key: &[u8], value: &[u8]) -> Result<Option<Session>> {
        let old: OldSession = store::decode(Table::Sessions, key, value)?;
        if !self.catalogs.contains_key(&old.version) {
            self.catalogs.insert(
                old.version,
                self.from.load(Table::PriceLists, &old.version.to_be_bytes())?,
            );
        }
        let Some(catalog) = &self.catalogs[&old.version] else { return Ok(None) };
        let user = old.account.as_ref().map(|id| self.known(id)).transpose()?;
        let payment = old
            .payment
            .as_ref()
            .map(|id| self.from.load::<Payment>(Table::Payments, id.as_ref()))
            .transpose()?
            .flatten();
        let assertion = payment.zip(old.account.clone()).map(|(payment, account)| Assertion {
            id: payment.id,
            amount: payment.amount,
            issuer: payment.payer,
            counted: Vec::new(),
            account,
        });
        let at_home = self.from.load::<Link>(Table::Advances, key)?.map(|link| link.id);
        let whereabouts = store::decode(Table::Sessions, key, value)?;
        Ok(Some(old.convert(Surroundings {
            whereabouts,
            prices: &catalog.prices,
            user: user.as_ref(),
            assertion,
            at_home,
        })))
    }

    fn session(&mut self, key: &[u8], value: &[u8]) -> Result<Session> {
        self.try_session(key, value)?.ok_or_else(|| {
            StoreError(format!("the catalog of the session \"{}\" is missing", key.escape_ascii()))
        })
    }

    fn remembered(&mut self, key: &[u8], value: &[u8], batch: &mut Batch) -> Result<()> {
        let (prefix, id) = key.split_at(key.len().min(1));
        if ![keys::ENDED_SESSION, keys::ENDED_COMPOSITE].contains(&prefix) {
            return Ok(());
        }
        let mut decoder = minicbor::Decoder::new(value);
        let until: Time = decoder.array().and_then(|_| decoder.decode()).map_err(|error| {
            StoreError(format!("\"{}\" is damaged: {error}", key.escape_ascii()))
        })?;
        let value = &value[decoder.position()..];
        if is_converted(value) {
            return Ok(());
        }
        if until <= self.now {
            batch.delete(Table::Memory, key);
        } else if prefix == keys::ENDED_COMPOSITE {
            let old: OldComposite = store::decode(Table::Memory, key, value)?;
            let user = self.known(&old.account)?;
            batch.put(Table::Memory, key, &Expiring { until, value: old.convert(&user) });
        } else {
            match self.try_session(id, value)? {
                Some(value) => batch.put(Table::Memory, key, &Expiring { until, value }),
                None => batch.delete(Table::Memory, key),
            }
        }
        Ok(())
    }
}
