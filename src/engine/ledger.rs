//! The writer's state: it loads what a command needs, runs the core, and gathers the changes.
//!
//! A command reads everything before it changes anything, so a failed read leaves no trace. The
//! ledger has no thread and no clock of its own.

use std::collections::BTreeSet;
use std::sync::Arc;

use minicbor::{Decode, Encode};

use super::cache::{Cache, Pending};
use super::keys;
use super::metrics::Tally;
use super::price_lists::{Prepared, PriceLists};
use crate::aggregator::{self, Context, Policy, Record, Session};
use crate::balance::{Account, Books, Movement, Wallet};
use crate::model::{
    AccountId, CreditReply, CreditRequest, Identity, Refusal, RequestKind, Serial, SessionId, Time,
    limits,
};
use crate::store::{Batch, Expiring, Result, Store, StoreError, Table};

/// Accounts, and identities, that stay in memory.
const CACHED_ACCOUNTS: usize = 250_000;
/// Sessions that time out in one batch, so that requests never wait long behind them.
const TIME_OUTS_A_BATCH: usize = 256;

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

pub(super) struct Ledger {
    pub(super) store: Arc<dyn Store>,
    pub(super) policy: Policy,
    pub(super) accounts: Cache<AccountId, Account>,
    pub(super) identities: Cache<Identity, AccountId>,
    pub(super) deposits: Cache<Vec<u8>, Expiring<Movement>>,
    open: Cache<SessionId, Session>,
    ended: Cache<SessionId, Expiring<Session>>,
    spilled: Cache<Vec<u8>, Expiring<CreditReply>>,
    partitions: Cache<[u8; 1], Partition>,
    price_lists: PriceLists,
    /// The open sessions, longest silent first.
    silence: BTreeSet<(Time, SessionId)>,
    /// Clients could not report while we were down, so nothing times out before this.
    grace: Time,
    last_serial: Serial,
    /// Changes to what the writer never reads back.
    pub(super) batch: Batch,
    tally: Tally,
}

impl Ledger {
    pub(super) fn open(store: Arc<dyn Store>, policy: Policy, now: Time) -> Result<Self> {
        let mut price_lists = PriceLists::open(&*store, now)?;
        let mut silence = BTreeSet::new();
        let open = Cache::whole(&*store, Table::Sessions, |session: &Session| {
            silence.insert((session.heard, session.id.clone()));
            price_lists.count_sessions(session.version, 1);
            session.id.clone()
        })?;
        let mut last_serial = Serial::default();
        let partitions = Cache::whole(&*store, Table::Partitions, |partition: &Partition| {
            last_serial = last_serial.max(partition.last_serial);
            [partition.number]
        })?;
        Ok(Self {
            accounts: Cache::new(Table::Accounts, b"", CACHED_ACCOUNTS),
            identities: Cache::new(Table::Identities, b"", CACHED_ACCOUNTS),
            deposits: Cache::new(Table::Memory, keys::IDEMPOTENCY_KEY, 0),
            ended: Cache::new(Table::Memory, keys::ENDED_SESSION, 0),
            spilled: Cache::new(Table::Memory, keys::SPILLED_ANSWER, 0),
            grace: now + policy.validity.min(policy.session_timeout),
            batch: Batch::default(),
            tally: Tally::default(),
            store,
            policy,
            open,
            partitions,
            price_lists,
            silence,
            last_serial,
        })
    }

    fn caches(&mut self) -> [&mut dyn Pending; 7] {
        [
            &mut self.accounts,
            &mut self.identities,
            &mut self.deposits,
            &mut self.open,
            &mut self.ended,
            &mut self.spilled,
            &mut self.partitions,
        ]
    }

    /// Everything that has changed since the last seal. At most one batch may be uncommitted.
    pub(super) fn seal(&mut self) -> (Batch, Tally) {
        let mut batch = std::mem::take(&mut self.batch);
        self.caches().into_iter().for_each(|cache| cache.seal(&mut batch));
        (batch, Tally { open_sessions: self.silence.len(), ..std::mem::take(&mut self.tally) })
    }

    pub(super) fn committed(&mut self) {
        self.caches().into_iter().for_each(|cache| cache.committed());
    }

    pub(super) fn install(&mut self, prices: Prepared, now: Time) -> u64 {
        self.price_lists.install(prices, &mut self.batch, now)
    }

    pub(super) fn credit(&mut self, request: &CreditRequest, now: Time) -> Result<CreditReply> {
        let latest = self.price_lists.latest();
        let Some(mut session) =
            self.session(&request.session, now)?.or_else(|| Session::begin(request, latest, now))
        else {
            return Ok(CreditReply::refused(Refusal::UnknownSession));
        };
        if let Some(first) = self.first_answer(&session, request.number, now)? {
            self.tally.duplicates += 1;
            return Ok(first);
        }
        if request.kind == RequestKind::Initial && self.silence.len() >= limits::OPEN_SESSIONS {
            return Ok(CreditReply::refused(Refusal::TooMany));
        }
        let mut wallet = self.payer(request, &session)?;
        let version = session.version_for(request, latest);
        let prices = self.price_lists.get(&*self.store, version, now)?;
        let serial =
            wallet.as_ref().map(|wallet| self.next_serial(wallet, now)).unwrap_or_default();

        let was_open = self.unlist(&session);
        let context = Context { now, policy: &self.policy, version, prices: &prices, serial };
        let outcome = aggregator::charge(request, &mut session, wallet.as_mut(), context);

        self.tally.disputes += outcome.disputes;
        if let Some(old) = outcome.spilled {
            self.spilled
                .put(keys::answer(&session.id, old.number), self.for_a_while(old.reply, now));
        }
        self.keep(session, was_open, outcome.record, now);
        if let Some(wallet) = wallet {
            self.put_wallet(wallet);
        }
        Ok(outcome.reply)
    }

