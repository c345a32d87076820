//! Vouchers. They are all in the first partition, which borrows an account to credit it.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::base::Base;
use super::cache::{Cache, Pending};
use super::error::{LedgerError, Result};
use super::keys;
use super::news::News;
use super::queries::Reader;
use crate::balance::{Transaction, TransactionKind};
use crate::model::{AccountId, Amount, Serial, Time};
use crate::store::{Expiring, Range, Table};

/// Wrong codes for one account, and with one token, after which there is a pause.
const WRONG: [u32; 2] = [5, 100];
const PAUSE: Duration = Duration::from_secs(3600);
const BATCH: &[u8] = b"b";
pub(super) const CODE: &[u8] = b"c";
const LAST_NUMBER: &[u8] = b"n";

/// Of a code.
pub(crate) type Digest = [u8; 16];

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BatchState {
    #[n(0)]
    Active,
    /// It has not been sold yet.
    #[n(1)]
    Inactive,
    #[n(2)]
    Blocked,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct VoucherBatch {
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    pub(crate) name: Option<String>,
    /// Of each voucher.
    #[n(2)]
    pub(crate) amount: Amount,
    #[n(3)]
    pub(crate) count: u64,
    /// The serial number of its first voucher. The others follow.
    #[n(4)]
    pub(crate) first_serial: u64,
    #[n(5)]
    pub(crate) expires: Option<Time>,
    #[n(6)]
    pub(crate) state: BatchState,
    #[n(7)]
    pub(crate) redeemed: u64,
}

impl VoucherBatch {
    fn has_expired(&self, now: Time) -> bool {
        self.expires.is_some_and(|own| own <= now)
    }

    /// What can still be redeemed.
    pub(crate) fn liability(&self, now: Time) -> Amount {
        let is_good = self.state == BatchState::Active && !self.has_expired(now);
        Amount::unbounded(
            self.amount.millionths()
                * i128::from(if is_good { self.count - self.redeemed } else { 0 }),
        )
    }
}

#[derive(Clone, Encode, Decode)]
pub(super) struct Voucher {
    #[n(0)]
    batch: Serial,
    #[n(1)]
    serial: u64,
    /// With the request's key, if it had one.
    #[n(2)]
    pub(super) redeemed: Option<(Transaction, Option<String>)>,
}

#[derive(Encode, Decode)]
pub(crate) enum Redemption {
    #[n(0)]
    Done(#[n(0)] Box<Transaction>),
    #[n(1)]
    WrongCode,
    /// There have been too many wrong codes, until then.
    #[n(2)]
    Paused(#[n(0)] Time),
}

pub(super) struct Vouchers {
    batches: Cache<[u8; 8], VoucherBatch>,
    codes: Cache<Digest, Voucher>,
    last_number: Cache<[u8; 0], u64>,
    wrong: Cache<Vec<u8>, Expiring<u32>>,
}

impl Default for Vouchers {
    fn default() -> Self {
        Self {
            batches: Cache::new(Table::Vouchers, BATCH, 0),
            codes: Cache::new(Table::Vouchers, CODE, 0),
            last_number: Cache::new(Table::Vouchers, LAST_NUMBER, 0),
            wrong: Cache::new(Table::Memory, keys::WRONG_CODES, 0),
        }
    }
}

impl Vouchers {
    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 4] {
        [&mut self.batches, &mut self.codes, &mut self.last_number, &mut self.wrong]
    }

    fn batch(&mut self, base: &Base, id: Serial) -> Result<VoucherBatch> {
        self.batches
            .get(&*base.store, &id.to_bytes())?
            .ok_or_else(|| LedgerError::NotFound(format!("there is no batch {id}")))
    }

    /// Gives the batch its id and its numbers.
    pub(super) fn issue(
        &mut self,
        base: &Base,
        batch: VoucherBatch,
        codes: Vec<Digest>,
    ) -> Result<VoucherBatch> {
        let last = self.last_number.get(&*base.store, &[])?.unwrap_or(0);
        let batch = VoucherBatch {
            id: base.serial(),
            first_serial: last + 1,
            count: codes.len() as u64,
            ..batch
        };
        for (code, serial) in codes.into_iter().zip(batch.first_serial..) {
            self.codes.put(code, Voucher { batch: batch.id, serial, redeemed: None });
        }
        self.last_number.put([], last + batch.count);
        self.batches.put(batch.id.to_bytes(), batch.clone());
        Ok(batch)
    }

    pub(super) fn set_state(
        &mut self,
        base: &Base,
        id: Serial,
        state: BatchState,
    ) -> Result<VoucherBatch> {
        let batch = VoucherBatch { state, ..self.batch(base, id)? };
        self.batches.put(id.to_bytes(), batch.clone());
        Ok(batch)
    }

    /// `by` is the name of the token, unless the subscriber has typed the code.
    pub(super) fn redeem(
        &mut self,
        base: &mut Base,
        (account, code): (AccountId, Digest),
        (by, key): (Option<String>, Option<String>),
    ) -> Result<Redemption> {
        let mut tries = Vec::new();
        for (name, most) in
            [Some(keys::under(&account, &[])), by.map(|own| keys::under(&"", own.as_bytes()))]
                .into_iter()
                .flatten()
                .zip(WRONG)
        {
            let known = self.wrong.get(&*base.store, &name)?.filter(|own| base.now < own.until);
            let Expiring { until, value } =
                known.unwrap_or(Expiring { until: base.now + PAUSE, value: 0 });
            if value >= most {
                return Ok(Redemption::Paused(until));
            }
            tries.push((name, Expiring { until, value: value + 1 }));
        }
        let Some(mut voucher) = self.codes.get(&*base.store, &code)? else {
            tries.into_iter().for_each(|(name, count)| self.wrong.put(name, count));
            return Ok(Redemption::WrongCode);
        };
        let (mut batch, serial) = (self.batch(base, voucher.batch)?, voucher.serial);
        let conflict =
            |cause: &str| Err(LedgerError::Conflict(format!("the voucher {serial} {cause}")));
        match (voucher.redeemed, batch.state) {
            (Some((first, same)), _)
                if first.account == account && key.is_some() && same == key =>
            {
                return Ok(Redemption::Done(first.into()));
            }
            (Some((first, _)), _) => {
                let whose = if first.account == account { "this" } else { "another" };
                return conflict(&format!(
                    "was redeemed for {whose} account at {}",
                    Time::from_seconds(first.time.seconds())
                ));
            }
            (_, BatchState::Inactive) => return conflict("has not been activated"),
            (_, BatchState::Blocked) => return conflict("is blocked"),
            _ if batch.has_expired(base.now) => return conflict("has expired"),
            _ => {}
        }
        let pricing = base.pricing(None)?;
        let mut accounts = base.no_accounts(&pricing);
        base.load(&mut accounts, [&account])?;
        if accounts.get(&account).is_closed() {
            return conflict("cannot go to a closed account");
        }
        let transaction = base.book(
            &mut accounts,
            (&account, TransactionKind::Voucher, batch.amount),
            Some(format!("voucher {serial}")),
        );
        base.keep(accounts, None);
        base.news.push(News::ToppedUp(account));
        (voucher.redeemed, batch.redeemed) = (Some((transaction.clone(), key)), batch.redeemed + 1);
        self.codes.put(code, voucher);
        self.batches.put(batch.id.to_bytes(), batch);
        Ok(Redemption::Done(transaction.into()))
    }
}

impl Reader {
    /// The newest first.
    pub(crate) fn voucher_batches(&self) -> Result<Vec<VoucherBatch>> {
        let mut all = Vec::new();
        self.each_in(
            Table::Vouchers,
            Range { backwards: true, ..Range::of_prefix(BATCH) },
            |own| all.push(own),
        )?;
        Ok(all)
    }
}
