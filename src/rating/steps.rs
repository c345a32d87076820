//! Selling the steps of one term: each at the band and the tier in force where it starts.

use minicbor::{Decode, Encode};

use super::{Choice, Deck, DeckRow, PriceList, Rate, Source, Term};
use crate::model::{Amount, Exact, Time, Units};

/// What a share of the price is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(super) enum Cause {
    #[n(0)]
    Startup,
    #[n(1)]
    Termination,
    #[n(2)]
    Base,
    #[n(3)]
    Band(#[n(0)] usize),
    #[n(4)]
    Tier(#[n(0)] usize),
    /// What a cap takes off.
    #[n(5)]
    Cap,
}

/// When a step starts.
#[derive(Debug, Clone, Copy)]
pub(super) enum Clock {
    /// Usage is time: a step starts as many seconds after this as were billed before it.
    Running(Time),
    Fixed(Time),
}

/// A term, for one called number.
#[derive(Clone, Copy)]
pub(super) struct Seller<'a> {
    pub(super) prices: &'a PriceList,
    pub(super) choice: &'a Choice,
    pub(super) term: &'a Term,
}

impl<'a> Seller<'a> {
    pub(super) fn row(&self, source: &Source) -> Option<(&'a Deck, &'a DeckRow)> {
        let (Source::Deck(deck), Some((number, time))) = (source, &self.choice.destination) else {
            return None;
        };
        let deck = &*self.prices.decks[*deck];
        Some((deck, deck.find(number, *time)?))
    }

    pub(super) fn fees(&self) -> [(Cause, Amount); 2] {
        let own = self.row(&self.term.source).and_then(|(_, row)| row.startup);
        [
            (Cause::Startup, own.unwrap_or(self.term.startup)),
            (Cause::Termination, self.term.termination),
        ]
    }

    pub(super) fn source(&self, cause: Cause) -> &'a Source {
        if let Cause::Band(band) = cause {
            &self.term.bands[band].source
        } else {
            &self.term.source
        }
    }

    /// The rate behind a cause. A formula's has only its steps.
    pub(super) fn rate(&self, cause: Cause) -> Option<Rate> {
        match (cause, self.source(cause)) {
            (Cause::Tier(tier), _) => Some(self.term.tiers[tier].rate),
            (_, Source::Rate(rate)) => Some(*rate),
            (_, Source::Formula(_, step)) => Some(Rate::each(Amount::ZERO, *step)),
            (_, deck) => self.row(deck).and_then(|(deck, row)| deck.rate(row)),
        }
    }

    /// The rate in force at a time, as far as bands decide.
    pub(super) fn rate_at(&self, time: Time) -> Option<Rate> {
        self.rate(
            self.prices.calendar.band_at(&self.term.bands, time).0.map_or(Cause::Base, Cause::Band),
        )
    }

    /// Sells whole steps until `billed` reaches `total`, and gives their price. `earlier` is the
    /// account's usage in the cycle that this session has not billed itself.
    pub(super) fn sell(
        &self,
        billed: &mut Units,
        total: Units,
        clock: Clock,
        earlier: i64,
        note: &mut impl FnMut(Cause, Units, Exact),
    ) -> Option<Exact> {
        let earlier = if self.term.tiers_by_cycle { earlier } else { 0 };
        let mut sum = Exact::ZERO;
        while *billed < total {
            let (band, mut stop) = self.band(*billed, total, clock)?;
            let counted = Units(billed.0.saturating_add_signed(earlier));
            let reached = self.term.tiers.partition_point(|tier| tier.after <= counted);
            if let Some(next) = self.term.tiers.get(reached) {
                stop = stop.min(*billed + (next.after - counted));
            }
            let cause = band
                .map(Cause::Band)
                .or(reached.checked_sub(1).map(Cause::Tier))
                .unwrap_or(Cause::Base);
            let rate = self.rate(cause)?;
            let units = rate.steps_to_cover(*billed, stop);
            let cost = match (cause, self.source(cause)) {
                (Cause::Base | Cause::Band(_), Source::Formula(formula, _)) => {
                    formula.price(*billed + units)?.excess_over(formula.price(*billed)?)?
                }
                _ => Exact::share(rate.price, units, rate.per)?,
            };
            note(cause, units, cost);
            sum = sum.plus(cost)?;
            *billed += units;
        }
        Some(sum)
    }

    /// The band of the step after `billed`, and the usage before which all steps start in it.
    fn band(&self, billed: Units, total: Units, clock: Clock) -> Option<(Option<usize>, Units)> {
        let (calendar, bands) = (&self.prices.calendar, &self.term.bands);
        Some(match clock {
            Clock::Fixed(time) => (calendar.band_at(bands, time).0, total),
            Clock::Running(origin) => {
                let start = origin.seconds().checked_add_unsigned(billed.0)?;
                let (band, until) = calendar.band_at(bands, Time::from_seconds(start));
                (band, total.min(billed + Units(until.seconds().abs_diff(start))))
            }
        })
    }
}
