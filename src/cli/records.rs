//! `tariffa records` and `tariffa audit`.

use std::io::Write;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::Global;
use super::cdrs::Cdrs;
use super::export::Format;
use super::listing::Listing;
use super::output::{self, items, text};
use super::remote::{Remote, account_path, escaped};
use crate::model::AccountId;

/// How many records a table shows unless it is told.
const SHOWN: usize = 50;

#[derive(Args)]

pub(super) struct Records {
    #[command(subcommand)]
    cdrs: Option<Cdrs>,
    /// Only this account's
    #[arg(long, value_name = "ID")]
    account: Option<AccountId>,
    /// Only calls to this number, or to numbers that have it in them
    #[arg(long, value_name = "NUMBER", conflicts_with = "by_provider")]
    called: Option<String>,
    /// Only what was booked at or after this time, or this date in the node's zone
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Only what was booked before this time, or before this date
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Export them all to standard output, oldest first
    #[arg(long, value_name = "FORMAT", conflicts_with_all = ["limit", "json"])]
    format: Option<Format>,
    /// Add their lines up by provider, for revenue sharing
    #[arg(long, conflicts_with_all = ["account", "format", "limit"])]
    by_provider: bool,
    /// Only the latest this many [default: 50 in a table, otherwise all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Records {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        if let Some(cdrs) = self.cdrs {
            return cdrs.run(global);
        }
        let config = global.load()?;
        let remote = Remote::new(&config)?;
        let mut path = if self.by_provider { "/v1/revenue?" } else { "/v1/records?" }.to_owned();
        if let Some(account) = &self.account {
            remote.get(&account_path(account, ""))?;
            path += &format!("account={}&", escaped(account));
        }
        path.extend(self.called.map(|called| format!("called={}&", escaped(called))));
        for (name, time) in [("from", self.from), ("to", self.to)] {
            let time = time.map(|time| config.node.timezone.parse(&time)).transpose()?;
            path.extend(time.map(|time| format!("{name}={}&", escaped(time))));
        }
        if self.by_provider {
            global.output().show(&remote.get(&path)?, |totals| {
                output::columns(items(&totals["items"]), &["provider", "amount"])
            });
            return Ok(());
        }
        if let Some(format) = self.format {
            let mut file = std::io::BufWriter::new(std::io::stdout().lock());
            let progress =
                ProgressBar::no_length().with_style(ProgressStyle::with_template("{pos} records")?);
            format.begin(&mut file)?;
            remote.pages(&path, None, |records| {
                progress.inc(records.len() as u64);
                format.write(records, &mut file)
            })?;
            progress.finish_and_clear();
            return Ok(file.flush()?);
        }
        if global.json && self.limit.is_none() {
            let all = Listing { path: &path, most: None, columns: &[], none: "" };
            return all.print(&remote, global.output());
        }
        path += "order=newest&";
        let (mut records, more) = remote.list(&path, self.limit.unwrap_or(SHOWN))?;
        records.reverse();
        global.output().show(&json!({ "items": records }), |_| {
            table(&records)
                + if more { "\nThere are older records; --limit shows more." } else { "" }
        });
        Ok(())
    }
}

fn service(line: &Value) -> String {
    match line["wholesale"] == true {
        true => format!("{} (wholesale: {})", text(&line["service"]), text(&line["amount"])),
        false => text(&line["service"]),
    }
}

/// Money is counted in millionths, which its amount says better.
fn used(line: &Value) -> String {
    if line["unit"] == "money" { "-".into() } else { text(&line["used"]) }
}

pub(super) fn table(records: &[Value]) -> String {
    if records.is_empty() {
        return "No records.".into();
    }
    let rows = records.iter().map(|record| {
        let lines = items(&record["lines"]);
        let mut why: Vec<_> = output::reasons(&record["lines"])
            .into_iter()
            .map(|(amount, reason)| format!("{reason}: {amount}"))
            .collect();
        why.extend(
            lines
                .iter()
                .filter(|line| line["disputed"] != 0)
                .map(|line| format!("disputed: {} more", line["disputed"])),
        );
        why.extend((record["ending"] == "timed_out").then(|| "timed out".to_owned()));
        why.extend((record["overdrawn"] == true).then(|| "overdrew the account".to_owned()));
        vec![
            output::time(&record["started"]),
            text(&record["account"]),
            lines.iter().map(service).collect::<Vec<_>>().join(", "),
            text(&record["called"]),
            lines.iter().map(used).collect::<Vec<_>>().join(", "),
            text(&record["amount"]),
            why.join("\n"),
            text(&record["id"]),
        ]
    });
    output::table(&["started", "account", "service", "called", "used", "amount", "why", "id"], rows)
}

pub(super) fn audit(global: &Global) -> Result<()> {
    show_audit(global, "", &global.remote()?.get("/v1/audit")?)
}

/// Fails unless the audit is clean.
pub(super) fn show_audit(global: &Global, preface: &str, report: &Value) -> Result<()> {
    global.output().show(report, |report| {
        let counts = output::fields(
            report,
            &["accounts", "movements", "records", "open_sessions", "reserved"],
        );
        let own = report["books"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, amount)| vec![name.replace('_', " "), text(amount)]);
        let books = output::table(
            &["books", "amount"],
            own.chain([vec!["users' balances".into(), text(&report["balances"])]]),
        );
        let problems: Vec<_> = items(&report["problems"]).iter().map(text).collect();
        let verdict =
            if problems.is_empty() { "The audit is clean.".into() } else { problems.join("\n") };
        format!("{preface}{counts}\n\n{books}\n\n{verdict}")
    });
    if report["ok"] != true {
        bail!("the audit found problems: {}", report["problem_count"]);
    }
    Ok(())
}
