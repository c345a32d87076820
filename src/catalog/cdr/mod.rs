//! Files of call detail records: Asterisk's, FreeSWITCH's, and any CSV whose columns are named.

mod bridges;
mod rows;

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use xxhash_rust::xxh3::xxh3_128;

use self::bridges::Bridges;
use self::rows::{Cells, Places, Written};
use super::dates::{self, DateOrder};
use super::numbers::{self, DecimalMark, check_not_scientific};
use crate::files::text;
use crate::model::{Amount, Numbering, Time, Zone};

const LONGEST_SECONDS: u64 = 7 * 86_400;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CdrFormat {
    Asterisk,
    Freeswitch,
    /// Any other, by its columns
    #[default]
    Csv,
}

#[derive(Clone, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct CdrOptions {
    /// Who has written the file
    #[arg(long, default_value = "csv")]
    format: CdrFormat,
    /// For csv: which columns are called, start, seconds, user, id, calling, trunk, cost and clock, like called=Destination,start=3
    #[arg(long, value_name = "LIST")]
    columns: Option<String>,
    /// The dialplan's contexts, with commas between them, in which a row without an account code goes by its caller's number
    #[arg(long, value_name = "NAMES")]
    context: Option<String>,
    /// That of the file's times [default: the node's]
    #[arg(long, value_name = "ZONE")]
    #[param(value_type = Option<String>)]
    timezone: Option<Zone>,
    /// Whether 01/02/2027 has the day first or the month, if no row shows it
    #[arg(long, value_parser = ["dmy", "mdy"])]
    dates: Option<String>,
    /// Its numbers start with the country code, so a spreadsheet has dropped no zeros
    #[arg(long)]
    international: bool,
    /// The service that its calls are for [default: the one that fits a call from an IMS]
    #[arg(long, value_name = "ID")]
    pub(crate) service: Option<String>,
}

/// An answered call.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Leg {
    /// In its file.
    pub(crate) line: usize,
    /// The same for the same leg in any file.
    pub(crate) key: String,
    /// An account's id or an identity. Without it, the caller's number names the account.
    pub(crate) user: Option<String>,
    pub(crate) calling: Option<String>,
    pub(crate) called: String,
    pub(crate) answered: Time,
    /// How long it rang before.
    pub(crate) ringing: u64,
    /// Its time is in the hour that comes twice when the clocks go back, and may be an hour later.
    pub(crate) ambiguous: bool,
    pub(crate) seconds: u64,
    pub(crate) trunk_group: Option<String>,
    /// What a carrier bills for it in the currency, and by how much rounding may have raised that.
    #[serde(skip)]
    pub(crate) cost: Option<[Amount; 2]>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Rejected {
    pub(crate) line: usize,
    pub(crate) cause: String,
}

#[derive(Default)]
pub(crate) struct CdrFile {
    pub(crate) text: String,
    /// The line of its header, if it has one.
    pub(crate) header: Option<usize>,
    /// In the order of their times.
    pub(crate) legs: Vec<Leg>,
    pub(crate) rejected: Vec<Rejected>,
    /// Rows of calls that nobody answered, that went to no number, or that another row has.
    pub(crate) skipped: usize,
}

impl Leg {
    pub(crate) fn started(&self) -> Time {
        self.answered.less_seconds(self.ringing)
    }

    /// The times at which it may have been answered.
    pub(crate) fn times(&self) -> impl Iterator<Item = Time> {
        [self.answered].into_iter().chain(self.ambiguous.then(|| self.answered + HOUR))
    }
}

struct Reading<'a> {
    options: &'a CdrOptions,
    zone: &'a Zone,
    numbering: &'a Numbering,
    needs_user: bool,
    delimiter: char,
    places: Option<Places>,
    order: Option<DateOrder>,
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

