//! Statements and closed months. The first partition keeps them, and so gives numbers without gaps.

mod entries;
mod journal;
mod statement;

use minicbor::{Decode, Encode};

pub(crate) use self::journal::ClosedMonth;
pub(crate) use self::statement::{AccountStatement, Terms};
use super::base::Base;
use super::cache::{Cache, Pending};
use super::error::Result;
use super::keys;
use super::lists::{Lists, Page};
use super::news::News;
use super::receipts::Receipt;
use crate::balance::{Account, Transaction, TransactionKind};
use crate::model::{AccountId, Amount, Month, Time};
use crate::store::{self, Expiring, Range, Table};

const STATEMENT: &[u8] = b"s";
const MONTH: &[u8] = b"m";
const PROGRESS: &[u8] = b"p";

#[derive(Clone, Copy, Encode, Decode)]
pub(crate) struct Progress {
    /// The first month that is not closed.
    #[n(0)]
    pub(crate) open: Month,
    #[n(1)]
    last_number: u64,
}

fn key(month: Month, account: &[u8]) -> Vec<u8> {
    [month.to_string().as_bytes(), account].concat()
}

pub(super) struct Billing {
    statements: Cache<Vec<u8>, Expiring<AccountStatement>>,
    progress: Cache<[u8; 0], Expiring<Progress>>,
}

impl Default for Billing {
    fn default() -> Self {
        Self {
            statements: Cache::new(Table::Statements, STATEMENT, 0),
            progress: Cache::new(Table::Statements, PROGRESS, 0),
        }
    }
}

impl Billing {
    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 2] {
        [&mut self.statements, &mut self.progress]
    }

    /// Statements begin with `month`, unless they have begun.
    pub(super) fn progress(&mut self, base: &Base, month: Month) -> Result<Progress> {
        let known = self.progress.get(&*base.store, &[])?.map(|own| own.value);
        Ok(known.unwrap_or_else(|| self.note(Progress { open: month, last_number: 0 })))
    }

    fn note(&mut self, value: Progress) -> Progress {
        self.progress.put([], Expiring { until: Time::MAX, value });
        value
    }

    /// Numbers and stores the drafts, and gives them back. An account that has its statement keeps it.
    pub(super) fn issue(
        &mut self,
        base: &Base,
        drafts: Vec<AccountStatement>,
        until: Time,
    ) -> Result<Vec<AccountStatement>> {
        let keys: Vec<_> = drafts.iter().map(|own| key(own.month, own.account.as_ref())).collect();
        let mut all = Vec::new();
        for (key, draft) in keys.into_iter().zip(drafts) {
            let (known, progress) =
                (self.statements.get(&*base.store, &key)?, self.progress(base, draft.month)?);
            if known.is_none() && progress.open == draft.month {
                let number = self
                    .note(Progress { last_number: progress.last_number + 1, ..progress })
                    .last_number;
                let value = AccountStatement { number: Some(number), draft: false, ..draft };
                all.push(value.clone());
                self.statements.put(key, Expiring { until, value });
            }
            all.extend(known.map(|own| own.value));
        }
        Ok(all)
    }

    pub(super) fn close(&mut self, base: &mut Base, closed: ClosedMonth) -> Result<()> {
        let progress = self.progress(base, closed.month)?;
        if progress.open == closed.month {
            self.note(Progress { open: closed.month.plus(1), ..progress });
            base.batch.put(
                Table::Statements,
                &[MONTH, &key(closed.month, &[])].concat(),
                &Expiring { until: Time::MAX, value: closed },
            );
        }
        Ok(())
    }
}

/// Takes the tax that a statement has added from the balance, once.
pub(super) fn book_tax(base: &mut Base, id: AccountId, month: Month, tax: Amount) -> Result<()> {
    // No key of a client has a zero byte.
    let receipt = keys::under(&id, &keys::under(&"tax", &key(month, &[])));
    if base.receipt(&receipt)?.is_none() {
        let pricing = base.pricing(None)?;
        let mut accounts = base.no_accounts(&pricing);
        base.load(&mut accounts, [&id])?;
        let booked = accounts.deposit(
            base.serial(),
            &id,
            TransactionKind::Tax,
            (-tax, &[]),
            Some(format!("tax for {month}")),
        );
        let booked = Transaction { month: Some(month), ..booked };
        base.put_transaction(&booked);
        base.put_receipt(receipt, Receipt::Transaction(booked));
        base.news.extend(
            (accounts.get(&id).available() < Amount::ZERO)
                .then_some(News::Terms { account: id, by: None }),
        );
        base.keep(accounts, None);
    }
    Ok(())
}

impl AccountStatement {
    pub(crate) fn is_of(&self, account: &Account) -> bool {
        self.created == account.created
    }
}

impl Lists<'_> {
    fn billed<T: for<'b> Decode<'b, ()>>(self, key: &[&[u8]]) -> Result<Option<T>> {
        Ok(self.0.load::<Expiring<T>>(Table::Statements, &key.concat())?.map(|own| own.value))
    }

    pub(crate) fn billing_progress(self) -> Result<Option<Progress>> {
        self.billed(&[PROGRESS])
    }

    pub(crate) fn closed_month(self, month: Month) -> Result<Option<ClosedMonth>> {
        self.billed(&[MONTH, &key(month, &[])])
    }

    pub(crate) fn statement(
        self,
        account: &AccountId,
        month: Month,
    ) -> Result<Option<AccountStatement>> {
        self.billed(&[STATEMENT, &key(month, account.as_ref())])
    }

    /// Those of a month that are still kept, in the order of their accounts.
    pub(crate) fn statements(
        self,
        month: Month,
        after: Option<&[u8]>,
        (limit, now): (usize, Time),
    ) -> Result<Page<AccountStatement>> {
        let all = Range::of_prefix(&[STATEMENT, &key(month, &[])].concat());
        let range = Range {
            from: after.map_or(all.from.clone(), |own| [&all.from, own, &[0]].concat()),
            ..all
        };
        let read = |key: &[u8], value: &[u8]| {
            Ok(store::decode::<Expiring<_>>(Table::Statements, key, value)?
                .at(now)
                .map(|own| (own, value.len())))
        };
        self.page_by(Table::Statements, range, limit, read, |own: &AccountStatement| {
            hex::encode(&own.account)
        })
    }
}
