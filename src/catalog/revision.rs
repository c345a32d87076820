//! What calls would cost by one catalog's decks, against another's.

use std::cmp::Reverse;
use std::path::Path;

use serde::Serialize;
use utoipa::ToSchema;

use super::Catalog;
use super::deck::ColumnSummary;
use crate::files::text::inert;
use crate::model::{Amount, Time, Units};
use crate::rating::{Deck, DeckRow, Prefix};

const CHANGES_SHOWN: usize = 200;
/// The kinds of caller that are tried for one prefix.
const CALLERS: usize = 32;

#[derive(Default, Serialize, ToSchema)]
pub(crate) struct Revision {
    /// Prefixes whose calls had no price.
    added: usize,
    /// Prefixes whose calls lose their price, or are barred.
    removed: usize,
    changed: usize,
    unchanged: usize,
    ignored_columns: Vec<String>,
    columns: Vec<ColumnSummary>,
    /// One price of the new file, worked out.
    example: Option<String>,
    warnings: Vec<String>,
    /// At most 200: prices that are lost, and then the largest rises.
    changes: Vec<RateChange>,
    /// How many there are in all. A prefix has one for each date and origin.
    change_count: usize,
    /// For the parameter `previewed` of the replacement.
    pub(crate) preview: String,
}

#[derive(Serialize, ToSchema)]
struct RateChange {
    tariff: String,
    prefix: String,
    /// How the caller's number starts, if that matters.
    caller: Option<String>,
    /// When calls get the new price. Null for at once.
    from: Option<Time>,
    old: Option<DeckRate>,
    new: Option<DeckRate>,
}

#[derive(Serialize, ToSchema)]
struct DeckRate {
    destination: String,
    /// Null if the destination is barred.
    price: Option<String>,
    first: Units,
    step: Units,
    startup: Option<String>,
    until: Option<Time>,
    /// Of a call of one minute, or of what else the rate is for, with the connection fee.
    cost: Option<Amount>,
}

/// The row that prices some call, with its deck.
type Side<'a> = Option<(&'a Deck, &'a DeckRow)>;

struct Change<'a> {
    tariff: &'a str,
    prefix: Prefix,
    caller: Option<Prefix>,
    from: Option<Time>,
    sides: [Side<'a>; 2],
    costs: [Option<Amount>; 2],
}

/// All changes, the gravest first.
#[derive(Default)]
pub(crate) struct Comparison<'a> {
    changes: Vec<Change<'a>>,
    /// Of prefixes: added, removed, changed and unchanged.
    counts: [usize; 4],
}

fn cost(side: Side<'_>, units: Units) -> Option<Amount> {
    let (deck, row) = side?;
    deck.rate(row)?.cost(units)?.plus(row.startup.unwrap_or_default().exact())?.round_wide()
}

/// All that its price depends on. `None` if it has none.
fn terms(side: Side<'_>) -> Option<impl PartialEq + use<>> {
    side.and_then(|(deck, row)| Some((deck.rate(row)?, row.startup)))
}

impl Change<'_> {
    fn is_loss(&self) -> bool {
        self.costs[1].is_none()
    }

    fn view(&self) -> RateChange {
        let [old, new] = [0, 1].map(|side| {
            self.sides[side].map(|(deck, row)| DeckRate {
                destination: deck.destination(row).into(),
                price: row.price.map(|price| price.to_string()),
                first: row.first,
                step: row.step,
                startup: row.startup.map(|fee| fee.to_string()),
                until: row.until,
                cost: self.costs[side],
            })
        });
        let (prefix, caller) = (self.prefix.to_string(), self.caller.map(|own| own.to_string()));
        RateChange { tariff: self.tariff.into(), prefix, caller, from: self.from, old, new }
    }
}

