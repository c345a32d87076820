//! Dates as spreadsheets write them.

use jiff::civil::{Date, DateTime};
use serde::Deserialize;

use crate::model::{Time, Zone};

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
        year.parse().ok().filter(|_| year.len() == 4)?,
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

/// The moment that a cell names, and whether it named only a day.
pub(super) fn read(
    cell: &str,
    order: Option<DateOrder>,
    zone: &Zone,
) -> Result<(Time, bool), String> {
    if let Ok(time) = cell.parse() {
        return Ok((time, false));
    }
    let invalid =
        || format!("{cell:?} is not a date; write it like 2026-03-01 or 2026-03-01 08:00");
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
            "%d %b %Y",
            "%d %B %Y",
            "%b %d, %Y",
            "%B %d, %Y",
        ]
        .iter())
        .find_map(|format| Date::strptime(format, date).ok().filter(|date| date.year() >= 1970)),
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
        ] {
            assert_eq!(read(cell).as_deref(), Ok("2026-03-13T23:00:00Z"), "{cell}");
        }
        assert!(read("01/02/2026").unwrap_err().contains("day first or month first"));
        for cell in ["46095", "14/03/26", "2026-02-30", "soon", "2026-03-14 25:00", "é:"] {
            assert!(read(cell).unwrap_err().contains("is not a date"), "{cell}");
        }
    }
}
