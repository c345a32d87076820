//! Queries. They read what is committed, and never hold up a command.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use minicbor::Decode;
use serde::Serialize;
use utoipa::ToSchema;

use super::base::Share;
use super::effects::WebhookEvent;
use super::error::{LedgerError, Result};
use super::keys;
use super::operators::{Change, Operator};
use super::partners::{self, Entry, Link, PartnerBooks, Side, Statement};
use super::retention::Carried;
use super::services::ServiceAccess;
use crate::aggregator::{Audit, AuditReport, Record, Session};
use crate::balance::{Account, Books, Transaction, UsageLimits};
use crate::model::{AccountId, Amount, Identity, Serial, Time, limits};
use crate::rating::Registration;
use crate::store::{self, Expiring, Range, Read, Source, StoreError, Table};

/// Its calls block on the disk.
pub(crate) struct Reader {
    store: Arc<dyn Source>,
    stopped: Arc<AtomicBool>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Page<T> {
    pub(crate) items: Vec<T>,
    /// The `cursor` for the next page; null on the last.
    pub(crate) next: Option<String>,
}

/// Which part of a list in the order of booking.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Paging {
    pub(crate) from: Option<Time>,
    /// The first time that is left out.
    pub(crate) to: Option<Time>,
    pub(crate) newest_first: bool,
    /// The last item of the page before.
    pub(crate) cursor: Option<Serial>,
    pub(crate) limit: usize,
}

impl Paging {
    fn range(&self, account: Option<&AccountId>) -> Range {
        let mut from = self.from.map(Serial::first_at).unwrap_or_default();
        let mut to = self.to.map_or(Serial::MAX, Serial::first_at);
        match self.cursor {
            Some(cursor) if self.newest_first => to = to.min(cursor),
            Some(cursor) => from = from.max(cursor.successor()),
            None => {}
        }
        keys::serials(account, from, to, self.newest_first)
    }
}

impl Reader {
    /// A long query gives up once `stopped` is set.
    pub(crate) fn new(store: Arc<dyn Source>, stopped: Arc<AtomicBool>) -> Self {
        Self { store, stopped }
    }

    pub(crate) fn source(&self) -> &dyn Source {
        &*self.store
    }

    /// For a store that no engine is running on.
    pub(crate) fn of(store: Arc<dyn Source>) -> Self {
        Self { store, stopped: Arc::default() }
    }

    fn store(&self) -> &dyn Read {
        &*self.store
    }

    pub(crate) fn account(&self, id: &AccountId) -> Result<Account> {
        self.store()
            .load(Table::Accounts, id.as_ref())?
            .ok_or_else(|| LedgerError::NoAccount(id.clone()))
    }

    pub(crate) fn account_of(&self, identity: &Identity) -> Result<Option<Account>> {
        let id = self.store().load(Table::Identities, identity.as_ref())?;
        id.map(|id| self.account(&id)).transpose()
    }

    pub(crate) fn accounts(&self, after: Option<&[u8]>, limit: usize) -> Result<Page<Account>> {
        let range = Range {
            from: after.map(|id| keys::under(&id, &[])).unwrap_or_default(),
            ..Range::default()
        };
        let read = |key: &[u8], value: &[u8]| store::decode(Table::Accounts, key, value);
        self.page(Table::Accounts, range, limit, read, |account: &Account| hex::encode(&account.id))
    }

    pub(crate) fn transactions(
        &self,
        account: &AccountId,
        paging: Paging,
    ) -> Result<Page<Transaction>> {
        self.account(account)?;
        let read = |key: &[u8], value: &[u8]| store::decode(Table::Movements, key, value);
        self.page(
            Table::Movements,
            paging.range(Some(account)),
            paging.limit,
            read,
            |transaction: &Transaction| transaction.id.to_string(),
        )
    }

    pub(crate) fn records(
        &self,
        account: Option<&AccountId>,
        paging: Paging,
    ) -> Result<Page<Record>> {
        let table = if account.is_some() { Table::RecordsByAccount } else { Table::Records };
        let read =
            |key: &[u8], value: &[u8]| match key.last_chunk::<8>().filter(|_| account.is_some()) {
                Some(serial) => self.store().load(Table::Records, serial)?.ok_or_else(|| {
                    StoreError("a record expired while it was listed; ask again".into())
                }),
                None => store::decode(Table::Records, key, value),
            };
        self.page(table, paging.range(account), paging.limit, read, |record: &Record| {
            record.id.to_string()
        })
    }

