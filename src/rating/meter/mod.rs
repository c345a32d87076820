//! The running price of one service of one session.

mod pricing;
mod replay;

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::steps::{Cause, Seller};
use super::{Choice, PriceList, Service, Tariff};
use crate::model::{Cost, Exact, Few, Foothold, History, Percent, Time, Unit, Units, limits};

/// A client that has counted this much less time than has passed has paused.
const PAUSE: Duration = Duration::from_secs(30);

/// Carries the exact price of all usage so far, and rounds only when it is read. So the price
/// follows the total, however that was reported.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Meter {
    /// Never empty. New usage goes to the last.
    #[n(0)]
    pub(super) periods: Vec<Period>,
    #[n(1)]
    pub(super) position: Position,
    /// When the usage began, if it is time.
    #[n(2)]
    origin: Time,
    /// When volume or events were last granted, which decides their band.
    #[n(3)]
    granted_at: Time,
    /// When that band gives way to another, within the grant's validity.
    #[n(4)]
    change: Option<Time>,
    /// The account's usage in the tariff's cycle, less what this meter has billed.
    #[n(5)]
    earlier: i64,
    /// The position if no bundle had covered anything, once one has.
    #[n(6)]
    pub(super) unbundled: Option<Position>,
    /// The part of the price that earlier lines have explained.
    #[cbor(n(7), default)]
    pub(super) explained: Exact,
    /// Since it was last cut: how much had been rated when bundles covered units, and how many.
    #[cbor(n(8), default)]
    pub(super) bundled_runs: Vec<(Units, Units)>,
    /// The part of its usage that refunds have undone.
    #[n(9)]
    refunded: Option<Units>,
    /// `None` if it is not known from the start, or has grown too long.
    #[n(10)]
    history: Option<Box<History>>,
}

/// A stretch of the session under one choice and one discount.
#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Period {
    #[n(0)]
    pub(super) choice: Choice,
    #[n(1)]
    pub(super) discount: Percent,
    #[n(2)]
    pub(super) used: Units,
    #[n(3)]
    pub(super) items: Vec<Item>,
    /// What bundles covered, by their names.
    #[n(4)]
    pub(super) bundled: Vec<(String, Units)>,
    #[n(5)]
    pub(super) started: Option<Time>,
    #[n(6)]
    pub(super) ended: Option<Time>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Item {
    /// `None` for the tariff's own cap.
    #[n(0)]
    pub(super) part: Option<usize>,
    #[n(1)]
    pub(super) cause: Cause,
    #[n(2)]
    pub(super) units: Units,
    #[n(3)]
    pub(super) cost: Exact,
}

/// All that the price of further usage depends on.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(super) struct Position {
    #[n(0)]
    pub(super) used: Units,
    /// The part of `used` that no bundle covered.
    #[n(1)]
    pub(super) rated: Units,
    /// For each part of the tariff: the units sold, in whole steps, and their price.
    #[n(2)]
    pub(super) parts: Few<(Units, Exact)>,
    #[n(3)]
    fees_due: bool,
    #[n(4)]
    pub(super) gross: Exact,
    #[n(5)]
    pub(super) net: Exact,
    /// A price that counts towards the cap beside `gross`. Only format 1 sets it.
    #[n(6)]
    before: Exact,
}

/// Further usage.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) units: Units,
    /// How many of them, from the start, bundles cover.
    pub(crate) bundled: Units,
    /// Those bundles cover the fees too, if this is the first usage.
    pub(crate) covers_fees: bool,
    /// How many of them, at the end, came after the change of band. `None` if nobody knows yet,
    /// which is priced at its dearest.
    pub(crate) after_change: Option<Units>,
}

impl Period {
    fn new(choice: Choice, discount: Percent, started: Option<Time>) -> Self {
        Self {
            started,
            ended: None,
            choice,
            discount,
            used: Units::ZERO,
            items: Vec::new(),
            bundled: Vec::new(),
        }
    }

    pub(super) fn seller<'a>(&'a self, prices: &'a PriceList, part: usize) -> Seller<'a> {
        Seller { prices, choice: &self.choice, term: &prices.terms[self.choice.terms[part]] }
    }
}

impl Position {
    /// The usage that is paid for in every part.
    fn billed(&self) -> Units {
        self.parts.iter().map(|(billed, _)| *billed).min().unwrap_or_default()
    }
}

impl Meter {
    pub(crate) fn new(choice: Choice, discount: Percent, start: Time) -> Self {
        let position = Position {
            parts: Few::repeat(Default::default(), choice.terms.len()),
            fees_due: true,
            ..Position::default()
        };
        Self {
            periods: vec![Period::new(choice, discount, Some(start))],
            position,
            origin: start,
            granted_at: start,
            change: None,
            earlier: 0,
            unbundled: None,
            explained: Exact::ZERO,
            bundled_runs: Vec::new(),
            refunded: None,
            history: None,
        }
    }

    fn period(&self) -> &Period {
        self.periods.last().expect("a meter has a period")
    }

