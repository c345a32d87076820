//! A deck as release 0.1 read it, by the exact names of its headings. A server that starts goes by
//! this for a file that is now refused, and says which prices differ for one that is not.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::assembly::Assembly;
use super::options::{Options, Role};
use crate::catalog::dates::{self, DateOrder};
use crate::catalog::numbers::check_not_scientific;
use crate::catalog::sheet::{self, Column, Row, Sheet};
use crate::catalog::values::{Count, Price};
use crate::files::{FileError, Result, text};
use crate::model::{Cycle, Time, Unit, UnitPrice, Units, Zone};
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

/// The place of a heading among the names that it knew for a role.
pub(super) fn rank(role: Role, heading: &str) -> Option<usize> {
    use Role::*;
    let roles = [Prefix, Rate, Destination, First, Step, Startup, Effective, Until, Barred];
    let role = if role == Status { Barred } else { role };
    let (column, heading) = (roles.iter().position(|own| *own == role)?, sheet::plain(heading));
    COLUMNS[column].names.iter().position(|name| sheet::plain(name) == heading)
}

struct Reader<'a> {
    options: &'a Options,
    zone: &'a Zone,
    per: Units,
    order: Option<DateOrder>,
    deck: Assembly,
    /// Most rows of a deck have one of a few dates.
    dates: FxHashMap<String, (Time, bool)>,
}

pub(super) fn read(bytes: &[u8], options: &Options, unit: Unit, zone: &Zone) -> Result<Deck> {
    let path = options.file.as_path();
    let text = text::decode(bytes, None).map_err(|cause| FileError::new(path, cause))?;
    let sheet = Sheet::open_or_guess((path, text), COLUMNS, options.decimal, guess_columns)?;
    let order = options.dates.map_or_else(
        || sheet.find(&[EFFECTIVE, UNTIL], DateOrder::proven_by),
        |order| Ok(Some(order)),
    )?;
    let (per, dates) = (options.per(unit), FxHashMap::default());
    let mut reader = Reader { options, zone, per, order, deck: Assembly::new(per), dates };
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
    reader.deck.rows = rows;
    Ok(reader.deck.finish())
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
            destination: self.deck.destination(row.text(DESTINATION)),
            first_price: None,
            origin: None,
            is_held: None,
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
}

fn price(row: &Row<'_>, column: usize) -> Result<Option<UnitPrice>> {
    row.amount(column)?
        .map(|amount| {
            Price::try_from(amount)
                .map(|price| price.0.into())
                .map_err(|cause| row.bad(column, cause))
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