    /// The sum of the lines of each provider, in the records that were booked in a span of time.
    pub(crate) fn revenue(
        &self,
        from: Option<Time>,
        to: Option<Time>,
    ) -> Result<BTreeMap<String, Amount>> {
        let (range, mut totals) = (
            Paging { from, to, newest_first: false, cursor: None, limit: 0 }.range(None),
            BTreeMap::new(),
        );
        self.each_in(self.store(), Table::Records, range, |record: Record| {
            for line in record.lines {
                *totals.entry(line.rated.provider).or_default() += line.rated.amount;
            }
        })?;
        Ok(totals)
    }

    pub(crate) fn sessions(&self, after: Option<&[u8]>, limit: usize) -> Result<Page<Session>> {
        let range = Range {
            from: after.map(|id| keys::under(&id, &[])).unwrap_or_default(),
            ..Range::default()
        };
        let read = |key: &[u8], value: &[u8]| store::decode(Table::Sessions, key, value);
        self.page(Table::Sessions, range, limit, read, |session: &Session| hex::encode(&session.id))
    }

    pub(crate) fn service_access(&self, service: &[u8]) -> Result<ServiceAccess> {
        Ok(self.store().load(Table::Services, service)?.unwrap_or_default())
    }

    pub(crate) fn group_limits(&self, group: &AccountId) -> Result<Option<UsageLimits>> {
        Ok(self.store().load(Table::Groups, group.as_ref())?)
    }

    pub(crate) fn registrations(&self) -> Result<Vec<Registration>> {
        let mut all = Vec::new();
        self.each(self.store(), Table::Registrations, |registration| all.push(registration))?;
        Ok(all)
    }

    /// The oldest events from `from` on.
    pub(crate) fn outbox(&self, from: Serial, limit: usize) -> Result<Vec<WebhookEvent>> {
        let read = |key: &[u8], value: &[u8]| store::decode(Table::Outbox, key, value);
        Ok(self
            .page(
                Table::Outbox,
                keys::serials(None, from, Serial::MAX, false),
                limit,
                read,
                |_| String::new(),
            )?
            .items)
    }

