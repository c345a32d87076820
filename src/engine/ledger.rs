//! The writer's state: it loads what a command needs, runs the core, and gathers the changes.
//!
//! A command reads everything before it changes anything, so a failed read leaves no trace. The
//! ledger has no thread and no clock of its own. Its commands are in the modules beside this one.

use std::sync::Arc;

use minicbor::{Decode, Encode};

use super::cache::{Cache, Pending};
use super::composites::Composites;
use super::editions::{Edition, Editions, Prepared};
use super::keys;
use super::metrics::Tally;
use super::partners::Partners;
use super::payments::Payments;
use super::plans::{Purchase, Renewals};
use super::publications::Publication;
use super::reader::Letter;
use super::services::ServiceAccess;
use super::sessions::Sessions;
use super::token_calls::TokenCalls;
use crate::aggregator::{Policy, Record};
use crate::balance::{Account, Books, Movement, Notice, Party, UsageLimits, Wallet};
use crate::model::{AccountId, CreditReply, Identity, Serial, Time};
use crate::rating::Registration;
use crate::store::{Batch, Expiring, Result, Store, StoreError, Table};

/// Accounts, and identities, that stay in memory.
const CACHED_ACCOUNTS: usize = 250_000;
const CACHED_GROUPS: usize = 10_000;

/// One partition's share of the organisation's accounts.
#[derive(Clone, Encode, Decode)]
pub(super) struct Partition {
    #[n(0)]
    number: u8,
    #[n(1)]
    pub(super) books: Books,
    #[n(2)]
    last_serial: Serial,
}

