//! Charge records expire. What they came to stays, so that the audit still explains each account.

use std::ops::ControlFlow;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::base::Base;
use super::cache::{Cache, Pending};
use super::keys;
use crate::balance::{Book, Posting, Postings};
use crate::model::{AccountId, Amount, Serial, Time};
use crate::store::{Result, Table};

const AT_ONCE: usize = 256;
const POLL: Duration = Duration::from_secs(1);
const DRIFT: Duration = Duration::from_millis(3);
const DAY: Duration = Duration::from_secs(86_400);

/// What an account's postings came to in the records that one partition no longer has.
#[derive(Clone, Encode, Decode)]
pub(super) struct Carried {
    #[n(0)]
    account: AccountId,
    #[n(1)]
    paid: Amount,
    /// To the bundles and counters that the account still has.
    #[cbor(n(2), default)]
    pub(super) counters: Postings,
}

impl Carried {
    pub(super) fn new(account: &AccountId) -> Self {
        Self { account: account.clone(), paid: Amount::ZERO, counters: Postings::default() }
    }

    pub(super) fn key(account: &AccountId, partition: u8) -> Vec<u8> {
        keys::under(account, &[partition])
    }

    pub(super) fn add(&mut self, book: Book, amount: Amount) {
        match book {
            Book::Balance => self.paid -= amount,
            _ => self.counters.add(Some(&self.account), book, amount),
        }
    }

    pub(super) fn postings(mut self) -> Postings {
        self.counters.add(Some(&self.account), Book::Balance, -self.paid);
        self.counters
    }
}

pub(super) struct Retention {
    carried: Cache<Vec<u8>, Carried>,
    /// No record before this is left, so a scan need not step over the deleted ones.
    floor: Serial,
    next_poll: Time,
    paused_until: Time,
}

impl Retention {
    /// After a long gap the clock may be wrong, and there is no hurry to delete.
    pub(super) fn new(base: &Base) -> Self {
        let is_sure = base.share.clock.is_none_or(|(noted, _)| base.now < noted + DAY);
        Self {
            carried: Cache::new(Table::Carried, b"", 0),
            floor: Serial::default(),
            next_poll: Time::default(),
            paused_until: if is_sure { Time::default() } else { base.now + DAY },
        }
    }

    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.carried
    }

    /// An error leaves the ledger half changed, which is safe because a failed tick discards it.
    pub(super) fn expire(&mut self, base: &mut Base) -> Result<()> {
        let waits = base.is_before(self.next_poll, POLL) || base.is_before(self.paused_until, DAY);
        let Some(kept) = base.policy.retention.filter(|_| !waits) else {
            return Ok(());
        };
        let (end, mut due) = (Serial::first_at(base.now.less_seconds(kept.as_secs())), Vec::new());
        base.store.checkpointed().scan(
            Table::Records,
            keys::serials(None, self.floor, end, false),
            &mut |key, _| {
                due.extend(key.first_chunk::<8>().copied());
                Ok(if due.len() < AT_ONCE {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            },
        )?;
        if due.len() < AT_ONCE {
            // The partitions of one writer drift apart, so that requests wait for one at a time.
            self.next_poll = base.now + (POLL - DRIFT * base.share.number.into());
        }
        base.records.read_ahead(&*base.store, due.iter())?;
        let mut records = Vec::new();
        for id in due {
            // By the cache, because this batch may have changed it.
            let record = base.records.get(&*base.store, &id)?;
            records.extend(record.map(|record| (record.postings(), record)));
            base.records.delete(id);
        }
        let accounts = || records.iter().flat_map(|(postings, _)| postings.accounts());
        let keys: Vec<_> = accounts().map(|id| Carried::key(id, base.share.number)).collect();
        self.carried.read_ahead(&*base.store, keys.iter())?;
        base.accounts.read_ahead(&*base.store, accounts().filter(|id| !id.is_roamer()))?;
        for (postings, record) in records {
            let id = record.id.to_bytes();
            postings.iter().try_for_each(|posting| self.carry(base, posting))?;
            for account in record.parties() {
                base.batch.delete(Table::RecordsByAccount, &keys::under(account, &id));
            }
            self.floor = record.id.successor();
        }
        Ok(())
    }

    pub(super) fn has_carried(&mut self, base: &Base, id: &AccountId) -> Result<bool> {
        Ok(self.carried.get(&*base.store, &Carried::key(id, base.share.number))?.is_some())
    }

    /// Gives what is carried for an account to another that has no counters, and says what that adds to its balance.
    pub(super) fn rename(
        &mut self,
        base: &Base,
        old: &AccountId,
        new: &AccountId,
    ) -> Result<Amount> {
        let [from, to] = [old, new].map(|id| Carried::key(id, base.share.number));
        let amount =
            -self.carried.get(&*base.store, &from)?.map(|own| own.paid).unwrap_or_default();
        let mut carried = self.carried.get(&*base.store, &to)?.unwrap_or_else(|| Carried::new(new));
        carried.add(Book::Balance, amount);
        self.carried.put(to, carried);
        self.carried.delete(from);
        Ok(amount)
    }

    fn carry(
        &mut self,
        base: &mut Base,
        Posting { book, amount, account }: &Posting,
    ) -> Result<()> {
        let Some(id) = account else {
            base.share.expired.post(*book, *amount);
            return Ok(());
        };
        let key = Carried::key(id, base.share.number);
        let mut carried = self.carried.get(&*base.store, &key)?.unwrap_or_else(|| Carried::new(id));
        carried.add(*book, *amount);
        if *book != Book::Balance
            && let Some(account) = base.own_account(id)?
        {
            let is_kept =
                |posting: &Posting| account.books().any(|(book, ..)| book == posting.book);
            carried.counters.retain(is_kept);
        }
        self.carried.put(key, carried);
        Ok(())
    }
}
