//! `tariffa token`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::{Value, json};
use ureq::http::Method;

use super::Global;
use super::output::{self, items, text};
use super::remote::escaped;
use crate::ledger::Role;

#[derive(Subcommand)]
pub(super) enum Token {
    /// Make a token, and print it once
    Create {
        /// Whose it is; changes are logged under this name
        name: String,
        #[arg(long)]
        role: Role,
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
            Self::Create { name, role } => {
                let issued = remote.send(
                    Method::POST,
                    "/v1/tokens",
                    None,
                    &json!({ "name": name, "role": role }),
                )?;
                output.show(&issued, |issued| text(&issued["token"]));
            }
            Self::List => output.show(&remote.get("/v1/tokens")?, |list| {
                output::columns(items(&list["items"]), &["name", "role", "created"])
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
