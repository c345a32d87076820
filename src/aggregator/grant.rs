//! How much one service is granted, by the terms and the means that its source gives.

use std::cell::Cell;
use std::time::Duration;

use super::service::{Funding, ServiceUse};
use super::sharing::{Need, Share, goes_by_list};
use crate::balance::{Asked, Means};
use crate::model::{Amount, Cost, Grant, Quantities, Refusal, Time, Unit, Units};
use crate::rating::{PriceList, Usage, largest, largest_near};

/// A grant from a bundle that is about to expire is valid for this long all the same.
const LAST_MOMENTS: u32 = 60;

/// How soon a client must report, for its source's sake or because a bundle expires.
fn longest(means: Means) -> Duration {
    let expiry = means.expires_in.map(|left| Duration::from_secs(left.max(LAST_MOMENTS).into()));
    means.validity.into_iter().chain(expiry).min().unwrap_or(Duration::MAX)
}

/// What decides a grant's size beside the tariff and the means.
#[derive(Clone, Copy, Default)]
pub(super) struct Wish {
    pub(super) asked: Quantities,
    /// Its last grant was reclaimed for another service or session.
    pub(super) reclaimed: bool,
    /// What its client keeps of the last grant, and the size of that.
    pub(super) kept: Option<[Quantities; 2]>,
    pub(super) share: Option<Share>,
    /// The same of its reseller's means.
    pub(super) resold: Option<Share>,
    pub(super) no_tariff_change: bool,
    /// It is for one message to several recipients, of which no more can follow.
    pub(super) is_exact: bool,
}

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
        let (bundled, covers_fees) = (units.min(means.bundled), means.covers_fees);
        let usage = Usage { units, bundled, covers_fees, after_change: None };
        let usage = self.service.meter.sparing_bundles(self.prices, usage);
        let known =
            self.fitted.get().filter(|cost| (cost.used, cost.bundled) == (units, usage.bundled));
        known.or_else(|| self.service.meter.cost_of(self.prices, usage))
    }

    fn fits(&self, more: Units, means: Means) -> bool {
        let cost = self.cost(more, means).filter(|cost| means.cover(*cost));
        cost.inspect(|cost| self.fitted.set(Some(*cost))).is_some()
    }

    /// As much of what is `wanted` as its `share` of the means covers, or else all of them.
    fn within(&self, wanted: Units, means: Means, share: Option<Share>) -> Units {
        let within = |means| largest(wanted, |more| self.fits(more, means));
        let shared = share.map(|share| within(share.of(means)));
        shared.filter(|units| !units.is_zero()).unwrap_or_else(|| within(means))
    }

    /// The size of a grant before the means cut it, with what the client keeps of the last.
    fn wanted(&self, wish: Wish, means: Means) -> Units {
        let (unit, more) = (self.service.unit(self.prices), self.more(wish, means));
        // Such a client asks for what it has used, which would make each grant smaller.
        wish.kept.map_or(more, |[kept, last]| (kept.of(unit) + more).max(last.of(unit)))
    }

    /// The same for a service that shares an interval. Volume also takes what the others leave.
    fn wanted_for(&self, interval: Units) -> Units {
        let tariff = self.service.meter.tariff(self.prices);
        if tariff.unit == Unit::Second { interval.min(tariff.max_grant) } else { tariff.max_grant }
    }

    /// One that would take all the means leaves half if it follows a grant that was reclaimed.
    fn more(&self, Wish { asked, reclaimed, is_exact, .. }: Wish, means: Means) -> Units {
        let tariff = self.service.meter.tariff(self.prices);
        let named = asked.of(tariff.unit);
        if !named.is_zero() {
            named
                .max(tariff.min_grant.filter(|_| !is_exact).unwrap_or_default())
                .min(tariff.max_grant)
        } else if tariff.unit == Unit::Money && !self.service.grant.size.is_zero() {
            self.service.grant.size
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
        funding.funds.grantable(funding.lines, self.line)
    }

    /// Has a reseller hold its price of as many of `units` as it can, if that is at `least` so
    /// many. Says how many.
    fn hold_wholesale(
        &mut self,
        (least, units): (Units, Units),
        share: Option<Share>,
        funding: &mut Funding<'_, '_>,
    ) -> Result<Units, Refusal> {
        let Some((own, mut funding)) = self.wholesale(funding).filter(|_| !units.is_zero()) else {
            return Ok(units);
        };
        // An account of ours is never asked by a message.
        let means = own.begin_grant(&mut funding).unwrap_or(Err(Refusal::Unreachable))?;

        let sizer = Sizer::new(own, &funding);
        let covered = sizer.within(units, means, share);
        let cost = sizer.cost(covered, means).filter(|_| covered >= least);
        funding.lines[own.line].short = covered < units;
        own.hold((covered, cost), means, &mut funding).map(|()| covered)
    }

    /// Holds as many of `units` as a reseller can pay for too, if that is at `least` so many.
    fn hold_both(
        &mut self,
        (least, units): (Units, Units),
        (cost, resold): (Option<Cost>, Option<Share>),
        means: Means,
        funding: &mut Funding<'_, '_>,
    ) -> Result<Units, Refusal> {
        let covered = self.hold_wholesale((least, units), resold, funding)?;
        let cost =
            if covered == units { cost } else { Sizer::new(self, funding).cost(covered, means) };
        self.hold((covered, cost), means, funding).map(|()| covered)
    }

    /// Notes that the `means` do not cover so many `units`, and gives the refusal.
    fn refuse(&self, (units, means): (Units, Means), funding: &mut Funding<'_, '_>) -> Refusal {
        let sizer = Sizer::new(self, funding);
        let [step, needed] =
            [Units::ONE, units].map(|own| sizer.cost(own, means).unwrap_or_default().net);
        funding.funds.accounts.note_refused(&funding.lines[self.line], step);
        funding.funds.note_shortage(funding.lines, self.line, needed, sizer.entry());
        means.refusal()
    }

    /// Notes why it, or else its reseller's side, can have no further step.
    pub(super) fn note_shortage(&mut self, funding: &mut Funding<'_, '_>) {
        let is_short = |own: &Self, funding: &Funding<'_, '_>| {
            let means = funding.funds.means(funding.lines, own.line).ok().and_then(Result::ok);
            !means.is_some_and(|means| Sizer::new(own, funding).fits(Units::ONE, means))
        };
        let note = |own: &Self, funding: &mut Funding<'_, '_>| {
            let step = Sizer::new(own, funding)
                .cost(Units::ONE, Means::of(Amount::ZERO))
                .unwrap_or_default();
            funding.funds.note_shortage(funding.lines, own.line, step.net, Amount::ZERO);
        };
        if !is_short(self, funding)
            && let Some((own, mut funding)) = self.wholesale(funding)
            && is_short(own, &funding)
        {
            note(own, &mut funding);
        }
        note(self, funding);
    }

    /// `cost` is that of `units` more.
    fn hold(
        &mut self,
        (units, cost): (Units, Option<Cost>),
        means: Means,
        funding: &mut Funding<'_, '_>,
    ) -> Result<(), Refusal> {
        let Some(cost) = cost.filter(|_| !units.is_zero()) else {
            return Err(self.refuse((units.max(Units::ONE), means), funding));
        };
        let sizer = Sizer::new(self, funding);
        let spare = || {
            let next = sizer.cost(units + Units::ONE, means).unwrap_or(cost);
            next.list.max(sizer.entry()) - cost.list
        };
        funding.funds.hold(funding.lines, self.line, cost, spare);
        self.grant.covers_fees = means.covers_fees;
        (self.grant.size, self.grant.unused, self.grant.given) =
            (cost.used, cost.used, funding.context.now);
        Ok(())
    }

    /// What it would take if no other service asked. `None` if it can have nothing.
    pub(super) fn need(
        &mut self,
        wish: Wish,
        funding: &mut Funding<'_, '_>,
    ) -> Asked<Option<Need>> {
        let Ok(means) = self.begin_grant(funding)? else { return Ok(None) };
        self.prepare(wish, means, funding);
        let (source, unit) =
            (funding.lines[self.line].source.clone(), self.unit(funding.context.prices));
        // What a client keeps of its last grant cannot be cut to an interval.
        let keeps_nothing = wish.kept.is_none_or(|[kept, _]| kept.is_empty());
        let pace = self.pace(wish.asked, funding.context.prices).filter(|_| keeps_nothing);
        let wish = Wish { reclaimed: wish.reclaimed && pace.is_none(), ..wish };
        let units = Sizer::new(self, funding).wanted(wish, means);
        Ok(Some(Need { source, unit, means, units, pace }))
    }

    /// What its reseller would need for so many `units`.
    pub(super) fn wholesale_need(
        &mut self,
        units: Units,
        funding: &mut Funding<'_, '_>,
    ) -> Option<Need> {
        let (own, mut funding) = self.wholesale(funding)?;
        let means = own.begin_grant(&mut funding).ok()?.ok()?;
        let (source, unit) =
            (funding.lines[own.line].source.clone(), own.unit(funding.context.prices));
        Some(Need { source, unit, means, units, pace: None })
    }

    /// The money for its first step or its entry, and for `units` of its `need`, of which so many are `bundled`.
    pub(super) fn price_range(
        &self,
        need: &Need,
        bundled: Units,
        units: Units,
        funding: &Funding<'_, '_>,
    ) -> [Amount; 2] {
        let (sizer, means) = (Sizer::new(self, funding), Means { bundled, ..need.means });
        let price = |cost: Cost| if goes_by_list(means) { cost.list } else { cost.net };
        let [step, all] =
            [Units::ONE, units].map(|units| sizer.cost(units, means).map_or(Amount::MAX, price));
        [if all.is_zero() || !bundled.is_zero() { step } else { step.max(sizer.entry()) }, all]
    }

    /// Fixes the bands of a grant. Gives its change of tariff, and how long it is valid.
    fn prepare(
        &mut self,
        wish: Wish,
        means: Means,
        funding: &Funding<'_, '_>,
    ) -> (Option<Time>, Duration) {
        let usual = funding.context.policy.validity.min(longest(means));
        match self.fix_bands(funding.context.prices, funding.at, usual) {
            (Some(change), _) if wish.no_tariff_change => {
                self.on_both(|own| own.meter.forgo_change());
                (None, Duration::from_secs(change.seconds().abs_diff(funding.at.seconds()).max(1)))
            }
            both => both,
        }
    }

    /// Grants what was asked, or as much of it as the means cover.
    pub(super) fn grant(
        &mut self,
        wish: Wish,
        funding: &mut Funding<'_, '_>,
    ) -> Asked<Result<Grant, Refusal>> {
        Ok(self.begin_grant(funding)?.and_then(|means| {
            let (tariff_change, validity) = self.prepare(wish, means, funding);
            let sizer = Sizer::new(self, funding);
            let wanted = match wish.share.and_then(|share| share.interval) {
                Some(seconds) => sizer.wanted_for(seconds),
                None => sizer.wanted(wish, means),
            };
            if !sizer.may_enter(wanted, means) {
                return Err(self.refuse((Units::ONE, means), funding));
            }
            let units = sizer.within(wanted, means, wish.share);
            let cost = (sizer.cost(units, means), wish.resold);
            let units = self.hold_both((Units::ONE, units), cost, means, funding)?;
            let tariff = self.meter.tariff(funding.context.prices);
            // A grant of volume must not outlast the changes of band that it has been told of.
            let lasts = (tariff.interval(units, self.grant.traffic))
                .filter(|_| !self.has_volume_bands(funding.context.prices));
            let lasts = lasts.unwrap_or(0).min(Unit::Second.most_granted().0);
            let lasts = lasts.min(longest(means).as_secs());
            self.grant.extra_seconds =
                lasts.saturating_sub(validity.as_secs()).try_into().unwrap_or(0);
            let validity_seconds = lasts.max(validity.as_secs()).try_into().ok();
            let units = units - wish.kept.unwrap_or_default()[0].of(tariff.unit);
            let grant =
                Grant { unit: tariff.unit, units, last: false, validity_seconds, tariff_change };
            Some(grant).filter(|_| !units.is_zero()).ok_or(Refusal::NoCredit)
        }))
    }

    /// Holds as much as `money` buys in place of a grant that its client has already.
    pub(super) fn hold_worth(&mut self, money: Amount, funding: &mut Funding<'_, '_>) -> Asked<()> {
        if let Ok(means) = funding.funds.means(funding.lines, self.line)? {
            let means = Means { money: money.min(means.money), bundled: Units::ZERO, ..means };
            let (sizer, most) =
                (Sizer::new(self, funding), self.unit(funding.context.prices).most_granted());
            let units = largest(most, |more| sizer.fits(more, means));
            if let Some(cost) = sizer.cost(units, means) {
                funding.funds.hold(funding.lines, self.line, cost, Amount::default);
            }
        }
        Ok(())
    }

    /// Holds `units` that its client has already, or as many as the means now cover.
    pub(super) fn hold_again(&mut self, units: Units, funding: &mut Funding<'_, '_>) -> Asked<()> {
        if !self.holds_grant(funding.lines)
            && let Ok(means) = funding.funds.means(funding.lines, self.line)?
        {
            let sizer = Sizer::new(self, funding);
            let covered = largest(units, |more| sizer.fits(more, means));
            let _ = self.hold_both(
                (Units::ONE, covered),
                (sizer.cost(covered, means), None),
                means,
                funding,
            );
            self.grant.unused = units;
        }
        Ok(())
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
                return Err(self.refuse((units, means), funding));
            }
            self.hold_both((units, units), (sizer.cost(units, means), None), means, funding)
                .map(drop)
        }))
    }

    /// Marks a grant as the last if the means cover nothing after it. Clients end a last grant of
    /// time with its validity, so that lasts as long as the grant does (rule 15).
    pub(super) fn note_if_last(
        &mut self,
        grant: &mut Grant,
        is_told: bool,
        funding: &mut Funding<'_, '_>,
    ) -> Asked<()> {
        let has_more = |own: &Self, funding: &Funding<'_, '_>, means: Result<Means, Refusal>| {
            means
                .is_ok_and(|means| means.renews || Sizer::new(own, funding).fits(Units::ONE, means))
        };
        let means = funding.funds.grantable(funding.lines, self.line)?;
        grant.last = !has_more(self, funding, means);
        if let Some((own, funding)) = self.wholesale(funding) {
            let is_short =
                !has_more(own, &funding, funding.funds.grantable(funding.lines, own.line)?);
            (funding.lines[own.line].short, grant.last) = (is_short, grant.last || is_short);
        }
        if grant.last
            && is_told
            && grant.unit == Unit::Second
            && means.is_ok_and(|means| !means.lapses)
        {
            let length = u32::try_from(self.grant.unused.0).unwrap_or(u32::MAX);
            // It must not outlast its bundle, and so cannot be promised for its whole length.
            let expires_in = means.ok().and_then(|means| means.expires_in);
            if expires_in.is_some_and(|left| left.max(LAST_MOMENTS) < length) {
                grant.last = false;
                return Ok(());
            }
            let longer = length.saturating_sub(grant.validity_seconds.unwrap_or(length));
            self.grant.extra_seconds += longer;
            grant.validity_seconds = grant.validity_seconds.map(|seconds| seconds + longer);
        }
        Ok(())
    }
}
