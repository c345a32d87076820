//! How much one service of a session is granted.

use super::service::{Occasion, ServiceUse};
use crate::balance::{Claim, Measure, Purpose, Wallet};
use crate::model::{Amount, Grant, Quantities, Unit, Units};
use crate::rating::{PriceList, Usage, largest, largest_near};

/// All that a service could have for its grant, with what it holds already.
#[derive(Clone, Copy, Default)]
struct Means {
    bundled: Units,
    bonus: Amount,
    money: Amount,
}

/// One service among those of its session or event, whose limits they share.
pub(super) struct Granter<'a> {
    service: &'a mut ServiceUse,
    wallet: &'a mut Wallet,
    occasion: Occasion<'a>,
    prices: &'a PriceList,
    purpose: Purpose<'a>,
    /// What the limits for a session and for an event leave.
    room: Amount,
    /// What all services have paid and reserved.
    spent: Amount,
}

impl<'a> Granter<'a> {
    pub(super) fn new(
        services: &'a mut [ServiceUse],
        index: usize,
        wallet: &'a mut Wallet,
        occasion: Occasion<'a>,
    ) -> Self {
        let (prices, purpose) = (occasion.context.prices, services[index].purpose(occasion));
        let mut room = Amount::MAX;
        if let Some(limits) = wallet.limits_on(&purpose.service) {
            let is_event = |service: &ServiceUse| {
                occasion.immediate
                    || service.unit(prices) == Unit::Event
                    || occasion.visit.is_some_and(|visit| visit.is_event)
            };
            let spent = |counts: &dyn Fn(&ServiceUse) -> bool| -> Amount {
                let covered = services.iter().filter(|service| {
                    counts(service) && limits.covers(&service.purpose(occasion).service)
                });
                covered.map(|service| service.paid_in_all() + service.reserved()).sum()
            };
            let in_session = limits
                .session
                .filter(|_| !occasion.immediate)
                .map(|limit| limit - spent(&|_| true));
            let in_event = limits
                .event
                .filter(|_| is_event(&services[index]))
                .map(|limit| limit - spent(&is_event));
            room = [in_session, in_event]
                .into_iter()
                .flatten()
                .fold(room, Amount::min)
                .at_least_zero();
        }
        let spent = services.iter().map(|service| service.paid_in_all() + service.reserved()).sum();
        let mut granter =
            Self { service: &mut services[index], wallet, occasion, prices, purpose, room, spent };
        granter.room = room.min(granter.left_of_budget());
        granter
    }

    fn left_of_budget(&self) -> Amount {
        self.wallet
            .budget
            .as_ref()
            .map_or(Amount::MAX, |budget| (budget.limit - self.spent).at_least_zero())
    }

    /// Notes that a guest's budget would have to cover `money` for this service.
    fn want(&mut self, money: Amount) {
        if let Some(budget) = &mut self.wallet.budget {
            budget.wanted = budget.wanted.max(self.spent - self.service.reserved() + money);
            budget.service.get_or_insert_with(|| self.purpose.service.clone());
        }
    }

    fn means(&self) -> Means {
        let in_bundles = |measure| {
            let own =
                self.service.reservation.as_ref().map(|reservation| reservation.holds(measure));
            self.wallet.in_bundles(measure, &self.purpose) + own.unwrap_or_default()
        };
        Means {
            bundled: in_bundles(Measure::Usage(self.service.unit(self.prices))),
            bonus: Measure::amount(in_bundles(Measure::Money)),
            money: self.wallet.allowance(&self.purpose).min(self.room) + self.service.reserved(),
        }
    }

    /// What the grant that it holds, and `more`, would need. A request that names a service twice
    /// gets two grants, which count as one.
    fn claim(&self, more: Units, means: Means) -> Option<Claim> {
        let units =
            more + if self.service.holds_grant() { self.service.unused } else { Units::ZERO };
        let bundled = units.min(means.bundled);
        let (price, counted) = self
            .service
            .meter
            .price_with(self.prices, Usage { units, bundled, after_change: None })?;
        let due = price.net - self.service.price.net;
        let bonus = due.min(means.bonus);
        Some(Claim { money: due - bonus, bonus, bundled, counted })
    }

    fn fits(&self, more: Units, means: Means) -> bool {
        self.claim(more, means).is_some_and(|claim| claim.money <= means.money)
    }

