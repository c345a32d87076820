//! An account's statement for one month.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use crate::balance::Account;
use crate::model::{
    AccountId, Amount, Currency, Invoicing, Month, Percent, TaxMode, Time, Unit, Units, Zone,
};

/// What statements are made by.
#[derive(Clone)]
pub(crate) struct Terms {
    pub(crate) zone: Zone,
    pub(crate) currency: Currency,
    pub(crate) invoicing: Invoicing,
    /// How long after its booking a record can still get late usage.
    pub(crate) late_seconds: u64,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, ToSchema,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ItemKind {
    #[n(0)]
    Topup,
    /// Any other transaction.
    #[n(1)]
    Adjustment,
    #[n(2)]
    Fee,
    #[n(3)]
    Usage,
    #[n(4)]
    Correction,
    #[n(5)]
    Refund,
}

/// What entries have in common that are one item.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Subject {
    /// The line that the account has paid for, unless that is itself.
    #[n(0)]
    pub(crate) line: Option<AccountId>,
    #[n(1)]
    pub(crate) kind: ItemKind,
    /// The service, the plan, the bundle or the kind of transaction.
    #[n(2)]
    pub(crate) name: String,
    /// It is what a reseller pays for its customers.
    #[n(3)]
    pub(crate) wholesale: bool,
    /// It is for usage of an earlier month.
    #[n(4)]
    pub(crate) late: bool,
}

#[derive(Debug, Clone, Default, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Tally {
    #[n(0)]
    pub(crate) count: u64,
    #[n(1)]
    pub(crate) unit: Option<Unit>,
    #[n(2)]
    pub(crate) used: Units,
    /// What it has added to the balance, in VU and in the currency. A charge is negative.
    #[n(3)]
    pub(crate) amount: Amount,
    #[n(4)]
    pub(crate) money: Amount,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
#[schema(as = StatementItem)]
pub(crate) struct Item {
    #[n(0)]
    #[serde(flatten)]
    pub(crate) subject: Subject,
    #[n(1)]
    #[serde(flatten)]
    pub(crate) tally: Tally,
}

/// opening + topups + adjustments − charges − corrections + refunds − tax + rounding = closing
#[derive(Debug, Clone, Copy, Default, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Figures {
    #[n(0)]
    pub(crate) opening: Amount,
    #[n(1)]
    pub(crate) topups: Amount,
    #[n(2)]
    pub(crate) adjustments: Amount,
    /// Usage, and the `fees`.
    #[n(3)]
    pub(crate) charges: Amount,
    #[n(4)]
    pub(crate) fees: Amount,
    #[n(5)]
    pub(crate) corrections: Amount,
    #[n(6)]
    pub(crate) refunds: Amount,
    /// What is added to the prices.
    #[n(7)]
    pub(crate) tax: Amount,
    /// What they have in them.
    #[n(8)]
    pub(crate) tax_included: Amount,
    #[n(9)]
    pub(crate) rounding: Amount,
    #[n(10)]
    pub(crate) closing: Amount,
}

/// In the currency.
#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct TaxLine {
    #[n(0)]
    pub(crate) percent: String,
    #[n(1)]
    pub(crate) base: Amount,
    #[n(2)]
    pub(crate) tax: Amount,
    #[n(3)]
    mode: TaxMode,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Subtotal {
    #[n(0)]
    line: AccountId,
    /// What it has cost, in VU and in the currency.
    #[n(1)]
    amount: Amount,
    #[n(2)]
    money: Amount,
}

/// All that an account has ever been charged, given back and taxed, in VU. Each item is rounded as a
/// step of one of these, so that the rounded refunds can never pass the rounded charges.
#[derive(Debug, Clone, Copy, Default, Encode, Decode)]
pub(super) struct Running {
    #[n(0)]
    pub(super) charged: Amount,
    #[n(1)]
    pub(super) returned: Amount,
    #[n(2)]
    taxed: Amount,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct AccountStatement {
    #[n(0)]
    pub(crate) account: AccountId,
    #[n(1)]
    pub(crate) name: Option<Box<str>>,
    #[n(2)]
    pub(crate) month: Month,
    /// Null for a draft, and for a month in which the account had neither a balance nor an entry.
    #[n(3)]
    pub(crate) number: Option<u64>,
    /// Its month is not closed.
    #[n(4)]
    pub(crate) draft: bool,
    #[n(5)]
    pub(crate) issuer: Option<String>,
    #[n(6)]
    pub(super) timezone: String,
    /// In VU.
    #[n(7)]
    #[serde(flatten)]
    pub(crate) units: Figures,
    /// The same in the currency, rounded to so many `decimals`.
    #[n(8)]
    pub(crate) money: Figures,
    #[n(9)]
    pub(crate) currency: String,
    #[n(10)]
    pub(crate) decimals: u32,
    #[n(11)]
    pub(crate) items: Vec<Item>,
    #[n(12)]
    pub(super) lines: Vec<Subtotal>,
    #[n(13)]
    pub(super) tax_mode: TaxMode,
    #[n(14)]
    pub(crate) taxes: Vec<TaxLine>,
    #[n(15)]
    #[serde(skip)]
    pub(super) running: Running,
    /// That of the account, whose id another may have after an erasure.
    #[n(16)]
    #[serde(skip)]
    pub(super) created: Time,
}

/// The entries of an account's month.
#[derive(Default)]
pub(super) struct Entries {
    pub(super) opening: Amount,
    pub(super) running: Running,
    pub(super) items: BTreeMap<Subject, Tally>,
    /// What they have cost, by the rate of tax. What undoes a charge of a closed month is taxed as that was.
    pub(super) taxable: BTreeMap<(Percent, Option<TaxMode>), Amount>,
}

impl Figures {
    fn add(&mut self, kind: ItemKind, amount: Amount) {
        match kind {
            ItemKind::Topup => self.topups += amount,
            ItemKind::Adjustment => self.adjustments += amount,
            ItemKind::Fee => {
                (self.fees, self.charges) = (self.fees - amount, self.charges - amount)
            }
            ItemKind::Usage => self.charges -= amount,
            ItemKind::Correction => self.corrections -= amount,
            ItemKind::Refund => self.refunds += amount,
        }
    }

