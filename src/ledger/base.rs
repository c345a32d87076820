//! What every subject works with: the clock, the accounts, the books, and the batch being made.

use std::sync::Arc;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::alerts::Alert;
use super::cache::{Cache, Pending};
use super::catalogs::{Catalogs, Pricing};
use super::effects::{Counts, Effect, Ticket, Topic, WebhookEvent};
use super::keys;
use super::listings::{self, Listing};
use super::loans::Loans;
use super::news::News;
use super::packed::Packed;
use super::receipts::Receipt;
use super::totals::Totals;
use super::waiters::Task;
use crate::aggregator::{Context, Heading, Policy, Record, Sums};
use crate::balance::{
    Account, AccountEvent, Accounts, Book, Books, DestinationList, Destinations, Party, Tenure,
    Transaction, TransactionKind, UsageLimits,
};
use crate::model::{AccountId, Amount, Identity, Serial, Serials, SessionId, Time};
use crate::store::{Batch, Expiring, Read, Result, Source, Store, StoreError, Table};

/// Accounts, and identities, that stay in memory.
const CACHED_ACCOUNTS: usize = 1_000_000;
const CACHED_ROAMERS: usize = 100_000;
const CACHED_GROUPS: usize = 10_000;
const CACHED_DESTINATIONS: usize = 1_000;

/// Which partition a ledger keeps, and of how many.
#[derive(Clone)]
pub(crate) struct Partition {
    pub(crate) number: u8,
    pub(crate) of: u8,
    /// Reads all of them, if there are several.
    pub(crate) all: Option<Arc<dyn Source>>,
}

impl Partition {
    pub(crate) const ALONE: Self = Self { number: 0, of: 1, all: None };
}

/// One partition's share of the organisation's accounts.
#[derive(Clone, Default, PartialEq, Encode, Decode)]
pub(super) struct Share {
    #[n(0)]
    pub(super) number: u8,
    #[n(1)]
    pub(super) books: Books,
    /// Stored so that none is given twice, even if the clock is set back over a restart.
    #[n(2)]
    pub(super) last_serial: Serial,
    /// The part of `books` that expired records explained.
    #[cbor(n(3), default)]
    pub(super) expired: Books,
    /// Payments that have gone to other partitions, less those that have come from them.
    #[cbor(n(4), default)]
    pub(super) handed_over: Amount,
    /// The time when its server last looked at the clock, and what the system clock said then.
    #[n(5)]
    pub(super) clock: Option<(Time, Time)>,
}

pub(super) struct Base {
    pub(super) store: Arc<dyn Store>,
    pub(super) partitions: u8,
    all: Option<Arc<dyn Source>>,
    pub(super) loans: Loans,
    last_ticket: u64,
    /// That of a command which has waited for an account, and is being run again.
    pub(super) given_ticket: Option<Ticket>,
    pub(super) policy: Policy,
    /// The time of the command that is running.
    pub(super) now: Time,
    pub(super) serials: Serials,
    pub(super) catalogs: Catalogs,
    pub(super) accounts: Packed<AccountId, Account>,
    roamers: Packed<AccountId, Account>,
    pub(super) identities: Cache<Identity, AccountId>,
    /// Only those that are not committed yet.
    pub(super) holders: Cache<Vec<u8>, Tenure>,
    pub(super) groups: Cache<AccountId, UsageLimits>,
    pub(super) records: Cache<[u8; 8], Record>,
    receipts: Cache<Vec<u8>, Expiring<Receipt>>,
    destinations: Cache<[u8; 16], DestinationList>,
    pub(super) share: Share,
    sealed_share: Share,
    /// The earliest of the plans' reminders that the batch has.
    pub(super) first_reminder: Option<Time>,
    /// Changes to what no cache holds.
    pub(super) batch: Batch,
    pub(super) effects: Vec<Effect>,
    pub(super) counts: Counts,
    pub(super) news: Vec<News>,
    pub(super) listings: Vec<Listing>,
    pub(super) totals: Totals,
}