impl<'a> Comparison<'a> {
    fn add_prefix(&mut self, tariff: &'a str, decks: [&'a Deck; 2], prefix: Prefix, now: Time) {
        let (mut times, mut callers, first) = (vec![now], vec![None], self.changes.len());
        for deck in decks {
            for row in deck.along(prefix).flatten() {
                times.extend(row.from.into_iter().chain(row.until).filter(|time| now < *time));
                callers.extend(deck.origin(row).first().copied().map(Some));
            }
        }
        let own = |deck: &'a Deck| deck.rows_of(prefix).iter().flat_map(|row| deck.origin(row));
        let [old, new] = decks.map(|deck| own(deck).copied().collect::<Vec<_>>());
        let moved = old
            .iter()
            .chain(&new)
            .filter(|own| old != new && old.contains(own) != new.contains(own));
        callers.extend(moved.take(CALLERS).copied().map(Some));
        times.sort_unstable();
        times.dedup();
        callers.sort_unstable();
        callers.dedup();
        for caller in callers.into_iter().take(CALLERS) {
            let mut before = None;
            for &time in &times {
                let at = |caller| {
                    decks.map(|deck| deck.row_for(prefix, caller, time).map(|row| (deck, row)))
                };
                let (sides, from) = (at(caller), Some(time).filter(|time| now < *time));
                let both = sides.map(terms);
                let is_as_for_all = caller.is_some() && at(None).map(terms) == both;
                if both[0] != both[1] && before.as_ref() != Some(&both) && !is_as_for_all {
                    let costs = sides.map(|side| cost(side, decks[1].per()));
                    self.changes.push(Change { tariff, prefix, caller, from, sides, costs });
                }
                before = Some(both);
            }
        }
        let kind = match &self.changes[first..] {
            [] => 3,
            changes if changes.iter().any(Change::is_loss) => 1,
            changes if changes.iter().all(|own| own.costs[0].is_none()) => 0,
            _ => 2,
        };
        self.counts[kind] += 1;
    }

    /// Of the decks that `new` reads from `file`, or of all.
    pub(crate) fn of(old: &'a Catalog, new: &'a Catalog, file: Option<&Path>, now: Time) -> Self {
        let mut all = Self::default();
        for (shelved, deck) in new.decks.iter().zip(&new.prices.decks) {
            let earlier = shelved.uses.iter().find_map(|user| Some((user, old.deck_of(user)?)));
            if let Some((user, earlier)) =
                earlier.filter(|_| file.is_none_or(|own| own == shelved.options.file))
            {
                all.add(user, [earlier, deck], now);
            }
        }
        all.sorted()
    }

    pub(super) fn of_decks(tariff: &'a str, decks: [&'a Deck; 2], now: Time) -> Self {
        let mut all = Self::default();
        if !std::ptr::eq(decks[0], decks[1]) {
            all.add(tariff, decks, now);
        }
        all.sorted()
    }

    fn add(&mut self, tariff: &'a str, decks: [&'a Deck; 2], now: Time) {
        let current = decks
            .iter()
            .flat_map(|deck| deck.rows())
            .filter(|row| row.until.is_none_or(|own| now < own));
        let mut prefixes: Vec<_> = current.map(|row| row.prefix).collect();
        prefixes.sort();
        prefixes.dedup();
        prefixes.into_iter().for_each(|prefix| self.add_prefix(tariff, decks, prefix, now));
    }

    fn sorted(mut self) -> Self {
        self.changes.sort_by_cached_key(|change| match change.costs {
            [_, None] => (0, Reverse(Amount::ZERO)),
            [Some(old), Some(new)] if new >= old => (1, Reverse(new - old)),
            [Some(old), Some(new)] => (2, Reverse(old - new)),
            [None, Some(new)] => (3, Reverse(new)),
        });
        self
    }

    /// `None` if no call gets another price.
    pub(super) fn in_words(&self) -> Option<String> {
        let [added, removed, changed, unchanged] = self.counts;
        let rise = self.changes.iter().find_map(|change| match change.costs {
            [Some(old), Some(new)] if new > old => {
                let from = change.from.map(|time| format!(" at {time}")).unwrap_or_default();
                Some(format!(
                    "; the largest rise is for the prefix {}, where a sample call goes from {old} to {new}{from}",
                    change.prefix
                ))
            }
            _ => None,
        });
        let lost = self
            .changes
            .first()
            .filter(|own| own.is_loss())
            .map(|own| format!("; the prefix {} loses its price", own.prefix));
        (!self.changes.is_empty()).then(|| {
            let (rise, lost) = (rise.unwrap_or_default(), lost.unwrap_or_default());
            format!("prefixes changed: {changed}, added: {added}, removed: {removed}, unchanged: {unchanged}{rise}{lost}")
        })
    }

    /// With what `new` has found in `file`.
    pub(crate) fn revision(&self, new: &Catalog, file: &Path) -> Revision {
        let [added, removed, changed, unchanged] = self.counts;
        let (lost, others) = self.changes.split_at(self.changes.partition_point(Change::is_loss));
        let room = CHANGES_SHOWN - others.len().min(CHANGES_SHOWN / 2);
        let shown = lost.iter().take(room).chain(others).take(CHANGES_SHOWN);
        let own = || new.decks.iter().filter(|own| own.options.file == file);
        let summary = own().next().map(|own| own.summary.clone()).unwrap_or_default();
        Revision {
            added,
            removed,
            changed,
            unchanged,
            ignored_columns: summary.ignored_columns,
            columns: summary.columns,
            example: summary.example,
            warnings: own()
                .flat_map(|own| &own.findings.warnings)
                .map(|own| own.cause().into())
                .collect(),
            changes: shown.map(Change::view).collect(),
            change_count: self.changes.len(),
            preview: String::new(),
        }
    }

    pub(crate) fn as_csv(&self) -> Vec<u8> {
        let mut table = csv::Writer::from_writer(Vec::new());
        let sides = ["old", "new"].map(|side| {
            ["rate", "first", "step", "startup", "cost"].map(|own| format!("{side}_{own}"))
        });
        let headings = ["tariff", "prefix", "caller", "from", "destination"].map(String::from);
        let _ = table.write_record(headings.iter().chain(sides.iter().flatten()));
        for RateChange { tariff, prefix, caller, from, old, new } in
            self.changes.iter().map(Change::view)
        {
            let name = new.iter().chain(&old).next().map(|own| inert(&own.destination));
            let from = from.map(|time| time.to_string());
            let cells = [Some(inert(&tariff)), Some(prefix), caller, from, name];
            let sides = [old, new].into_iter().flat_map(|side| match side {
                Some(DeckRate { price: Some(price), first, step, startup, cost, .. }) => [
                    Some(price),
                    Some(first.to_string()),
                    Some(step.to_string()),
                    startup,
                    cost.map(|own| own.to_string()),
                ],
                side => [side.map(|_| "barred".into()), None, None, None, None],
            });
            let _ =
                table.write_record(cells.into_iter().chain(sides).map(Option::unwrap_or_default));
        }
        table.into_inner().unwrap_or_default()
    }
}
