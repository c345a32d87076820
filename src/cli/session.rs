//! `tariffa session`, `tariffa trace` and `tariffa service`.

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};
use serde_json::Value;
use ureq::http::Method;

use super::Global;
use super::listing::Listing;
use super::output::text;
use super::remote::escaped;
use crate::model::{AccountId, Identity};

#[derive(Subcommand)]
pub(super) enum Session {
    /// List open sessions
    List {
        /// Only those that this account uses or pays for
        #[arg(long, value_name = "ID")]
        account: Option<AccountId>,
        /// At most this many [default: all]
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Tell a session's client to stop it
    Stop(Named),
    /// Tell a session's client to report now
    Reauthorise(Named),
}

#[derive(Args)]
pub(super) struct Named {
    /// The Session-Id
    id: String,
    /// The service, if that runs the session over HTTP
    #[arg(long, value_name = "ID")]
    service: Option<AccountId>,
}

impl Session {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let remote = global.remote()?;
        let (method, route, named) = match self {
            Self::Stop(named) => (Method::DELETE, "", named),
            Self::Reauthorise(named) => (Method::POST, "/reauthorisations", named),
            Self::List { account, limit } => {
                let filter = account
                    .map(|account| format!("account={}&", escaped(account)))
                    .unwrap_or_default();
                let path = &format!("/v1/sessions?{filter}");
                let columns = &[
                    "id", "account", "client", "service", "called", "paid", "reserved", "stopping",
                ];
                return Listing { path, most: limit, columns, none: "No open sessions." }
                    .print(&remote, global.output());
            }
        };
        let whose = named
            .service
            .map(|service| format!("?service={}", escaped(service)))
            .unwrap_or_default();
        let session = remote.send(
            method,
            &format!("/v1/sessions/{}{route}{whose}", escaped(named.id)),
            None,
            &Value::Null,
        )?;
        global.output().show(&session, |_| "Its client is being told.".into());
        Ok(())
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("whose").required(true))]
pub(super) struct Trace {
    /// Any identity of a subscriber
    #[arg(long, value_name = "IDENTITY", group = "whose")]
    user: Option<Identity>,
    /// The Origin-Host of a peer or of a client behind a relay, or a RADIUS client's address or NAS-Identifier
    #[arg(long, value_name = "HOST", group = "whose")]
    peer: Option<String>,
}

impl Trace {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let query = self.user.map_or_else(
            || format!("peer={}", escaped(self.peer.unwrap_or_default())),
            |user| format!("identity={}", escaped(user)),
        );
        global.remote()?.follow(&format!("/v1/trace?{query}"), &mut std::io::stdout())
    }
}

#[derive(Subcommand)]
pub(super) enum Service {
    /// Print a new token for a service of the catalog, in place of any that it had
    Token { id: AccountId },
    /// Revoke a service's token
    Revoke { id: AccountId },
}

impl Service {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (method, id) = match self {
            Self::Token { id } => (Method::POST, id),
            Self::Revoke { id } => (Method::DELETE, id),
        };
        let answer = global.remote()?.send(
            method,
            &format!("/v1/services/{}/token", escaped(id)),
            None,
            &Value::Null,
        )?;
        global.output().show(&answer, |answer| {
            if answer["token"].is_null() { "Revoked.".into() } else { text(&answer["token"]) }
        });
        Ok(())
    }
}
