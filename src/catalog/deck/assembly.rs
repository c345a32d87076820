//! A deck under construction, and decks that are laid over each other.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::model::{Time, UnitPrice, Units, limits};
use crate::rating::{Deck, DeckRow, Origin, Prefix};

/// How long rates are kept after new ones have begun, for usage that is reported late.
const LATE: Duration = Duration::from_secs(86_400);

pub(super) struct Assembly {
    per: Units,
    pub(super) rows: Vec<DeckRow>,
    destinations: FxHashMap<String, u32>,
    origins: FxHashMap<Origin, u32>,
}

fn in_order<T>(numbered: FxHashMap<T, u32>) -> Vec<T> {
    let mut all: Vec<_> = numbered.into_iter().collect();
    all.sort_unstable_by_key(|(_, number)| *number);
    all.into_iter().map(|(own, _)| own).collect()
}

impl Assembly {
    pub(super) fn new(per: Units) -> Self {
        let (rows, destinations, origins) = Default::default();
        Self { per, rows, destinations, origins }
    }

    pub(super) fn destination(&mut self, name: &str) -> u32 {
        let name = &name[..name.floor_char_boundary(limits::TEXT_BYTES)];
        let next = u32::try_from(self.destinations.len()).unwrap_or(u32::MAX);
        let known = self.destinations.get(name).copied();
        known.unwrap_or_else(|| *self.destinations.entry(name.into()).or_insert(next))
    }

    /// `None` for any caller.
    pub(super) fn origin(&mut self, callers: &[Prefix]) -> Option<u32> {
        let next = u32::try_from(self.origins.len()).unwrap_or(u32::MAX);
        let known = self.origins.get(callers).copied();
        (!callers.is_empty())
            .then(|| known.unwrap_or_else(|| *self.origins.entry(callers.into()).or_insert(next)))
    }

    /// Adds a row of another deck, which is to end at `until` at the latest.
    fn copy(&mut self, deck: &Deck, row: &DeckRow, until: Option<Time>) {
        let (from, to) = (deck.per(), self.per);
        let rescaled =
            |price: Option<UnitPrice>| if from == to { price } else { price?.rescaled(from, to) };
        let until = row.until.into_iter().chain(until).min();
        if until.is_none_or(|until| row.from.unwrap_or_default() < until) {
            let (destination, origin) =
                (self.destination(deck.destination(row)), self.origin(deck.origin(row)));
            let (price, first_price) = (rescaled(row.price), rescaled(row.first_price));
            self.rows.push(DeckRow {
                destination,
                origin,
                price,
                first_price,
                until,
                ..row.clone()
            });
        }
    }

    pub(super) fn finish(self) -> Deck {
        Deck::new(self.per, self.rows, in_order(self.destinations), in_order(self.origins))
    }
}

/// When the first of these rows takes effect. The start of time, for one without a date.
pub(super) fn begin<'a>(rows: impl IntoIterator<Item = &'a DeckRow>) -> Option<Time> {
    rows.into_iter().map(|row| row.from.unwrap_or_default()).min()
}

/// The same for those of `rows` that are for the callers of `origin`, if there are any.
fn begin_for(deck: &Deck, rows: &[DeckRow], origin: &[Prefix]) -> Option<Time> {
    begin(rows.iter().filter(|row| deck.origin(row) == origin))
}

/// Codes that are taken out, each from its date on.
pub(super) type Dropped = FxHashMap<Prefix, Time>;

/// `deck` without its `dropped` codes, and with the rows of `changes` in place of those that they outdate.
pub(super) fn changed(deck: &Deck, changes: &Deck, dropped: &Dropped) -> Deck {
    let mut all = Assembly::new(deck.per());
    for row in deck.rows() {
        let new = changes.rows_of(row.prefix);
        let barring = begin(new.iter().filter(|own| own.price.is_none() && own.origin.is_none()));
        let outdated = begin_for(changes, new, deck.origin(row));
        if outdated.is_none_or(|outdated| row.from.unwrap_or_default() < outdated) {
            let barred = barring.filter(|_| row.origin.is_some());
            all.copy(deck, row, dropped.get(&row.prefix).copied().into_iter().chain(barred).min());
        }
    }
    changes.rows().iter().for_each(|row| all.copy(changes, row, None));
    all.finish()
}

/// Whether some prefix has yet to get its first rate, or has only just got it.
pub(in crate::catalog) fn waits(deck: &Deck, now: Time) -> bool {
    let is_new = |rows: &[DeckRow]| begin(rows).is_some_and(|begin| now < begin + LATE);
    deck.rows()
        .chunk_by(|one, other| (one.prefix, one.origin) == (other.prefix, other.origin))
        .any(is_new)
}

/// `new`, with today's rates of `old` until `new` begins to price their calls, or else until its
/// `start`. `None` if that adds nothing.
pub(in crate::catalog) fn bridged(
    old: &Deck,
    (new, start): (&Deck, Option<Time>),
    now: Time,
) -> Option<Deck> {
    let mut all = Assembly::new(new.per());
    for row in old.rows() {
        let nearest = new.along(row.prefix).next();
        let until =
            nearest.map_or(start, |rows| begin_for(new, rows, old.origin(row)).or(begin(rows)));
        // A later rate goes with its deck, unless today's would end without it.
        let follows = |own: &DeckRow| own.until == row.from && own.is_held.is_none();
        let is_wanted =
            row.from.is_none_or(|from| from <= now) || old.rows_of(row.prefix).iter().any(follows);
        let own_end = row.until.filter(|_| row.is_held.is_none() || !row.is_in_force(now));
        if is_wanted && until.into_iter().chain(own_end).all(|until| now < until + LATE) {
            let is_held = own_end.is_none().then_some(true);
            all.copy(old, &DeckRow { until: own_end, is_held, ..row.clone() }, until);
        }
    }
    (!all.rows.is_empty()).then(|| {
        new.rows().iter().for_each(|row| all.copy(new, row, None));
        all.finish()
    })
}
