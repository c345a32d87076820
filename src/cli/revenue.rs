//! `tariffa fraud`, `report`, `voucher`, `statement` and `month`.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::Global;
use super::listing::Listing;
use super::output::{self, items, text};
use super::remote::{account_path, escaped};
use crate::model::{AccountId, Amount, Month, Serial};

/// Prints what a route gives, whose path ends in `?` or `&`: as CSV, as JSON or for people.
fn print(
    global: &Global,
    path: &str,
    csv: bool,
    for_people: impl FnOnce(&Value) -> String,
) -> Result<()> {
    let remote = global.remote()?;
    match csv {
        true => drop(std::io::copy(
            &mut remote.stream(&format!("{path}format=csv"))?,
            &mut std::io::stdout(),
        )?),
        false => global.output().show(&remote.get(path)?, for_people),
    }
    Ok(())
}

#[derive(Subcommand)]
pub(super) enum Fraud {
    /// List the alerts that nobody has acknowledged
    Alerts {
        /// The others too
        #[arg(long)]
        all: bool,
    },
    /// Acknowledge an alert
    Acknowledge { alert: Serial },
    /// Show how much of each rule a payer has used
    Show { account: AccountId },
    /// Let the rules that have tripped count from nothing, and lift a suspension that one has made
    Release { account: AccountId },
    /// Set the rules that do not apply to an account: their ids, '*' for all, or none
    Exempt { account: AccountId, rules: Vec<String> },
}

impl Fraud {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, columns) = (
            global.remote()?,
            &["time", "rule", "bound", "action", "account", "line", "acknowledged_by", "id"],
        );
        let standing = match self {
            Self::Alerts { all } => {
                return Listing {
                    path: if all { "/v1/alerts?" } else { "/v1/alerts?open=true&" },
                    most: None,
                    columns,
                    none: "No alerts.",
                }
                .print(&remote, global.output());
            }
            Self::Acknowledge { alert } => {
                let alert = remote.send(
                    Method::POST,
                    &format!("/v1/alerts/{alert}/acknowledgement"),
                    None,
                    &Value::Null,
                )?;
                global.output().show(&alert, |own| output::fields(own, columns));
                return Ok(());
            }
            Self::Show { account } => remote.get(&account_path(&account, "/fraud"))?,
            Self::Release { account } => remote.send(
                Method::POST,
                &account_path(&account, "/fraud/release"),
                None,
                &Value::Null,
            )?,
            Self::Exempt { account, rules } => remote.send(
                Method::PUT,
                &account_path(&account, "/fraud"),
                None,
                &json!({ "exempt": rules }),
            )?,
        };
        global.output().show(&standing, |own| {
            output::columns(
                items(&own["items"]),
                &[
                    "rule",
                    "spent",
                    "spend",
                    "calls",
                    "count",
                    "open",
                    "concurrent",
                    "tripped",
                    "exempt",
                ],
            )
        });
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Report {
    /// Any of day, service, destination, carrier, plan and reseller, with commas between them
    #[arg(long, value_name = "LIST", default_value = "service")]
    by: String,
    /// The first day
    #[arg(long, value_name = "DATE")]
    from: Option<String>,
    /// The first day that is left out
    #[arg(long, value_name = "DATE")]
    to: Option<String>,
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Report {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let query =
            [("by", Some(&self.by)), ("from", self.from.as_ref()), ("to", self.to.as_ref())];
        let query: String = query
            .into_iter()
            .filter_map(|(name, own)| Some(format!("{name}={}&", escaped(own?))))
            .collect();
        let keys: Vec<_> = self
            .by
            .split_terminator(',')
            .map(str::trim)
            .chain(["uses", "amount", "resold", "cost", "margin", "uncosted"])
            .collect();
        print(global, &format!("/v1/reports/revenue?{query}"), self.csv, |own| {
            let mut total = own["total"].clone();
            total[keys[0]] =
                Some(total[keys[0]].take()).filter(|own| !own.is_null()).unwrap_or("total".into());
            output::columns(&[items(&own["items"]), &[total]].concat(), &keys)
        })
    }
}

#[derive(Subcommand)]
pub(super) enum Voucher {
    /// Make a batch, and print its serial numbers and codes as CSV. They are not shown again
    Create {
        #[arg(long, value_name = "N")]
        count: u64,
        /// Of each voucher
        #[arg(long)]
        amount: Amount,
        /// It is no good until it is activated
        #[arg(long)]
        inactive: bool,
        /// A time, or a date in the node's zone
        #[arg(long, value_name = "TIME")]
        expires: Option<String>,
        #[arg(long)]
        name: Option<String>,
    },
    /// List the batches, with what can still be redeemed
    List,
    /// Make a batch good
    Activate { batch: Serial },
    /// Make what is left of a batch no good
    Block { batch: Serial },
    /// Add a voucher to an account's balance
    Redeem { account: AccountId, code: String },
}

