//! `tariffa account plan`.

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};
use ureq::http::Method;

use super::output::{self, Output, items, text};
use super::remote::{Remote, account_path, escaped};
use crate::model::AccountId;

#[derive(Args)]
pub(super) struct Plan {
    id: AccountId,
    #[arg(required_unless_present_any = ["cancel", "keep"])]
    plan: Option<String>,
    /// Take it off its plan
    #[arg(long, conflicts_with = "plan")]
    cancel: bool,
    /// Do so when the running period ends
    #[arg(long)]
    at_period_end: bool,
    /// Only say what that would book
    #[arg(long)]
    preview: bool,
    /// Take back what is set for the end of the period
    #[arg(long, conflicts_with_all = ["plan", "cancel", "at_period_end", "preview"])]
    keep: bool,
}

impl Plan {
    /// Gives the account, unless it has shown a preview.
    pub(super) fn run(self, remote: &Remote, output: Output) -> Result<Option<Value>> {
        let when = if self.at_period_end { "period_end" } else { "now" };
        let path = |rest: &str| account_path(&self.id, &format!("/plan{rest}"));
        if self.preview {
            let plan =
                self.plan.as_ref().map(|own| format!("&plan={}", escaped(own))).unwrap_or_default();
            output.show(&remote.get(&path(&format!("/preview?when={when}{plan}")))?, |preview| {
                let row = |fee: &Value| {
                    vec![output::time(&fee["time"]), text(&fee["reason"]), text(&fee["amount"])]
                };
                let total = vec![String::new(), "in all".into(), text(&preview["total"])];
                let fees = output::table(
                    &["time", "for", "amount"],
                    items(&preview["fees"]).iter().map(row).chain([total]),
                );
                format!("{fees}\n\nNothing has been changed.")
            });
            return Ok(None);
        }
        let (method, rest, body) = match &self.plan {
            _ if self.keep => (Method::DELETE, "/next".into(), Value::Null),
            Some(plan) => (Method::PUT, String::new(), json!({ "plan": plan, "when": when })),
            None => (Method::DELETE, format!("?when={when}"), Value::Null),
        };
        remote.send(method, &path(&rest), None, &body).map(Some)
    }
}
