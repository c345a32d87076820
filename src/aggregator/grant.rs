//! How much one service is granted, by the terms and the means that its source gives.

use std::cell::Cell;
use std::time::Duration;

use super::service::{Funding, ServiceUse};
use crate::balance::{Asked, Means};
use crate::model::{Amount, Cost, Grant, Quantities, Refusal, Unit, Units};
use crate::rating::{PriceList, Usage, largest, largest_near};

/// Sizes the next grant of a service.
struct Sizer<'a> {
    service: &'a ServiceUse,
    prices: &'a PriceList,
    /// The grant that it holds. A request that names a service twice gets two, which count as one.
    held: Cost,
    /// The latest price that has fitted, which is often asked for again.
    fitted: Cell<Option<Cost>>,
}

impl<'a> Sizer<'a> {
    fn new(service: &'a ServiceUse, funding: &Funding<'a, '_>) -> Self {
        Self {
            service,
            prices: funding.context.prices,
            held: funding.lines[service.line].held(),
            fitted: Cell::new(None),
        }
    }

    /// What the grant that it holds, and `more`, would cost.
    fn cost(&self, more: Units, means: Means) -> Option<Cost> {
        let units = more + self.held.used;
        let usage = Usage { units, bundled: units.min(means.bundled), after_change: None };
        let known =
            self.fitted.get().filter(|cost| (cost.used, cost.bundled) == (units, usage.bundled));
        known.or_else(|| self.service.meter.cost_of(self.prices, usage))
    }

    fn fits(&self, more: Units, means: Means) -> bool {
        let cost = self.cost(more, means).filter(|cost| means.cover(*cost));
        cost.inspect(|cost| self.fitted.set(Some(*cost))).is_some()
    }

    /// The size of a grant before the means cut it. One that would take them all leaves half if
    /// it follows a grant that was `reclaimed` for another session.
    fn wanted(&self, asked: Quantities, means: Means, reclaimed: bool) -> Units {
        let tariff = self.service.meter.tariff(self.prices);
        let named = asked.of(tariff.unit);
        if !named.is_zero() {
            named.min(tariff.max_grant)
        } else if tariff.tica && reclaimed {
            let half = Means {
                bundled: Units(means.bundled.0 / 2),
                money: means.money.share(1, 2),
                ..means
            };
            largest(tariff.max_grant, |more| self.fits(more, half))
                .max(tariff.quota.min(tariff.max_grant))
        } else if tariff.tica {
            tariff.max_grant
        } else {
            self.for_minbalance().unwrap_or(tariff.quota)
        }
    }

    /// What the tariff's `minbalance` buys. `None` if it has none, or is free.
    fn for_minbalance(&self) -> Option<Units> {
        let tariff = Some(self.service.meter.tariff(self.prices))
            .filter(|tariff| !tariff.minbalance.is_zero())?;
        let (most, price) =
            (tariff.unit.most_granted(), |more| self.cost(more, Means::of(Amount::ZERO)));
        let of_most = Some(price(most).map_or(Amount::MAX, |cost| cost.net))
            .filter(|net| *net > Amount::ZERO)?;
        // A minbalance too small for the fees and one step still buys that step.
        let one_step = price(Units::ONE).unwrap_or_default().net;
        let means = Means::of(one_step.max(tariff.minbalance + self.held.net));
        // Most tariffs rise evenly after their first step.
        let step = self.service.meter.next_step(self.prices);
        let further = (means.money - one_step).millionths().saturating_mul((most - step).0.into())
            / (of_most - one_step).millionths().max(1);
        let guess = step + Units(further.try_into().unwrap_or(0));
        Some(largest_near(guess, most, |more| self.fits(more, means)))
    }

    /// What must be there for the service to start. Nothing, once it has.
    fn entry(&self) -> Amount {
        let minbalance = self.service.meter.tariff(self.prices).minbalance;
        if self.service.grant.size.is_zero() { minbalance } else { Amount::ZERO }
    }