    /// The size of a grant before the funds cut it. One that would take them all leaves half if it
    /// `yields` to another session.
    fn wanted(&self, asked: Quantities, yields: bool) -> Units {
        let tariff = self.service.meter.tariff(self.prices);
        let (named, most) = (asked.of(tariff.unit), tariff.unit.most_granted());
        if !named.is_zero() {
            return named.min(tariff.max_grant);
        }
        if tariff.tica && yields {
            let means = self.means();
            let half = Means {
                bundled: Units(means.bundled.0 / 2),
                money: Amount::unbounded(means.money.millionths() / 2),
                ..means
            };
            return largest(tariff.max_grant, |more| self.fits(more, half))
                .max(tariff.quota.min(tariff.max_grant));
        }
        if tariff.tica {
            return tariff.max_grant;
        }
        if tariff.minbalance.is_zero() {
            return tariff.quota;
        }
        let of_most = self.claim(most, Means::default()).map_or(Amount::MAX, |claim| claim.money);
        if of_most <= Amount::ZERO {
            return tariff.quota;
        }
        // A minbalance too small for the fees and one step still buys that step.
        let one_step =
            self.claim(Units::ONE, Means::default()).map(|claim| claim.money).unwrap_or_default();
        let means = Means {
            money: one_step.max(tariff.minbalance + self.service.reserved()),
            ..Means::default()
        };
        // Most tariffs rise evenly after their first step.
        let step = self.service.meter.next_step(self.prices);
        let further = (means.money - one_step).millionths().saturating_mul((most - step).0.into())
            / (of_most - one_step).millionths().max(1);
        largest_near(step + Units(further.try_into().unwrap_or(0)), most, |more| {
            self.fits(more, means)
        })
    }

    /// Whether the service has started, or may start with a grant of `units`.
    fn may_enter(&self, units: Units, means: Means) -> bool {
        !self.service.grant.is_zero()
            || !means.bundled.is_zero()
            || self.wallet.funds(&self.purpose).min(self.left_of_budget()) + means.bonus
                >= self.service.meter.tariff(self.prices).minbalance
            || self.fits(units, Means::default())
    }

    /// Grants what was asked, or as much of it as the funds cover. `None` if that is nothing.
    pub(super) fn grant(mut self, asked: Quantities, yields: bool) -> Option<Grant> {
        let (tariff_change, validity) = self.service.prepare(self.wallet, self.occasion);
        let (wanted, means) = (self.wanted(asked, yields), self.means());
        let units = if self.may_enter(wanted, means) {
            largest(wanted, |more| self.fits(more, means))
        } else {
            Units::ZERO
        };
        self.hold(units, means)?;

        let tariff = self.service.meter.tariff(self.prices);
        let lasts = tariff.interval(units).unwrap_or(0).min(Unit::Second.most_granted().0);
        self.service.extra_seconds =
            lasts.saturating_sub(validity.as_secs()).try_into().unwrap_or(0);
        let validity_seconds = lasts.max(validity.as_secs()).try_into().ok();
        Some(Grant { unit: tariff.unit, units, last: false, validity_seconds, tariff_change })
    }

    /// Grants exactly `units`, or nothing.
    pub(super) fn grant_whole(mut self, units: Units) -> bool {
        self.service.prepare(self.wallet, self.occasion);
        let means = self.means();
        self.may_enter(units, means) && self.fits(units, means) && self.hold(units, means).is_some()
    }

    fn hold(&mut self, units: Units, means: Means) -> Option<()> {
        let claim = self.claim(units, means).filter(|_| !units.is_zero())?;
        let to_enter = if self.service.grant.is_zero() {
            self.service.meter.tariff(self.prices).minbalance
        } else {
            Amount::ZERO
        };
        self.want(claim.money.max(to_enter));
        let service = &mut *self.service;
        let tariff = service.meter.tariff(self.prices);
        service.unused =
            if service.release(self.wallet).is_some() { service.unused + units } else { units };
        service.grant = service.unused;
        service.reservation =
            Some(self.wallet.reserve(claim, tariff.unit, &tariff.id, &self.purpose));
        Some(())
    }

    /// Whether the funds cover anything after the grant that it holds.
    pub(super) fn can_go_on(mut self) -> bool {
        let means = self.means();
        let Some(claim) = self.claim(Units::ONE, means) else { return false };
        self.want(claim.money);
        claim.money <= means.money
    }
}