    fn page<T>(
        &self,
        table: Table,
        range: Range,
        limit: usize,
        read: impl Fn(&[u8], &[u8]) -> store::Result<T>,
        cursor: impl Fn(&T) -> String,
    ) -> Result<Page<T>> {
        let mut page = Page { items: Vec::new(), next: None };
        self.store.scan(table, range, &mut |key, value| {
            if page.items.len() == limit {
                page.next = page.items.last().map(&cursor);
                return Ok(ControlFlow::Break(()));
            }
            page.items.push(read(key, value)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(page)
    }

    fn each<T: for<'b> Decode<'b, ()>>(
        &self,
        stored: &dyn Read,
        table: Table,
        visit: impl FnMut(T),
    ) -> Result<()> {
        self.each_in(stored, table, Range::default(), visit)
    }

    /// Goes through a range of a table, unless the server stops first.
    fn each_in<T: for<'b> Decode<'b, ()>>(
        &self,
        stored: &dyn Read,
        table: Table,
        range: Range,
        mut visit: impl FnMut(T),
    ) -> Result<()> {
        stored.scan(table, range, &mut |key, value| {
            visit(store::decode(table, key, value)?);
            Ok(if self.stopped.load(Ordering::Relaxed) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        if self.stopped.load(Ordering::Relaxed) { Err(LedgerError::Stopped) } else { Ok(()) }
    }

    /// Checks the books as they stood at one moment, while charging goes on.
    pub(crate) fn audit(&self) -> Result<AuditReport> {
        let mut report = Err(LedgerError::Stopped);
        self.store.with_snapshot(&mut |stored| {
            report = self.audit_of(stored);
            Ok(())
        })?;
        report
    }

    fn audit_of(&self, stored: &dyn Read) -> Result<AuditReport> {
        let (mut audit, mut books) = (Audit::default(), Books::default());
        self.each(stored, Table::Movements, |transaction| audit.transaction(&transaction))?;
        self.each(stored, Table::Records, |record| audit.record(&record))?;
        self.each(stored, Table::Carried, |carried: Carried| audit.postings(&carried.postings()))?;
        self.each(stored, Table::Sessions, |session| audit.open_session(&session))?;
        self.each(stored, Table::Composites, |composite| audit.composite(&composite))?;
        self.each(stored, Table::Payments, |payment| audit.payment(&payment))?;
        self.each(stored, Table::TokenCalls, |call| audit.token_call(&call))?;
        self.each(stored, Table::Roamers, |account| audit.account(&account))?;
        self.each(stored, Table::Accounts, |account| audit.account(&account))?;
        self.each(stored, Table::Partitions, |share: Share| {
            books += share.books;
            audit.partition(share.expired, share.handed_over);
        })?;
        Ok(audit.finish(books))
    }

    /// The organisation's own accounts.
    pub(crate) fn books(&self) -> Result<Books> {
        let mut books = Books::default();
        self.each(self.store(), Table::Partitions, |share: Share| books += share.books)?;
        Ok(books)
    }

    pub(crate) fn record(&self, id: Serial) -> Result<Record> {
        self.store()
            .load(Table::Records, &id.to_bytes())?
            .ok_or_else(|| LedgerError::NotFound(format!("there is no record {id}")))
    }

    pub(crate) fn ticket(&self, name: &str, now: Time) -> Result<Option<AccountId>> {
        let ticket = self
            .store()
            .load::<Expiring<_>>(Table::Memory, &[keys::TICKET, name.as_bytes()].concat())?;
        Ok(ticket.and_then(|ticket| ticket.at(now)))
    }

    pub(crate) fn operator(&self, name: &str) -> Result<Option<Operator>> {
        Ok(self.store().load(Table::Operators, name.as_bytes())?)
    }

    pub(crate) fn operators(&self) -> Result<Vec<Operator>> {
        let mut all = Vec::new();
        self.each(self.store(), Table::Operators, |operator| all.push(operator))?;
        Ok(all)
    }

    pub(crate) fn changes(&self, paging: Paging) -> Result<Page<Change>> {
        let read = |key: &[u8], value: &[u8]| store::decode(Table::Changes, key, value);
        self.page(Table::Changes, paging.range(None), paging.limit, read, |change: &Change| {
            change.id.to_string()
        })
    }

    pub(crate) fn partner(&self, realm: &str) -> Result<PartnerBooks> {
        self.store()
            .load(Table::Partners, realm.as_bytes())?
            .ok_or_else(|| partners::no_partner(realm))
    }

    /// The entries after one number, up to another.
    pub(crate) fn entries(
        &self,
        realm: &str,
        side: Side,
        after: u64,
        last: u64,
    ) -> Result<Vec<Entry>> {
        let [from, to] = [after, last.max(after)]
            .map(|sequence| partners::entry_key(realm, side, sequence.saturating_add(1)));
        let mut entries = Vec::new();
        self.each_in(
            self.store(),
            Table::Exchange,
            Range { from, to: Some(to), backwards: false },
            |entry| entries.push(entry),
        )?;
        Ok(entries)
    }

    /// The first sessions of our subscribers that have ended here, and that the partner has not billed.
    pub(crate) fn unrecorded(&self, realm: &str) -> Result<Vec<Entry>> {
        let [from, to] = [0, 1].map(|next| keys::exchange(realm, keys::UNRECORDED + next, &[]));
        let read = |key: &[u8], value: &[u8]| store::decode(Table::Exchange, key, value);
        let range = Range { from, to: Some(to), backwards: false };
        Ok(self.page(Table::Exchange, range, limits::PAGE_ITEMS, read, |_| String::new())?.items)
    }

    /// Those of a home's `unrecorded` sessions that neither run here nor have a record after `after`.
    pub(crate) fn forgotten(
        &self,
        realm: &str,
        mut unrecorded: Vec<Entry>,
        after: u64,
    ) -> Result<Vec<Entry>> {
        // A link ends in its record, so the links are read first.
        let mut known = HashSet::new();
        self.each(self.store(), Table::Advances, |link: Link| _ = known.insert(link.id))?;
        for Entry { id, itemised, .. } in self.entries(realm, Side::Guests, after, u64::MAX)? {
            known.extend(itemised.map(|itemised| itemised.session).into_iter().chain([id]));
        }
        unrecorded.retain(|entry| known.insert(entry.id.clone()));
        Ok(unrecorded)
    }

    pub(crate) fn statement_for(&self, realm: &str, key: &str) -> Result<Option<Statement>> {
        Ok(self
            .store()
            .load(Table::Exchange, &keys::exchange(realm, keys::SETTLEMENT_KEY, key.as_bytes()))?)
    }
}
