//! `tariffa account`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::listing::Listing;
use super::output::{self, Output, items, text};
use super::remote::{Remote, account_path, escaped};
use super::{Global, import, setup};
use crate::catalog;
use crate::files;
use crate::model::{AccountId, Amount, Identity, Time};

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
    /// List accounts
    List {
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
    Plan {
        id: AccountId,
        #[arg(required_unless_present = "cancel")]
        plan: Option<String>,
        /// Take it off its plan
        #[arg(long, conflicts_with = "plan")]
        cancel: bool,
    },
    /// Show or set the usage limits of an account or a group
    Sucl(Limits),
    /// Refuse all new use
    Suspend { id: AccountId },
    /// Lift a suspension
    Resume { id: AccountId },
    /// Create accounts from a CSV file with the columns id, identities and balance
    Import(import::Import),
}

#[derive(Args)]
pub(super) struct Settings {
    /// An identity like +41790000001, imsi:001010000000001 or sip:ada@a.example; may be repeated
    #[arg(long = "identity", value_name = "IDENTITY")]
    identities: Vec<Identity>,
    /// An identity to add to those that it has; may be repeated
    #[arg(long = "add-identity", value_name = "IDENTITY")]
    added: Vec<Identity>,
    /// An identity to take from it; may be repeated
    #[arg(long = "remove-identity", value_name = "IDENTITY")]
    removed: Vec<Identity>,
    /// The subscriber's name
    #[arg(long)]
    name: Option<String>,
    /// How far the balance may go below zero
    #[arg(long, value_name = "AMOUNT")]
    credit_limit: Option<Amount>,
    /// The group whose usage limits apply
    #[arg(long, value_name = "NAME")]
    group: Option<AccountId>,
    /// The account that pays for this one
    #[arg(long, value_name = "ID")]
    payer: Option<AccountId>,
    /// The most that the user may spend in a calendar month
    #[arg(long, value_name = "AMOUNT")]
    monthly_limit: Option<Amount>,
    /// A balance at which the webhook is called; may be repeated
    #[arg(long = "threshold", value_name = "AMOUNT", allow_negative_numbers = true)]
    thresholds: Vec<Amount>,
    /// A file with the certificates, in PEM, whose keys may sign requests for payment assertions
    #[arg(long, value_name = "FILE", value_parser = |path: &str| files::text::read(path.as_ref()))]
    payer_certificate: Option<String>,
    /// A setting to remove; may be repeated
    #[arg(long, value_name = "SETTING", value_parser = ["identities", "name", "group", "payer", "monthly-limit", "limits", "thresholds", "payer-certificate"])]
    unset: Vec<String>,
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

impl Settings {
    /// A profile with these settings, and the rest as `account` has it.
    fn over(&self, account: &Value) -> Result<Value> {
        let old: Vec<Identity> =
            serde_json::from_value(account["identities"].clone()).unwrap_or_default();
        if let Some(stranger) = self.removed.iter().find(|own| !old.contains(own)) {
            bail!("the account has no identity {stranger}");
        }
        let kept = if self.identities.is_empty() { &old } else { &self.identities };
        let identities: Vec<_> =
            kept.iter().chain(&self.added).filter(|own| !self.removed.contains(own)).collect();
        for lost in
            old.iter().filter(|own| !identities.contains(own) && !self.removed.contains(own))
        {
            output::warn(format_args!(
                "warning: --identity replaces all identities, so {lost} is dropped; --add-identity keeps the others"
            ));
        }
        for national in self
            .identities
            .iter()
            .chain(&self.added)
            .filter(|own| own.to_string().starts_with("e164:0"))
        {
            output::warn(format_args!(
                "warning: {national} starts with 0, so a request in international form finds no account; write it like +41790000001"
            ));
        }
        let named = [
            ("identities", json!(identities)),
            ("name", json!(self.name)),
            ("credit_limit", json!(self.credit_limit)),
            ("group", json!(self.group)),
            ("payer", json!(self.payer)),
            ("payer_certificate", json!(self.payer_certificate)),
            ("monthly_limit", json!(self.monthly_limit)),
            ("limits", Value::Null),
            ("thresholds", json!((!self.thresholds.is_empty()).then_some(&self.thresholds))),
        ];
        let settings = named
            .into_iter()
            .map(|(key, value)| (key, if value.is_null() { account[key].clone() } else { value }));
        Ok(settings
            .filter(|(key, value)| !value.is_null() && !self.unset.contains(&key.replace('_', "-")))
            .collect())
    }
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
            Self::Suspend { id } => {
                remote.send(Method::POST, &account_path(&id, "/suspension"), None, &Value::Null)?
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
            Self::Plan { id, plan, cancel } => {
                let (method, body) = if cancel {
                    (Method::DELETE, Value::Null)
                } else {
                    (Method::PUT, json!({ "plan": plan }))
                };
                remote.send(method, &account_path(&id, "/plan"), None, &body)?
            }
            Self::Sucl(limits) => return limits.run(&remote, output),
            Self::Topup(money) => return money.send(&remote, "/topups", output),
            Self::Adjust(money) => return money.send(&remote, "/adjustments", output),
            Self::List { identity, limit } => {
                let filter = identity
                    .map(|identity| format!("identity={}&", escaped(identity)))
                    .unwrap_or_default();
                let path = &format!("/v1/accounts?{filter}");
                return Listing { path, most: limit, columns: COLUMNS, none: "No accounts." }
                    .print(&remote, output);
            }
            Self::Movements { id } => {
                let path = &account_path(&id, "/movements?");
                let columns = &["time", "kind", "amount", "balance", "reason"];
                return Listing { path, most: None, columns, none: "No transactions." }
                    .print(&remote, output);
            }
            Self::Import(import) => return import.run(&remote, &global.load()?, output),
        };
        output.show(&account, describe);
        Ok(())
    }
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
        ["name", "group", "payer", "monthly_limit", "thresholds"]
            .into_iter()
            .filter(|key| !account[key].is_null()),
    );
    let mut parts = vec![output::fields(account, &keys)];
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
    let bundles = items(&account["bundles"]);
    parts.extend(
        (!bundles.is_empty())
            .then(|| output::columns(bundles, &["bundle", "left", "reserved", "unit", "expires"])),
    );
    parts.join("\n\n")
}

fn create(remote: &Remote, id: &AccountId, profile: &Value, balance: Amount) -> Result<Value> {
    let accounts = json!({ "accounts": [{ "id": id, "profile": profile, "balance": balance }] });
    let report = remote.send(Method::POST, "/v1/imports", None, &accounts)?;
    if let Some(conflict) = items(&report["conflicts"]).first() {
        bail!(text(&conflict["cause"]));
    }
    if report["created"] == 0 {
        bail!("the account {:?} exists already", id.to_string());
    }
    remote.get(&account_path(id, ""))
}

impl Money {
    fn send(self, remote: &Remote, route: &str, output: Output) -> Result<()> {
        let key = self.key.map_or_else(setup::random_word, Ok)?;
        let body = json!({ "amount": self.amount, "reason": self.reason });
        let movement = remote
            .send(Method::POST, &account_path(&self.id, route), Some(&key), &body)
            .inspect_err(|error| {
                if error.is::<ureq::Error>() {
                    output::warn(format_args!(
                        "To try again without booking it twice, add: --key {key}"
                    ));
                }
            })?;
        output.show(&movement, |movement| {
            output::fields(movement, &["account", "amount", "balance"])
        });
        Ok(())
    }
}
