//! Charge records as files, written page by page.

use std::io::Write;

use anyhow::Result;
use serde_json::Value;

use super::output::{items, text};

const OF_RECORD: [&str; 8] =
    ["id", "session", "account", "payer", "ending", "started", "ended", "called"];
const OF_LINE: [&str; 4] = ["service", "provider", "tariff", "unit"];
/// These are ours, and numbers: a minus before one is no formula.
const FIGURES: [&str; 4] = ["used", "past_grant", "disputed", "amount"];
/// These come after `why`. A line has the last, and its record the others.
const FURTHER: [&str; 5] = ["identity", "calling", "trunk_group", "charging_id", "wholesale"];
use crate::files::text::inert;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Format {
    /// A row for each line of a record
    Csv,
    /// A JSON object for each record, one a line
    Jsonl,
}

impl Format {
    pub(super) fn begin(self, to: &mut dyn Write) -> Result<()> {
        if let Self::Csv = self {
            writeln!(
                to,
                "{}",
                [&OF_RECORD[..], &OF_LINE, &FIGURES, &["why"], &FURTHER].concat().join(",")
            )?;
        }
        Ok(())
    }

    pub(super) fn write(self, records: &[Value], to: &mut dyn Write) -> Result<()> {
        if let Self::Jsonl = self {
            return Ok(records.iter().try_for_each(|record| writeln!(to, "{record}"))?);
        }
        let mut rows = csv::Writer::from_writer(to);
        for record in records {
            let lines = items(&record["lines"]);
            for line in lines.iter().chain(lines.is_empty().then_some(&Value::Null)) {
                let why: Vec<_> = items(&line["details"])
                    .iter()
                    .map(|detail| {
                        format!("{}: {}", text(&detail["reason"]), text(&detail["amount"]))
                    })
                    .collect();
                // A sponsor's line names its own payer.
                let of_either = |key: &&str| {
                    Some(&line[key]).filter(|own| !own.is_null()).unwrap_or(&record[key])
                };
                let words =
                    OF_RECORD.iter().map(of_either).chain(OF_LINE.iter().map(|key| &line[key]));
                let figures = FIGURES
                    .iter()
                    .map(|key| if line.is_null() { "0".into() } else { text(&line[key]) });
                rows.write_record(
                    words
                        .map(|word| inert(&text(word)))
                        .chain(figures)
                        .chain([inert(&why.join(" | "))])
                        .chain(FURTHER.iter().map(|key| inert(&text(of_either(key))))),
                )?;
            }
        }
        Ok(rows.flush()?)
    }
}
