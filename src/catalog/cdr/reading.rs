//! From the rows of one CDR file to its legs.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_128;

use super::leg::{HOUR, Leg};
use super::options::{CdrFormat, CdrOptions};
use super::rows::{self, Cells, Places, Written};
use crate::catalog::dates::{self, DateOrder};
use crate::catalog::numbers::{self, DecimalMark, check_not_scientific};
use crate::model::{Amount, Numbering, Time, Zone};

const LONGEST_SECONDS: u64 = 7 * 86_400;

pub(super) struct Reading<'a> {
    options: &'a CdrOptions,
    zone: &'a Zone,
    numbering: &'a Numbering,
    needs_user: bool,
    delimiter: char,
    places: Option<Places>,
    order: Option<DateOrder>,
    /// The line of the header, if there is one.
    pub(super) header: Option<usize>,
    /// Its dates are not as a switch writes them.
    pub(super) has_local_dates: bool,
}

fn seconds(cell: &str) -> Result<u64, String> {
    // A fraction is a second that has begun. One of three digits may be a thousand.
    let (whole, fraction) =
        cell.split_once(['.', ',']).filter(|own| own.1.len() < 3).unwrap_or((cell, "0"));
    let begun = fraction.parse::<u8>().ok().map(|own| u64::from(own > 0));
    let parts: Option<Vec<u64>> = whole.split(':').map(|own| begun.and(own.parse().ok())).collect();
    match parts.as_deref() {
        Some(&[seconds @ ..=LONGEST_SECONDS]) => Ok(seconds + begun.unwrap_or(0)),
        Some(&[hours @ ..168, minutes @ ..60, seconds @ ..60]) => {
            Ok(hours * 3600 + minutes * 60 + seconds + begun.unwrap_or(0))
        }
        _ => {
            Err(format!("{cell:?} is not a length of up to a week in seconds, like 65 or 0:01:05"))
        }
    }
}

impl<'a> Reading<'a> {
    pub(super) fn new(
        text: &str,
        options: &'a CdrOptions,
        (zone, numbering): (&'a Zone, &'a Numbering),
        needs_user: bool,
    ) -> Result<Self, String> {
        let (delimiter, is_named) = (rows::delimiter(text), options.format == CdrFormat::Csv);
        if options.format == CdrFormat::Freeswitch && options.has_context("public") {
            return Err("the context public has the calls of strangers, who can name any caller; give its calls an account code".into());
        } else if (options.columns.is_some() && !is_named)
            || (options.context.is_some() && is_named)
        {
            return Err("columns is for the format csv, and context for the others".into());
        }
        let found = is_named
            .then(|| Places::find(text, delimiter, options.columns.as_deref().unwrap_or_default()))
            .transpose()?;
        let (places, header) =
            found.map_or((None, None), |(places, header)| (Some(places), header));
        let order = options
            .dates
            .as_ref()
            .map(|own| if own == "mdy" { DateOrder::Mdy } else { DateOrder::Dmy });
        let mut own = Self {
            options,
            zone,
            numbering,
            needs_user,
            delimiter,
            places,
            order,
            header,
            has_local_dates: false,
        };
        let is_header = |line: &&str| {
            !is_named && line.contains("billsec") && own.row(&own.cells(line)).is_err()
        };
        own.header = header.or(text.lines().next().filter(is_header).map(|_| 1));
        let mut starts = own
            .lines(text)
            .filter_map(|(line, _)| own.row(&own.cells(line)).ok().map(|own| own.start.to_owned()))
            .peekable();
        let has_local_dates = starts
            .peek()
            .is_some_and(|own| own.get(..4).is_some_and(|own| own.contains(['/', '.', '-'])));
        let order = order.or_else(|| {
            starts.take_while(|_| has_local_dates).find_map(|own| DateOrder::proven_by(&own))
        });
        Ok(Self { order, has_local_dates, ..own })
    }