    /// Does what is due: time-outs, and dropping old price lists.
    pub(super) fn tick(&mut self, now: Time) -> Result<()> {
        self.price_lists.retire(self.policy.memory, &mut self.batch, now);
        for _ in 0..TIME_OUTS_A_BATCH {
            match self.silence.first() {
                Some((heard, id))
                    if now >= self.grace.max(*heard + self.policy.session_timeout) =>
                {
                    self.time_out(&id.clone(), now)?
                }
                _ => break,
            }
        }
        Ok(())
    }

    fn time_out(&mut self, id: &SessionId, now: Time) -> Result<()> {
        let lost = || {
            StoreError(format!("the open session {:?} or its account is missing", id.to_string()))
        };
        let mut session = self.open.get(&*self.store, id)?.ok_or_else(lost)?;
        let mut wallet =
            self.wallet(session.account.as_ref().ok_or_else(lost)?)?.ok_or_else(lost)?;
        let prices = self.price_lists.get(&*self.store, session.version, now)?;
        let serial = self.next_serial(&wallet, now);

        let was_open = self.unlist(&session);
        let context = Context {
            now,
            policy: &self.policy,
            version: session.version,
            prices: &prices,
            serial,
        };
        let record = aggregator::time_out(&mut session, &mut wallet, context);

        self.tally.time_outs += 1;
        self.keep(session, was_open, Some(record), now);
        self.put_wallet(wallet);
        Ok(())
    }

    fn session(&mut self, id: &SessionId, now: Time) -> Result<Option<Session>> {
        if let Some(open) = self.open.get(&*self.store, id)? {
            return Ok(Some(open));
        }
        let ended = self.ended.get(&*self.store, id)?.and_then(|ended| ended.at(now));
        Ok(ended.filter(|session| self.price_lists.has(session.version)))
    }

    fn first_answer(
        &mut self,
        session: &Session,
        number: u32,
        now: Time,
    ) -> Result<Option<CreditReply>> {
        match session.answer(number) {
            None if session.may_have_spilled(number) => Ok(self
                .spilled
                .get(&*self.store, &keys::answer(&session.id, number))?
                .and_then(|old| old.at(now))),
            held => Ok(held.cloned()),
        }
    }

    /// A session stays with the account that it began with; an event says whose it is.
    fn payer(&mut self, request: &CreditRequest, session: &Session) -> Result<Option<Wallet>> {
        let names_its_own =
            matches!(request.kind, RequestKind::Event(_)) && !request.identities.is_empty();
        if let Some(account) = session.account.as_ref().filter(|_| !names_its_own) {
            return self.wallet(account);
        }
        for identity in &request.identities {
            if let Some(account) = self.identities.get(&*self.store, identity)? {
                return self.wallet(&account);
            }
        }
        Ok(None)
    }

    pub(super) fn wallet(&mut self, account: &AccountId) -> Result<Option<Wallet>> {
        Ok(self.accounts.get(&*self.store, account)?.map(Wallet::new))
    }

    pub(super) fn next_serial(&mut self, wallet: &Wallet, now: Time) -> Serial {
        self.last_serial = self.last_serial.next(now, keys::partition(&wallet.account.id));
        self.last_serial
    }

    pub(super) fn for_a_while<T>(&self, value: T, now: Time) -> Expiring<T> {
        Expiring { until: now + self.policy.memory, value }
    }

    /// Takes a session off the list of open ones, and says whether it was on it.
    fn unlist(&mut self, session: &Session) -> bool {
        if session.is_open() {
            self.silence.remove(&(session.heard, session.id.clone()));
            self.price_lists.count_sessions(session.version, -1);
        }
        session.is_open()
    }

    fn keep(&mut self, session: Session, was_open: bool, record: Option<Record>, now: Time) {
        if let Some(record) = record {
            self.batch.put(Table::Records, &record.id.to_bytes(), &record);
            self.batch.put_encoded(
                Table::RecordsByAccount,
                &keys::under(&record.account, &record.id.to_bytes()),
                &[],
            );
            self.partition_changed(&record.account, Books::default());
        }
        let id = session.id.clone();
        if session.is_open() {
            self.silence.insert((session.heard, id.clone()));
            self.price_lists.count_sessions(session.version, 1);
            return self.open.put(id, session);
        }
        if was_open {
            self.open.delete(id.clone());
        }
        self.ended.put(id, self.for_a_while(session, now));
    }

    pub(super) fn put_wallet(&mut self, wallet: Wallet) {
        if wallet.postings != Books::default() {
            self.partition_changed(&wallet.account.id, wallet.postings);
        }
        self.accounts.put(wallet.account.id.clone(), wallet.account);
    }

    fn partition_changed(&mut self, account: &AccountId, postings: Books) {
        let number = keys::partition(account);
        let mut books =
            self.partitions.held(&[number]).map(|partition| partition.books).unwrap_or_default();
        books += postings;
        self.partitions.put([number], Partition { number, books, last_serial: self.last_serial });
    }
}
