//! `tariffa records import` and `compare`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Subcommand;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use ureq::http::Method;

use super::Global;
use super::output::{self, items, text};
use super::remote::{Remote, escaped};
use crate::api::{CdrReport, LEGS_AT_ONCE};
use crate::catalog::{CdrFile, CdrOptions};
use crate::files::{self, FileError};

/// Rows that a table lists.
const SHOWN: usize = 50;

#[derive(Subcommand)]
pub(super) enum Cdrs {
    /// Charge the calls of a CDR file, each once
    Import {
        file: PathBuf,
        #[command(flatten)]
        options: CdrOptions,
        /// Write the rows that cannot be charged to this file, to be mended and imported
        #[arg(long, value_name = "FILE")]
        rejects: Option<PathBuf>,
    },
    /// List the calls of a carrier's CDR file that we do not have, or that are longer or dearer there
    Compare {
        file: PathBuf,
        /// The tariff that a service names as its cost
        #[arg(long, value_name = "TARIFF")]
        carrier: String,
        #[command(flatten)]
        options: CdrOptions,
    },
}

/// Some fields of a report, and the first rows of its lists.
fn tell(report: &Value, fields: &[&str], lists: &[(&str, &[&str])]) -> String {
    let tables = lists
        .iter()
        .map(|(name, keys)| (items(&report[name]), keys))
        .filter(|(all, _)| !all.is_empty())
        .map(|(all, keys)| {
            let more = (all.len() > SHOWN)
                .then(|| format!("\nThese are the first of {}; --json lists more.", all.len()));
            output::columns(&all[..all.len().min(SHOWN)], keys) + &more.unwrap_or_default()
        });
    let counts = format!(
        "{}\nRows that are rejected: {}",
        output::fields(report, fields),
        items(&report["rejected"]).len()
    );
    [counts].into_iter().chain(tables).collect::<Vec<_>>().join("\n\n")
}

const REJECTED: (&str, &[&str]) = ("rejected", &["line", "cause"]);

impl Cdrs {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let remote = Remote::new(&config)?;
        match self {
            Self::Import { file, options, rejects } => {
                let read = CdrFile::read(
                    &files::text::read_bytes(&file)?,
                    &options,
                    (&config.node.timezone, &config.numbering),
                    true,
                );
                let CdrFile { text, header, legs, rejected, skipped } =
                    read.map_err(|cause| FileError::new(&file, cause))?;
                let style =
                    ProgressStyle::with_template("{wide_bar} {pos}/{len} calls, {eta} left")?;
                let (progress, mut report) = (
                    ProgressBar::new(legs.len() as u64).with_style(style),
                    CdrReport { skipped, rejected, ..CdrReport::default() },
                );
                for some in legs.chunks(LEGS_AT_ONCE) {
                    let done = remote.send(
                        Method::POST,
                        "/v1/cdrs/legs",
                        None,
                        &json!({ "legs": some, "service": options.service }),
                    );
                    report.add(serde_json::from_value(done.context(
                        "the import has stopped; running it again charges nothing twice",
                    )?)?);
                    progress.inc(some.len() as u64);
                }
                progress.finish_and_clear();
                report.rejected.sort_by_key(|own| own.line);
                if let Some(path) = rejects {
                    let wanted: BTreeSet<_> =
                        report.rejected.iter().map(|own| own.line).chain(header).collect();
                    let rows = text
                        .split_inclusive('\n')
                        .zip(1..)
                        .filter(|(_, number)| wanted.contains(number));
                    std::fs::write(&path, rows.map(|(line, _)| line).collect::<String>())
                        .with_context(|| format!("cannot write {}", path.display()))?;
                }
                global.output().show(&json!(report), |own| {
                    tell(
                        own,
                        &["charged", "amount", "imported_before", "charged_online", "skipped"],
                        &[REJECTED],
                    )
                });
            }
            Self::Compare { file, carrier, options } => {
                let options = json!(options);
                let set =
                    options.as_object().into_iter().flatten().filter(|(_, own)| !own.is_null());
                let query: Vec<_> = set
                    .map(|(name, own)| {
                        format!(
                            "{name}={}",
                            escaped(own.as_bool().map_or(text(own), |own| own.to_string()))
                        )
                    })
                    .collect();
                let path = format!("/v1/cdrs/comparisons/{}?{}", escaped(carrier), query.join("&"));
                let report = remote.exchange(
                    Method::POST,
                    &path,
                    None,
                    ("text/csv", &files::text::read_bytes(&file)?),
                )?;
                let calls = (
                    "items",
                    &[
                        "line",
                        "finding",
                        "called",
                        "time",
                        "seconds",
                        "our_seconds",
                        "cost",
                        "our_cost",
                        "record",
                    ][..],
                );
                global.output().show(&serde_json::from_str(&report)?, |own| {
                    tell(
                        own,
                        &[
                            "agreeing",
                            "missing",
                            "longer",
                            "dearer",
                            "excess",
                            "without_cost",
                            "unbilled",
                        ],
                        &[calls, REJECTED],
                    )
                });
            }
        }
        Ok(())
    }
}
