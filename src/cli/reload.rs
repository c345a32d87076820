//! `tariffa reload` and `tariffa rollback`.

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use ureq::http::Method;

use super::Global;
use super::output::{self, items, text};

#[derive(Args)]
pub(super) struct Reload {
    /// Only say what would change
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args)]
pub(super) struct Rollback {
    /// The number of a catalog that is kept [default: one step back]
    #[arg(long, value_name = "NUMBER")]
    to: Option<u64>,
    /// Only list the catalogs that are kept
    #[arg(long, conflicts_with = "to")]
    list: bool,
}

fn change(global: &Global, path: &str) -> Result<()> {
    let outcome = global.remote()?.send(Method::POST, path, None, &Value::Null)?;
    global.output().show(&outcome, |outcome| {
        output::warnings(outcome);
        let changes: String =
            items(&outcome["changes"]).iter().map(|own| text(own) + "\n").collect();
        match (&outcome["catalog_version"], changes.is_empty()) {
            (_, true) => "No price or offer differs from those in force.".into(),
            (Value::Null, _) => changes + "Nothing has been changed yet.",
            _ => changes + "New sessions get these prices, and open ones keep theirs.",
        }
    });
    Ok(())
}

impl Reload {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        change(global, if self.dry_run { "/v1/reloads?dry_run=true" } else { "/v1/reloads" })
    }
}

impl Rollback {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        if !self.list {
            let to = self.to.map(|number| format!("?to={number}")).unwrap_or_default();
            return change(global, &format!("/v1/rollbacks{to}"));
        }
        global.output().show(&global.remote()?.get("/v1/catalogs")?, |page| {
            let row = |own: &Value| {
                let changes: Vec<_> = items(&own["changes"]).iter().map(text).collect();
                vec![text(&own["number"]), output::time(&own["time"]), changes.join("\n")]
            };
            output::table(
                &["number", "in force from", "changes"],
                items(&page["items"]).iter().map(row),
            )
        });
        Ok(())
    }
}
