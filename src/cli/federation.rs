//! `tariffa federation`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::output::{self, items, text};
use super::partner_maps::Maps;
use super::remote::{Remote, escaped};
use super::{Global, setup};
use crate::catalog::{DecimalMark, InvoiceRow};
use crate::model::limits;

#[derive(Args)]
pub(super) struct Federation {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Compare the books with a partner's
    Reconcile {
        realm: String,
        /// Take the partner's amounts, and the records and the statement that we lack
        #[arg(long)]
        accept: bool,
    },
    /// Settle with a partner, and print the statement
    Settle { realm: String },
    /// List a partner's tariff maps, or print that of one service
    Maps(Maps),
    /// Print, as CSV, the records of what a partner's users have used here
    Export {
        realm: String,
        /// Only those after this sequence number
        #[arg(long, value_name = "N", default_value_t = 0)]
        after: u64,
    },
    /// Charge an offline partner's records to our users: a CSV with id, user, service and amount
    Import {
        realm: String,
        file: PathBuf,
        /// The decimal mark, if the file leaves it in doubt
        #[arg(long, value_name = "MARK")]
        decimal: Option<DecimalMark>,
    },
}

fn path(realm: &str, rest: &str) -> String {
    format!("/v1/federation/{}{rest}", escaped(realm))
}

impl Federation {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, show) = (global.remote()?, global.output());
        match self.command {
            None => show.show(&remote.get("/v1/federation")?, |all| {
                output::columns(items(&all["items"]), &["realm", "balance", "link", "backlog"])
            }),
            Some(Command::Reconcile { realm, accept }) => {
                let report = remote.send(
                    Method::POST,
                    &path(&realm, if accept { "/corrections" } else { "/reconciliations" }),
                    None,
                    &Value::Null,
                )?;
                show.show(&report, |_| match items(&report["differences"]) {
                    [] => match text(&report["amount"]).strip_prefix('-') {
                        Some(amount) => format!("The books agree. We owe {realm} {amount}."),
                        None => {
                            format!("The books agree. {realm} owes us {}.", text(&report["amount"]))
                        }
                    },
                    differences => {
                        output::columns(differences, &["id", "side", "sequence", "ours", "theirs"])
                    }
                });
                if text(&report["differences"][0]["id"]).starts_with("worth of a VU") {
                    bail!(
                        "both sides must have the same currency; set it in one side's [[federation.peer]]"
                    );
                } else if report["ok"] != true {
                    bail!("{} records differ", report["difference_count"]);
                }
            }
            Some(Command::Settle { realm }) => {
                let latest = text(&remote.get(&path(&realm, ""))?["settled"]["number"]);
                let statement = remote.send(
                    Method::POST,
                    &path(&realm, "/settlements"),
                    Some(&setup::random_word()?),
                    &Value::Null,
                )?;
                let [number, amount, money] =
                    ["number", "amount", "money"].map(|key| text(&statement[key]));
                show.show(&statement, |_| match amount.strip_prefix('-') {
                    _ if number == "0" => "There is nothing to settle.".into(),
                    _ if number == latest => {
                        format!("There is nothing new to settle. The latest statement was {number}, for {amount} VU.")
                    }
                    Some(amount) => format!(
                        "Statement {number}: we pay {realm} {amount} VU ({}).",
                        money.trim_start_matches('-')
                    ),
                    None => format!("Statement {number}: {realm} pays us {amount} VU ({money})."),
                });
            }
            Some(Command::Maps(maps)) => maps.run(&remote, show)?,
            Some(Command::Export { realm, after }) => {
                write_csv(&remote, &realm, after, std::io::stdout().lock())?
            }
            Some(Command::Import { realm, file, decimal }) => {
                let imported = import(&remote, &realm, &file, decimal)?;
                show.show(&json!({ "imported": imported }), |_| {
                    format!("New records: {imported}.")
                });
            }
        }
        Ok(())
    }
}

fn write_csv(remote: &Remote, realm: &str, mut after: u64, to: impl Write) -> Result<()> {
    const COLUMNS: [&str; 6] = ["sequence", "id", "time", "user", "service", "amount"];
    let mut rows = csv::Writer::from_writer(to);
    rows.write_record(COLUMNS)?;
    loop {
        let page = remote.get(&path(
            realm,
            &format!("/records?side=guests&cursor={after}&limit={}", limits::PAGE_ITEMS),
        ))?;
        for entry in items(&page["items"]) {
            rows.write_record(COLUMNS.map(|key| {
                if key == "amount" {
                    text(&entry[key])
                } else {
                    crate::files::text::inert(&text(&entry[key]))
                }
            }))?;
        }
        let Some(next) = page["next"].as_str() else { return Ok(rows.flush()?) };
        after = next.parse()?;
    }
}

/// Checks the whole file before it charges any of it.
fn import(remote: &Remote, realm: &str, file: &Path, mark: Option<DecimalMark>) -> Result<u64> {
    let (records, name) = (InvoiceRow::read_all(file, mark)?, file.display());
    let mut imported = 0;
    for trial in [true, false] {
        for part in records.chunks(limits::PAGE_ITEMS) {
            let answer = remote
                .send(
                    Method::POST,
                    &path(realm, "/imports"),
                    None,
                    &json!({ "records": part, "trial": trial }),
                )
                .with_context(|| name.to_string())?;
            imported += answer["imported"].as_u64().filter(|_| !trial).unwrap_or(0);
        }
    }
    Ok(imported)
}
