//! A rate deck, as a carrier sends it.

use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::dates::{self, DateOrder};
use super::numbers::{DecimalMark, check_not_scientific};
use super::sheet::{Column, Row, Sheet};
use super::values::{Count, Price};
use crate::files::{FileError, Result};
use crate::model::{Amount, Cycle, Time, Unit, Units, Zone, limits};
use crate::rating::{Deck, DeckRow, Prefix};

const PREFIX: usize = 0;
const RATE: usize = 1;
const DESTINATION: usize = 2;
const FIRST: usize = 3;
const STEP: usize = 4;
const STARTUP: usize = 5;
const EFFECTIVE: usize = 6;
const UNTIL: usize = 7;
const BARRED: usize = 8;
const COLUMNS: &[Column] = &[
    Column::required(&[
        "prefix",
        "code",
        "dial code",
        "dial prefix",
        "dialing code",
        "dialling code",
        "destination code",
        "prefixes",
        "codes",
        "e164",
    ]),
    Column::required(&[
        "rate",
        "price",
        "new rate",
        "rate per minute",
        "price per minute",
        "rate/min",
        "price/min",
        "cost",
        "tariff",
    ])
    .of_money(),
    Column::optional(&["destination", "description", "destination name", "name", "country"]),
    Column::optional(&[
        "first",
        "first block",
        "first interval",
        "initial",
        "initial increment",
        "minimum",
        "min duration",
        "minimum duration",
        "init block",
        "interval 1",
    ]),
    Column::optional(&[
        "step",
        "increment",
        "billing increment",
        "next interval",
        "billing block",
        "interval n",
        "interval",
        "billing",
        "pulse",
    ]),
    Column::optional(&[
        "startup",
        "startup fee",
        "connect fee",
        "connection fee",
        "connection charge",
        "setup",
        "setup fee",
    ])
    .of_money(),
    Column::optional(&[
        "effective",
        "effective date",
        "effective from",
        "valid from",
        "start date",
        "from",
        "date",
    ]),
    Column::optional(&[
        "until",
        "valid until",
        "valid to",
        "end date",
        "expires",
        "expiry",
        "expiry date",
        "to",
    ]),
    Column::optional(&["barred", "blocked", "forbidden", "status"]),
];

const BARRING: [&str; 4] = ["barred", "blocked", "forbidden", "closed"];

/// `deck = { file = "…", … }`.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    pub(super) file: PathBuf,
    per: Option<Count>,
    /// For the rows that have none of their own.
    first: Option<Count>,
    step: Option<Count>,
    decimal: Option<DecimalMark>,
    dates: Option<DateOrder>,
}

impl From<&str> for Options {
    fn from(file: &str) -> Self {
        Self { file: file.into(), ..Self::default() }
    }
}

/// What was read, for `check` and the log.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct DeckSummary {
    pub(crate) file: String,
    pub(crate) rates: usize,
    pub(crate) ignored_columns: Vec<String>,
}

struct Reader<'a> {
    options: &'a Options,
    zone: &'a Zone,
    per: Units,
    order: Option<DateOrder>,
    destinations: FxHashMap<String, u32>,
    /// Most rows of a deck have one of a few dates.
    dates: FxHashMap<String, (Time, bool)>,
}

pub(super) fn read(
    path: &Path,
    options: &Options,
    unit: Unit,
    zone: &Zone,
) -> Result<(Deck, DeckSummary)> {
    let sheet = Sheet::open_or_guess(path, COLUMNS, options.decimal, guess_columns)?;
    let usual_per = match unit {
        Unit::Second => 60,
        Unit::Octet => 1_000_000,
        Unit::Event | Unit::Money => 1,
    };
    let order = options.dates.map_or_else(
        || sheet.find(&[EFFECTIVE, UNTIL], DateOrder::proven_by),
        |order| Ok(Some(order)),
    )?;
    let per = options.per.map_or(Units(usual_per), |per| per.0);
    let mut reader = Reader {
        options,
        zone,
        per,
        order,
        destinations: FxHashMap::default(),
        dates: FxHashMap::default(),
    };
    let (mut rows, mut seen) = (Vec::<DeckRow>::new(), FxHashMap::default());
    sheet.for_each(|cells| {
        let row = reader.row(&cells)?;
        match seen.entry((row.prefix, row.from.map(Time::micros))) {
            Entry::Vacant(place) => {
                place.insert((rows.len(), cells.line));
                rows.push(row);
            }
            // The same price under two names does no harm.
            Entry::Occupied(first)
                if rows[first.get().0]
                    == DeckRow { destination: rows[first.get().0].destination, ..row } => {}
            Entry::Occupied(first) => {
                return Err(cells.bad(
                    PREFIX,
                    format!(
                        "{} has other terms on line {}; keep one, or give them effective dates",
                        row.prefix,
                        first.get().1
                    ),
                ));
            }
        }
        Ok(())
    })?;
    if rows.is_empty() {
        return Err(FileError::new(path, "the deck has no rates"));
    }
    drop(seen);
    let mut destinations: Vec<_> = reader.destinations.into_iter().collect();
    destinations.sort_unstable_by_key(|(_, index)| *index);
    let summary = DeckSummary {
        file: path.display().to_string(),
        rates: rows.len(),
        ignored_columns: sheet.ignored(),
    };
    Ok((Deck::new(per, rows, destinations.into_iter().map(|(name, _)| name).collect()), summary))
}

