//! The writer's state: it loads what a command needs, runs the core, and gathers the changes.
//!
//! A command reads everything before it changes anything, so a failed read leaves no trace. The
//! ledger has no thread and no clock of its own. Its commands are in the modules beside this one.

use std::sync::Arc;

use minicbor::{Decode, Encode};

use super::cache::{Cache, Packed, Pending};
use super::composites::Composites;
use super::editions::{Edition, Editions, Prepared};
use super::keys;
use super::metrics::Tally;
use super::partners::Partners;
use super::payments::Payments;
use super::plans::{Purchase, Renewals};
use super::publications::Publication;
use super::reader::Letter;
use super::retention::Retention;
use super::services::ServiceAccess;
use super::sessions::Sessions;
use super::token_calls::TokenCalls;
use crate::aggregator::{Policy, Record};
use crate::balance::{Account, Books, Movement, Notice, Party, UsageLimits, Wallet};
use crate::model::{AccountId, Amount, CreditReply, Identity, Serial, Time};
use crate::rating::Registration;
use crate::store::{Batch, Expiring, Result, Store, StoreError, Table};

/// Accounts, and identities, that stay in memory.
const CACHED_ACCOUNTS: usize = 1_000_000;
const CACHED_GROUPS: usize = 10_000;

/// One partition's share of the organisation's accounts.
#[derive(Clone, Default, Encode, Decode)]
pub(super) struct Partition {
    #[n(0)]
    pub(super) number: u8,
    #[n(1)]
    pub(super) books: Books,
    #[n(2)]
    last_serial: Serial,
    /// The part of `books` that expired records explained.
    #[cbor(n(3), default)]
    pub(super) expired: Books,
    /// Payments that have gone to other partitions, less those that have come from them.
    #[cbor(n(4), default)]
    pub(super) handed_over: Amount,
}

/// Which partition a ledger keeps, and how many there are.
#[derive(Clone, Copy)]
pub(super) struct Seat(pub(super) u8, pub(super) u8);

impl Seat {
    pub(super) const ALONE: Self = Self(0, 1);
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
    pub(super) accounts: Cache<AccountId, Packed<Account>>,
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
    pub(super) retention: Retention,
    pub(super) share: Partition,
    share_changed: bool,
    /// Changes to what the writer does not cache.
    pub(super) batch: Batch,
    pub(super) tally: Tally,
}

impl Ledger {
    pub(super) fn open(
        store: Arc<dyn Store>,
        policy: Policy,
        Seat(number, partitions): Seat,
        now: Time,
    ) -> Result<Self> {
        let mut editions = Editions::open(&*store, now)?;
        // A store may hold the shares of partitions that it no longer has. They stay as they are.
        let shares = Cache::whole(&*store, Table::Partitions, |share: &Partition| [share.number])?;
        let share = Partition {
            number,
            last_serial: shares.values().map(|share| share.last_serial).max().unwrap_or_default(),
            ..shares.held(&[number]).cloned().unwrap_or_default()
        };
        // A node of a cluster is expected to hold a quarter of the partitions.
        let cached_accounts = CACHED_ACCOUNTS / usize::from(partitions.div_ceil(4));
        let mut ledger = Self {
            partners: Partners::open(&*store)?,
            payments: Payments::open(&*store)?,
            token_calls: TokenCalls::open(&*store, &mut editions)?,
            tickets: Cache::new(Table::Memory, keys::TICKET, 0),
            publications: Cache::whole(&*store, Table::Publications, |known: &Publication| {
                known.name.clone()
            })?,
            accounts: Cache::new(Table::Accounts, b"", cached_accounts),
            identities: Cache::new(Table::Identities, b"", cached_accounts),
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
            editions,
            retention: Retention::default(),
            share,
            share_changed: false,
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
            &mut self.retention.carried,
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
        if std::mem::take(&mut self.share_changed) {
            batch.put(Table::Partitions, &[self.share.number], &self.share);
        }
        self.renewals.sealed();
        let Tally { duplicates, disputes, time_outs, errands, .. } =
            std::mem::take(&mut self.tally);
        (batch, Tally { duplicates, disputes, time_outs, errands, ..self.gauges() })
    }

    pub(super) fn gauges(&self) -> Tally {
        Tally {
            open_sessions: self.sessions.index.len(),
            open_composites: self.composites.len(),
            version: self.editions.latest(),
            ..Tally::default()
        }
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
        self.expire_records(now)?;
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
        Ok(self.accounts.get(&*self.store, id)?.map(|account| account.unpack()))
    }

    pub(super) fn keep_account(&mut self, account: &Account) {
        self.accounts.put(account.id.clone(), Packed::new(account));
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

    /// The last one is stored, so none is given twice even if the clock is set back over a restart.
    pub(super) fn next_serial(&mut self, now: Time) -> Serial {
        self.share_changed = true;
        self.share.last_serial = self.share.last_serial.next(now, self.share.number);
        self.share.last_serial
    }

    pub(super) fn for_a_while<T>(&self, value: T, now: Time) -> Expiring<T> {
        Expiring { until: now + self.policy.memory, value }
    }

    pub(super) fn put_record(&mut self, record: Record) {
        let id = record.id.to_bytes();
        for account in record.parties() {
            self.batch.put_encoded(Table::RecordsByAccount, &keys::under(account, &id), &[]);
        }
        self.records.put(id, record);
    }

    pub(super) fn put_wallet(&mut self, mut wallet: Wallet, now: Time) {
        wallet.finish(self.policy.thresholds.as_deref().unwrap_or_default());

        if self.policy.thresholds.is_none() {
            wallet.notices.clear();
        }
        for notice in wallet.notices {
            self.post(notice, now);
        }
        if wallet.postings != Books::default() {
            self.share_mut().books += wallet.postings;
        }
        for party in std::iter::once(wallet.user).chain(wallet.sponsor) {
            self.keep_account(&party.account);
        }
    }

    /// Puts a notice into the outbox.
    pub(super) fn post(&mut self, notice: Notice, now: Time) {
        let id = self.next_serial(now);
        self.batch.put(Table::Outbox, &id.to_bytes(), &Letter { id, time: now, notice });
    }

    pub(super) fn share_mut(&mut self) -> &mut Partition {
        self.share_changed = true;
        &mut self.share
    }
}
