//! The running price of one service of one session.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::exact::Exact;
use super::{Choice, PriceList, Tariff};
use crate::model::{Amount, Unit, Units};

/// Knows the total usage, and prices only that total: how it was reported makes no difference.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Meter {
    #[n(0)]
    choice: Choice,
    #[n(1)]
    used: Units,
}

/// One service's part of a charge.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Line {
    #[n(0)]
    pub(crate) service: String,
    #[n(1)]
    pub(crate) provider: String,
    #[n(2)]
    pub(crate) tariff: String,
    #[n(3)]
    pub(crate) unit: Unit,
    #[n(4)]
    pub(crate) used: Units,
    #[n(5)]
    pub(crate) amount: Amount,
    /// The reasoning. These add up to `amount`.
    #[n(6)]
    pub(crate) details: Vec<Detail>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Detail {
    #[n(0)]
    pub(crate) reason: String,
    #[n(1)]
    pub(crate) amount: Amount,
}

impl Line {
    pub(crate) fn add(&mut self, reason: impl Into<String>, amount: Amount) {
        self.amount += amount;
        self.details.push(Detail { reason: reason.into(), amount });
    }
}

impl Meter {
    pub(crate) fn new(choice: Choice) -> Self {
        Self { choice, used: Units::ZERO }
    }

    pub(crate) fn tariff<'a>(&self, prices: &'a PriceList) -> &'a Tariff {
        &prices.tariffs[self.choice.tariff]
    }

    /// The price of the usage so far and `more`; `None` if that is beyond the limits.
    pub(crate) fn price_with(&self, prices: &PriceList, more: Units) -> Option<Amount> {
        let (tariff, total) = (self.tariff(prices), self.used + more);
        if total.is_zero() {
            return Some(Amount::ZERO);
        }
        if total > tariff.unit.most_usage() {
            return None;
        }
        let billed = tariff.rate.steps_to_cover(Units::ZERO, total);
        Exact::share(tariff.rate.price, billed, tariff.rate.per)?
            .plus((tariff.startup + tariff.termination).into())?
            .round()
    }

    /// Counts `more` and gives the new price, unless that is beyond the limits.
    pub(crate) fn add(&mut self, prices: &PriceList, more: Units) -> Option<Amount> {
        let price = self.price_with(prices, more)?;
        self.used += more;
        Some(price)
    }

    pub(crate) fn explain(&self, prices: &PriceList) -> Vec<Line> {
        let (service, tariff) = (&prices.services[self.choice.service], self.tariff(prices));
        let mut line = Line {
            service: service.id.clone(),
            provider: service.provider.clone(),
            tariff: tariff.id.clone(),
            unit: tariff.unit,
            used: self.used,
            amount: Amount::ZERO,
            details: Vec::new(),
        };
        if let Some(price) = self.price_with(prices, Units::ZERO).filter(|_| !self.used.is_zero()) {
            for (fee, amount) in
                [("start-up fee", tariff.startup), ("termination fee", tariff.termination)]
            {
                if !amount.is_zero() {
                    line.add(fee, amount);
                }
            }
            let billed = tariff.unit.count(tariff.rate.steps_to_cover(Units::ZERO, self.used));
            let per = tariff.unit.count(tariff.rate.per);
            line.add(format!("{billed} at {} per {per}", tariff.rate.price), price - line.amount);
        }
        vec![line]
    }
}
