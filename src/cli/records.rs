//! `tariffa records` and `tariffa audit`.

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};

use super::Global;
use super::output::{self, items, text};
use super::remote::{account_path, escaped};
use crate::model::{AccountId, Time};

/// How many records a table shows unless it is told.
const SHOWN: usize = 50;

#[derive(Args)]
pub(super) struct Records {
    /// Only this account's
    #[arg(long, value_name = "ID")]
    account: Option<AccountId>,
    /// Only what was booked at or after this time
    #[arg(long, value_name = "RFC3339")]
    from: Option<Time>,
    /// Only what was booked before this time
    #[arg(long, value_name = "RFC3339")]
    to: Option<Time>,
    /// Only the latest this many [default: 50 in a table, otherwise all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Records {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let remote = global.remote()?;
        let mut path = "/v1/records?order=newest&".to_owned();
        if let Some(account) = &self.account {
            remote.get(&account_path(account, ""))?;
            path += &format!("account={}&", escaped(account));
        }
        for (name, time) in [("from", self.from), ("to", self.to)] {
            path.extend(time.map(|time| format!("{name}={}&", escaped(time))));
        }
        let (mut records, more) =
            remote.list(&path, self.limit.or((!global.json).then_some(SHOWN)))?;
        records.reverse();
        global.output().show(&json!({ "items": records }), |_| {
            table(&records)
                + if more { "\nThere are older records; --limit shows more." } else { "" }
        });
        Ok(())
    }
}

pub(super) fn table(records: &[Value]) -> String {
    if records.is_empty() {
        return "No records.".into();
    }
    let rows = records.iter().map(|record| {
        let lines = items(&record["lines"]);
        let each = |key| lines.iter().map(|line| text(&line[key])).collect::<Vec<_>>().join(", ");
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
            each("service"),
            text(&record["called"]),
            each("used"),
            text(&record["amount"]),
            why.join("\n"),
        ]
    });
    output::table(&["started", "account", "service", "called", "used", "amount", "why"], rows)
}

pub(super) fn audit(global: &Global) -> Result<()> {
    let report = global.remote()?.get("/v1/audit")?;
    global.output().show(&report, |report| {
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
        format!("{counts}\n\n{books}\n\n{verdict}")
    });
    if report["ok"] != true {
        bail!("the audit found problems: {}", report["problem_count"]);
    }
    Ok(())
}
