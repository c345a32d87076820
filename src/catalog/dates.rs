//! Dates as spreadsheets write them.

use jiff::civil::{Date, DateTime};
use jiff::tz::{Offset, TimeZone};
use serde::Deserialize;

use crate::model::{Cycle, Time, Zone};

/// The order in a date like 01/02/2026.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum DateOrder {
    Dmy,
    Mdy,
}

/// The three numbers of a date that ends in its year, and the mark between them.
fn year_last(date: &str) -> Option<(i8, i8, i16, char)> {
    let mark = date.chars().find(|letter| "./-".contains(*letter))?;
    let [first, second, year] = date.split(mark).collect::<Vec<_>>().try_into().ok()?;
    Some((
        first.parse().ok()?,
        second.parse().ok()?,
        match year.len() {
            2 if first.len() <= 2 => 2000 + year.parse::<i16>().ok()?,
            length => year.parse().ok().filter(|_| length == 4)?,
        },
        mark,
    ))
}

impl DateOrder {
    /// The order that `cell` proves its file to use.
    pub(super) fn proven_by(cell: &str) -> Option<Self> {
        match year_last(cell.split_whitespace().next()?)? {
            (13.., ..) | (.., '.') => Some(Self::Dmy),
            (_, 13.., ..) => Some(Self::Mdy),
            _ => None,
        }
    }
}

/// What exports write in place of a date when there is none.
pub(super) fn is_none(cell: &str) -> bool {
    const WORDS: &str = "-|n/a|null|\\n|none|never|open|infinity|-infinity|indefinite|now|asap|immediate|immediately|current|unchanged|no change";
    cell.is_empty()
        || ["0000-00-00", "0001-01-01", "1899-12-3", "1900-01-0"]
            .iter()
            .any(|own| cell.starts_with(own))
        || (cell.split(|letter: char| !letter.is_ascii_digit()).take(3)).any(|part| part == "9999")
        || WORDS.split('|').any(|word| cell.eq_ignore_ascii_case(word))
}

/// The zone in `UTC`, `GMT+1`, `+01:00` or `Z`.
pub(super) fn fixed_zone(text: &str) -> Option<Zone> {
    let upper = text.trim_matches([' ', '(', ')']).to_ascii_uppercase();
    let named = ["UTC", "GMT", "Z"].iter().find_map(|name| upper.strip_prefix(name));
    let offset = named.unwrap_or(&upper).replace([' ', ':'], "");
    if named.is_some() && offset.is_empty() {
        return Some(Zone::default());
    }
    let digits = offset.strip_prefix(['+', '-'])?;
    let number = digits.parse::<u16>().ok().map(i32::from)?;
    let minutes = if digits.len() <= 2 { number * 60 } else { number / 100 * 60 + number % 100 };
    let seconds = minutes * if offset.starts_with('-') { -60 } else { 60 };
    Some(Zone(TimeZone::fixed(Offset::from_seconds(seconds).ok()?)))
}

/// A cell without the zone at its end, and that zone.
fn without_zone(cell: &str) -> (&str, Option<Zone>) {
    let after_clock = cell.find(':').unwrap_or(0);
    let is_start = |&at: &usize| {
        let is_named = ["UTC", "GMT", "(UTC", "(GMT"].iter().any(|own| cell[at..].starts_with(own));
        is_named || (after_clock > 0 && at > after_clock && cell[at..].starts_with(['+', '-', 'Z']))
    };
    let start = cell.char_indices().map(|(at, _)| at).find(is_start);
    let split = start.and_then(|at| Some((cell[..at].trim_end(), Some(fixed_zone(&cell[at..])?))));
    split.unwrap_or((cell, None))
}

/// A spreadsheet's count of days, or digits without marks.
fn of_digits(digits: &str) -> Option<Date> {
    match (digits.len(), digits.parse::<i32>().ok()?) {
        (5, days @ 30_000..80_000) => {
            Date::constant(1899, 12, 30).checked_add(jiff::Span::new().days(days)).ok()
        }
        (8, 19_700_101..22_000_000) => Date::strptime("%Y%m%d", digits).ok(),
        _ => None,
    }
}

