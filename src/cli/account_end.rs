//! `tariffa account close`, `export` and `erase`.

use anyhow::{Result, ensure};
use clap::Subcommand;
use serde_json::{Value, json};
use ureq::http::Method;

use super::remote::{Remote, account_path};
use crate::balance::Disposal;
use crate::model::{AccountId, Zone};

#[derive(Subcommand)]
pub(super) enum End {
    /// Stop its sessions, end its plan, free its identities and settle its balance
    Close {
        id: AccountId,
        /// What becomes of a balance that is not 0
        #[arg(long)]
        balance: Option<Disposal>,
        /// A time, or a date in the node's zone [default: now]
        #[arg(long, value_name = "TIME")]
        at: Option<String>,
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Withdraw a closure that is set for later, or open a closed account again
    Reopen { id: AccountId },
    /// Print all that is stored about its holder, as JSON
    Export { id: AccountId },
    /// Remove the names and numbers of a closed account's holder, for good
    Erase {
        id: AccountId,
        /// Give the account another id [default: if its id has its number, address or full name]
        #[arg(long, value_name = "BOOL")]
        rename: Option<bool>,
        /// Confirm that this cannot be undone
        #[arg(long)]
        yes: bool,
    },
}

impl End {
    /// Gives the account, unless it has printed an export.
    pub(super) fn run(self, remote: &Remote, zone: &Zone) -> Result<Option<Value>> {
        let (method, path, body) = match self {
            Self::Close { id, balance, at, reason } => {
                let at = at.map(|at| zone.parse(&at)).transpose()?;
                (
                    Method::POST,
                    account_path(&id, "/closure"),
                    json!({ "balance": balance, "at": at, "reason": reason }),
                )
            }
            Self::Reopen { id } => (Method::DELETE, account_path(&id, "/closure"), Value::Null),
            Self::Export { id } => {
                std::io::copy(
                    &mut remote.stream(&account_path(&id, "/export"))?,
                    &mut std::io::stdout(),
                )?;
                return Ok(None);
            }
            Self::Erase { id, rename, yes } => {
                ensure!(
                    yes,
                    "an erasure cannot be undone; export the account first if you need to, and add --yes"
                );
                (Method::POST, account_path(&id, "/erasure"), json!({ "rename": rename }))
            }
        };
        remote.send(method, &path, None, &body).map(Some)
    }
}
