//! A closed month for the accountant: the sum of its statements, in double entry.

use std::collections::BTreeMap;
use std::convert::identity;
use std::ops::Neg;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::statement::{AccountStatement, Item, ItemKind};
use crate::model::{Amount, Currency, Month};

/// In VU and in the currency.
#[derive(Debug, Clone, Copy, Default, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Sum {
    #[n(0)]
    pub(crate) amount: Amount,
    #[n(1)]
    pub(crate) money: Amount,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct ClosedMonth {
    #[n(0)]
    pub(crate) month: Month,
    #[n(1)]
    pub(crate) statements: u64,
    #[n(2)]
    first_number: Option<u64>,
    #[n(3)]
    last_number: Option<u64>,
    #[n(4)]
    pub(crate) currency: String,
    #[n(5)]
    pub(crate) decimals: u32,
    /// By the account of the bookkeeping. A debit is positive, and all sum to zero.
    #[n(6)]
    pub(crate) journal: BTreeMap<String, Sum>,
    /// At its end: `prepaid` money and `vouchers` that we owe, customers' `debts`, and what we owe `partners`.
    #[n(7)]
    pub(crate) balances: BTreeMap<String, Sum>,
}

fn add(all: &mut BTreeMap<String, Sum>, name: &str, [amount, money]: [Amount; 2]) {
    if !(amount.is_zero() && money.is_zero()) {
        let sum = all.entry(name.into()).or_default();
        (sum.amount, sum.money) = (sum.amount + amount, sum.money + money);
    }
}

impl ClosedMonth {
    /// `vouchers` is what can still be redeemed.
    pub(crate) fn new(month: Month, currency: Currency, vouchers: Amount) -> Self {
        let mut balances = BTreeMap::from(
            ["prepaid", "debts", "partners", "vouchers"].map(|own| (own.into(), Sum::default())),
        );
        add(&mut balances, "vouchers", [vouchers, currency.rounded(vouchers)]);
        let (statements, first_number, last_number, journal) = Default::default();
        Self {
            month,
            statements,
            first_number,
            last_number,
            currency: currency.name().into(),
            decimals: currency.decimals(),
            journal,
            balances,
        }
    }

    pub(crate) fn add(&mut self, statement: &AccountStatement) {
        let (AccountStatement { units, money, number, .. }, journal) =
            (statement, &mut self.journal);
        let both = [units, money];
        self.statements += 1;
        (self.first_number, self.last_number) =
            (self.first_number.into_iter().chain(*number).min(), self.last_number.max(*number));
        for Item { subject, tally } in &statement.items {
            let name = match subject.kind {
                ItemKind::Topup | ItemKind::Adjustment => subject.name.clone(),
                _ if subject.wholesale => format!("wholesale revenue: {}", subject.name),
                _ => format!("revenue: {}", subject.name),
            };
            add(journal, &name, [tally.amount, tally.money]);
        }
        add(journal, "tax within revenue", both.map(|own| own.tax_included));
        add(journal, "tax due", both.map(|own| -own.tax - own.tax_included));
        add(journal, "rounding", both.map(|own| own.rounding));
        let mut balance = |name, sign: fn(Amount) -> Amount, part: fn(Amount) -> Amount| {
            add(journal, name, both.map(|own| part(own.opening) - part(own.closing)));
            add(&mut self.balances, name, both.map(|own| sign(part(own.closing))));
        };
        if statement.account.partner().is_some() {
            balance("partners", identity, identity);
        } else {
            balance("prepaid", identity, Amount::at_least_zero);
            balance("debts", Amount::neg, |own| own.min(Amount::ZERO));
        }
    }
}
