//! Files of call detail records: Asterisk's, FreeSWITCH's, and any CSV whose columns are named.

mod bridges;
mod leg;
mod options;
mod reading;
mod rows;
mod signs;

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::bridges::Bridges;
pub(crate) use self::leg::Leg;
pub(crate) use self::options::{CdrFormat, CdrOptions};
use self::reading::Reading;
use self::rows::Written;
use self::signs::Signs;
use crate::files::text;
use crate::model::{Numbering, Zone};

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

impl CdrFile {
    /// An error is about the whole file, and the file's `rejected` are about single rows.
    pub(crate) fn read(
        bytes: &[u8],
        options: &CdrOptions,
        (zone, numbering): (&Zone, &Numbering),
        needs_user: bool,
    ) -> Result<Self, String> {
        let (text, zone, format) =
            (text::decode(bytes, None)?, options.timezone.as_ref().unwrap_or(zone), options.format);
        let reading = Reading::new(&text, options, (zone, numbering), needs_user)?;
        let mut file = Self { header: reading.header, ..Self::default() };
        let (mut twins, mut bridges, mut signs) =
            (HashMap::new(), Bridges::default(), Signs::new(reading.has_local_dates));
        for (line, _) in reading
            .lines(&text)
            .filter(|(line, _)| format == CdrFormat::Asterisk && line.contains("Local/"))
        {
            reading.row(&reading.cells(line)).iter().for_each(|row| bridges.note_local(row));
        }
        for (line, number) in reading.lines(&text) {
            let cells = reading.cells(line);
            let leg = reading.row(&cells).and_then(|row| {
                signs.note_row((line, &row), format, numbering);
                let leg = reading.leg(
                    &Written { user: bridges.user_of(&row), ..row },
                    number,
                    &mut twins,
                )?;
                leg.iter().for_each(|own| signs.note_leg(own, row.made));
                leg.iter()
                    .filter(|_| format == CdrFormat::Freeswitch)
                    .for_each(|own| bridges.note(own, row.id, line.contains("Outbound Call")));
                Ok(leg)
            });
            match leg {
                Ok(Some(leg)) => file.legs.push(leg),
                Ok(None) => file.skipped += 1,
                Err(cause) => file.rejected.push(Rejected { line: number, cause }),
            }
        }
        signs.check(file.legs.len(), options, zone)?;
        let second = bridges.second_legs();
        file.skipped += file.legs.extract_if(.., |own| second.contains(&own.line)).count();
        file.legs.sort_by_key(|own| own.answered);
        Ok(Self { text, ..file })
    }
}
