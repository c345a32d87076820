//! Queries. They read what is committed, and never hold up a command.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use minicbor::Decode;

use super::base::Share;
use super::effects::WebhookEvent;
use super::error::{LedgerError, Result};
use super::lists::{Lists, Paging};
use super::operators::Operator;
use super::partners::{self, Entry, Link, PartnerBooks, Side, Statement};
use super::retention::Carried;
use super::services::ServiceAccess;
use super::{amendments, catalogs, keys};
use crate::aggregator::{Audit, AuditReport, Record};
use crate::balance::{Account, Books, Party, Transaction, UsageLimits};
use crate::model::{AccountId, Amount, Identity, Serial, Time, limits};
use crate::rating::Registration;
use crate::store::{self, Expiring, Range, Read, Source, StoreError, Table};

/// Its calls block on the disk.
pub(crate) struct Reader {
    store: Arc<dyn Source>,
    stopped: Arc<AtomicBool>,
}

/// Goes through a range of a table, as long as it may `go_on`.
fn each<T: for<'b> Decode<'b, ()>>(
    (stored, go_on): (&dyn Read, &impl Fn() -> store::Result<()>),
    (table, range): (Table, Range),
    mut visit: impl FnMut(T),
) -> store::Result<()> {
    stored.scan(table, range, &mut |key, value| {
        visit(store::decode(table, key, value)?);
        go_on().map(ControlFlow::Continue)
    })
}

