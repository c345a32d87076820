//! Double entry: every change to a balance, with its other side.

use serde::Deserialize;

use super::{Account, Books, Movement, MovementKind};
use crate::model::{Amount, Serial, Time};

/// An account while one command works on it.
#[derive(Debug, Clone)]
pub(crate) struct Wallet {
    pub(crate) account: Account,
    /// What the command has changed in the organisation's accounts.
    pub(crate) postings: Books,
}

impl Wallet {
    pub(crate) fn new(account: Account) -> Self {
        Self { account, postings: Books::default() }
    }

    /// What a new grant may cost; never negative, so that what is free always fits.
    pub(crate) fn funds(&self) -> Amount {
        self.account.available().at_least_zero()
    }

    pub(crate) fn is_overdrawn(&self) -> bool {
        self.account.balance < -self.account.profile.credit_limit
    }

    pub(crate) fn reserve(&mut self, amount: Amount) {
        self.account.reserved += amount;
    }

    pub(crate) fn release(&mut self, amount: Amount) {
        self.account.reserved -= amount;
    }

    /// Pays for usage from the balance. A refund is negative.
    pub(crate) fn pay(&mut self, amount: Amount) {
        self.account.balance -= amount;
        self.postings.revenue += amount;
    }

    /// Has the organisation pay for usage.
    pub(crate) fn write_off(&mut self, amount: Amount) {
        self.postings.write_offs -= amount;
        self.postings.revenue += amount;
    }

    pub(crate) fn deposit(
        &mut self,
        kind: MovementKind,
        amount: Amount,
        reason: Option<String>,
        id: Serial,
        now: Time,
    ) -> Movement {
        self.account.balance += amount;
        self.postings.post(kind, amount);
        Movement {
            id,
            account: self.account.id.clone(),
            kind,
            amount,
            balance: self.account.balance,
            time: now,
            reason,
        }
    }
}

/// What becomes of usage past a grant that the funds do not cover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Overuse {
    #[default]
    Charge,
    WriteOff,
}
