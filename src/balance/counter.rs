//! What one account has spent or used in one period.

use std::time::Duration;

use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::xxh3_64;

use super::{Book, PeriodLimit, UsageLimits};
use crate::model::{Amount, Time};

/// Periods of one tariff's tiers that are kept. Clients name the time, and may name any.
const TIER_PERIODS: usize = 32;

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(super) enum Counted {
    #[n(0)]
    Month,
    #[n(1)]
    Period,
    /// With the tariff's id.
    #[n(2)]
    Tier(#[n(0)] String),
    /// With a digest of the limits' name.
    #[n(3)]
    NamedPeriod(#[n(0)] u64),
    /// What the account's lines have spent.
    #[n(4)]
    LinesMonth,
}

impl Counted {
    /// The periods of one set of limits.
    pub(super) fn of(limits: &UsageLimits) -> Self {
        match &limits.name {
            Some(name) => Self::NamedPeriod(xxh3_64(name.as_bytes())),
            None => Self::Period,
        }
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Counter {
    /// Unique in its account, for ever.
    #[n(0)]
    pub(super) number: u64,
    #[n(1)]
    pub(super) counted: Counted,
    /// The end of its period.
    #[n(2)]
    pub(super) until: Time,
    #[n(3)]
    pub(super) value: Amount,
    /// What open grants have claimed beyond that.
    #[n(4)]
    pub(super) held: Amount,
    #[n(5)]
    pub(super) limited: Option<Box<Limited>>,
}

/// What the counter of a limit's period is for. It goes on counting after a change of limits.
#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Limited {
    #[n(0)]
    pub(super) days: u16,
    #[n(1)]
    pub(super) services: Vec<String>,
    /// What had been spent when it began.
    #[n(2)]
    pub(super) opening: Amount,
    /// When the first and the latest of all that was spent.
    #[n(3)]
    pub(super) spent: (Time, Time),
}

impl Counter {
    pub(super) fn book(&self) -> Book {
        match self.counted {
            Counted::Month => Book::Month(self.number),
            Counted::Period => Book::Period(self.number),
            Counted::LinesMonth => Book::LinesMonth(self.number),
            Counted::Tier(_) => Book::Tier(self.number),
            Counted::NamedPeriod(name) => Book::NamedPeriod(self.number, name),
        }
    }
}

/// The counter of the calendar month that holds `now`, or of the next if the clock has gone back a little.
pub(super) fn month<'a>(
    counters: &'a [Counter],
    counted: &Counted,
    now: Time,
) -> Option<&'a Counter> {
    let ends = now + Duration::from_micros(1)..now + Duration::from_secs(33 * 86_400);
    let running =
        counters.iter().filter(|own| own.counted == *counted && ends.contains(&own.until));
    running.min_by_key(|counter| counter.until)
}

/// What has been spent in a limit's running period, and since when. Until that has a counter, it is
/// what the limits say themselves, or else the most that earlier ones of that name have counted for
/// such services and days.
pub(super) fn spent_in(
    counters: &[Counter],
    (limits, period): (&UsageLimits, &PeriodLimit),
    now: Time,
) -> (Amount, Time) {
    let ((until, used), began) = (period.current(now), period.began(now));
    let counted = Counted::of(limits);
    let running = counters.iter().filter(|own| own.counted == counted && now < own.until);
    let sum = |own: &Counter, opening| match own.limited.as_deref() {
        Some(limited) => (own.value + limited.opening, limited.spent.0),
        None => (own.value + opening, now),
    };
    if let Some(own) = running.clone().find(|own| own.until == until) {
        return sum(own, used);
    }
    let (is_first, within) =
        (began == period.since, now.less_seconds(u64::from(period.days) * 86_400));
    let still_counts = |own: &&Counter| match own.limited.as_deref() {
        _ if is_first && period.used.is_some() => false,
        None => is_first,
        Some(Limited { days, services, spent: (first, latest), .. }) => {
            let is_for = |service| limits.services.contains(service);
            (is_first || *latest >= began)
                && (*first >= within || *days <= period.days)
                && (services.is_empty()
                    || limits.services.is_empty()
                    || services.iter().any(is_for))
        }
    };
    running.filter(still_counts).map(|own| sum(own, Amount::ZERO)).max().unwrap_or((used, now))
}

/// Makes room for one more of a kind. Those that lie furthest from `now` go first, and one that
/// is running never does.
pub(super) fn make_room(counters: &mut Vec<Counter>, counted: &Counted, most: usize, now: Time) {
    let is_tier = matches!(counted, Counted::Tier(_));
    counters.retain(|old| is_tier || old.counted != *counted || now < old.until);
    let is_crowded = counters.iter().filter(|old| old.counted == *counted).count() >= TIER_PERIODS;
    if is_crowded || counters.len() >= most {
        let is_running = |own: &Counter| {
            let is_sooner = |other: &Counter| {
                other.counted == own.counted && now < other.until && other.until < own.until
            };
            now < own.until && !counters.iter().any(is_sooner)
        };
        let idle = (0..counters.len()).filter(|&place| {
            let own = &counters[place];
            own.held.is_zero() && (!is_crowded || own.counted == *counted) && !is_running(own)
        });
        let distance = |&place: &usize| counters[place].until.micros().abs_diff(now.micros());
        if let Some(furthest) = idle.max_by_key(distance) {
            counters.remove(furthest);
        }
    }
}

/// The highest percentage of a limit that the webhook has been told of.
#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Told {
    #[n(0)]
    pub(super) limit: String,
    /// The end of its period.
    #[n(1)]
    pub(super) until: Time,
    #[n(2)]
    pub(super) percent: u8,
    /// Another one is another limit.
    #[n(3)]
    pub(super) amount: Amount,
}