    pub(crate) fn tariff<'a>(&self, prices: &'a PriceList) -> &'a Tariff {
        &prices.tariffs[self.period().choice.tariff]
    }

    pub(crate) fn service<'a>(&self, prices: &'a PriceList) -> &'a Service {
        prices.service(self.period().choice.service)
    }

    pub(crate) fn choice(&self) -> &Choice {
        &self.period().choice
    }

    /// All usage in the unit that it now counts.
    pub(crate) fn used(&self) -> Units {
        self.position.used
    }

    /// The part of that which bundles have paid.
    pub(crate) fn bundled(&self) -> Units {
        self.position.used - self.position.rated
    }

    pub(crate) fn discount(&self) -> Percent {
        self.period().discount
    }

    /// The time that [`Meter::prepare`] has fixed.
    pub(crate) fn granted_at(&self) -> Time {
        self.granted_at
    }

    /// Prices further usage by another choice. Fees are not owed again, and the rest of a step
    /// that is paid stays paid.
    pub(crate) fn switch(
        &mut self,
        prices: &PriceList,
        choice: Choice,
        discount: Percent,
        now: Time,
    ) {
        let same = |period: &Period| period.choice == choice && period.discount == discount;
        if same(self.period()) {
            self.periods
                .last_mut()
                .into_iter()
                .for_each(|period| period.started = period.started.or(Some(now)));
            return;
        }
        // A session that keeps changing back and forth goes on in the lines that it has. The
        // catalog and the session's funding lines bound how many others there can be.
        let crowded = self.periods.len() >= limits::PERIODS && !self.period().used.is_zero();
        let earlier = crowded.then(|| self.periods.iter().position(same)).flatten();
        let changes_unit = prices.tariffs[choice.tariff].unit != self.tariff(prices).unit;
        if changes_unit {
            (self.origin, self.refunded) = (now, None);
        }
        for position in std::iter::once(&mut self.position).chain(&mut self.unbundled) {
            if changes_unit {
                (position.used, position.rated) = (Units::ZERO, Units::ZERO);
                position.parts.clear();
            }
            position.parts = Few::repeat((position.billed(), Exact::ZERO), choice.terms.len());
        }
        self.periods.pop_if(|period| period.used.is_zero());
        let period = earlier.map_or_else(
            || Period::new(choice, discount, Some(now)),
            |earlier| self.periods.remove(earlier),
        );
        self.periods.push(period);
    }

    /// Forgets the lines that it has explained. Fees are not owed again, and steps, caps and
    /// fractions of a millionth go on.
    pub(crate) fn cut(&mut self) {
        self.explained = self.position.net;
        self.bundled_runs.clear();
        self.periods = vec![Period::new(self.choice().clone(), self.discount(), None)];
    }

    /// Goes back to where a refund of `cost` has left the price, so that further usage owes the
    /// steps, tiers and fees that were refunded. It must just have been cut.
    pub(crate) fn rewind(&mut self, prices: &PriceList, to: Foothold, cost: Cost) -> Option<()> {
        let refunded = self.refunded.unwrap_or_default() + cost.used;
        let start = Meter::new(self.choice().clone(), self.discount(), self.origin).position;
        let (used, fees_due) = (self.position.used, refunded >= self.position.used);
        let at = |rated: Units, gross: Exact, net: Exact| {
            let usage = Usage { units: rated, after_change: Some(Units::ZERO), ..Usage::default() };
            let sold = self.advance(&start, prices, usage, &mut |_| {})?;
            let (gross, net) = if fees_due { (Exact::ZERO, Exact::ZERO) } else { (gross, net) };
            Some(Position { used, fees_due, gross, net, ..sold })
        };
        let unbundled = match &self.unbundled {
            Some(old) => {
                Some(at(used - refunded, old.gross.excess_over(cost.list.into())?, old.net)?)
            }
            None => None,
        };
        (self.position, self.unbundled) = (at(to.rated, to.gross, to.net)?, unbundled);
        (self.explained, self.refunded) = (self.position.net, Some(refunded));
        self.history.iter_mut().for_each(|own| own.shorten(cost.used));
        Some(())
    }

    /// The usage that bundles have covered.
    pub(super) fn in_bundles(&self) -> Units {
        self.position.used - self.position.rated - self.refunded.unwrap_or_default()
    }

    /// Whether it has counted nothing since it began, or was cut.
    pub(crate) fn is_unused(&self) -> bool {
        self.periods.iter().all(|period| period.used.is_zero())
    }

    /// How much more usage costs no more than one more unit does.
    pub(crate) fn next_step(&self, prices: &PriceList) -> Units {
        let one = Usage { units: Units::ONE, ..Usage::default() };
        let next = self.advance(&self.position, prices, one, &mut |_| {});
        next.map(|next| next.billed()).unwrap_or_default() - self.position.rated
    }

    /// Says how much has been used in the cycle that the tariff's tiers go by.
    pub(crate) fn place_in_cycle(&mut self, prices: &PriceList, in_cycle: Units) {
        let signed = |units: Units| i64::try_from(units.0).unwrap_or(i64::MAX);
        self.earlier = signed(in_cycle) - signed(self.counted(prices, &self.position));
    }

    /// Sets the clock of a time tariff forward to a grant that follows a pause. A client that
    /// `held` a grant until now may lag a little, and has not paused.
    pub(crate) fn resume(&mut self, now: Time, held: bool) {
        let origin = now.less_seconds(self.position.used.0);
        let lag = if held && !self.position.used.is_zero() { PAUSE } else { Duration::ZERO };
        if origin > self.origin + lag {
            self.origin = origin;
        }
    }

    /// Starts the clock of a time tariff at a call's answer, if that came after its first grant.
    pub(crate) fn answer(&mut self, at: Time) {
        if self.position.used.is_zero() {
            self.origin = self.origin.max(at);
        }
    }

    /// Notes when the `units` were used that have just been added, and were reported `at`.
    pub(crate) fn note_span(&mut self, prices: &PriceList, units: Units, at: Time) {
        let is_time = self.tariff(prices).unit == Unit::Second;
        let Some(period) = self.periods.last_mut() else { return };
        let (granted, end) = (
            period.started.unwrap_or(self.granted_at),
            self.origin + Duration::from_secs(self.position.used.0),
        );
        // A call rings before it is answered, and its last report may come long after its end.
        let (began, end) = if is_time {
            (at.min(end).less_seconds(units.0).max(granted), at.min(end))
        } else {
            (granted, at)
        };
        if period.ended.is_none() {
            period.started = Some(began);
        }
        period.ended = period.ended.max(period.started).max(Some(end));
    }

    /// Prices all of the next grant by the band that it starts in.
    pub(crate) fn forgo_change(&mut self) {
        self.change = None;
    }

    /// Whether each further step costs the same, whenever it is used.
    pub(crate) fn is_flat(&self, prices: &PriceList) -> bool {
        let tariff = self.tariff(prices);
        let mut terms = self.choice().terms.iter().map(|&term| &prices.terms[term]);
        tariff.parts.iter().map(|part| part.cap).chain([tariff.cap]).all(|cap| cap.is_none())
            && terms.all(|term| term.is_flat())
            && self
                .sellers(prices)
                .all(|own| own.rate(Cause::Base).is_none_or(|rate| rate.first_price.is_none()))
    }

    /// Whether it counts volume whose price goes by the time of day.
    pub(crate) fn has_volume_bands(&self, prices: &PriceList) -> bool {
        self.tariff(prices).unit == Unit::Octet
            && self.sellers(prices).any(|own| !own.term.bands.is_empty())
    }

    fn sellers<'a>(&'a self, prices: &'a PriceList) -> impl Iterator<Item = Seller<'a>> {
        (0..self.choice().terms.len()).map(|part| self.period().seller(prices, part))
    }

    /// When the usage that decides the fees began.
    fn start(&self, unit: Unit) -> Time {
        if unit == Unit::Second { self.origin } else { self.granted_at }
    }

    /// `usage`, without its bundles if it is free anyway.
    pub(crate) fn sparing_bundles(&self, prices: &PriceList, usage: Usage) -> Usage {
        let is_spared = !usage.bundled.is_zero() && self.is_free(prices, usage);
        Usage { bundled: if is_spared { Units::ZERO } else { usage.bundled }, ..usage }
    }

    /// Whether no bundle could make `usage` any cheaper.
    pub(crate) fn is_free(&self, prices: &PriceList, usage: Usage) -> bool {
        let unit = self.tariff(prices).unit;
        let (from, until) = match unit {
            Unit::Second => {
                let after = |units: Units| self.origin + Duration::from_secs(units.0);
                let end = (self.position.used + usage.units).min(unit.most_usage());
                (after(self.position.used), after(end))
            }
            _ => (self.granted_at, self.change.unwrap_or(self.granted_at) + Duration::from_secs(1)),
        };
        let has_fees =
            |own: Seller<'_>| own.fees(self.start(unit)).iter().any(|(_, fee)| !fee.is_zero());
        self.discount().remainder().0 == 0
            || (self.sellers(prices))
                .all(|own| own.is_free(from, until) && !(usage.covers_fees && has_fees(own)))
    }

    /// Fixes the time by which the next volume or events are priced. A volume grant may span one
    /// change of band; gives that, and `validity` cut to the second change.
    pub(crate) fn prepare(
        &mut self,
        prices: &PriceList,
        now: Time,
        validity: Duration,
    ) -> (Option<Time>, Duration) {
        self.granted_at = now;
        let terms =
            self.period().choice.terms.iter().filter(|_| self.tariff(prices).unit == Unit::Octet);
        let after = |time| {
            terms
                .clone()
                .filter_map(|&term| {
                    prices.calendar.next_change(&prices.terms[term].bands, time, now + validity)
                })
                .min()
        };
        let change = after(now);
        let second = change
            .and_then(after)
            .map(|second| Duration::from_secs(second.seconds().abs_diff(now.seconds())));
        self.change = change;
        (change, second.unwrap_or(validity))
    }
}
