//! `tariffa account import`.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use ureq::http::Method;

use super::output::{self, Output};
use super::remote::Remote;
use crate::catalog::{AccountList, AccountRow, DecimalMark};
use crate::config::Config;
use crate::files::FileError;
use crate::ledger::{ImportReport, Leftover, NewAccount};
use crate::model::limits;

/// Even at the most identities each, this many accounts fit a request's body.
const ACCOUNTS_A_REQUEST: usize = 400;

#[derive(Args)]
pub(super) struct Import {
    file: PathBuf,
    /// The decimal mark, if the file leaves it in doubt
    #[arg(long, value_name = "MARK")]
    decimal: Option<DecimalMark>,
    /// Check the file against the server, and create nothing
    #[arg(long)]
    dry_run: bool,
}

fn new_account(row: &AccountRow) -> NewAccount {
    let leftover = |(bundle, left, expires)| Leftover { bundle, left, expires };
    NewAccount {
        balance: row.balance,
        plan: row.plan.clone(),
        paid_until: row.paid_until,
        suspension: row.suspension.clone(),
        bundles: row.bundles.iter().cloned().map(leftover).collect(),
        ..NewAccount::new(row.id.clone(), row.profile.clone())
    }
}

/// The rows, as many at a time as one request takes.
fn requests(mut rows: &[AccountRow]) -> impl Iterator<Item = &[AccountRow]> {
    std::iter::from_fn(move || {
        let mut identities = 0;
        let fits = |row: &&AccountRow| {
            identities += row.profile.size();
            identities <= limits::IMPORT_IDENTITIES
        };
        let count = rows.iter().take(ACCOUNTS_A_REQUEST).take_while(fits).count();
        rows.split_off(..count).filter(|own| !own.is_empty())
    })
}

impl Import {
    pub(super) fn run(self, remote: &Remote, config: &Config, output: Output) -> Result<()> {
        let mut list = AccountList::read(&self.file, self.decimal, config)?;
        // A payer must exist before those that it pays for.
        list.rows.sort_by_key(|row| row.profile.payer.is_some());
        list.warnings.iter().for_each(|warning| output::warn(format_args!("warning: {warning}")));
        // The whole file is tried first, so that a conflict near its end leaves nothing half done.
        let mut report = self.pass(remote, &list, true)?;
        if !self.dry_run {
            report = self
                .pass(remote, &list, false)
                .context("the import stopped part way; running it again completes it")?;
        }
        for warning in BTreeSet::from_iter(&report.warnings) {
            output::warn(format_args!("warning: {warning}"));
        }
        let ImportReport { created, unchanged, balances, fees, unpaid_fees, .. } = report;
        let totals = json!({ "created": created, "unchanged": unchanged, "balances": balances, "fees": fees, "unpaid_fees": unpaid_fees });
        output.show(&totals, |_| {
            let verb = if self.dry_run { "To create" } else { "Created" };
            format!(
                "{verb}: {created}. There already, and left as they are: {unchanged}.\n\
                 Opening balances: {balances}. Plans' fees that are booked at once: {fees}. Those that stay unpaid: {unpaid_fees}."
            )
        });
        Ok(())
    }

    fn pass(&self, remote: &Remote, list: &AccountList, trial: bool) -> Result<ImportReport> {
        let progress = ProgressBar::new(list.rows.len() as u64)
            .with_style(ProgressStyle::with_template(
                "{msg} {wide_bar} {pos}/{len} accounts, {eta} left",
            )?)
            .with_message(if trial { "checking" } else { "creating" });
        let mut total = ImportReport::default();
        let (payers, others) =
            list.rows.split_at(list.rows.partition_point(|row| row.profile.payer.is_none()));
        let in_file: HashSet<_> = payers.iter().map(|row| &row.id).collect();
        for rows in requests(payers).chain(requests(others)) {
            let accounts: Vec<_> = rows.iter().map(new_account).collect();
            // A trial cannot find a payer that this file is yet to create, so it is told of those.
            let payers = accounts.iter().filter_map(|account| account.profile.payer.as_ref());
            let expected: HashSet<_> =
                payers.filter(|payer| trial && in_file.contains(payer)).collect();
            let report = remote.send(
                Method::POST,
                "/v1/imports",
                None,
                &json!({ "accounts": accounts, "trial": trial, "expected_payers": expected }),
            )?;
            let report: ImportReport = serde_json::from_value(report)?;
            if let Some(conflict) = report.conflicts.first() {
                let line = rows.get(conflict.index).map_or(0, |row| row.line);
                return Err(FileError::at(&self.file, line, &conflict.cause).into());
            }
            total.add(&report);

            progress.inc(rows.len() as u64);
        }
        progress.finish_and_clear();
        Ok(total)
    }
}
