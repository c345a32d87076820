//! `tariffa account`.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::output::{self, Output, items, text};
use super::remote::{Remote, account_path, escaped};
use super::{Global, import, setup};
use crate::model::{AccountId, Amount, Identity};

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
    /// How far the balance may go below zero
    #[arg(long, value_name = "AMOUNT")]
    credit_limit: Option<Amount>,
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
    fn over(&self, account: &Value) -> Value {
        let named = [
            ("identities", json!((!self.identities.is_empty()).then_some(&self.identities))),
            ("credit_limit", json!(self.credit_limit)),
        ];
        let settings = named
            .into_iter()
            .map(|(key, value)| (key, if value.is_null() { account[key].clone() } else { value }));
        settings.filter(|(_, value)| !value.is_null()).collect()
    }
}

impl Command {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, output) = (global.remote()?, global.output());
        let account = match self {
            Self::Create { id, settings, balance } => {
                create(&remote, &id, &settings.over(&Value::Null), balance)?
            }
            Self::Set { id, settings } => {
                let path = account_path(&id, "");
                remote.send(Method::PUT, &path, None, &settings.over(&remote.get(&path)?))?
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
            Self::Topup(money) => return money.send(&remote, "/topups", output),
            Self::Adjust(money) => return money.send(&remote, "/adjustments", output),
            Self::List { identity, limit } => {
                let filter = identity
                    .map(|identity| format!("identity={}&", escaped(identity)))
                    .unwrap_or_default();
                let (accounts, _) = remote.list(&format!("/v1/accounts?{filter}"), limit)?;
                output.show(&json!({ "items": accounts }), |_| table(&accounts));
                return Ok(());
            }
            Self::Movements { id } => {
                let (movements, _) = remote.list(&account_path(&id, "/movements?"), None)?;
                output.show(&json!({ "items": movements }), |_| {
                    output::columns(&movements, &["time", "kind", "amount", "balance", "reason"])
                });
                return Ok(());
            }
            Self::Import(import) => return import.run(&remote, output),
        };
        let keys =
            ["id", "balance", "reserved", "available", "credit_limit", "identities", "suspended"];
        output.show(&account, |account| output::fields(account, &keys));
        Ok(())
    }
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

pub(super) fn table(accounts: &[Value]) -> String {
    if accounts.is_empty() {
        return "No accounts.".into();
    }
    output::columns(
        accounts,
        &["id", "balance", "reserved", "available", "suspended", "identities"],
    )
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
