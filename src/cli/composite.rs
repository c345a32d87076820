//! `tariffa composite`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::Value;
use ureq::http::Method;

use super::Global;
use super::output::{self, items, text};
use super::remote::escaped;

#[derive(Subcommand)]
pub(super) enum Composite {
    /// Show a composite's components and its running cost
    Show { id: String },
    /// End a composite, as its broker would
    End { id: String },
    /// Print a new token for the service broker, in place of any that it had
    Token,
}

impl Composite {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let path = |id: &String| format!("/v1/composites/{}", escaped(id));
        let (method, path, describe): (_, _, fn(&Value) -> String) = match &self {
            Self::Show { id } => (Method::GET, path(id), describe),
            Self::End { id } => (Method::DELETE, path(id), describe),
            Self::Token => {
                (Method::POST, "/v1/broker/token".into(), |answer| text(&answer["token"]))
            }
        };
        global.output().show(&global.remote()?.send(method, &path, None, &Value::Null)?, describe);
        Ok(())
    }
}

fn describe(composite: &Value) -> String {
    let whole = output::columns(
        std::slice::from_ref(composite),
        &["id", "composite", "account", "state", "cost", "held"],
    );
    format!(
        "{whole}\n\n{}",
        output::columns(items(&composite["components"]), &["service", "state", "cost"])
    )
}