    fn may_enter(&self, units: Units, means: Means) -> bool {
        means.funds >= self.entry()
            || !means.bundled.is_zero()
            || self.fits(units, Means::of(Amount::ZERO))
    }
}

impl ServiceUse {
    /// Fixes the terms of a grant, and gives the means for it.
    fn begin_grant(&mut self, funding: &mut Funding<'_, '_>) -> Asked<Result<Means, Refusal>> {
        if let Some(refusal) =
            funding.funds.refusal(funding.lines, &funding.lines[self.line].source)?
        {
            return Ok(Err(refusal));
        }
        if !self.holds_grant(funding.lines) {
            self.take_terms(funding, funding.at)?;
        }
        funding.funds.means(funding.lines, self.line)
    }

    /// `cost` is that of `units` more.
    fn hold(
        &mut self,
        (units, cost): (Units, Option<Cost>),
        means: Means,
        funding: &mut Funding<'_, '_>,
    ) -> Result<(), Refusal> {
        let sizer = Sizer::new(self, funding);
        let cost = cost.filter(|_| !units.is_zero()).ok_or(Refusal::NoCredit)?;
        let spare = || {
            let next = sizer.cost(units + Units::ONE, means).unwrap_or(cost);
            next.list.max(sizer.entry()) - cost.list
        };
        funding.funds.hold(funding.lines, self.line, cost, spare);
        (self.grant.size, self.grant.unused, self.grant.given) =
            (cost.used, cost.used, funding.context.now);
        Ok(())
    }

    /// Grants what was asked, or as much of it as the means cover.
    pub(super) fn grant(
        &mut self,
        asked: Quantities,
        reclaimed: bool,
        funding: &mut Funding<'_, '_>,
    ) -> Asked<Result<Grant, Refusal>> {
        Ok(self.begin_grant(funding)?.and_then(|means| {
            let (prices, most_valid) =
                (funding.context.prices, means.validity.unwrap_or(Duration::MAX));
            let usual = funding.context.policy.validity.min(most_valid);
            let (tariff_change, validity) = self.meter.prepare(prices, funding.at, usual);
            let sizer = Sizer::new(self, funding);
            let wanted = sizer.wanted(asked, means, reclaimed);
            if !sizer.may_enter(wanted, means) {
                return Err(Refusal::NoCredit);
            }
            let units = largest(wanted, |more| sizer.fits(more, means));
            self.hold((units, sizer.cost(units, means)), means, funding)?;

            let tariff = self.meter.tariff(prices);
            let lasts = tariff.interval(units).unwrap_or(0).min(Unit::Second.most_granted().0);
            let lasts = lasts.min(most_valid.as_secs());
            self.grant.extra_seconds =
                lasts.saturating_sub(validity.as_secs()).try_into().unwrap_or(0);
            let validity_seconds = lasts.max(validity.as_secs()).try_into().ok();
            Ok(Grant { unit: tariff.unit, units, last: false, validity_seconds, tariff_change })
        }))
    }

    /// Grants exactly `units`, or nothing.
    pub(super) fn grant_whole(
        &mut self,
        units: Units,
        funding: &mut Funding<'_, '_>,
    ) -> Asked<Result<(), Refusal>> {
        Ok(self.begin_grant(funding)?.and_then(|means| {
            let sizer = Sizer::new(self, funding);
            if !(sizer.may_enter(units, means) && sizer.fits(units, means)) {
                return Err(Refusal::NoCredit);
            }
            self.hold((units, sizer.cost(units, means)), means, funding)
        }))
    }

    /// Whether the means cover anything after the grant that it holds.
    pub(super) fn can_go_on(&self, funding: &Funding<'_, '_>) -> Asked<bool> {
        let means = funding.funds.means(funding.lines, self.line)?;
        Ok(means.is_ok_and(|means| Sizer::new(self, funding).fits(Units::ONE, means)))
    }
}
