//! Selling the steps of one term: each at the band and the tier in force where it starts.

use minicbor::{Decode, Encode};

use super::{Choice, Deck, DeckRow, PriceList, Rate, Source, Term};
use crate::model::{Amount, Exact, Time, UnitPrice, Units};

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
    /// A first block that has a price of its own, with its band.
    #[n(6)]
    First(#[n(0)] Option<usize>),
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
        Some((deck, deck.find(number, self.choice.caller.as_deref(), *time)?))
    }

    /// For usage that begins at `start`. A band's deck has its own connection fee.
    pub(super) fn fees(&self, start: Time) -> [(Cause, UnitPrice); 2] {
        let sources = self.band_at(start).0.map(|band| &self.term.bands[band].source);
        let own = (sources.into_iter().chain([&self.term.source]))
            .find_map(|source| self.row(source)?.1.startup);
        [
            (Cause::Startup, own.unwrap_or(self.term.startup.into())),
            (Cause::Termination, self.term.termination.into()),
        ]
    }

    pub(super) fn source(&self, cause: Cause) -> &'a Source {
        if let Cause::Band(band) | Cause::First(Some(band)) = cause {
            &self.term.bands[band].source
        } else {
            &self.term.source
        }
    }

    /// The band at a time, and until when. One whose deck has no price for the number does not count.
    fn band_at(&self, time: Time) -> (Option<usize>, Time) {
        let (band, until) = self.prices.calendar.band_at(&self.term.bands, time);
        (band.filter(|band| self.rate(Cause::Band(*band)).is_some()), until)
    }

    /// Whether no step from `start` up to `end` has a price.
    pub(super) fn is_free(&self, mut start: Time, end: Time) -> bool {
        loop {
            let (band, until) = self.band_at(start);
            let cause = band.map_or(Cause::Base, Cause::Band);
            let is_free = !matches!(self.source(cause), Source::Formula(..))
                && self.rate(cause).is_some_and(|rate| rate.is_free())
                && (band.is_some() || self.term.tiers.iter().all(|tier| tier.rate.is_free()));
            if !is_free || until >= end {
                return is_free;
            }
            start = until;
        }
    }

    /// The rate behind a cause. A formula's has only its steps.
    pub(super) fn rate(&self, cause: Cause) -> Option<Rate> {
        match (cause, self.source(cause)) {
            (Cause::Tier(tier), _) => Some(self.term.tiers[tier].rate),
            (_, Source::Rate(rate)) => Some(*rate),
            (_, Source::Formula(_, step)) => Some(Rate::each(Amount::ZERO, *step)),
            (Cause::First(_), deck) => {
                let rate = self.row(deck).and_then(|(deck, row)| deck.rate(row))?;
                Some(Rate { price: rate.first_price?, ..rate })
            }
            (_, deck) => self.row(deck).and_then(|(deck, row)| deck.rate(row)),
        }
    }

    /// The rate in force at a time, as far as bands decide.
    pub(super) fn rate_at(&self, time: Time) -> Option<Rate> {
        self.rate(self.band_at(time).0.map_or(Cause::Base, Cause::Band))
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
            let mut cause = band
                .map(Cause::Band)
                .or(reached.checked_sub(1).map(Cause::Tier))
                .unwrap_or(Cause::Base);
            let mut rate = self.rate(cause)?;
            if let Some(price) = rate.first_price.filter(|_| billed.is_zero()) {
                (cause, rate.price, stop) = (Cause::First(band), price, Units::ONE);
            }
            let units = rate.steps_to_cover(*billed, stop);
            let cost = match (cause, self.source(cause)) {
                (Cause::Base | Cause::Band(_), Source::Formula(formula, _)) => {
                    formula.price(*billed + units)?.excess_over(formula.price(*billed)?)?
                }
                _ => rate.price.share(units, rate.per)?,
            };
            note(cause, units, cost);
            sum = sum.plus(cost)?;
            *billed += units;
        }
        Some(sum)
    }

    /// The band of the step after `billed`, and the usage before which all steps start in it.
    fn band(&self, billed: Units, total: Units, clock: Clock) -> Option<(Option<usize>, Units)> {
        Some(match clock {
            Clock::Fixed(time) => (self.band_at(time).0, total),
            Clock::Running(origin) => {
                let start = origin.seconds().checked_add_unsigned(billed.0)?;
                let (band, until) = self.band_at(Time::from_seconds(start));
                (band, total.min(billed + Units(until.seconds().abs_diff(start))))
            }
        })
    }
}