/// What an idempotency key was first used for.
#[derive(Clone, Encode, Decode)]
pub(super) enum Receipt {
    #[n(0)]
    Movement(#[n(0)] Movement),
    #[n(1)]
    Purchase(#[n(0)] Purchase),
    /// The digest of a service's request, and its reply.
    #[n(2)]
    Credit(#[n(0)] String, #[n(1)] CreditReply),
}

pub(super) struct Ledger {
    pub(super) store: Arc<dyn Store>,
    pub(super) policy: Policy,
    /// Nobody could be heard before this.
    pub(super) opened: Time,
    pub(super) accounts: Cache<AccountId, Account>,
    pub(super) identities: Cache<Identity, AccountId>,
    pub(super) groups: Cache<AccountId, UsageLimits>,
    pub(super) receipts: Cache<Vec<u8>, Expiring<Receipt>>,
    pub(super) records: Cache<[u8; 8], Record>,
    pub(super) services: Cache<AccountId, ServiceAccess>,
    pub(super) sessions: Sessions,
    pub(super) composites: Composites,
    pub(super) partners: Partners,
    pub(super) payments: Payments,
    pub(super) token_calls: TokenCalls,
    pub(super) tickets: Cache<String, Expiring<AccountId>>,
    pub(super) publications: Cache<String, Publication>,
    pub(super) editions: Editions,
    pub(super) renewals: Renewals,
    partitions: Cache<[u8; 1], Partition>,
    pub(super) last_serial: Serial,
    /// Changes to what the writer does not cache.
    pub(super) batch: Batch,
    pub(super) tally: Tally,
}

impl Ledger {
    pub(super) fn open(store: Arc<dyn Store>, policy: Policy, now: Time) -> Result<Self> {
        let mut editions = Editions::open(&*store, now)?;
        let mut last_serial = Serial::default();
        let partitions = Cache::whole(&*store, Table::Partitions, |partition: &Partition| {
            last_serial = last_serial.max(partition.last_serial);
            [partition.number]
        })?;
        let mut ledger = Self {
            partners: Partners::open(&*store)?,
            payments: Payments::open(&*store)?,
            token_calls: TokenCalls::open(&*store, &mut editions)?,
            tickets: Cache::new(Table::Memory, keys::TICKET, 0),
            publications: Cache::whole(&*store, Table::Publications, |known: &Publication| {
                known.name.clone()
            })?,
            accounts: Cache::new(Table::Accounts, b"", CACHED_ACCOUNTS),
            identities: Cache::new(Table::Identities, b"", CACHED_ACCOUNTS),
            groups: Cache::new(Table::Groups, b"", CACHED_GROUPS),
            receipts: Cache::new(Table::Memory, keys::IDEMPOTENCY_KEY, 0),
            sessions: Sessions::open(
                &*store,
                &mut editions,
                now + policy.validity.min(policy.session_timeout),
            )?,
            composites: Composites::open(&*store, &policy)?,
            records: Cache::new(Table::Records, b"", 0),
            services: Cache::new(Table::Services, b"", 0),
            renewals: Renewals::default(),
            opened: now,
            batch: Batch::default(),
            tally: Tally::default(),
            store,
            policy,
            partitions,
            editions,
            last_serial,
        };
        // No request that was waiting for a home is waiting still.
        ledger
            .advanced_sessions()
            .iter()
            .for_each(|session| ledger.return_idle_advance(session, now));
        Ok(ledger)
    }

    fn caches(&mut self) -> impl Iterator<Item = &mut dyn Pending> {
        let own: [&mut dyn Pending; 9] = [
            &mut self.accounts,
            &mut self.identities,
            &mut self.groups,
            &mut self.receipts,
            &mut self.records,
            &mut self.services,
            &mut self.partitions,
            &mut self.tickets,
            &mut self.publications,
        ];
        own.into_iter()
            .chain(self.sessions.caches())
            .chain(self.composites.caches())
            .chain(self.partners.caches())
            .chain(self.payments.caches())
            .chain(self.token_calls.caches())
    }

    /// Everything that has changed since the last seal. At most one batch may be uncommitted.
    pub(super) fn seal(&mut self) -> (Batch, Tally) {
        let mut batch = std::mem::take(&mut self.batch);
        self.caches().for_each(|cache| cache.seal(&mut batch));
        self.renewals.sealed();
        (
            batch,
            Tally {
                open_sessions: self.sessions.index.len(),
                open_composites: self.composites.len(),
                ..std::mem::take(&mut self.tally)
            },
        )
    }

    pub(super) fn committed(&mut self) {
        self.caches().for_each(|cache| cache.committed());
    }

    /// Does what is due. No batch may be uncommitted.
    pub(super) fn tick(&mut self, now: Time) -> Result<()> {
        self.editions.retire(self.policy.memory, &mut self.batch, now);
        self.time_composites_out(now)?;
        self.supervise(now)?;
        self.time_token_calls_out(now)?;
        self.return_expired_payments(now)?;
        self.expire_publications(now);
        self.renew_plans(now)
    }

    /// `change` is the registration, or its withdrawal, that the edition is the first to have.
    pub(super) fn install(
        &mut self,
        edition: Prepared,
        change: Option<(String, Option<Registration>)>,
        now: Time,
    ) -> u64 {
        match change {
            Some((service, Some(registration))) => {
                self.batch.put(Table::Registrations, service.as_bytes(), &registration)
            }
            Some((service, None)) => self.batch.delete(Table::Registrations, service.as_bytes()),
            None => {}
        }
        self.editions.install(edition, &mut self.batch, now)
    }

    pub(super) fn latest_edition(&mut self, now: Time) -> Result<Arc<Edition>> {
        self.editions.get(&*self.store, self.editions.latest(), now)
    }

    pub(super) fn account(&mut self, id: &AccountId) -> Result<Option<Account>> {
        self.accounts.get(&*self.store, id)
    }

    /// An account that something stored refers to.
    pub(super) fn known_account(&mut self, id: &AccountId) -> Result<Account> {
        self.account(id)?
            .ok_or_else(|| StoreError(format!("the account {:?} is missing", id.to_string())))
    }

    fn party(&mut self, account: Account) -> Result<Party> {
        let group = account.profile.group.as_ref().filter(|_| account.limits.is_none());
        Ok(Party {
            group_limits: group
                .map(|group| self.groups.get(&*self.store, group))
                .transpose()?
                .flatten(),
            account,
        })
    }

    pub(super) fn wallet(
        &mut self,
        user: Account,
        sponsor: Option<&AccountId>,
        edition: &Edition,
        now: Time,
    ) -> Result<Wallet> {
        let sponsor = sponsor
            .map(|sponsor| self.known_account(sponsor).and_then(|sponsor| self.party(sponsor)))
            .transpose()?;
        Ok(Wallet::new(self.party(user)?, sponsor, edition.prices.calendar.zone.clone(), now))
    }

    /// The user with whoever pays for that user now.
    pub(super) fn usual_wallet(
        &mut self,
        user: Account,
        edition: &Edition,
        now: Time,
    ) -> Result<Wallet> {
        let sponsor = user.profile.payer.clone();
        self.wallet(user, sponsor.as_ref(), edition, now)
    }

    pub(super) fn next_serial(&mut self, payer: &AccountId, now: Time) -> Serial {
        self.last_serial = self.last_serial.next(now, keys::partition(payer));
        self.last_serial
    }

    pub(super) fn for_a_while<T>(&self, value: T, now: Time) -> Expiring<T> {
        Expiring { until: now + self.policy.memory, value }
    }

    pub(super) fn put_record(&mut self, record: Record) {
        let id = record.id.to_bytes();
        let sponsors = record.lines.iter().filter_map(|line| line.payer.as_ref());
        for account in sponsors
            .chain([&record.account, &record.payer])
            .collect::<std::collections::BTreeSet<_>>()
        {
            self.batch.put_encoded(Table::RecordsByAccount, &keys::under(account, &id), &[]);
        }
        self.partition_changed(&record.payer, Books::default());
        self.records.put(id, record);
    }

    pub(super) fn put_wallet(&mut self, mut wallet: Wallet, now: Time) {
        wallet.finish(self.policy.thresholds.as_deref().unwrap_or_default());
        let payer = wallet.payer().id.clone();
        if self.policy.thresholds.is_none() {
            wallet.notices.clear();
        }
        for notice in wallet.notices {
            self.post(&payer, notice, now);
        }
        if wallet.postings != Books::default() {
            self.partition_changed(&payer, wallet.postings);
        }
        for party in std::iter::once(wallet.user).chain(wallet.sponsor) {
            self.accounts.put(party.account.id.clone(), party.account);
        }
    }

    /// Puts a notice into the outbox.
    pub(super) fn post(&mut self, payer: &AccountId, notice: Notice, now: Time) {
        let id = self.next_serial(payer, now);
        self.batch.put(Table::Outbox, &id.to_bytes(), &Letter { id, time: now, notice });
        self.partition_changed(payer, Books::default());
    }

    fn partition_changed(&mut self, payer: &AccountId, postings: Books) {
        let number = keys::partition(payer);
        let mut books =
            self.partitions.held(&[number]).map(|partition| partition.books).unwrap_or_default();
        books += postings;
        self.partitions.put([number], Partition { number, books, last_serial: self.last_serial });
    }
}