    fn add_tax(&mut self, mode: TaxMode, tax: Amount) {
        *if mode == TaxMode::Added { &mut self.tax } else { &mut self.tax_included } += tax;
    }

    fn sum(&self) -> Amount {
        self.opening + self.topups + self.adjustments - self.charges - self.corrections
            + self.refunds
            - self.tax
    }
}

impl AccountStatement {
    pub(super) fn draft(account: &Account, month: Month, entries: Entries, terms: &Terms) -> Self {
        let (Entries { opening, mut running, items, taxable }, currency) =
            (entries, terms.currency);
        let tax_mode = match account.tax.unwrap_or(terms.invoicing.tax) {
            _ if account.id.partner().is_some() => TaxMode::Exempt,
            // Nobody is left to pay it.
            TaxMode::Added if account.is_erased() => TaxMode::Included,
            mode => mode,
        };
        let step = |sum: &mut Amount, more: Amount| {
            -currency.rounded(std::mem::replace(sum, *sum + more)) + currency.rounded(*sum)
        };
        let [mut units, mut money] = [opening, currency.rounded(opening)]
            .map(|opening| Figures { opening, ..Figures::default() });
        let (mut items, mut lines) = (
            Vec::from_iter(items.into_iter().map(|(subject, tally)| Item { subject, tally })),
            Vec::<Subtotal>::new(),
        );
        for Item { subject, tally } in &mut items {
            tally.money = match subject.kind {
                ItemKind::Topup | ItemKind::Adjustment => currency.rounded(tally.amount),
                _ if tally.amount < Amount::ZERO => -step(&mut running.charged, -tally.amount),
                _ => step(&mut running.returned, tally.amount),
            };
            units.add(subject.kind, tally.amount);
            money.add(subject.kind, tally.money);
            match (&subject.line, lines.last_mut()) {
                (Some(line), Some(last)) if last.line == *line => {
                    (last.amount, last.money) =
                        (last.amount - tally.amount, last.money - tally.money)
                }
                (line, _) => lines.extend(line.clone().map(|line| Subtotal {
                    line,
                    amount: -tally.amount,
                    money: -tally.money,
                })),
            }
        }
        let mut taxes = Vec::new();
        let mut bases = BTreeMap::<_, Amount>::new();
        taxable.into_iter().for_each(|((percent, mode), base)| {
            *bases.entry((percent, mode.unwrap_or(tax_mode))).or_default() += base
        });
        bases.retain(|(percent, mode), _| {
            *percent != Percent::default() && *mode != TaxMode::Exempt
        });
        for ((percent, mode), base) in bases {
            let exact = mode.on(base, percent);
            let tax = step(&mut running.taxed, exact);
            // What is taken from the balance is a sum that can be paid.
            units
                .add_tax(mode, if mode == TaxMode::Added { currency.in_units(tax) } else { exact });
            money.add_tax(mode, tax);
            taxes.push(TaxLine {
                mode,
                percent: percent.to_string(),
                base: currency.rounded(base),
                tax,
            });
        }
        units.closing = units.sum();
        money.closing = currency.rounded(units.closing);
        money.rounding = money.closing - money.sum();
        Self {
            account: account.id.clone(),
            name: account.profile.name.clone(),
            number: None,
            draft: true,
            issuer: terms.invoicing.issuer.clone(),
            timezone: terms.zone.to_string(),
            currency: currency.name().into(),
            decimals: currency.decimals(),
            created: account.created,
            month,
            units,
            money,
            items,
            lines,
            tax_mode,
            taxes,
            running,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty() && self.units.opening.is_zero()
    }
}