/// An audit that has seen all entries, and the books that it is to be compared with.
pub(super) fn add_up(
    stored: &dyn Read,
    go_on: impl Fn() -> store::Result<()>,
) -> store::Result<(Audit, Books)> {
    let (mut audit, mut books) = (Audit::default(), Books::default());
    let (from, all) = ((stored, &go_on), |table| (table, Range::default()));
    each(from, all(Table::Movements), |transaction| audit.transaction(&transaction))?;
    each(from, all(Table::Records), |record| audit.record(&record))?;
    each(from, all(Table::Carried), |carried: Carried| audit.postings(&carried.postings()))?;
    each(from, all(Table::Sessions), |session| audit.open_session(&session))?;
    each(from, all(Table::Composites), |composite| audit.composite(&composite))?;
    each(from, all(Table::Payments), |payment| audit.payment(&payment))?;
    each(from, all(Table::TokenCalls), |call| audit.token_call(&call))?;
    each(from, all(Table::Roamers), |account| audit.account(&account))?;
    each(from, all(Table::Accounts), |account| audit.account(&account))?;
    each(from, all(Table::Partitions), |share: Share| {
        books += share.books;
        audit.partition(share.expired, share.handed_over);
    })?;
    Ok((audit, books))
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

    pub(super) fn store(&self) -> &dyn Read {
        &*self.store
    }

    pub(crate) fn account(&self, id: &AccountId) -> Result<Account> {
        self.lists().account(id)
    }

    pub(crate) fn has_receipt(&self, id: &AccountId, key: &str) -> Result<bool> {
        let key = [keys::IDEMPOTENCY_KEY, &keys::under(id, key.as_bytes())].concat();
        Ok(self.store().get(Table::Memory, &key)?.is_some())
    }

    /// What taking back the bundle that a record has sold would refund, if the account still has it.
    pub(crate) fn bundle_refund(&self, sale: &Record, now: Time) -> Option<Amount> {
        let mut buyer = self.account(&sale.account).ok()?;
        amendments::take_back_sold(&mut buyer, sale, now)
    }

    /// A subscriber, and then any payer, with all that prices depend on.
    pub(crate) fn parties(&self, id: &AccountId) -> Result<Vec<Party>> {
        let own = self.account(id)?;
        let payer = own.profile.payer.as_ref().map(|payer| self.account(payer)).transpose()?;
        let party = |mut account: Account| {
            for destinations in account.destinations() {
                if let Some(digest) = destinations.unread() {
                    let list = self
                        .store()
                        .load(Table::Shared, &[keys::DESTINATIONS, &digest].concat())?;
                    destinations.read(list.unwrap_or_default());
                }
            }
            self.lists().party(account)
        };
        [own].into_iter().chain(payer).map(party).collect()
    }

    /// For those of the plans that have subscribers: how many, and the first.
    pub(crate) fn subscribers_of(
        &self,
        plans: &[String],
    ) -> Result<BTreeMap<String, (usize, AccountId)>> {
        let mut found = BTreeMap::new();
        self.each(Table::Accounts, |account: Account| {
            let Some(own) = account.subscription else { return };
            let next = own.next.and_then(|next| next.0);
            for plan in [own.plan].into_iter().chain(next).filter(|own| plans.contains(own)) {
                found.entry(plan).or_insert((0, account.id.clone())).0 += 1;
            }
        })?;
        Ok(found)
    }

    pub(crate) fn latest_catalog(&self) -> Result<Option<catalogs::Outline>> {
        Ok(catalogs::latest(self.store())?)
    }

    pub(crate) fn account_of(&self, identity: &Identity) -> Result<Option<Account>> {
        let id = self.store().load(Table::Identities, identity.as_ref())?;
        id.map(|id| self.account(&id)).transpose()
    }

    pub(crate) fn lists(&self) -> Lists<'_> {
        Lists(self.store())
    }

    fn at_one_moment<T>(&self, mut query: impl FnMut(&dyn Read) -> Result<T>) -> Result<T> {
        let mut result = Err(LedgerError::Stopped);
        self.store.with_snapshot(&mut |stored| {
            result = query(stored);
            Ok(())
        })?;
        result
    }

    /// All pages that `query` reads are of one moment.
    pub(crate) fn with_lists(&self, mut query: impl FnMut(Lists<'_>) -> Result<()>) -> Result<()> {
        self.at_one_moment(|stored| query(Lists(stored)))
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
        self.each_in(Table::Records, range, |record: Record| {
            for line in record.lines {
                *totals.entry(line.rated.provider).or_default() += line.rated.amount;
            }
        })?;
        Ok(totals)
    }

    pub(crate) fn service_access(&self, service: &[u8]) -> Result<ServiceAccess> {
        Ok(self.store().load(Table::Services, service)?.unwrap_or_default())
    }

    pub(crate) fn group_limits(&self, group: &AccountId) -> Result<Option<UsageLimits>> {
        Ok(self.store().load(Table::Groups, group.as_ref())?)
    }

    pub(crate) fn registrations(&self) -> Result<Vec<Registration>> {
        let mut all = Vec::new();
        self.each(Table::Registrations, |registration| all.push(registration))?;
        Ok(all)
    }

    fn first<T: for<'b> Decode<'b, ()>>(
        &self,
        table: Table,
        range: Range,
        count: usize,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.store.scan(table, range, &mut |key, value| {
            if items.len() == count {
                return Ok(ControlFlow::Break(()));
            }
            items.push(store::decode(table, key, value)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(items)
    }

    /// The oldest events from `from` on.
    pub(crate) fn outbox(&self, from: Serial, limit: usize) -> Result<Vec<WebhookEvent>> {
        let range = keys::serials(None, from, Serial::MAX, false);
        self.first(Table::Outbox, range, limit)
    }

    pub(crate) fn event(&self, id: Serial) -> Result<Option<WebhookEvent>> {
        Ok(self.store().load(Table::Outbox, &id.to_bytes())?)
    }

    pub(crate) fn go_on(&self) -> store::Result<()> {
        match self.stopped.load(Ordering::Relaxed) {
            true => Err(StoreError(LedgerError::Stopped.to_string())),
            false => Ok(()),
        }
    }

    fn each<T: for<'b> Decode<'b, ()>>(&self, table: Table, visit: impl FnMut(T)) -> Result<()> {
        self.each_in(table, Range::default(), visit)
    }

    pub(super) fn each_in<T: for<'b> Decode<'b, ()>>(
        &self,
        table: Table,
        range: Range,
        visit: impl FnMut(T),
    ) -> Result<()> {
        Ok(each((self.store(), &|| self.go_on()), (table, range), visit)?)
    }

    /// Checks the books as they stood at one moment, while charging goes on.
    pub(crate) fn audit(&self) -> Result<AuditReport> {
        let (audit, books) = self.at_one_moment(|stored| Ok(add_up(stored, || self.go_on())?))?;
        Ok(audit.finish(books))
    }

    /// The latest time that a server has noted, and what its system clock said then.
    pub(crate) fn clock(&self) -> Result<Option<(Time, Time)>> {
        let mut latest = None;
        self.each(Table::Partitions, |share: Share| latest = latest.max(share.clock))?;
        Ok(latest)
    }

    /// The organisation's own accounts.
    pub(crate) fn books(&self) -> Result<Books> {
        let mut books = Books::default();
        self.each(Table::Partitions, |share: Share| books += share.books)?;
        Ok(books)
    }

    pub(crate) fn record(&self, id: Serial) -> Result<Record> {
        self.store()
            .load(Table::Records, &id.to_bytes())?
            .ok_or_else(|| LedgerError::NotFound(format!("there is no record {id}")))
    }

    pub(crate) fn transaction(&self, account: &AccountId, id: Serial) -> Result<Transaction> {
        let found = self.store().load(Table::Movements, &keys::under(account, &id.to_bytes()))?;
        found.ok_or_else(|| LedgerError::NotFound(format!("the account has no transaction {id}")))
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
        self.each(Table::Operators, |operator| all.push(operator))?;
        Ok(all)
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
        self.each_in(Table::Exchange, Range { from, to: Some(to), backwards: false }, |entry| {
            entries.push(entry)
        })?;
        Ok(entries)
    }

    /// The first sessions of our subscribers that have ended here, and that the partner has not billed.
    pub(crate) fn unrecorded(&self, realm: &str) -> Result<Vec<Entry>> {
        let [from, to] = [0, 1].map(|next| keys::exchange(realm, keys::UNRECORDED + next, &[]));
        let range = Range { from, to: Some(to), backwards: false };
        self.first(Table::Exchange, range, limits::PAGE_ITEMS)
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
        self.each(Table::Advances, |link: Link| _ = known.insert(link.id))?;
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
