//! A re-rating. The records are read and priced beside the writers, which get only those that differ.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::{Engine, now};
use crate::aggregator::{Rerating, Skipped};
use crate::ledger::{
    AccountDifference, LedgerError, Paging, Prepared, Reader, RerateOrder, RerateRun, Result,
    RunState, commands,
};
use crate::model::{AccountId, Amount, Serial, limits};

/// Corrections that are under way at once. More would keep requests waiting.
const AT_ONCE: usize = 128;
const PROGRESS_EVERY: Duration = Duration::from_secs(1);
/// A client's clock may be ahead of ours, so that a record is booked before it has started.
const CLOCK_SLACK_SECONDS: u64 = 86_400;
const ACCOUNTS_SHOWN: usize = 1000;

type Differences = Vec<(AccountId, Amount)>;

/// What one page of records has come to.
#[derive(Default)]
struct Found {
    read: u64,
    meant: u64,
    skipped: Vec<Skipped>,
    changed: Vec<(Serial, Differences)>,
    next: Option<Serial>,
}

fn look(reader: &Reader, rerating: &Rerating, catalog: &Prepared, paging: Paging) -> Result<Found> {
    let page = reader.lists().records(rerating.account.as_ref(), paging)?;
    let mut found =
        Found { next: page.next.and(page.items.last().map(|own| own.id)), ..Found::default() };
    for record in &page.items {
        let finding = rerating.find(record, catalog.prices());
        (found.read, found.meant) = (found.read + 1, found.meant + u64::from(finding.is_meant));
        found.skipped.extend(finding.skipped);
        found.changed.extend(finding.has_changes().then(|| (record.id, finding.differences())));
    }
    Ok(found)
}

impl Engine {
    /// From now on, sessions that it covers are corrected as they end. [`Engine::rerate`] does the rest.
    pub(crate) async fn begin_rerating(
        &self,
        rerating: Rerating,
        expected: Option<u64>,
    ) -> Result<RerateRun> {
        let (id, version) = self.run(commands::begin_run()).await?;
        if expected.is_some_and(|own| own != version) {
            return Err(LedgerError::Conflict(
                "the catalog has changed since; make another dry run".into(),
            ));
        }
        let order = RerateOrder { rerating: rerating.clone(), version, placed: id.time() };
        for partition in (0..self.partitions()).filter(|_| !rerating.dry_run) {
            self.run(commands::place_order(partition, id, order.clone())).await?;
        }
        let (read, reached, records, changed, skipped, difference, accounts, account_count, cause) =
            Default::default();
        let (catalog_version, state, updated) = (version, RunState::Running, now());
        let run = RerateRun {
            id,
            rerating,
            catalog_version,
            state,
            updated,
            read,
            reached,
            records,
            changed,
            skipped,
            difference,
            accounts,
            account_count,
            cause,
        };
        self.run(commands::note_run(run.clone())).await.map(|()| run)
    }

    /// Gives the run as it has ended, with the cause if it has broken off.
    pub(crate) async fn rerate(&self, mut run: RerateRun) -> RerateRun {
        let mut sums = HashMap::new();
        run.cause = self.go_through(&mut run, &mut sums).await.err().map(|own| own.to_string());
        let mut accounts: Vec<_> =
            sums.into_iter().filter(|(_, sum): &(_, Amount)| !sum.is_zero()).collect();
        accounts.sort_by_cached_key(|(id, sum)| (-sum.millionths().abs(), id.clone()));
        run.account_count = accounts.len();
        run.accounts = accounts
            .into_iter()
            .take(ACCOUNTS_SHOWN)
            .map(|(account, difference)| AccountDifference { account, difference })
            .collect();
        (run.state, run.updated) =
            (if run.cause.is_none() { RunState::Done } else { RunState::Interrupted }, now());
        if let Err(error) = self.run(commands::note_run(run.clone())).await {
            tracing::warn!(%error, "the result of a re-rating is not stored");
        }
        run
    }

    async fn go_through(
        &self,
        run: &mut RerateRun,
        sums: &mut HashMap<AccountId, Amount>,
    ) -> Result<()> {
        let order = RerateOrder {
            rerating: run.rerating.clone(),
            version: run.catalog_version,
            placed: run.id.time(),
        };
        let known = Arc::new((
            order.rerating.clone(),
            self.read(move |reader| reader.catalog(order.version)).await?,
        ));
        // What is booked from now on, the order itself sees to.
        let (from, to) = (
            order.rerating.from.less_seconds(CLOCK_SLACK_SECONDS),
            now().max(order.placed) + PROGRESS_EVERY,
        );
        let (mut paging, mut noted) = (
            Paging { from: Some(from), to: Some(to), ..Paging::all(false, limits::PAGE_ITEMS) },
            Instant::now(),
        );
        loop {
            let known = known.clone();
            let Found { read, meant, skipped, changed, next } =
                self.read(move |reader| look(&reader, &known.0, &known.1, paging)).await?;
            (run.read, run.records, run.reached) =
                (run.read + read, run.records + meant, next.map(Serial::time));
            skipped.into_iter().for_each(|own| *run.skipped.entry(own).or_default() += 1);
            for some in changed.chunks(AT_ONCE) {
                let posted = match order.rerating.dry_run {
                    true => some.iter().map(|(_, own)| Some(own.clone())).collect(),
                    false => {
                        try_join_all(
                            some.iter()
                                .map(|(id, _)| self.run(commands::rerate(*id, order.clone()))),
                        )
                        .await?
                    }
                };
                run.changed += posted.iter().flatten().count() as u64;
                for (account, difference) in posted.into_iter().flatten().flatten() {
                    run.difference += difference;
                    *sums.entry(account).or_default() += difference;
                }
            }
            paging.cursor = next;
            if next.is_none() {
                return Ok(());
            } else if noted.elapsed() >= PROGRESS_EVERY {
                (noted, run.updated) = (Instant::now(), now());
                self.run(commands::note_run(run.clone())).await?;
            }
        }
    }
}