impl Base {
    pub(super) fn open(
        store: Arc<dyn Store>,
        policy: Policy,
        partition: Partition,
        now: Time,
    ) -> Result<Self> {
        // A store may hold the shares of partitions that it no longer has. They stay as they are.
        let shares = Cache::whole(&*store, Table::Partitions, |share: &Share| [share.number])?;
        let share = Share {
            number: partition.number,
            last_serial: shares.values().map(|share| share.last_serial).max().unwrap_or_default(),
            ..shares.held(&[partition.number]).cloned().unwrap_or_default()
        };
        // A node of a cluster is expected to hold a quarter of the partitions.
        let cached_accounts = CACHED_ACCOUNTS / usize::from(partition.of.div_ceil(4));
        Ok(Self {
            serials: Serials::after(share.last_serial, share.number),
            catalogs: Catalogs::open(&*store, now)?,
            accounts: Packed::new(Table::Accounts, cached_accounts),
            roamers: Packed::new(Table::Roamers, CACHED_ROAMERS),
            identities: Cache::new(Table::Identities, b"", cached_accounts),
            holders: Cache::new(Table::Holders, b"", 0),
            groups: Cache::new(Table::Groups, b"", CACHED_GROUPS),
            records: Cache::new(Table::Records, b"", 0),
            receipts: Cache::new(Table::Memory, keys::IDEMPOTENCY_KEY, 0),
            destinations: Cache::new(Table::Shared, keys::DESTINATIONS, CACHED_DESTINATIONS),
            sealed_share: share.clone(),
            first_reminder: None,
            batch: Batch::default(),
            effects: Vec::new(),
            counts: Counts::default(),
            news: Vec::new(),
            listings: Vec::new(),
            totals: Totals::default(),
            partitions: partition.of,
            all: partition.all,
            loans: Loans::default(),
            last_ticket: 0,
            given_ticket: None,
            store,
            policy,
            now,
            share,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 8] {
        [
            &mut self.accounts,
            &mut self.roamers,
            &mut self.identities,
            &mut self.holders,
            &mut self.groups,
            &mut self.records,
            &mut self.receipts,
            &mut self.destinations,
        ]
    }

    /// The batch so far, without what the caches hold.
    pub(super) fn take_batch(&mut self) -> Batch {
        if !self.listings.is_empty() {
            let id = self.serial();
            listings::write(&mut self.batch, (id, self.now), std::mem::take(&mut self.listings));
        }
        self.totals.seal(&mut self.batch, || self.serials.next(self.now));
        self.share.last_serial = self.serials.last();
        if self.share != self.sealed_share {
            self.batch.put(Table::Partitions, &[self.share.number], &self.share);
            self.sealed_share = self.share.clone();
        }
        self.batch.take()
    }

    /// Whether a timer that is set at most `longest` ahead has yet to fire. One that lies further
    /// ahead was set before the clock went back.
    pub(super) fn is_before(&self, timer: Time, longest: Duration) -> bool {
        self.now < timer && timer <= self.now + longest
    }

    pub(super) fn serial(&self) -> Serial {
        self.serials.next(self.now)
    }

    /// For the command that is running.
    pub(super) fn ticket(&mut self) -> Ticket {
        self.given_ticket.take().unwrap_or_else(|| self.new_ticket())
    }

    pub(super) fn new_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        Ticket(self.last_ticket)
    }

    /// Has a task tried again once the account is here.
    pub(super) fn wait(&mut self, task: Task, account: Option<AccountId>) {
        self.loans.waiters.add(task, account, self.now);
    }

    /// What all partitions have committed.
    pub(super) fn everywhere(&self) -> &dyn Read {
        self.all.as_deref().map_or(&*self.store, |all| all)
    }

    /// By that version of the catalog, or else by the latest.
    pub(super) fn pricing(&mut self, version: Option<u64>) -> Result<Pricing> {
        self.catalogs.pricing(&*self.store, version, self.now)
    }

    pub(super) fn context<'a>(&'a self, pricing: &'a Pricing) -> Context<'a> {
        let (now, prices, offers) = (self.now, pricing.prices(), pricing.offers());
        Context {
            now,
            arrived: now,
            policy: &self.policy,
            version: pricing.version,
            prices,
            offers,
            serials: &self.serials,
        }
    }

    pub(super) fn wake(&mut self, topic: Topic) {
        if !self
            .effects
            .iter()
            .rev()
            .take(4)
            .any(|effect| matches!(effect, Effect::Wake(woken) if *woken == topic))
        {
            self.effects.push(Effect::Wake(topic));
        }
    }

    pub(super) fn for_a_while<T>(&self, value: T) -> Expiring<T> {
        Expiring { until: self.now + self.policy.memory, value }
    }

    pub(super) fn receipt(&mut self, key: &Vec<u8>) -> Result<Option<Receipt>> {
        Ok(self.receipts.get(&*self.store, key)?.and_then(|first| first.at(self.now)))
    }

    pub(super) fn put_receipt(&mut self, key: Vec<u8>, receipt: Receipt) {
        // That of a top-up or a sale lasts as its entry does.
        let entry = match receipt {
            Receipt::Credit(..) => self.for_a_while(receipt),
            value => Expiring { until: Time::MAX, value },
        };
        self.receipts.put(key, entry);
    }

    pub(super) fn record(&mut self, id: Serial) -> Result<Option<Record>> {
        self.records.get(&*self.store, &id.to_bytes())
    }

    pub(super) fn put_record(&mut self, record: Record) {
        let id = record.id.to_bytes();
        for account in record.parties() {
            self.batch.put_encoded(Table::RecordsByAccount, &keys::under(account, &id), &[]);
        }
        self.records.put(id, record);
    }

    pub(super) fn post_event(&mut self, event: AccountEvent) {
        let id = self.serial();
        self.batch.put(Table::Outbox, &id.to_bytes(), &WebhookEvent { id, time: self.now, event });
        self.wake(Topic::Webhooks);
    }

    /// An account of this partition, or one that it has borrowed. The command gives up if it is lent.
    pub(super) fn account(&mut self, id: &AccountId) -> Result<Option<Account>> {
        Ok(self.boxed_account(id)?.map(|account| *account))
    }

    /// The same for an account of any partition.
    pub(super) fn any_account(&mut self, id: &AccountId) -> Result<Option<Box<Account>>> {
        match self.boxed_account(id)? {
            None if self.partitions > 1
                && !self.loans.borrowed.contains_key(id)
                && !self.is_made_here(id) =>
            {
                Err(self.loans.lack(id))
            }
            found => Ok(found),
        }
    }

    /// Has the command give up unless a partner's books are here.
    pub(super) fn require_partner(&mut self, realm: &str) -> Result<()> {
        match self.partitions {
            1 => Ok(()),
            _ => self.any_account(&AccountId::of_partner(realm)).map(drop),
        }
    }

    /// Whether it is one that this partition makes when it is first needed.
    fn is_made_here(&self, id: &AccountId) -> bool {
        let is_ours = || keys::partition(id, self.partitions) == self.share.number;
        id.is_roamer() || *id == AccountId::nobody() || (id.partner().is_some() && is_ours())
    }

    pub(super) fn is_own(&mut self, id: &AccountId) -> Result<bool> {
        Ok(self.accounts.is_held(id)
            || self.own_account(id)?.is_some()
            || (id.is_visitors() && self.is_made_here(id)))
    }

    /// Whether a command can have it without waiting.
    pub(super) fn is_at_hand(&mut self, id: &AccountId) -> Result<bool> {
        let is_borrowed = self.loans.borrowed.get(id).is_some_and(|own| own.account.is_some());
        Ok(is_borrowed || self.own_account(id)?.is_some_and(|own| own.loan().is_none()))
    }

    /// This partition's copy, even while that is lent.
    pub(super) fn own_account(&mut self, id: &AccountId) -> Result<Option<Box<Account>>> {
        if self.partitions > 1 && self.loans.foreign.contains_key(id) {
            return Ok(None);
        }
        let table = if id.is_roamer() { &mut self.roamers } else { &mut self.accounts };
        let mut account = table.get(&*self.store, id)?;
        account.iter_mut().try_for_each(|account| self.read_destinations(account))?;
        Ok(account)
    }

    fn boxed_account(&mut self, id: &AccountId) -> Result<Option<Box<Account>>> {
        let account = match self.loans.borrowed.get(id) {
            Some(borrowed) => borrowed.account.clone(),
            None => self.own_account(id)?,
        };
        match &account {
            Some(own) if own.loan().is_some() => return Err(self.loans.lack(id)),
            Some(own) => self.loans.see(own),
            None => {}
        }
        Ok(account)
    }

    pub(super) fn read_destinations(&mut self, account: &mut Account) -> Result<()> {
        for destinations in account.destinations() {
            if let Some(digest) = destinations.unread() {
                let missing = || StoreError("the destinations of a bundle are missing".into());
                destinations
                    .read(self.destinations.get(&*self.store, &digest)?.ok_or_else(missing)?);
            }
        }
        Ok(())
    }

    /// The account of the first identity that has one.
    pub(super) fn account_named(&mut self, identities: &[Identity]) -> Result<Option<AccountId>> {
        for identity in identities {
            if let Some(account) = self.identities.get(&*self.store, identity)? {
                return Ok(Some(account));
            }
        }
        Ok(None)
    }

    /// An account that something stored refers to, or one that is made when it is first needed.
    pub(super) fn known_account(&mut self, id: &AccountId) -> Result<Box<Account>> {
        if let Some(account) = self.any_account(id)? {
            return Ok(account);
        }
        let mut account = Account::new(id.clone(), self.now);
        if id.is_visitors() {
            (account.profile.credit_limit, account.profile.thresholds) =
                (Amount::MAX, Some(Vec::new()));
        } else if !id.is_roamer() && *id != AccountId::nobody() {
            return Err(StoreError(format!("the account {:?} is missing", id.to_string())));
        }
        Ok(account.into())
    }

    pub(super) fn put_account(&mut self, account: impl Into<Box<Account>>) {
        let mut account = account.into();
        if let Some(own) =
            self.loans.borrowed.get_mut(&account.id).filter(|own| own.account.is_some())
        {
            (own.account, own.is_changed) = (Some(account), true);
            return;
        }
        for (digest, list) in account.destinations().filter_map(Destinations::set_apart) {
            if self.destinations.held(&digest).is_none() {
                self.destinations.put(digest, list.clone());
            }
        }
        match account.id.clone() {
            id if id.is_roamer() && !account.is_blank() => self.roamers.put(id, account),
            id if id.is_roamer() || id.as_ref().is_empty() => {}
            id => self.accounts.put(id, account),
        }
    }

    /// With no account in it yet.
    pub(super) fn no_accounts<'a>(&self, pricing: &'a Pricing) -> Accounts<'a> {
        let prices = pricing.prices();
        Accounts::new(&prices.calendar.zone, &prices.realm, self.policy.overuse, self.now)
    }

    /// Adds those of `ids` that `accounts` does not have yet.
    pub(super) fn load<'i>(
        &mut self,
        accounts: &mut Accounts<'_>,
        ids: impl IntoIterator<Item = &'i AccountId>,
    ) -> Result<()> {
        for id in ids {
            if !accounts.has(id) {
                let account = self.known_account(id)?;
                let group = account.profile.group.as_ref().filter(|_| account.limits.is_none());
                let limits = group.map(|group| self.groups.get(&*self.store, group)).transpose()?;
                accounts.parties.push(Party::new(account, limits.flatten()));
            }
        }
        Ok(())
    }

    /// Books money that enters or leaves one of the `accounts` other than by a charge.
    pub(super) fn book(
        &mut self,
        accounts: &mut Accounts<'_>,
        (id, kind, amount): (&AccountId, TransactionKind, Amount),
        reason: Option<String>,
    ) -> Transaction {
        self.book_counted(accounts, (id, kind, amount), &[], reason)
    }

    /// The same for money that these limits of the account count.
    pub(super) fn book_counted(
        &mut self,
        accounts: &mut Accounts<'_>,
        (id, kind, amount): (&AccountId, TransactionKind, Amount),
        counted: &[Book],
        reason: Option<String>,
    ) -> Transaction {
        let transaction = accounts.deposit(self.serial(), id, kind, (amount, counted), reason);
        if kind == TransactionKind::Roaming {
            let heading = Heading {
                day: accounts.zone.local(self.now).date(),
                service: "roaming",
                carrier: id.partner().unwrap_or_default(),
                ..Heading::default()
            };
            self.totals.add(&heading, Sums { cost: amount, partners: amount, ..Sums::default() });
        }
        self.put_transaction(&transaction);
        transaction
    }

    pub(super) fn put_transaction(&mut self, transaction: &Transaction) {
        self.batch.put(
            Table::Movements,
            &keys::under(&transaction.account, &transaction.id.to_bytes()),
            transaction,
        );
    }

    /// The same as a command of its own, unless the amount is zero.
    pub(super) fn transfer(
        &mut self,
        (id, kind, amount): (&AccountId, TransactionKind, Amount),
        reason: String,
    ) -> Result<()> {
        self.transfer_counted((id, kind, amount), &[], reason)
    }

    pub(super) fn transfer_counted(
        &mut self,
        (id, kind, amount): (&AccountId, TransactionKind, Amount),
        counted: &[Book],
        reason: String,
    ) -> Result<()> {
        if !amount.is_zero() {
            let pricing = self.pricing(None)?;
            let mut accounts = self.no_accounts(&pricing);
            self.load(&mut accounts, [id])?;
            self.book_counted(&mut accounts, (id, kind, amount), counted, Some(reason));
            self.keep(accounts, None);
        }
        Ok(())
    }

    /// Stores accounts that the session `by`, or something else, has worked on.
    pub(super) fn keep(&mut self, accounts: Accounts<'_>, by: Option<&SessionId>) {
        let Accounts { mut parties, books, mut events, now, zone, .. } = accounts;
        if self.policy.thresholds.is_some() {
            parties.iter_mut().for_each(|own| own.tell_usage(&mut events, zone, now));
        }
        self.share.books += books;
        for alert in events.iter().filter_map(|event| Alert::of(event, || self.serials.next(now))) {
            alert.write(&mut self.batch);
            self.counts.alerts += 1;
            self.news.extend(alert.has_suspended().then_some(News::Suspended(alert.account)));
        }
        for Party { mut account, opening_balance, opening_available, opening_plan, .. } in parties {
            // Until then a late report may come for a grant from one.
            account.drop_expired_bundles(now.less_seconds(self.policy.memory.as_secs()));
            account.vigil.take_if(|own| own.forget(now));
            if let Some(usual) = &self.policy.thresholds {
                events.extend(AccountEvent::crossings(&account, opening_balance, usual));
            }
            if account.available() > opening_available {
                self.news.push(News::Freed { payer: account.id.clone(), by: by.cloned() });
            }
            if let Some(plan) = account.plan_state().filter(|plan| Some(*plan) != opening_plan) {
                self.remind(&account.id, plan.retry.unwrap_or(plan.due));
                // The grants that a fee waits for are asked back.
                if let Some(fee) = account
                    .waiting_fee()
                    .filter(|_| opening_plan.is_none_or(|old| old.retry.is_none()))
                {
                    self.news
                        .push(News::Terms { account: fee.source.payer().clone(), by: by.cloned() });
                }
                if opening_plan
                    .is_some_and(|old| old.due != plan.due && (old.is_paid || plan.is_paid))
                {
                    self.news.push(News::Terms { account: account.id.clone(), by: by.cloned() });
                }
            }
            if account.subscription.is_none() && opening_plan.is_some() {
                self.news.push(News::Terms { account: account.id.clone(), by: by.cloned() });
            }
            self.put_account(account);
        }
        if self.policy.thresholds.is_some() {
            events.into_iter().for_each(|event| self.post_event(event));
        }
    }

    /// Has the account's plan looked at then.
    pub(super) fn remind(&mut self, account: &AccountId, time: Time) {
        self.batch.put(Table::Renewals, &keys::renewal(time, account), account);
        self.first_reminder = Some(time.min(self.first_reminder.unwrap_or(time)));
    }
}
