//! `tariffa account`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::account_end::End;
use super::account_plan::Plan;
use super::account_settings::Settings;
use super::listing::Listing;
use super::output::{self, Output, items, text};
use super::remote::{Remote, account_path, escaped};
use super::undo::Reverse;
use super::{Global, import, setup};
use crate::balance::SuspensionKind;
use crate::catalog;
use crate::files;
use crate::model::{AccountId, Amount, Identity, TaxMode, Time};

pub(super) const COLUMNS: &[&str] =
    &["id", "balance", "reserved", "available", "suspended", "identities"];

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create an account
    Create {
        id: AccountId,
        #[command(flatten)]
        settings: Settings,
        /// The opening balance
        #[arg(long, value_name = "AMOUNT", default_value = "0", allow_negative_numbers = true)]
        balance: Amount,
    },
    /// Change an account's identities or settings; what is not named stays
    Set {
        id: AccountId,
        #[command(flatten)]
        settings: Settings,
    },
    /// Show an account
    Show { id: AccountId },
    /// Find accounts by a part of an id, a name or an identity
    Find {
        text: String,
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: usize,
    },
    /// List accounts
    List {
        /// Only this reseller's customers
        #[arg(long, value_name = "ID", conflicts_with = "identity")]
        reseller: Option<String>,
        /// Only the account that has this identity
        #[arg(long)]
        identity: Option<Identity>,
        /// At most this many [default: all]
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Add money that the user has paid
    #[command(alias = "top-up")]
    Topup(Money),
    /// Correct a balance, up or down
    Adjust(Money),
    /// List an account's top-ups and adjustments
    Movements { id: AccountId },
    /// Give an account a bundle of the catalog, for its price
    Bundle {
        id: AccountId,
        bundle: String,
        /// In place of what the bundle's validity gives
        #[arg(long, value_name = "RFC3339")]
        expires: Option<Time>,
        /// An idempotency key: running the command again with it gives no second bundle
        #[arg(long)]
        key: Option<String>,
    },
    /// Put an account on a plan of the catalog, and charge its first period
    Plan(Plan),
    /// Book a one-off fee
    Fee {
        id: AccountId,
        amount: Amount,
        /// What it is for
        #[arg(long, value_name = "TEXT")]
        reason: String,
        /// An idempotency key: running the command again with it books no second fee
        #[arg(long)]
        key: Option<String>,
    },
    /// Show or set the usage limits of an account or a group
    Sucl(Limits),
    /// Refuse all new use, or only what is chargeable
    Suspend {
        id: AccountId,
        /// What is refused
        #[arg(long, default_value = "all")]
        kind: SuspensionKind,
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Lift a suspension
    Resume { id: AccountId },
    /// Stop the sessions of one identity, such as a lost SIM's, and refuse its requests
    Block { id: AccountId, identity: Identity },
    /// Let a blocked identity in again
    Unblock { id: AccountId, identity: Identity },
    /// List the accounts that have had an identity
    Holders { identity: Identity },
    /// List the accounts that one pays for, with what each has spent this month
    Lines { id: AccountId },
    /// Create accounts from a CSV file with the columns id, identities and balance
    Import(import::Import),
    /// Say how it is taxed
    Tax {
        id: AccountId,
        /// [default: as the configuration says]
        tax: Option<TaxMode>,
    },
    /// Undo a top-up, an adjustment or the sale of a bundle
    Reverse(Reverse),
    #[command(flatten)]
    End(End),
}

#[derive(Args)]
pub(super) struct Limits {
    id: AccountId,
    /// A SUCL document to put in force
    file: Option<PathBuf>,
    /// The id is a group's
    #[arg(long)]
    group: bool,
    /// Which of several documents [default: the one without a name]
    #[arg(long)]
    name: Option<String>,
    /// Remove the document
    #[arg(long, conflicts_with = "file")]
    remove: bool,
}

impl Limits {
    fn run(self, remote: &Remote, output: Output) -> Result<()> {
        let path = format!(
            "/v1/{}/{}/sucl",
            if self.group { "groups" } else { "accounts" },
            escaped(&self.id)
        );
        let named = self.name.as_ref().map(|name| format!("?name={}", escaped(name)));
        let own = format!("{path}{}", named.unwrap_or_default());
        if self.remove {
            output.show(&remote.send(Method::DELETE, &own, None, &Value::Null)?, |_| {
                "Removed.".into()
            });
            return Ok(());
        }
        if let Some(file) = &self.file {
            // Read here too, so that a mistake is named with its file.
            let bytes = files::text::read_bytes(file)?;
            catalog::parse_usage_limits(file, &bytes)?;
            let answer = remote.exchange(Method::PUT, &own, None, ("application/xml", &bytes))?;
            output::warnings(&serde_json::from_str(&answer)?);
        }
        if self.name.is_some() {
            let document = remote.exchange(Method::GET, &own, None, ("application/xml", &[]))?;
            output.show(&json!({ "sucl": document }), |_| document.trim_end().into());
            return Ok(());
        }
        let all = remote.get(&format!("{path}s"))?;
        let documents = items(&all["items"]);
        let unnamed = documents.iter().find(|one| one["name"].is_null()).map(|one| &one["sucl"]);
        output.show(&json!({ "sucl": unnamed, "items": documents }), |_| {
            let shown = documents.iter().map(|one| match one["name"].as_str() {
                Some(name) => format!("{name}:\n{}", output::lines(&one["sucl"])),
                None => output::lines(&one["sucl"]),
            });
            shown.collect::<Vec<_>>().join("\n\n")
        });
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Money {
    id: AccountId,
    #[arg(allow_negative_numbers = true)]
    amount: Amount,
    /// Kept with the movement
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// An idempotency key: running the command again with it moves no more money
    #[arg(long)]
    key: Option<String>,
}

impl Command {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, output) = (global.remote()?, global.output());
        if let Self::Create { settings, .. } | Self::Set { settings, .. } = &self
            && let Some(group) = &settings.group
            && remote
                .stream(&format!("/v1/groups/{}/sucls", escaped(group)))
                .is_err_and(|own| !own.is::<ureq::Error>())
        {
            output::warn(format_args!(
                "warning: the group {:?} has no usage limits yet",
                group.to_string()
            ));
        }
        let account = match self {
            Self::Create { id, settings, balance } => {
                create(&remote, &id, &settings.over(&Value::Null)?, balance)?
            }
            Self::Set { id, settings } => {
                let path = account_path(&id, "");
                remote.send(Method::PUT, &path, None, &settings.over(&remote.get(&path)?)?)?
            }
            Self::Show { id } => remote.get(&account_path(&id, ""))?,
            Self::Suspend { id, kind, reason } => remote.send(
                Method::POST,
                &account_path(&id, "/suspension"),
                None,
                &json!({ "kind": kind, "reason": reason }),
            )?,
            Self::Block { id, identity } => {
                remote.send(Method::POST, &block_path(&id, &identity), None, &Value::Null)?
            }
            Self::Unblock { id, identity } => {
                remote.send(Method::DELETE, &block_path(&id, &identity), None, &Value::Null)?
            }
            Self::Holders { identity } => {
                let path = &format!("/v1/identities/{}/holders?", escaped(identity));
                return Listing {
                    path,
                    most: None,
                    columns: &["account", "from", "until"],
                    none: "Nobody has had it.",
                }
                .print(&remote, output);
            }
            Self::Lines { id } => {
                let (path, columns) = (
                    &format!("/v1/accounts?payer={}&", escaped(id)),
                    &["id", "name", "spent_this_month", "monthly_limit", "suspended", "identities"],
                );
                return Listing {
                    path,
                    most: None,
                    columns,
                    none: "It pays for no other account.",
                }
                .print(&remote, output);
            }
            Self::Fee { id, amount, reason, key } => {
                let (key, fee) = (
                    key.map_or_else(setup::random_word, Ok)?,
                    json!({ "amount": amount, "reason": reason }),
                );
                let record =
                    remote.send(Method::POST, &account_path(&id, "/fees"), Some(&key), &fee)?;
                output.show(&record, |record| {
                    output::fields(record, &["id", "account", "payer", "amount"])
                });
                return Ok(());
            }
            Self::Resume { id } => remote.send(
                Method::DELETE,
                &account_path(&id, "/suspension"),
                None,
                &Value::Null,
            )?,
            Self::Bundle { id, bundle, expires, key } => {
                let key = key.map_or_else(setup::random_word, Ok)?;
                remote.send(
                    Method::POST,
                    &account_path(&id, "/bundles"),
                    Some(&key),
                    &json!({ "bundle": bundle, "expires": expires }),
                )?;
                remote.get(&account_path(&id, ""))?
            }
            Self::Plan(plan) => match plan.run(&remote, output)? {
                Some(account) => account,
                None => return Ok(()),
            },
            Self::Sucl(limits) => return limits.run(&remote, output),
            Self::Topup(money) => return money.send(&remote, "/topups", output),
            Self::Adjust(money) => return money.send(&remote, "/adjustments", output),
            Self::Tax { id, tax } => remote.send(
                Method::PUT,
                &account_path(&id, "/tax"),
                None,
                &json!({ "tax": tax }),
            )?,
            Self::Reverse(reverse) => return reverse.run(&remote, output),
            Self::End(end) => match end.run(&remote, &global.load()?.node.timezone)? {
                Some(account) => account,
                None => return Ok(()),
            },
            Self::Find { text, limit } => {
                let (path, columns) = (
                    &format!("/v1/accounts?search={}&", escaped(text)),
                    &["id", "name", "state", "balance", "identities"],
                );
                return Listing { path, most: Some(limit), columns, none: "No account fits." }
                    .print(&remote, output);
            }
            Self::List { identity, reseller, limit } => {
                let filter = identity
                    .map(|identity| format!("identity={}&", escaped(identity)))
                    .or(reseller.map(|own| format!("reseller={}&", escaped(own))))
                    .unwrap_or_default();
                let path = &format!("/v1/accounts?{filter}");
                return Listing { path, most: limit, columns: COLUMNS, none: "No accounts." }
                    .print(&remote, output);
            }
            Self::Movements { id } => {
                let path = &account_path(&id, "/movements?");
                let columns = &["time", "kind", "amount", "balance", "reason", "id"];
                return Listing { path, most: None, columns, none: "No transactions." }
                    .print(&remote, output);
            }
            Self::Import(import) => return import.run(&remote, &global.load()?, output),
        };
        output::warnings(&account);
        output.show(&account, describe);
        Ok(())
    }
}

fn block_path(id: &AccountId, identity: &Identity) -> String {
    account_path(id, &format!("/identities/{}/block", escaped(identity)))
}

fn describe(account: &Value) -> String {
    let mut keys = vec![
        "id",
        "balance",
        "reserved",
        "available",
        "credit_limit",
        "spent_this_month",
        "identities",
        "suspended",
    ];
    keys.extend(
        [
            "name",
            "group",
            "payer",
            "reseller",
            "monthly_limit",
            "shared_monthly_limit",
            "max_sessions",
            "barred",
            "thresholds",
        ]
        .into_iter()
        .filter(|key| !account[key].is_null()),
    );
    keys.extend((!account["tax"].is_null()).then_some("tax"));
    keys.extend((account["state"] != "active").then_some("state"));
    keys.extend((account["shared_terms"] == true).then_some("shared_terms"));
    keys.extend((!items(&account["blocked"]).is_empty()).then_some("blocked"));
    keys.extend(["lines", "shared_spent_this_month"].into_iter().filter(|_| account["lines"] != 0));
    let mut parts = vec![output::fields(account, &keys)];
    let (kind, reason) = (&account["suspension"]["kind"], account["suspension"]["reason"].as_str());
    if kind == "chargeable" || reason.is_some() {
        let from = if kind == "all" { "everything" } else { "what is chargeable" };
        let reason = reason.map(|own| format!(": {}", text(&own.into()))).unwrap_or_default();
        parts.push(format!("It is suspended from {from}{reason}."));
    }
    if let Some(stage) = account["closure"]["stage"].as_str() {
        parts.push(format!(
            "Its closure for {} is at the stage: {stage}.",
            output::time(&account["closure"]["at"])
        ));
    }
    match &account["plan"] {
        Value::Null => {}
        plan if plan["paid_until"].is_null() => {
            parts.push(format!("The plan {} is not paid.", text(&plan["id"])))
        }
        plan => parts.push(format!(
            "The plan {} is paid until {}.",
            text(&plan["id"]),
            output::time(&plan["paid_until"])
        )),
    }
    match &account["plan"]["next"] {
        Value::Null => {}
        next if next["id"].is_null() => parts.push("Then it ends.".into()),
        next => parts.push(format!("Then the plan {} follows.", text(&next["id"]))),
    }
    let set = |(name, set): (&String, &Value)| {
        json!({
            "limits": name, "services": set["services"], "session": set["session"],
            "event": set["event"], "days": set["period"]["days"], "limit": set["period"]["limit"],
            "spent": account["spent_this_period"][name],
        })
    };
    parts.extend(account["limits"].as_object().map(|sets| {
        let keys = ["limits", "services", "session", "event", "days", "limit", "spent"];
        output::columns(&sets.iter().map(set).collect::<Vec<_>>(), &keys)
    }));
    let mut bundles = items(&account["bundles"]).to_vec();
    bundles
        .iter_mut()
        .filter(|own| own["unlimited"] == true)
        .for_each(|own| own["left"] = "unlimited".into());
    parts.extend((!bundles.is_empty()).then(|| {
        output::columns(&bundles, &["bundle", "left", "reserved", "unit", "expires", "number"])
    }));
    parts.join("\n\n")
}

fn create(remote: &Remote, id: &AccountId, profile: &Value, balance: Amount) -> Result<Value> {
    let accounts = json!({ "accounts": [{ "id": id, "profile": profile, "balance": balance }] });
    let report = remote.send(Method::POST, "/v1/imports", None, &accounts)?;
    if let Some(conflict) = items(&report["conflicts"]).first() {
        bail!(text(&conflict["cause"]));
    }
    output::warnings(&report);
    if report["created"] == 0 {
        bail!("the account {:?} exists already", id.to_string());
    }
    remote.get(&account_path(id, ""))
}

impl Money {
    fn send(self, remote: &Remote, route: &str, output: Output) -> Result<()> {
        let key = self.key.map_or_else(setup::random_word, Ok)?;
        let body = json!({ "amount": self.amount, "reason": self.reason });
        let movement = remote.book(&account_path(&self.id, route), &key, &body)?;
        output.show(&movement, |movement| {
            output::fields(movement, &["account", "amount", "balance"])
        });
        Ok(())
    }
}
