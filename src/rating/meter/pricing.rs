//! What further usage adds to a meter's price.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Item, Meter, Position, Usage};
use crate::model::{Amount, Cost, Exact, Unit, Units, limits};
use crate::rating::PriceList;
use crate::rating::steps::{Cause, Clock, Seller};

impl Meter {
    /// The usage that counts towards the account's tiers.
    pub(super) fn counted(&self, prices: &PriceList, position: &Position) -> Units {
        let part =
            self.period().choice.terms.iter().position(|&term| prices.terms[term].tiers_by_cycle);
        part.map_or(Units::ZERO, |part| position.parts[part].0)
    }

    /// What `more` adds to the price so far. `None` if that is beyond the limits.
    pub(crate) fn cost_of(&self, prices: &PriceList, more: Usage) -> Option<Cost> {
        let (old, new) = (&self.position, self.advance(&self.position, prices, more, &mut |_| {})?);
        let gross = new.gross.round()? - old.gross.round()?;
        let is_undiscounted = old.net.is_same(old.gross) && new.net.is_same(new.gross);
        let list = match self.unbundled_with(prices, more)? {
            Some(new) => {
                new.gross.round()? - self.unbundled.as_ref().unwrap_or(old).gross.round()?
            }
            None => gross,
        };
        Some(Cost {
            used: more.units,
            bundled: more.bundled,
            counted: self.counted(prices, &new) - self.counted(prices, old),
            net: if is_undiscounted { gross } else { new.net.round()? - old.net.round()? },
            gross,
            list,
        })
    }

    fn unbundled_with(&self, prices: &PriceList, more: Usage) -> Option<Option<Position>> {
        let from = self.unbundled.as_ref().or((!more.bundled.is_zero()).then_some(&self.position));
        let more = Usage { bundled: Units::ZERO, ..more };
        from.map_or(Some(None), |from| self.advance(from, prices, more, &mut |_| {}).map(Some))
    }

    /// Counts `more`, which must have a cost. `bundles` says which covered what.
    pub(crate) fn add(
        &mut self,
        prices: &PriceList,
        more: Usage,
        bundles: Vec<(String, Units)>,
    ) -> Option<()> {
        let (mut items, rated) = (SmallVec::<[_; 4]>::new(), self.position.rated);
        let is_crowded = self.bundled_runs.len() >= limits::BUNDLED_RUNS;
        match self.bundled_runs.last_mut() {
            _ if more.bundled.is_zero() => {}
            Some((place, run)) if *place == rated || is_crowded => *run += more.bundled,
            _ => self.bundled_runs.push((rated, more.bundled)),
        }
        self.unbundled = self.unbundled_with(prices, more)?;
        self.position = self.advance(&self.position, prices, more, &mut |item| items.push(item))?;
        self.note_run(prices, more);
        let period = self.periods.last_mut()?;
        period.used += more.units;
        for item in items {
            match period
                .items
                .iter_mut()
                .find(|old| (old.part, old.cause) == (item.part, item.cause))
            {
                Some(old) => {
                    (old.units, old.cost) = (old.units + item.units, old.cost.plus(item.cost)?)
                }
                None => period.items.push(item),
            }
        }
        for (name, units) in bundles {
            match period.bundled.iter_mut().find(|(old, _)| *old == name) {
                Some((_, old)) => *old += units,
                None => period.bundled.push((name, units)),
            }
        }
        Some(())
    }

    pub(super) fn advance(
        &self,
        from: &Position,
        prices: &PriceList,
        more: Usage,
        note: &mut impl FnMut(Item),
    ) -> Option<Position> {
        let (period, tariff, mut position) = (self.period(), self.tariff(prices), from.clone());
        if more.units.is_zero() {
            return Some(position);
        }
        position.used += more.units;
        position.rated += more.units - more.bundled;
        if position.used > tariff.unit.most_usage() {
            return None;
        }
        let clock = match tariff.unit {
            // Bundles took their seconds first, so the steps start that much later.
            Unit::Second => Clock::Running(
                self.origin + Duration::from_secs((position.used - position.rated).0),
            ),
            Unit::Octet | Unit::Event | Unit::Money => Clock::Fixed(self.granted_at),
        };
        let mut added = Exact::ZERO;
        for (index, (billed, so_far)) in position.parts.iter_mut().enumerate() {
            let seller = period.seller(prices, index);
            let mut note =
                |cause, units, cost| note(Item { part: Some(index), cause, units, cost });
            let mut cost = Exact::ZERO;
            let is_covered = more.covers_fees && !more.bundled.is_zero();
            let fees =
                (position.fees_due && !is_covered).then(|| seller.fees(self.start(tariff.unit)));
            for &(cause, fee) in fees.iter().flatten().filter(|(_, fee)| !fee.is_zero()) {
                note(cause, Units::ZERO, fee.exact());
                cost = cost.plus(fee.exact())?;
            }
            cost = cost.plus(self.sell(
                seller,
                billed,
                position.rated,
                clock,
                more.after_change,
                &mut note,
            )?)?;
            cost = capped(*so_far, cost, tariff.parts[index].cap, &mut note)?;
            (*so_far, added) = (so_far.plus(cost)?, added.plus(cost)?);
        }
        added = capped(
            position.gross.plus(position.before)?,
            added,
            tariff.cap,
            &mut |cause, units, cost| note(Item { part: None, cause, units, cost }),
        )?;
        position.gross = position.gross.plus(added)?;
        position.net = position.net.plus(added.less(period.discount)?)?;
        position.fees_due = false;
        Some(position)
    }

    /// Sells a term's steps on both sides of a change of band.
    fn sell(
        &self,
        seller: Seller<'_>,
        billed: &mut Units,
        total: Units,
        clock: Clock,
        after_change: Option<Units>,
        note: &mut impl FnMut(Cause, Units, Exact),
    ) -> Option<Exact> {
        let Some(change) = self.change.filter(|_| !seller.term.bands.is_empty()) else {
            return seller.sell(billed, total, clock, self.earlier, note);
        };
        if let Some(after) = after_change {
            let before = seller.sell(billed, total - after, clock, self.earlier, note)?;
            return before.plus(seller.sell(
                billed,
                total,
                Clock::Fixed(change),
                self.earlier,
                note,
            )?);
        }
        // No split costs more than all of it at the dearer rate. If the two have different steps,
        // a split can also end up to one step further on.
        let (old, new) = (seller.rate_at(self.granted_at)?, seller.rate_at(change)?);
        let aligned = (old.first, old.step) == (new.first, new.step) || total <= *billed;
        let total = total
            + if aligned {
                Units::ZERO
            } else {
                old.first.max(old.step).max(new.first).max(new.step)
            };
        let before = seller.sell(&mut billed.clone(), total, clock, self.earlier, note)?;
        let after = seller.sell(billed, total, Clock::Fixed(change), self.earlier, note)?;
        before.plus(after.excess_over(before)?)
    }
}

/// As much of `cost` as a cap leaves room for after `so_far`.
fn capped(
    so_far: Exact,
    cost: Exact,
    cap: Option<Amount>,
    note: &mut impl FnMut(Cause, Units, Exact),
) -> Option<Exact> {
    let Some(cap) = cap else { return Some(cost) };
    let over = cost.excess_over(Exact::from(cap).excess_over(so_far)?)?;
    if !over.is_zero() {
        note(Cause::Cap, Units::ZERO, Exact::ZERO.minus(over)?);
    }
    cost.minus(over)
}