    /// The rows with their numbers, without blank ones and repeats of the header.
    pub(super) fn lines<'t>(
        &self,
        text: &'t str,
    ) -> impl Iterator<Item = (&'t str, usize)> + use<'t> {
        let (header, heading) =
            (self.header, self.header.and_then(|own| text.lines().nth(own - 1)));
        text.lines().zip(1..).filter(move |(line, number)| {
            Some(*number) > header && Some(*line) != heading && line.contains(char::is_alphanumeric)
        })
    }

    pub(super) fn cells<'l>(&self, line: &'l str) -> Cells<'l> {
        match self.options.format {
            CdrFormat::Freeswitch => rows::split_freeswitch(line, self.delimiter),
            _ => {
                let mut cells = rows::split(line, self.delimiter);
                self.places.iter().for_each(|own| own.join(&mut cells));
                cells
            }
        }
    }

    pub(super) fn row<'c>(&self, cells: &'c Cells<'_>) -> Result<Written<'c>, String> {
        match (&self.places, self.options.format) {
            (Some(places), _) => Ok(places.read(cells)),
            (_, CdrFormat::Freeswitch) => rows::freeswitch(cells),
            _ => rows::asterisk(cells),
        }
    }

    fn time(&self, cell: &str) -> Result<Time, String> {
        // Nearly all files have this form, which is the quickest to read.
        let usual = Some(cell)
            .filter(|own| own.len() == 19)
            .and_then(|own| own.parse::<jiff::civil::DateTime>().ok());
        match usual.and_then(|own| self.zone.0.to_timestamp(own).ok()) {
            Some(time) => Ok(time.into()),
            None if cell.matches(':').count() < 2 && cell.parse::<u64>().is_err() => Err(format!(
                "the time {cell:?} has no seconds, or is no time; if a spreadsheet has changed it, use the switch's own file"
            )),
            None => dates::read(cell, self.order, self.zone).map(|own| own.0),
        }
    }

    /// With the worth of its last digit. No call costs thousands, so any mark is a decimal one.
    fn cost(&self, cell: &str) -> Result<Option<[Amount; 2]>, String> {
        if cell.is_empty() || self.needs_user {
            return Ok(None);
        }
        let mark = if cell.contains(',') { DecimalMark::Comma } else { DecimalMark::Point };
        let cost = numbers::decimal(cell, Some(mark), b';')?;
        let last = Amount::unbounded((cost.scale().max(2)..6).map(|_| 10).product());
        Ok(Some([
            cost.round_dp(6)
                .normalize()
                .to_string()
                .parse()
                .map_err(|_| format!("{cell:?} is too large"))?,
            last,
        ]))
    }

    /// `None` for a row that is not to be charged. `twins` has the ids of the rows of one user, number and time.
    pub(super) fn leg(
        &self,
        row: &Written<'_>,
        line: usize,
        twins: &mut HashMap<String, Vec<String>>,
    ) -> Result<Option<Leg>, String> {
        let cost = self.cost(row.cost)?;
        if row.is_unanswered
            || row.is_internal
            || (seconds(row.seconds)? == 0 && cost.is_none_or(|[own, _]| own.is_zero()))
        {
            return Ok(None);
        }
        [row.called, row.user, row.calling].into_iter().try_for_each(check_not_scientific)?;
        let [called, calling] = [row.called, row.calling]
            .map(|own| self.numbering.international(own.trim_start_matches('\'')).to_string());
        if !called.contains(|own: char| own.is_ascii_digit()) {
            return if self.places.is_some() {
                Err(format!("{:?} is not a number", row.called))
            } else {
                Ok(None)
            };
        }
        if self.needs_user && row.user.is_empty() && !self.options.has_context(row.context) {
            let hint = if self.places.is_some() {
                "".into()
            } else {
                format!(", and its context {:?} is not one that --context names", row.context)
            };
            return Err(format!("it has no account code{hint}"));
        }
        let (start, seconds) = (self.time(row.start)?, seconds(row.seconds)?);
        let answered = if row.answer.is_empty() || row.answer == row.start {
            start
        } else {
            self.time(row.answer)?
        };
        // The clocks have gone back while it rang.
        let answered = if answered < start { answered + HOUR } else { answered };
        let local = self.zone.local(answered).datetime();
        let key = match row.id {
            // Both legs of a call name the second, also in two files.
            [own, other] if self.options.format == CdrFormat::Freeswitch && !own.is_empty() => {
                [other, own][usize::from(other.is_empty())].into()
            }
            [channel, other] if self.options.format == CdrFormat::Asterisk => {
                format!("{channel} {other} {called} {local}")
            }
            // Another export of the same calls may have other ids, or none, and may spell the user otherwise.
            [id, _] => {
                let ids = twins.entry(format!("{called} {local} {}", row.user)).or_default();
                let is_telling = !id.is_empty() && check_not_scientific(id).is_ok();
                let known = is_telling.then(|| ids.iter().position(|own| own == id)).flatten();
                ids.extend(known.is_none().then(|| id.into()));
                format!("{called} {local} {}", known.unwrap_or(ids.len() - 1))
            }
        };
        let some = |text: &str| Some(text.to_owned()).filter(|own| !own.is_empty());
        Ok(Some(Leg {
            key: format!("{:032x}", xxh3_128(key.as_bytes())),
            user: some(row.user),
            calling: some(&calling),
            trunk_group: some(row.trunk),
            ringing: answered.since(start).as_secs(),
            ambiguous: self.zone.local(answered + HOUR).datetime() == local,
            cost,
            line,
            called,
            answered,
            seconds,
        }))
    }
}
