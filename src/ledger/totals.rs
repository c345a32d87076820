//! The totals that reports are read from: one row for each day and heading, with and without its destination.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use jiff::civil::Date;
use rustc_hash::FxHashMap;

use crate::aggregator::{Heading, Sums};
use crate::model::Serial;
use crate::store::{self, Batch, Range, Read, Result, Table};

/// Past so many in memory, a new era begins.
const ROWS: usize = 100_000;
const COARSE: u8 = b'c';
const FINE: u8 = b'f';

/// What a report can go by, in the order of a key.
pub(crate) const HEADINGS: [&str; 6] =
    ["day", "service", "carrier", "plan", "reseller", "destination"];

fn day_key(level: u8, day: Date) -> Vec<u8> {
    let (mut key, [year, month, day]) =
        (Vec::with_capacity(64), [day.year(), day.month().into(), day.day().into()]);
    let digit = |number: i16| b'0' + (number % 10).to_le_bytes()[0];
    key.extend([level, digit(year / 1000), digit(year / 100), digit(year / 10), digit(year), b'-']);
    key.extend([digit(month / 10), digit(month), b'-', digit(day / 10), digit(day)]);
    key
}

/// A row's key ends with a serial that only this ledger has, so that it never has to read one.
#[derive(Default)]
pub(super) struct Totals {
    era: Option<Serial>,
    rows: FxHashMap<Vec<u8>, Sums>,
    /// What the running batch adds to the fine rows.
    added: FxHashMap<Vec<u8>, Sums>,
}

impl Totals {
    pub(super) fn add(
        &mut self,
        Heading { day, service, carrier, plan, reseller, destination }: &Heading<'_>,
        sums: Sums,
    ) {
        let mut key = day_key(FINE, *day);
        for text in [service, carrier, plan, reseller, destination] {
            key.extend([0].into_iter().chain(text.bytes().filter(|own| *own != 0)));
        }
        *self.added.entry(key).or_default() += sums;
    }

    pub(super) fn seal(&mut self, batch: &mut Batch, serial: impl FnOnce() -> Serial) {
        if self.added.is_empty() {
            return;
        } else if self.rows.len() > ROWS {
            (self.era, self.rows) = Default::default();
        }
        let (era, mut coarse) =
            (self.era.get_or_insert_with(serial).to_bytes(), FxHashMap::<_, Sums>::default());
        for (fine, sums) in &self.added {
            let end = fine.iter().rposition(|own| *own == 0).unwrap_or_default();
            *coarse.entry([&[COARSE], &fine[1..=end]].concat()).or_default() += *sums;
        }
        for (mut key, sums) in self.added.drain().chain(coarse) {
            key.extend(era);
            let row = self.rows.entry(key.clone()).or_default();
            *row += sums;
            batch.put(Table::Totals, &key, row);
        }
    }
}

/// The sums for the days from one up to another, by those of the [`HEADINGS`] that have these places.
pub(crate) fn report(
    stored: &dyn Read,
    by: &[usize],
    (from, to): (Date, Date),
) -> Result<BTreeMap<Vec<String>, Sums>> {
    let level = if by.contains(&(HEADINGS.len() - 1)) { FINE } else { COARSE };
    let (range, mut rows) = (
        Range {
            from: day_key(level, from),
            to: Some(day_key(level, to.max(from))),
            backwards: false,
        },
        FxHashMap::<Vec<u8>, Sums>::default(),
    );
    stored.scan(Table::Totals, range, &mut |key, value| {
        let texts: smallvec::SmallVec<[_; 6]> = key
            .get(1..key.len().saturating_sub(size_of::<Serial>()))
            .unwrap_or_default()
            .split(|own| *own == 0)
            .collect();
        let name = by
            .iter()
            .flat_map(|place| texts.get(*place).copied().unwrap_or_default().iter().chain(&[0]));
        *rows.entry(name.copied().collect()).or_default() +=
            store::decode(Table::Totals, key, value)?;
        Ok(ControlFlow::Continue(()))
    })?;
    let named = |(name, sums): (Vec<u8>, Sums)| {
        (String::from_utf8_lossy(&name).split_terminator('\0').map(String::from).collect(), sums)
    };
    Ok(rows.into_iter().map(named).collect())
}
