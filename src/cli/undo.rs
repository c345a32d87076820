//! `tariffa refund`, `tariffa rerate`, `tariffa refusals` and `tariffa account reverse`.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::{ArgGroup, Args};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use ureq::http::Method;

use super::listing::Listing;
use super::output::{self, Output, items, text};
use super::remote::{Remote, account_path, escaped};
use super::{Global, records, setup};
use crate::model::{AccountId, Amount, Serial};

const POLL: Duration = Duration::from_millis(250);

#[derive(Args)]
pub(super) struct Refund {
    /// The id of the charge record
    record: Serial,
    /// Only so much money [default: all that is left, with the units of bundles]
    #[arg(long)]
    amount: Option<Amount>,
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// An idempotency key: running the command again with it refunds nothing more
    #[arg(long)]
    key: Option<String>,
}

impl Refund {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (path, key) = (
            format!("/v1/records/{}/refunds", self.record),
            self.key.map_or_else(setup::random_word, Ok)?,
        );
        let refund = global.remote()?.book(
            &path,
            &key,
            &json!({ "amount": self.amount, "reason": self.reason }),
        )?;
        global.output().show(&refund, |own| records::table(std::slice::from_ref(own)));
        Ok(())
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true))]
pub(super) struct Reverse {
    id: AccountId,
    /// The id of a top-up or an adjustment, as `account movements` shows it
    #[arg(long, value_name = "ID", group = "what")]
    movement: Option<Serial>,
    /// The number of a bundle that was sold, as `account show` shows it
    #[arg(long, value_name = "NUMBER", group = "what")]
    bundle: Option<u64>,
    #[arg(long, value_name = "TEXT")]
    reason: String,
}

impl Reverse {
    pub(super) fn run(self, remote: &Remote, output: Output) -> Result<()> {
        let what =
            self.movement.map_or(format!("bundles/{}", self.bundle.unwrap_or_default()), |id| {
                format!("movements/{id}")
            });
        let (path, body) = (
            account_path(&self.id, &format!("/{what}/reversal")),
            json!({ "reason": self.reason }),
        );
        output.show(
            &remote.send(Method::POST, &path, Some(&setup::random_word()?), &body)?,
            |done| match self.movement {
                Some(_) => output::fields(done, &["account", "amount", "balance"]),
                None => format!(
                    "Taken back. Refunded: {}",
                    done["refund"]["amount"].as_str().unwrap_or("0").trim_start_matches('-')
                ),
            },
        );
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Rerate {
    /// Usage that started at or after this time, or this date in the node's zone
    #[arg(long, value_name = "TIME")]
    from: String,
    /// And before this time, or before this date
    #[arg(long, value_name = "TIME")]
    to: String,
    /// Post the corrections. Without it, this is a dry run
    #[arg(long)]
    post: bool,
    /// Only what this account has used or paid for
    #[arg(long, value_name = "ID")]
    account: Option<AccountId>,
    #[arg(long, value_name = "ID")]
    service: Option<String>,
    /// Only calls to such numbers, like '41*'
    #[arg(long, value_name = "PATTERN")]
    called: Option<String>,
    /// Only in the customer's favour
    #[arg(long)]
    only_lower: bool,
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

impl Rerate {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (config, Self { post, account, service, called, only_lower, reason, .. }) =
            (global.load()?, &self);
        let (remote, [from, to]) = (
            Remote::new(&config)?,
            [&self.from, &self.to].map(|own| config.node.timezone.parse(own)),
        );
        let order = json!({
            "from": from?, "to": to?, "dry_run": !post, "account": account, "service": service,
            "called": called, "only_lower": only_lower, "reason": reason,
        });
        let mut run = remote.send(Method::POST, "/v1/reratings?wait=false", None, &order)?;
        let progress = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{pos} records, booked up to {msg}")?);
        while run["state"] == "running" {
            std::thread::sleep(POLL);
            run = remote.get(&format!("/v1/reratings/{}", text(&run["id"])))?;
            progress.set_position(run["read"].as_u64().unwrap_or(0));
            progress.set_message(output::time(&run["reached"]));
        }
        progress.finish_and_clear();
        global.output().show(&run, |run| {
            let mut parts =
                vec![output::fields(run, &["records", "changed", "account_count", "difference"])];
            parts.extend(run["skipped"].as_object().into_iter().flatten().map(|(why, count)| {
                format!("Records that keep their price ({}): {count}", why.replace('_', " "))
            }));
            parts.extend(
                (run["account_count"] != 0)
                    .then(|| output::columns(items(&run["accounts"]), &["account", "difference"])),
            );
            parts.extend((!post).then(|| "This was a dry run; --post books it.".into()));
            parts.join("\n\n")
        });
        if run["state"] != "done" {
            bail!(
                "the re-rating broke off; running it again does the rest. {}",
                text(&run["cause"])
            );
        }
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Refusals {
    #[arg(long, value_name = "ID")]
    account: Option<AccountId>,
    /// An identity or a number, even one that nobody has
    #[arg(long, conflicts_with = "account")]
    identity: Option<String>,
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
}

impl Refusals {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let account = self.account.map(|own| format!("account={}&", escaped(own)));
        let filter = account.or(self.identity.map(|own| format!("identity={}&", escaped(own))));
        let path = &format!("/v1/refusals?{}", filter.unwrap_or_default());
        let columns = &[
            "time",
            "account",
            "identities",
            "called",
            "cut_off",
            "reason",
            "decided_by",
            "available",
            "needed",
            "limit",
            "detail",
            "count",
        ];
        Listing { path, most: Some(self.limit), columns, none: "No refusals." }
            .print(&global.remote()?, global.output())
    }
}
