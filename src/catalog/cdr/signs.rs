//! Signs that a whole file would be misread: zeros that a spreadsheet has dropped, or another zone.

use std::collections::HashMap;

use super::leg::Leg;
use super::options::{CdrFormat, CdrOptions};
use super::rows::Written;
use crate::catalog::numbers::check_not_scientific;
use crate::model::{Numbering, Zone};

/// Zones differ by quarters of an hour, and a channel is made within a few seconds of its row's start.
const QUARTER: i64 = 900;
const SLACK: i64 = 5;

#[derive(Default)]
pub(super) struct Signs {
    is_saved: bool,
    /// Of the called numbers that are only digits: any, one with a leading zero, and one of another country.
    has_bare: bool,
    has_zero: bool,
    has_foreign: bool,
    /// How many rows are off their unique ids by so many quarters.
    offsets: HashMap<i64, usize>,
}

impl Signs {
    pub(super) fn note_row(
        &mut self,
        (line, row): (&str, &Written<'_>),
        format: CdrFormat,
        numbering: &Numbering,
    ) {
        // Switches put every number in quotation marks.
        let is_unquoted = format != CdrFormat::Csv
            && !row.called.is_empty()
            && !line.contains(&format!("\"{}\"", row.called));
        self.is_saved |= is_unquoted || check_not_scientific(row.called).is_err();
        if row.called.len() > 6 && row.called.bytes().all(|own| own.is_ascii_digit()) {
            self.has_bare = true;
            self.has_zero |= row.called.starts_with('0');
            self.has_foreign |=
                numbering.country_code().is_some_and(|own| !row.called.starts_with(own));
        }
    }

    pub(super) fn note_leg(&mut self, leg: &Leg, made: Option<i64>) {
        let offset = made.map(|made| leg.started().seconds() - made + SLACK);
        if let Some(offset) = offset.filter(|own| own.rem_euclid(QUARTER) <= 2 * SLACK) {
            *self.offsets.entry(offset.div_euclid(QUARTER)).or_default() += 1;
        }
    }

    pub(super) fn check(
        &self,
        legs: usize,
        options: &CdrOptions,
        zone: &Zone,
    ) -> Result<(), String> {
        let is_doubtful = (self.is_saved && self.has_bare)
            || (options.format == CdrFormat::Csv && self.has_foreign);
        if is_doubtful && !self.has_zero && !options.international {
            return Err("no number in it starts with 0, so a spreadsheet may have dropped those; use the file as it was written, or --international if all numbers start with their country code".into());
        }
        let is_off = |(quarters, count): &(&i64, &usize)| {
            (1..=56).contains(&quarters.abs()) && 2 * **count > legs
        };
        match self.offsets.iter().find(is_off).filter(|_| options.timezone.is_none()) {
            Some((quarters, _)) => Err(format!(
                "by its unique ids, its times are {} minutes off those of {zone}; name their zone with --timezone, which is UTC with usegmtime",
                quarters.abs() * 15
            )),
            None => Ok(()),
        }
    }

    pub(super) fn new(is_saved: bool) -> Self {
        Self { is_saved, ..Self::default() }
    }
}
