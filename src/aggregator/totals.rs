//! What a record adds to the totals of revenue and cost.

use std::ops::AddAssign;

use jiff::civil::Date;
use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::record::Record;
use crate::balance::{Book, Charge, Funds, Source};
use crate::model::{Amount, Conditions, ServiceKey, Unit};
use crate::rating::{Facts, PriceList};

/// What totals are kept by. A text is empty if it does not apply.
#[derive(Default)]
pub(crate) struct Heading<'a> {
    pub(crate) day: Date,
    pub(crate) service: &'a str,
    pub(crate) carrier: &'a str,
    pub(crate) plan: &'a str,
    pub(crate) reseller: &'a str,
    pub(crate) destination: &'a str,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Sums {
    /// What accounts have paid, less refunds.
    #[n(0)]
    pub(crate) amount: Amount,
    /// What carriers and partners get.
    #[n(1)]
    pub(crate) cost: Amount,
    /// The part of `amount` that resellers' customers have paid, which is the resellers'.
    #[n(2)]
    pub(crate) resold: Amount,
    /// `amount` before discounts, bonus money and write-offs. Less `partners`, it is the books' revenue.
    #[n(3)]
    pub(crate) gross: Amount,
    /// The part of `cost` that partners get.
    #[n(4)]
    pub(crate) partners: Amount,
    #[n(5)]
    pub(crate) uses: u64,
    #[n(6)]
    pub(crate) seconds: u64,
    /// Uses for which the service's carrier has no price.
    #[n(7)]
    pub(crate) uncosted: u64,
}

impl Sums {
    pub(crate) fn margin(&self) -> Amount {
        self.amount - self.resold - self.cost
    }
}

impl AddAssign for Sums {
    fn add_assign(&mut self, more: Self) {
        (self.amount, self.cost, self.resold) =
            (self.amount + more.amount, self.cost + more.cost, self.resold + more.resold);
        (self.gross, self.partners) = (self.gross + more.gross, self.partners + more.partners);
        (self.uses, self.seconds, self.uncosted) =
            (self.uses + more.uses, self.seconds + more.seconds, self.uncosted + more.uncosted);
    }
}

impl Record {
    /// What a charge costs by a service's cost `tariff`. Bundles and discounts change nothing of that.
    fn cost_of(
        &self,
        charge: &Charge,
        tariff: (usize, usize),
        prices: &PriceList,
    ) -> Option<Amount> {
        let (unit, history) = (charge.purpose.unit, charge.history.as_deref());
        let at = history.and_then(|own| own.runs.first()).map_or(self.started, |own| own.at);
        let earlier = history.map(|own| own.units() - charge.used).unwrap_or_default();
        let price = |key, conditions| {
            let facts = Facts {
                key,
                conditions,
                own: None,
                plan: None,
                started: self.started,
                counts: None,
            };
            prices.plain_price(tariff, facts, (unit, at), [earlier, charge.used])
        };
        let (key, plain) = (ServiceKey::default(), || Conditions {
            called: charge.purpose.called.clone(),
            calling: self.calling.clone(),
            ..Conditions::default()
        });
        match history.and_then(|own| own.settings.last()) {
            Some(own) if own.conditions.called == charge.purpose.called => {
                price(&own.key, &own.conditions)
            }
            Some(own) => price(
                &own.key,
                &Conditions { called: charge.purpose.called.clone(), ..own.conditions.clone() },
            ),
            None => price(&key, &plain()),
        }
    }

    /// Gives what its new charges `add` to the totals, and notes their cost.
    pub(crate) fn tally(
        &mut self,
        funds: &Funds<'_>,
        prices: &PriceList,
        mut add: impl FnMut(&Heading<'_>, Sums),
    ) {
        let (plan, reseller) = (funds.plan().unwrap_or_default(), funds.reseller());
        let (day, seller) =
            (prices.calendar.zone.local(self.started).date(), prices.reseller(reseller));
        for place in 0..self.charges.len() {
            if std::mem::replace(&mut self.charges[place].is_totalled, true) {
                continue;
            }
            let charge = &self.charges[place];
            let (purpose, mut sums) = (&charge.purpose, Sums::default());
            for own in charge.with_wholesale() {
                let postings = own.amended.as_ref().map(|_| own.as_recorded());
                let postings = postings.as_ref().unwrap_or(&own.postings);
                let amount = -postings.of(Book::Balance);
                let is_resold = matches!(&own.source, Source::Account { payer, .. } if seller.is_some_and(|own| own.account != *payer));
                sums += Sums {
                    amount,
                    gross: postings.of(Book::Revenue),
                    resold: if is_resold { amount } else { Amount::ZERO },
                    ..Sums::default()
                };
            }
            let service = prices
                .services
                .iter()
                .position(|own| own.id == purpose.service.id)
                .filter(|_| purpose.visited.is_none());
            // A composite's record has no trunk group.
            let setting = charge.history.as_ref().and_then(|own| own.settings.last());
            let trunk_group = self
                .trunk_group
                .as_deref()
                .or(setting.and_then(|own| own.conditions.trunk_group.as_deref()));
            let bought =
                service.and_then(|own| Some((own, prices.services[own].cost_for(trunk_group)?)));
            let carrier = bought.map(|(_, own)| prices.tariffs[own].id.as_str());
            let is_use = !charge.used.is_zero();
            let cost = bought.filter(|_| is_use).and_then(|own| self.cost_of(charge, own, prices));
            (sums.uses, sums.cost) = (is_use.into(), cost.unwrap_or_default());
            sums.uncosted = (is_use
                && cost.is_none()
                && service.is_some_and(|own| prices.services[own].costs.is_some()))
            .into();
            sums.seconds = if purpose.unit == Unit::Second { charge.used.0 } else { 0 };
            let tariffs = service
                .map(|own| prices.services[own].tariff)
                .into_iter()
                .chain(bought.map(|(_, own)| own));
            let destination = prices.destination(
                tariffs,
                purpose.called.as_deref().unwrap_or_default(),
                self.started,
            );
            let (service, reseller) = (&purpose.service.id, reseller.unwrap_or_default());
            add(
                &Heading {
                    day,
                    service,
                    carrier: carrier.or(purpose.visited.as_deref()).unwrap_or_default(),
                    plan,
                    reseller,
                    destination,
                },
                sums,
            );
            self.cost = cost.map(|own| own + self.cost.unwrap_or_default()).or(self.cost);
            self.carrier = self.carrier.take().or(carrier.filter(|_| is_use).map(Into::into));
        }
    }
}
