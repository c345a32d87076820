//! Closing a month. Every step can be repeated, also by two nodes at once.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::{Engine, now};
use crate::ledger::{BillingTerms, ClosedMonth, Page, Result, commands};
use crate::model::Month;

/// Accounts whose statements are made at once.
const AT_ONCE: usize = 200;
const POLL: Duration = Duration::from_secs(5);
/// A clock that is so many months past an open month may be wrong, so only an operator closes that.
const MONTHS_AHEAD: i64 = 4;

impl Engine {
    /// Closes each month when it is over.
    pub(crate) async fn keep_closing(self, terms: Arc<BillingTerms>) {
        self.on_one_node(async || {
            let mut open = None;
            loop {
                let running = Month::of(now(), &terms.zone);
                if open
                    .is_none_or(|open: Month| open < running && running < open.plus(MONTHS_AHEAD))
                {
                    let closed = self.close_months(&terms, running.plus(-1), false).await;
                    open = closed
                        .inspect_err(|error| tracing::debug!(%error, "a month is not closed yet"))
                        .ok();
                }
                tokio::time::sleep(POLL).await;
            }
        })
        .await;
    }

    /// Closes the months up to `last`, which is over, and gives the first that is open then. Unless
    /// it `is_sure` of the clock, it closes none of them if they are many.
    pub(crate) async fn close_months(
        &self,
        terms: &Arc<BillingTerms>,
        last: Month,
        is_sure: bool,
    ) -> Result<Month> {
        let (_turn, running) = (self.closing.lock().await, Month::of(now(), &terms.zone));
        let mut open = match self.read(|reader| reader.lists().billing_progress()).await? {
            Some(progress) => progress.open,
            None => self.run(commands::begin_statements(running)).await?.open,
        };
        if !is_sure && open.plus(MONTHS_AHEAD) <= running {
            tracing::warn!(%open, "months are long over and not closed; if the clock is right, run `tariffa month close`");
            return Ok(open);
        }
        while open <= last {
            self.close_month(terms, open).await?;
            open = open.plus(1);
        }
        Ok(open)
    }

    async fn close_month(&self, terms: &Arc<BillingTerms>, month: Month) -> Result<()> {
        let [_, end] = month.span(&terms.zone);
        try_join_all((0..self.partitions()).map(|own| self.run(commands::pass(own, end)))).await?;
        let batches = self.read(|reader| reader.voucher_batches()).await?;
        let vouchers =
            batches.iter().filter(|own| own.id.time() < end).map(|own| own.liability(end)).sum();
        let (mut closed, mut after) =
            (ClosedMonth::new(month, terms.currency, vouchers), None::<Vec<u8>>);
        loop {
            let own = terms.clone();
            let drafts = self.read(move |reader| {
                let (mut drafts, mut last) = (Vec::new(), None);
                reader.with_lists(|lists| {
                    let Page { items, next } = lists.accounts(after.as_deref(), AT_ONCE)?;
                    drafts = items
                        .iter()
                        .map(|account| lists.draft_statement(account, month, &own))
                        .collect::<Result<_>>()?;
                    last = next.and(items.last().map(|own| own.id.as_ref().to_vec()));
                    Ok(())
                })?;
                drafts.retain(|own| !own.is_empty());
                Ok((drafts, last))
            });
            let (drafts, last) = drafts.await?;
            let issued = self
                .run(commands::issue_statements(
                    drafts,
                    terms.zone.after(end, terms.invoicing.retention, 1),
                ))
                .await?;
            let taxed = issued.iter().filter(|own| !own.units.tax.is_zero());
            try_join_all(taxed.map(|own| {
                self.run(commands::book_tax(own.account.clone(), month, own.units.tax))
            }))
            .await?;
            issued.iter().for_each(|own| closed.add(own));
            after = last;
            if after.is_none() {
                tracing::info!(%month, statements = closed.statements, "month closed");
                return self.run(commands::close_month(closed)).await;
            }
        }
    }
}