/// The columns of a deck without a header: a prefix first, one rate, and perhaps a name.
fn guess_columns(cells: &[&str]) -> Option<Vec<(usize, usize)>> {
    let is_number = |cell: &&str| {
        !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit() || b"+.,".contains(&byte))
    };
    Prefix::new(cells.first()?.trim_start_matches('+'))?;
    match cells.iter().map(is_number).collect::<Vec<_>>()[..] {
        [true, true] => Some(vec![(PREFIX, 0), (RATE, 1)]),
        [true, false, true] => Some(vec![(PREFIX, 0), (DESTINATION, 1), (RATE, 2)]),
        [true, true, false] => Some(vec![(PREFIX, 0), (RATE, 1), (DESTINATION, 2)]),
        _ => None,
    }
}

fn prefix(cell: &str) -> std::result::Result<Prefix, String> {
    check_not_scientific(cell)?;
    let plain = cell.trim_start_matches('\'').trim_end_matches('*');
    let plain = plain.strip_prefix('+').or(plain.strip_prefix("00")).unwrap_or(plain);
    // Digits in groups are one prefix; two of one length with a mark between are a list or a range.
    let is_several = plain.split_once([' ', '-']).is_some_and(|(first, second)| {
        first.len() >= 3 && first.len() == second.len() && first.get(..2) == second.get(..2)
    });
    let digits =
        Prefix::new(plain).or_else(|| Prefix::new(&plain.replace([' ', '-', '\u{a0}'], "")));
    (digits.filter(|_| !is_several && (!plain.is_empty() || cell == "*")))
        .ok_or_else(|| format!("{cell:?} is not up to 18 digits; give each prefix a row of its own, or * for all others"))
}

impl Reader<'_> {
    fn row(&mut self, row: &Row<'_>) -> Result<DeckRow> {
        let prefix = prefix(row.text(PREFIX)).map_err(|cause| row.bad(PREFIX, cause))?;
        let price = match is_barred(row)? {
            true => None,
            false => Some(
                price(row, RATE)?
                    .ok_or_else(|| row.bad(RATE, "is empty; write 0 if it is free, or barred"))?,
            ),
        };
        let count = |column, cell: &str| {
            (!cell.is_empty())
                .then(|| cell.trim().parse::<Count>().map_err(|cause| row.bad(column, cause)))
                .transpose()
        };
        // Carriers write both in one cell, as 30/6.
        let (first, step) =
            row.text(STEP).split_once(['/', '+']).unwrap_or((row.text(FIRST), row.text(STEP)));
        let step = count(STEP, step)?.or(self.options.step).map_or(self.per, |step| step.0);
        let first = count(FIRST, if first == "0" { "" } else { first })?
            .or(self.options.first)
            .map_or(step, |first| first.0);

        let from = self.date(row, EFFECTIVE)?.map(|(time, _)| time);
        let until = self.date(row, UNTIL)?.map(|(time, whole_day)| {
            if whole_day { self.zone.end_of(Cycle::Day, time) } else { time }
        });
        if from.zip(until).is_some_and(|(from, until)| until <= from) {
            return Err(row.error("the rate ends before it takes effect"));
        }
        Ok(DeckRow {
            prefix,
            price,
            first,
            step,
            destination: self.destination(row.text(DESTINATION)),
            startup: self::price(row, STARTUP)?,
            from,
            until,
        })
    }

    fn date(&mut self, row: &Row<'_>, column: usize) -> Result<Option<(Time, bool)>> {
        let cell = row.text(column);
        if !cell.is_empty() && !self.dates.contains_key(cell) {
            self.dates.insert(
                cell.into(),
                dates::read(cell, self.order, self.zone)
                    .map_err(|cause| row.bad(column, format!("date {cause}")))?,
            );
        }
        Ok(self.dates.get(cell).copied())
    }

    fn destination(&mut self, name: &str) -> u32 {
        let name = &name[..name.floor_char_boundary(limits::TEXT_BYTES)];
        let next = u32::try_from(self.destinations.len()).unwrap_or(u32::MAX);
        self.destinations
            .get(name)
            .copied()
            .unwrap_or_else(|| *self.destinations.entry(name.into()).or_insert(next))
    }
}

fn price(row: &Row<'_>, column: usize) -> Result<Option<Amount>> {
    row.amount(column)?
        .map(|amount| {
            Price::try_from(amount).map(|price| price.0).map_err(|cause| row.bad(column, cause))
        })
        .transpose()
}

fn is_barred(row: &Row<'_>) -> Result<bool> {
    let is_among =
        |cell: &str, words: &[&str]| words.iter().any(|word| cell.eq_ignore_ascii_case(word));
    let cell = row.text(BARRED);
    if is_among(row.text(RATE), &BARRING) || is_among(cell, &BARRING) {
        return Ok(true);
    }
    // A carrier's status column mostly says "increase" or "new", and its 1 may mean "active".
    if row.heading(BARRED).eq_ignore_ascii_case("status")
        || is_among(cell, &["", "no", "n", "false", "0"])
    {
        return Ok(false);
    }
    if is_among(cell, &["yes", "y", "true", "1", "x"]) {
        Ok(true)
    } else {
        Err(row.bad(BARRED, format!("cell {cell:?} is neither yes nor no")))
    }
}
