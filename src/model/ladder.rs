//! How a price rose with its usage, so that a refund can go down the same way without the tariff.

use minicbor::{Decode, Encode};

use super::{Amount, Cost, Exact, Percent, Units, limits};

/// Places on it count only the units that no bundle covered.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Ladder {
    /// Where the usage has ended, and its price there before and after discounts.
    #[n(0)]
    pub(crate) end: Units,
    #[n(1)]
    pub(crate) gross: Exact,
    #[n(2)]
    pub(crate) net: Exact,
    #[n(3)]
    pub(crate) rungs: Vec<Rung>,
    /// The places at which bundles covered units, with how many.
    #[n(4)]
    pub(crate) bundled: Vec<(Units, Units)>,
    /// The list price that bundles have saved, and the units that they covered for it.
    #[n(5)]
    pub(crate) saved: Option<(Amount, Units)>,
}

/// Steps that were sold at one rate.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Rung {
    #[n(0)]
    pub(crate) start: Units,
    /// The size of its first step, and of each after that.
    #[n(1)]
    pub(crate) first: Units,
    #[n(2)]
    pub(crate) step: Units,
    #[n(3)]
    pub(crate) units: Units,
    #[n(4)]
    pub(crate) price: Exact,
    #[n(5)]
    pub(crate) discount: Percent,
    /// Its units count towards the tiers of a cycle.
    #[n(6)]
    pub(crate) is_counted: bool,
    /// What a cap took off its last steps.
    #[n(7)]
    pub(crate) capped: Option<Exact>,
    /// The text of the formula that priced it, if one did.
    #[n(8)]
    pub(crate) formula: Option<String>,
}

/// Gives the price of so many units by a formula's text.
pub(crate) type Pricer = fn(&str, Units) -> Option<Exact>;

/// A place on a ladder, with the price up to there.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Foothold {
    pub(crate) rated: Units,
    pub(crate) gross: Exact,
    pub(crate) net: Exact,
}

impl Rung {
    /// The units of the steps that usage up to `end` would not have begun.
    fn beyond(&self, end: Units) -> Option<Units> {
        if end <= self.start {
            return Some(self.units);
        }
        let steps = (end - self.start - self.first).0.div_ceil(self.step.0.max(1));
        Some(self.units - self.first - Units(steps.checked_mul(self.step.0)?))
    }
}

impl Ladder {
    /// Where the price stood before the last `units`, and what those added to it, fees apart.
    pub(crate) fn descend(&self, units: Units, by: Pricer) -> Option<(Foothold, Cost)> {
        let (mut left, mut end, mut bundled) = (units, self.end, Units::ZERO);
        for &(place, covered) in self.bundled.iter().rev() {
            let priced = left.min(end - place);
            let covered = covered.min(left - priced);
            (left, end, bundled) = (left - priced - covered, end - priced, bundled + covered);
        }
        let mut foothold = Foothold { rated: end - left, gross: self.gross, net: self.net };
        let mut counted = Units::ZERO;
        for rung in &self.rungs {
            let unsold = rung.beyond(foothold.rated)?;
            let end = rung.start + rung.units;
            let price = match &rung.formula {
                Some(text) => by(text, end)?.excess_over(by(text, end - unsold)?)?,
                None => rung.price.part(unsold, rung.units)?,
            };
            let price = price.excess_over(rung.capped.unwrap_or_default())?;
            foothold.gross = foothold.gross.excess_over(price)?;
            foothold.net = foothold.net.excess_over(price.less(rung.discount)?)?;
            counted = Units(counted.0.checked_add(if rung.is_counted { unsold.0 } else { 0 })?);
        }
        let gross = self.gross.round()? - foothold.gross.round()?;
        let net = self.net.round()? - foothold.net.round()?;
        let saved = self.saved.map(|(price, of)| price.share(bundled.0, of.0.max(1)));
        let list = gross + saved.unwrap_or_default();
        Some((foothold, Cost { used: units, bundled, counted, list, gross, net }))
    }

    pub(crate) fn last(&self, units: Units, by: Pricer) -> Option<Cost> {
        self.descend(units, by).map(|(_, cost)| cost)
    }

    /// Whether it could have come from a tariff. What a partner sends is checked by this.
    pub(crate) fn is_sound(&self) -> bool {
        let is_rung = |rung: &Rung| {
            rung.capped.into_iter().chain([rung.price]).all(Exact::is_sound)
                && rung.formula.iter().all(|text| text.len() <= limits::XML_BYTES / limits::RUNGS)
        };
        self.rungs.len() <= limits::RUNGS
            && self.bundled.len() <= limits::BUNDLED_RUNS
            && self.rungs.iter().all(is_rung)
            && [self.gross, self.net].into_iter().all(Exact::is_sound)
            && self.saved.is_none_or(|(price, _)| (Amount::ZERO..=Amount::MAX).contains(&price))
    }
}
