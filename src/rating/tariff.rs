//! A tariff: what it is the sum of, and how much it grants at a time.

use minicbor::{Decode, Encode};

use super::{Formula, Match, Prediction, Traffic, Window};
use crate::model::{Amount, Cycle, Exact, Unit, UnitPrice, Units};

/// However little traffic is predicted, a client reports within this many seconds.
const LONGEST_PREDICTED: u64 = 86_400;

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Tariff {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) unit: Unit,
    /// What must be available to start, and what an unsized grant may cost. Zero if there is none.
    #[n(2)]
    pub(crate) minbalance: Amount,
    /// The size of an unsized grant, if there is no `minbalance`.
    #[n(3)]
    pub(crate) quota: Units,
    /// The most that a client gets by naming an amount.
    #[n(4)]
    pub(crate) max_grant: Units,
    /// The price is the sum of these.
    #[n(5)]
    pub(crate) parts: Vec<Part>,
    /// The most that the service costs in one session.
    #[n(6)]
    pub(crate) cap: Option<Amount>,
    /// Over which the account's usage is counted, for terms whose tiers go by that.
    #[n(7)]
    pub(crate) cycle: Option<Cycle>,
    /// The tariff that takes this one's place when a client counts events.
    #[n(8)]
    pub(crate) for_events: Option<usize>,
    /// An unsized grant is all that the funds cover, and is valid for as long as it lasts.
    #[n(9)]
    pub(crate) tica: bool,
    /// The most octets that a second can carry, by which a volume grant has a length.
    #[n(10)]
    pub(crate) peak_rate: Option<Units>,
    /// The least that a client gets by naming an amount.
    #[n(11)]
    pub(crate) min_grant: Option<Units>,
    /// The tariff for the octets, if this is for the seconds of a sum of both.
    #[n(12)]
    pub(crate) volume: Option<usize>,
    /// With `tica`, for octets: earlier intervals, and not `peak_rate`, give a grant its length.
    #[n(13)]
    pub(crate) prediction: Option<Prediction>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Part {
    /// The first that fits is the part's term.
    #[n(0)]
    pub(crate) cases: Vec<Case>,
    #[n(1)]
    pub(crate) cap: Option<Amount>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Case {
    #[n(0)]
    pub(crate) when: Match,
    /// An index into the price list's terms.
    #[n(1)]
    pub(crate) term: usize,
}

/// Fees, and a price for usage.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Term {
    #[n(0)]
    pub(crate) name: String,
    #[n(1)]
    pub(crate) startup: Amount,
    #[n(2)]
    pub(crate) termination: Amount,
    /// The price outside all bands and below all tiers.
    #[n(3)]
    pub(crate) source: Source,
    #[n(4)]
    pub(crate) bands: Vec<Band>,
    /// In rising order.
    #[n(5)]
    pub(crate) tiers: Vec<Tier>,
    /// The tiers go by the account's usage in the tariff's cycle, not by the session's.
    #[n(6)]
    pub(crate) tiers_by_cycle: bool,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) enum Source {
    #[n(0)]
    Rate(#[n(0)] Rate),
    /// An index into the price list's decks.
    #[n(1)]
    Deck(#[n(0)] usize),
    /// The price of the total, which is rounded up to the step.
    #[n(2)]
    Formula(#[n(0)] Formula, #[n(1)] Units),
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Band {
    #[n(0)]
    pub(crate) name: String,
    #[n(1)]
    pub(crate) window: Window,
    #[n(2)]
    pub(crate) source: Source,
}

#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(crate) struct Tier {
    /// It prices the steps that start at or after this usage.
    #[n(0)]
    pub(crate) after: Units,
    #[n(1)]
    pub(crate) rate: Rate,
}

/// `price` for every `per` units, sold as one block of `first` units and then in steps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Rate {
    #[n(0)]
    pub(crate) price: UnitPrice,
    #[n(1)]
    pub(crate) per: Units,
    #[n(2)]
    pub(crate) first: Units,
    #[n(3)]
    pub(crate) step: Units,
    /// In place of `price`, for the first block.
    #[n(4)]
    pub(crate) first_price: Option<UnitPrice>,
}

impl Tariff {
    /// A tariff without parts, with the usual sizes for its unit.
    pub(crate) fn new(id: &str, unit: Unit) -> Self {
        let quota = match unit {
            Unit::Second => 300,
            Unit::Octet => 10_000_000,
            Unit::Event => 1,
            Unit::Money => 1_000_000,
        };
        Self {
            id: id.into(),
            unit,
            minbalance: Amount::ZERO,
            quota: Units(quota),
            max_grant: unit.usual_max_grant(),
            parts: Vec::new(),
            cap: None,
            cycle: None,
            for_events: None,
            tica: false,
            peak_rate: None,
            min_grant: None,
            volume: None,
            prediction: None,
        }
    }

    /// With `tica`, the units that a second is taken to use after this `traffic`.
    pub(crate) fn pace(&self, traffic: Option<Traffic>) -> Option<Units> {
        match self.unit {
            _ if !self.tica => None,
            Unit::Second => Some(Units::ONE),
            _ => {
                let predicted = self.prediction.and(traffic).map(Traffic::rate);
                predicted.into_iter().chain(self.peak_rate).min()
            }
        }
    }

    /// The seconds that a grant is taken to last, if the next check is to wait for that.
    pub(crate) fn interval(&self, grant: Units, traffic: Option<Traffic>) -> Option<u64> {
        let expected = grant.0 / self.pace(traffic)?.0;
        let least = self.pace(None).map_or(0, |pace| grant.0 / pace.0);
        Some(expected.min(LONGEST_PREDICTED).max(least))
    }
}

impl Part {
    pub(crate) fn always(term: usize) -> Self {
        Self { cases: vec![Case { when: Match::default(), term }], cap: None }
    }
}

impl Term {
    /// A term without fees, bands or tiers.
    pub(crate) fn new(name: &str, source: Source) -> Self {
        Self {
            name: name.into(),
            startup: Amount::ZERO,
            termination: Amount::ZERO,
            source,
            bands: Vec::new(),
            tiers: Vec::new(),
            tiers_by_cycle: false,
        }
    }

    pub(super) fn is_flat(&self) -> bool {
        self.bands.is_empty()
            && self.tiers.is_empty()
            && !matches!(self.source, Source::Formula(..))
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = &Source> {
        std::iter::once(&self.source).chain(self.bands.iter().map(|band| &band.source))
    }
}

impl Rate {
    /// `price` for every `per` units begun.
    pub(crate) fn each(price: Amount, per: Units) -> Self {
        Self { price: price.into(), per, first: per, step: per, first_price: None }
    }

    /// What a session of `units` costs at it.
    pub(crate) fn cost(&self, units: Units) -> Option<Exact> {
        let rest = self.steps_to_cover(Units::ZERO, units) - self.first;
        let block = self.first_price.unwrap_or(self.price).share(self.first, self.per)?;
        block.plus(self.price.share(rest, self.per)?)
    }

    pub(super) fn is_free(&self) -> bool {
        self.price.is_zero() && self.first_price.is_none()
    }

    /// The whole steps to sell so that `billed` units reach at least `total`.
    pub(super) fn steps_to_cover(&self, billed: Units, total: Units) -> Units {
        let block = if billed.is_zero() { self.first } else { Units::ZERO };
        block + self.step.times((total - billed - block).0.div_ceil(self.step.0))
    }
}