impl Voucher {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, output) = (global.remote()?, global.output());
        let keys = &[
            "id",
            "name",
            "state",
            "amount",
            "count",
            "first_serial",
            "redeemed",
            "expires",
            "liability",
        ];
        let set = |batch, state| {
            remote.send(
                Method::PUT,
                &format!("/v1/vouchers/{batch}"),
                None,
                &json!({ "state": state }),
            )
        };
        match self {
            Self::Create { count, amount, inactive, expires, name } => {
                let expires = expires
                    .map(|own| anyhow::Ok(global.load()?.node.timezone.parse(&own)?))
                    .transpose()?;
                let order = json!({ "count": count, "amount": amount, "active": !inactive, "expires": expires, "name": name });
                output.show(&remote.send(Method::POST, "/v1/vouchers", None, &order)?, |batch| {
                    let rows =
                        (batch["first_serial"].as_u64().unwrap_or(0)..).zip(items(&batch["codes"]));
                    rows.fold("batch,serial,code".into(), |all, (serial, code)| {
                        all + &format!("\n{},{serial},{}", text(&batch["id"]), text(code))
                    })
                });
            }
            Self::List => output.show(&remote.get("/v1/vouchers")?, |own| {
                format!(
                    "{}\n\nLiability: {}",
                    output::columns(items(&own["items"]), keys),
                    text(&own["liability"])
                )
            }),
            Self::Activate { batch } => {
                output.show(&set(batch, "active")?, |own| output::fields(own, keys))
            }
            Self::Block { batch } => {
                output.show(&set(batch, "blocked")?, |own| output::fields(own, keys))
            }
            Self::Redeem { account, code } => {
                let done = remote.send(
                    Method::POST,
                    &account_path(&account, "/redemptions"),
                    None,
                    &json!({ "code": code }),
                )?;
                output.show(&done, |own| {
                    output::fields(own, &["account", "reason", "amount", "balance"])
                });
            }
        }
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Statement {
    account: AccountId,
    /// Like 2027-03
    month: Month,
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Statement {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        print(
            global,
            &account_path(&self.account, &format!("/statements/{}?", self.month)),
            self.csv,
            |own| {
                let head = output::fields(
                    own,
                    &["account", "month", "number", "draft", "currency", "tax_mode"],
                );
                let sums = [
                    "opening",
                    "topups",
                    "adjustments",
                    "charges",
                    "corrections",
                    "refunds",
                    "tax",
                    "rounding",
                    "closing",
                    "tax_included",
                ];
                [
                    head,
                    output::columns(
                        items(&own["items"]),
                        &[
                            "line",
                            "kind",
                            "name",
                            "wholesale",
                            "late",
                            "count",
                            "used",
                            "unit",
                            "money",
                        ],
                    ),
                    output::fields(&own["money"], &sums),
                ]
                .join("\n\n")
            },
        )
    }
}

#[derive(Subcommand)]
pub(super) enum Months {
    /// List the closed months
    List,
    /// Print a closed month's journal, and the balances at its end
    Journal {
        month: Month,
        #[arg(long, conflicts_with = "json")]
        csv: bool,
    },
    /// Close a month that is over, with those before it. The server does so by itself, unless it has been away for months
    Close { month: Month },
}

impl Months {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let keys = &["month", "statements", "first_number", "last_number"];
        match self {
            Self::List => print(global, "/v1/months", false, |own| {
                format!(
                    "{}\n\nThe first open month is {}.",
                    output::columns(items(&own["items"]), keys),
                    text(&own["open"])
                )
            }),
            Self::Journal { month, csv } => {
                print(global, &format!("/v1/months/{month}?"), csv, |own| {
                    let rows = |name| {
                        own[name]
                            .as_object()
                            .into_iter()
                            .flatten()
                            .map(|(name, sum)| vec![text(&json!(name)), text(&sum["money"])])
                    };
                    let [debit, balance] = ["debit (+), credit (-)", "at the end"]
                        .map(|name| format!("{name} in {}", text(&own["currency"])));
                    [
                        output::table(&["account", &debit], rows("journal")),
                        output::table(&["balance", &balance], rows("balances")),
                    ]
                    .join("\n\n")
                })
            }
            Self::Close { month } => {
                let closed = global.remote()?.send(
                    Method::POST,
                    &format!("/v1/months/{month}/closure"),
                    None,
                    &Value::Null,
                )?;
                global.output().show(&closed, |own| output::fields(own, keys));
                Ok(())
            }
        }
    }
}
