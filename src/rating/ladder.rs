//! A meter's price, as the steps by which it rose.

use super::meter::Period;
use super::steps::Cause;
use super::{Formula, Meter, PriceList, Source, Usage};
use crate::model::{Exact, Ladder, Rung, Units, limits};

/// The [`Pricer`](crate::model::Pricer) for ladders.
pub(crate) fn by_formula(text: &str, units: Units) -> Option<Exact> {
    text.parse::<Formula>().ok()?.price(units)
}

impl Meter {
    /// For the usage since it was last cut. `None` if that has too many rates.
    pub(crate) fn ladder(&self, prices: &PriceList) -> Option<Ladder> {
        let (position, mut rungs) = (&self.position, Vec::new());
        let mut ends: Vec<_> = position.parts.iter().map(|(billed, _)| *billed).collect();
        for period in self.periods.iter().rev() {
            // Each part of a period begins where all parts of the one before were paid up to.
            ends.resize(period.choice.terms.len(), ends.first().copied().unwrap_or_default());
            period.descend(prices, &mut ends, &mut rungs)?;
        }
        let saved = self.unbundled.as_ref().and_then(|unbundled| {
            let price = unbundled.gross.excess_over(position.gross)?.round()?;
            Some((price, self.in_bundles()))
        });
        (rungs.len() <= limits::RUNGS).then(|| Ladder {
            end: position.rated,
            gross: position.gross,
            net: position.net,
            bundled: self.bundled_runs.clone(),
            rungs,
            saved,
        })
    }

    /// The ladder that it would have after `units` more.
    pub(crate) fn ladder_with(&self, prices: &PriceList, units: Units) -> Option<Ladder> {
        let mut meter = self.clone();
        meter.add(prices, Usage { units, ..Usage::default() }, Vec::new())?;
        meter.ladder(prices)
    }
}

impl Period {
    /// Adds its rungs, the last first, and moves each part's place in `ends` back to its start.
    fn descend(&self, prices: &PriceList, ends: &mut [Units], rungs: &mut Vec<Rung>) -> Option<()> {
        let taken_off = |part| {
            let cap = self.items.iter().find(|item| (item.part, item.cause) == (part, Cause::Cap));
            cap.map_or(Some(Exact::ZERO), |cap| Exact::ZERO.minus(cap.cost))
        };
        let mut over_all = taken_off(None)?;
        for (part, end) in ends.iter_mut().enumerate() {
            let (seller, mut over) = (self.seller(prices, part), taken_off(Some(part))?);
            let sold = self.items.iter().filter(|item| item.part == Some(part));
            for item in sold.filter(|item| !item.units.is_zero()).rev() {
                let (rate, mut paid) = (seller.rate(item.cause)?, item.cost);
                for over in [&mut over, &mut over_all] {
                    (paid, *over) = (paid.excess_over(*over)?, over.excess_over(paid)?);
                }
                *end = *end - item.units;
                rungs.push(Rung {
                    start: *end,
                    first: if end.is_zero() { rate.first } else { rate.step },
                    step: rate.step,
                    units: item.units,
                    price: item.cost,
                    discount: self.discount,
                    formula: match (item.cause, seller.source(item.cause)) {
                        (Cause::Base | Cause::Band(_), Source::Formula(formula, _)) => {
                            Some(formula.to_string())
                        }
                        _ => None,
                    },
                    is_counted: seller.term.tiers_by_cycle,
                    capped: Some(item.cost.minus(paid)?).filter(|capped| !capped.is_zero()),
                });
            }
        }
        Some(())
    }
}
