//! A price in words.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::meter::{Item, Period};
use super::steps::Cause;
use super::{Meter, PriceList, Source};
use crate::model::{Amount, Exact, Percent, Time, Unit, Units};

/// One service's part of a charge, for one period of its price.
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
    /// When its usage began.
    #[n(7)]
    pub(crate) started: Option<Time>,
    /// When its usage ended. Null if it has none, and in the records of older releases.
    #[n(8)]
    pub(crate) ended: Option<Time>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Detail {
    #[n(0)]
    pub(crate) reason: String,
    #[n(1)]
    pub(crate) amount: Amount,
}

/// How the reason of a discount begins.
const DISCOUNT: &str = "discount of ";
const FROM_BUNDLE: &str = " from the bundle ";

impl Detail {
    /// Whether it is part of the price before the subscriber's terms.
    pub(crate) fn is_gross(&self) -> bool {
        !(self.reason.starts_with(DISCOUNT) || self.reason.contains(FROM_BUNDLE))
    }
}

impl Line {
    pub(crate) fn add(&mut self, reason: impl Into<String>, amount: Amount) {
        self.amount += amount;
        self.details.push(Detail { reason: reason.into(), amount });
    }
}

/// Rounds shares so that they add up to their total, rounded once.
struct Running {
    exact: Exact,
    shown: Amount,
}

impl Running {
    fn share(&mut self, cost: Exact) -> Amount {
        self.exact = self.exact.plus(cost).unwrap_or(self.exact);
        let before = self.shown;
        self.shown = self.exact.round_wide().unwrap_or(before);
        self.shown - before
    }
}

impl Meter {
    /// A line for each period. Together they come to the price after discounts.
    pub(crate) fn explain(&self, prices: &PriceList) -> Vec<Line> {
        let shown = self.explained.round_wide().unwrap_or_default();
        let mut net = Running { exact: self.explained, shown };
        let worth_a_line = |period: &&Period| !period.used.is_zero() || self.periods.len() == 1;
        self.periods
            .iter()
            .filter(worth_a_line)
            .map(|period| period.explain(prices, &mut net))
            .collect()
    }
}

impl Period {
    fn explain(&self, prices: &PriceList, net: &mut Running) -> Line {
        let (service, tariff) =
            (prices.service(self.choice.service), &prices.tariffs[self.choice.tariff]);
        let mut line = Line {
            service: service.id.clone(),
            provider: service.provider.clone(),
            tariff: tariff.id.clone(),
            unit: tariff.unit,
            used: self.used,
            amount: Amount::ZERO,
            details: Vec::new(),
            started: self.started,
            ended: self.ended,
        };
        for (name, units) in &self.bundled {
            line.add(format!("{}{FROM_BUNDLE}{name}", tariff.unit.count(*units)), Amount::ZERO);
        }
        // A sum's own fees stand in a term of their own, whose usage is free and no news.
        let is_filler = |item: &Item| {
            item.cause == Cause::Base && item.cost.is_zero() && tariff.parts.len() > 1
        };
        let mut items: Vec<_> = self.items.iter().filter(|item| !is_filler(item)).collect();
        items.sort_by_key(|item| (item.part.is_none(), item.part, item.cause == Cause::Cap));
        let mut gross = Running { exact: net.exact, shown: net.shown };
        for item in items {
            line.add(self.reason(prices, item), gross.share(item.cost));
        }
        if self.items.is_empty() && self.bundled.is_empty() && !self.used.is_zero() {
            let reason = format!("{} of a step that was paid before", tariff.unit.count(self.used));
            line.add(reason, Amount::ZERO);
        }
        let due = net.share(
            gross
                .exact
                .minus(net.exact)
                .and_then(|cost| cost.less(self.discount))
                .unwrap_or_default(),
        );
        if self.discount != Percent::default() && !self.items.is_empty() {
            line.add(format!("{DISCOUNT}{}%", self.discount), due - line.amount);
        }
        line
    }

    fn reason(&self, prices: &PriceList, item: &Item) -> String {
        let tariff = &prices.tariffs[self.choice.tariff];
        let capped = |cap: Option<Amount>| format!("capped at {}", cap.unwrap_or_default());
        let Some(part) = item.part else { return capped(tariff.cap) };
        let (seller, unit) = (self.seller(prices, part), tariff.unit);
        let source = seller.source(item.cause);
        let steps = || match (item.cause, source, seller.rate(item.cause)) {
            (Cause::Base | Cause::Band(_), Source::Formula(formula, _), _) => {
                format!("{} by the formula {formula}", unit.count(item.units))
            }
            _ if unit == Unit::Money => "priced by the client".into(),
            (_, _, Some(rate)) if unit == Unit::Event && rate.per == Units::ONE => {
                format!("{} at {} each", unit.count(item.units), rate.price)
            }
            (_, _, Some(rate)) => {
                format!("{} at {} per {}", unit.count(item.units), rate.price, unit.count(rate.per))
            }
            (_, _, None) => unit.count(item.units),
        };
        let destination =
            || match seller.row(source).map(|(deck, row)| (deck.destination(row), row.prefix)) {
                Some(("", prefix)) => format!(" to prefix {prefix}"),
                Some((name, prefix)) => format!(" to {name} ({prefix})"),
                None => String::new(),
            };
        let reason = match item.cause {
            Cause::Startup => "start-up fee".into(),
            Cause::Termination => "termination fee".into(),
            Cause::Cap => capped(tariff.parts[part].cap),
            Cause::First(_) => format!("the first {}{}", steps(), destination()),
            Cause::Base => steps() + &destination(),
            Cause::Band(band) => {
                format!("{}{} in the band {}", steps(), destination(), seller.term.bands[band].name)
            }
            Cause::Tier(tier) => format!(
                "{} in the tier after {}",
                steps(),
                unit.count(seller.term.tiers[tier].after)
            ),
        };
        if seller.term.name == tariff.id {
            reason
        } else {
            format!("{}: {reason}", seller.term.name)
        }
    }
}