/// When something that lasts until a cell's date is over. A day is included, as is 23:59.
pub(super) fn end(cell: &str, order: Option<DateOrder>, zone: &Zone) -> Result<Time, String> {
    let (time, is_day) = read(cell, order, zone)?;
    let (text, own) = without_zone(cell);
    let seconds = |count| time + std::time::Duration::from_secs(count);
    Ok(match text {
        _ if is_day => own.as_ref().unwrap_or(zone).end_of(Cycle::Day, time),
        _ if text.ends_with(":59:59") => seconds(1),
        _ if text.ends_with(" 23:59") => seconds(60),
        _ => time,
    })
}

/// The moment that a cell names, and whether it named only a day.
pub(super) fn read(
    written: &str,
    order: Option<DateOrder>,
    zone: &Zone,
) -> Result<(Time, bool), String> {
    if let Ok(time) = written.parse() {
        return Ok((time, false));
    }
    let invalid =
        || format!("{written:?} is not a date; write it like 2026-03-01 or 2026-03-01 08:00");
    if let Ok(seconds @ 1_000_000_000..5_000_000_000) = written.parse() {
        return Ok((Time::from_seconds(seconds), false));
    }
    let (cell, own) = without_zone(written);
    let zone = own.as_ref().unwrap_or(zone);
    // The time of day starts with the digits before the first colon.
    let (date, clock) = cell.split_at(
        cell.find(':')
            .map_or(cell.len(), |colon| cell[..colon].trim_end_matches(char::is_numeric).len()),
    );
    let date = date.trim_end_matches([' ', 'T', ',']);
    let date = match (year_last(date), order) {
        (Some((first, second, ..)), None) if first != second => {
            return Err(format!(
                "{cell:?} could be day first or month first; set the option \"dates\" to dmy or mdy"
            ));
        }
        (Some((month, day, year, _)), Some(DateOrder::Mdy)) | (Some((day, month, year, _)), _) => {
            Date::new(year, month, day).ok()
        }
        (None, _) => ([
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%Y.%m.%d",
            "%d-%b-%Y",
            "%d-%b-%y",
            "%d/%b/%Y",
            "%d-%B-%Y",
            "%b %d %Y",
            "%A, %B %d, %Y",
            "%A, %d %B %Y",
            "%d %b %Y",
            "%d %B %Y",
            "%b %d, %Y",
            "%B %d, %Y",
        ]
        .iter())
        .find_map(|format| Date::strptime(format, date).ok().filter(|date| date.year() >= 1970))
        .or_else(|| of_digits(date)),
    };
    let time = match clock {
        "" => Some(jiff::civil::Time::midnight()),
        clock => ["%H:%M", "%H:%M:%S%.f", "%I:%M %p", "%I:%M:%S %p"]
            .iter()
            .find_map(|format| jiff::civil::Time::strptime(format, clock).ok()),
    };
    let moment = date
        .zip(time)
        .and_then(|(date, time)| zone.0.to_timestamp(DateTime::from_parts(date, time)).ok());
    Ok((moment.ok_or_else(invalid)?.into(), clock.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_in_any_spelling_that_leaves_no_doubt() {
        let zone: Zone = "Europe/Zurich".parse().unwrap();
        let read =
            |cell| read(cell, DateOrder::proven_by(cell), &zone).map(|(time, _)| time.to_string());
        for cell in [
            "2026-03-14",
            "14.03.2026",
            "14/3/2026",
            "3/14/2026 12:00 AM",
            "14-Mar-2026",
            "March 14, 2026",
            "2026/03/14 0:00",
            "2026-03-13T23:00:00Z",
            "2026-03-14T00:00:00",
            "2026-03-13 23:00:00 UTC",
            "13/03/2026 18:00 GMT-5",
            "2026-03-14 00:00:00.000+01",
            "3/14/26",
            "14-Mar-26",
            "46095",
            "20260314",
        ] {
            assert_eq!(read(cell).as_deref(), Ok("2026-03-13T23:00:00Z"), "{cell}");
        }
        assert!(read("01/02/2026").unwrap_err().contains("day first or month first"));
        for cell in ["4609", "2026-02-30", "soon", "2026-03-14 25:00", "é:"] {
            assert!(read(cell).unwrap_err().contains("is not a date"), "{cell}");
        }
    }
}
