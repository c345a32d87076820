//! The other side of every entry: the organisation's own accounts.

use std::ops::{AddAssign, Neg};

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::Book;
use crate::model::{AccountId, Amount, Month, Serial, Time};

/// The organisation's accounts, or a change to them. With all balances they sum to zero, so an
/// account that gives money to users is negative.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Books {
    #[n(0)]
    pub(crate) topups: Amount,
    #[n(1)]
    pub(crate) adjustments: Amount,
    /// The price of all usage, less refunds.
    #[n(2)]
    pub(crate) revenue: Amount,
    /// The part of that price which nobody had to pay, since it was past a grant and the funds.
    #[n(3)]
    pub(crate) write_offs: Amount,
    /// The parts that discounts and bonus money covered.
    #[n(4)]
    pub(crate) discounts: Amount,
    #[n(5)]
    pub(crate) bonuses: Amount,
    /// Real money that has passed between us and partners.
    #[n(6)]
    pub(crate) settlements: Amount,
    /// In flight: taken from payers, and with no payee yet.
    #[cbor(n(7), default)]
    pub(crate) payments: Amount,
    /// What statements have added to prices.
    #[cbor(n(8), default)]
    pub(crate) taxes: Amount,
}

impl Books {
    pub(crate) fn sum(&self) -> Amount {
        self.accounts().into_iter().map(|(_, amount)| amount).sum()
    }

    pub(crate) fn accounts(&self) -> [(&'static str, Amount); 9] {
        [
            ("topups", self.topups),
            ("adjustments", self.adjustments),
            ("revenue", self.revenue),
            ("write_offs", self.write_offs),
            ("discounts", self.discounts),
            ("bonuses", self.bonuses),
            ("settlements", self.settlements),
            ("payments", self.payments),
            ("taxes", self.taxes),
        ]
    }

    /// Takes a posting that names no account.
    pub(crate) fn post(&mut self, book: Book, amount: Amount) {
        match book {
            Book::Revenue => self.revenue += amount,
            Book::Discounts => self.discounts += amount,
            Book::Bonuses => self.bonuses += amount,
            Book::WriteOffs => self.write_offs += amount,
            _ => {}
        }
    }

    /// Books the other side of `amount` entering an account.
    pub(crate) fn deposit(&mut self, kind: TransactionKind, amount: Amount) {
        match kind {
            TransactionKind::Tax => self.taxes -= amount,
            TransactionKind::Topup | TransactionKind::Payout | TransactionKind::Voucher => {
                self.topups -= amount
            }
            TransactionKind::WriteOff => self.write_offs -= amount,
            TransactionKind::Adjustment => self.adjustments -= amount,
            TransactionKind::Roaming => self.revenue -= amount,
            TransactionKind::Settlement => self.settlements -= amount,
            TransactionKind::Payment => self.payments -= amount,
        }
    }
}

impl Neg for Books {
    type Output = Self;
    fn neg(self) -> Self {
        let [
            topups,
            adjustments,
            revenue,
            write_offs,
            discounts,
            bonuses,
            settlements,
            payments,
            taxes,
        ] = self.accounts().map(|(_, amount)| -amount);
        Self {
            topups,
            adjustments,
            revenue,
            write_offs,
            discounts,
            bonuses,
            settlements,
            payments,
            taxes,
        }
    }
}

impl AddAssign for Books {
    fn add_assign(&mut self, change: Self) {
        self.topups += change.topups;
        self.adjustments += change.adjustments;
        self.revenue += change.revenue;
        self.write_offs += change.write_offs;
        self.discounts += change.discounts;
        self.bonuses += change.bonuses;
        self.settlements += change.settlements;
        self.payments += change.payments;
        self.taxes += change.taxes;
    }
}

/// Money that entered or left an account other than by a charge.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Movement)]
pub(crate) struct Transaction {
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    pub(crate) account: AccountId,
    #[n(2)]
    pub(crate) kind: TransactionKind,
    #[n(3)]
    pub(crate) amount: Amount,
    /// The account's balance just after.
    #[n(4)]
    pub(crate) balance: Amount,
    #[n(5)]
    pub(crate) time: Time,
    #[n(6)]
    pub(crate) reason: Option<String>,
    /// The account's limits that count what has left it.
    #[cbor(n(7), default)]
    #[serde(skip)]
    pub(crate) counted: Vec<Book>,
    /// For a reversal, what it undoes; for that, its reversal.
    #[n(8)]
    pub(crate) reversal_of: Option<Serial>,
    #[n(9)]
    pub(crate) reversed_by: Option<Serial>,
    /// For tax, the month of its statement.
    #[n(10)]
    #[serde(skip)]
    pub(crate) month: Option<Month>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
#[schema(as = MovementKind)]
pub(crate) enum TransactionKind {
    #[n(0)]
    Topup,
    #[n(1)]
    Adjustment,
    /// What a partner has earned from one of our users.
    #[n(2)]
    Roaming,
    #[n(3)]
    Settlement,
    /// Into or out of an assertion.
    #[n(4)]
    Payment,
    /// The balance of a closed account, paid to its holder.
    #[n(5)]
    Payout,
    /// The same, given up by its holder or by us.
    #[n(6)]
    WriteOff,
    #[n(7)]
    Voucher,
    /// What a month's statement has added to its prices.
    #[n(8)]
    Tax,
}
