//! `tariffa token`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::{Value, json};
use ureq::http::Method;

use super::Global;
use super::output::{self, items, text};
use super::remote::escaped;
use crate::ledger::Role;
use crate::model::Amount;

#[derive(Subcommand)]
pub(super) enum Token {
    /// Make a token, and print it once
    Create {
        /// Whose it is; changes are logged under this name
        name: String,
        #[arg(long)]
        role: Role,
        /// It sees and changes only this reseller's accounts
        #[arg(long, value_name = "ID")]
        reseller: Option<String>,
        /// The most that one act may move [default for a desk: 100 of the currency]
        #[arg(long, value_name = "AMOUNT")]
        max_amount: Option<Amount>,
        /// The same for all acts of one day [default for a desk: 1,000 of the currency]
        #[arg(long, value_name = "AMOUNT")]
        max_per_day: Option<Amount>,
    },
    /// List the tokens and their roles
    List,
    /// Make a token useless at once
    Revoke { name: String },
    /// Show who has changed what
    Changes {
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: usize,
    },
}

impl Token {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, output) = (global.remote()?, global.output());
        match self {
            Self::Create { name, role, reseller, max_amount, max_per_day } => {
                let issued = remote.send(
                    Method::POST,
                    "/v1/tokens",
                    None,
                    &json!({ "name": name, "role": role, "reseller": reseller, "max_amount": max_amount, "max_per_day": max_per_day }),
                )?;
                output.show(&issued, |issued| text(&issued["token"]));
            }
            Self::List => output.show(&remote.get("/v1/tokens")?, |list| {
                output::columns(
                    items(&list["items"]),
                    &["name", "role", "created", "reseller", "max_amount", "max_per_day"],
                )
            }),
            Self::Revoke { name } => {
                let done = remote.send(
                    Method::DELETE,
                    &format!("/v1/tokens/{}", escaped(&name)),
                    None,
                    &Value::Null,
                )?;
                output.show(&done, |_| "Revoked.".into());
            }
            Self::Changes { limit } => {
                let (mut changes, _) = remote.list("/v1/changes?", limit)?;
                changes.reverse();
                output.show(&json!({ "items": changes }), |_| {
                    output::columns(
                        &changes,
                        &["time", "by", "method", "path", "status", "summary", "cause"],
                    )
                });
            }
        }
        Ok(())
    }
}