impl Reading<'_> {
    fn cells<'l>(&self, line: &'l str) -> Cells<'l> {
        match self.options.format {
            CdrFormat::Freeswitch => rows::split_freeswitch(line, self.delimiter),
            _ => {
                let mut cells = rows::split(line, self.delimiter);
                self.places.iter().for_each(|own| own.join(&mut cells));
                cells
            }
        }
    }

    fn row<'c>(&self, cells: &'c Cells<'_>) -> Result<Written<'c>, String> {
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
    fn leg(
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
        let is_ours = self
            .options
            .context
            .iter()
            .flat_map(|own| own.split(','))
            .any(|own| own.trim() == row.context);
        if self.needs_user && row.user.is_empty() && !is_ours {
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

impl CdrFile {
    /// An error is about the whole file, and the file's `rejected` are about single rows.
    pub(crate) fn read(
        bytes: &[u8],
        options: &CdrOptions,
        (zone, numbering): (&Zone, &Numbering),
        needs_user: bool,
    ) -> Result<Self, String> {
        let (text, zone) = (text::decode(bytes, None)?, options.timezone.as_ref().unwrap_or(zone));
        let (delimiter, is_named) = (rows::delimiter(&text), options.format == CdrFormat::Csv);
        if options.format == CdrFormat::Freeswitch
            && options
                .context
                .iter()
                .flat_map(|own| own.split(','))
                .any(|own| own.trim() == "public")
        {
            return Err("the context public has the calls of strangers, who can name any caller; give its calls an account code".into());
        } else if (options.columns.is_some() && !is_named)
            || (options.context.is_some() && is_named)
        {
            return Err("columns is for the format csv, and context for the others".into());
        }
        let found = is_named
            .then(|| Places::find(&text, delimiter, options.columns.as_deref().unwrap_or_default()))
            .transpose()?;
        let header = found.as_ref().map_or_else(
            || text.lines().next().filter(|own| own.contains("billsec")).map(|_| 1),
            |own| own.1,
        );
        let order = options
            .dates
            .as_ref()
            .map(|own| if own == "mdy" { DateOrder::Mdy } else { DateOrder::Dmy });
        let mut reading = Reading {
            options,
            zone,
            numbering,
            needs_user,
            delimiter,
            places: found.map(|own| own.0),
            order,
        };
        let heading = header.and_then(|own| text.lines().nth(own - 1));
        let is_row = |(line, number): &(&str, usize)| {
            Some(*number) > header && Some(*line) != heading && line.contains(char::is_alphanumeric)
        };
        let lines = || text.lines().zip(1..).filter(is_row);
        let start = |line| reading.row(&reading.cells(line)).ok().map(|own| own.start.to_owned());
        let is_local_style = lines()
            .find_map(|(line, _)| start(line))
            .is_some_and(|own| own.get(..4).is_some_and(|own| own.contains(['/', '.'])));
        reading.order = order.or_else(|| {
            lines()
                .filter(|_| is_local_style)
                .find_map(|(line, _)| DateOrder::proven_by(&start(line)?))
        });

        let (mut file, mut twins, mut bridges) =
            (Self { header, ..Self::default() }, HashMap::new(), Bridges::default());
        let (mut is_saved, mut has_zero, mut offsets) =
            (is_local_style, false, HashMap::<i64, usize>::new());
        let (mut has_bare, mut has_foreign) = (false, false);
        for (line, _) in lines()
            .filter(|(line, _)| options.format == CdrFormat::Asterisk && line.contains("Local/"))
        {
            reading.row(&reading.cells(line)).iter().for_each(|row| bridges.note_local(row));
        }
        for (line, number) in lines() {
            let cells = reading.cells(line);
            let leg = reading.row(&cells).and_then(|row| {
                // Switches put every number in quotation marks.
                is_saved |= check_not_scientific(row.called).is_err()
                    || !(is_named
                        || row.called.is_empty()
                        || line.contains(&format!("\"{}\"", row.called)));
                let is_number =
                    row.called.len() > 6 && row.called.bytes().all(|own| own.is_ascii_digit());
                has_zero |= is_number && row.called.starts_with('0');
                has_bare |= is_number;
                has_foreign |= is_number
                    && numbering.country_code().is_some_and(|own| !row.called.starts_with(own));
                let leg = reading.leg(
                    &Written { user: bridges.user_of(&row), ..row },
                    number,
                    &mut twins,
                )?;
                if let Some((leg, made)) = leg.as_ref().zip(row.made) {
                    *offsets
                        .entry((leg.started().seconds() - made + 450).div_euclid(900))
                        .or_default() += 1;
                }
                leg.iter()
                    .filter(|_| options.format == CdrFormat::Freeswitch)
                    .for_each(|own| bridges.note(own, row.id, line.contains("Outbound Call")));
                Ok(leg)
            });
            match leg {
                Ok(Some(leg)) => file.legs.push(leg),
                Ok(None) => file.skipped += 1,
                Err(cause) => file.rejected.push(Rejected { line: number, cause }),
            }
        }
        if ((is_saved && has_bare) || (is_named && has_foreign))
            && !has_zero
            && !options.international
        {
            return Err("no number in it starts with 0, so a spreadsheet may have dropped those; use the file as it was written, or --international if all numbers start with their country code".into());
        }
        let is_off = |(quarters, count): &(&i64, &usize)| {
            (1..=56).contains(&quarters.abs()) && 2 * **count > file.legs.len()
        };
        if let Some((quarters, _)) =
            offsets.iter().find(is_off).filter(|_| options.timezone.is_none())
        {
            return Err(format!(
                "by its unique ids, its times are {} minutes off those of {zone}; name their zone with --timezone, which is UTC with usegmtime",
                quarters.abs() * 15
            ));
        }
        let second = bridges.second_legs();
        file.skipped += file.legs.extract_if(.., |own| second.contains(&own.line)).count();
        file.legs.sort_by_key(|own| own.answered);
        Ok(Self { text, ..file })
    }
}
