//! Settlement, over HTTP.
//!
//! Of two partners, the one whose realm sorts first draws the statements up. It books one, and
//! then sends it until the other has booked it too.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Federation, Partner};
use crate::engine;
use crate::ledger::{Change, Cutoff, LedgerError, PartnerBooks, Result, Statement, commands};

const RETRY: Duration = Duration::from_secs(1);

impl Partner {
    /// A statement in words.
    pub(crate) fn tell(&self, Statement { number, amount, .. }: &Statement) -> String {
        let (realm, money) = (&self.realm, self.currency.describe(*amount));
        match money.strip_prefix('-') {
            _ if amount.is_zero() => format!("statement {number}, by which nobody pays"),
            Some(money) => format!("statement {number}, by which we pay {realm} {money}"),
            None => format!("statement {number}, by which {realm} pays us {money}"),
        }
    }
}

impl Federation {
    pub(super) fn follows(&self, partner: &Partner) -> bool {
        partner.channels.is_some() && partner.realm < self.node.realm.to_ascii_lowercase()
    }

    /// Settles what is not settled yet, no further than `most`, once for each `key`. If that is
    /// nothing, gives the latest statement.
    pub(crate) async fn settle(
        &self,
        partner: &Partner,
        key: String,
        most: Option<Cutoff>,
    ) -> Result<Statement> {
        if let Some(channels) = partner.channels.as_ref().filter(|_| self.follows(partner)) {
            let body = most.map_or(Value::Null, |most| json!({ "cutoff": most.mirrored() }));
            return self
                .call(channels, "POST", "/settlements", &key, body)
                .await
                .map(Statement::mirrored);
        }
        let _turn = self.bookkeeping.lock().await;
        self.confirm(partner).await?;
        let wanted = key.clone();
        if let Some(first) =
            self.read(partner, move |reader, realm| reader.statement_for(realm, &wanted)).await?
        {
            return Ok(first);
        }
        let (latest, report) = (self.books(partner).await?.settled, self.reconcile(partner).await?);
        if report.disputes_worth {
            let cause = "the two sides disagree on what a VU is worth; give the partner's entry the same `currency` on both";
            return Err(LedgerError::Conflict(cause.into()));
        }
        if !report.ok {
            return Err(LedgerError::Conflict(format!(
                "{} records differ; a reconciliation shows them",
                report.difference_count
            )));
        }
        let (cutoff, amount) = match most {
 Some(most) if !report.cutoff.covers(most) => return Err(LedgerError::Conflict("the cutoff is beyond the records that both sides have; take it from a reconciliation on this side".into())),
            Some(most) => {
                let cutoff = most.join(latest.cutoff);
                (cutoff, self.sum(partner, latest.cutoff, cutoff).await?)
            }
            None => (report.cutoff, report.amount),
        };
        let next = Statement { number: report.next_statement, cutoff, amount, time: engine::now() };
        let statement = if cutoff == latest.cutoff { latest } else { next };
        self.engine.run(commands::settle(partner.realm.clone(), statement, Some(key))).await?;
        self.confirm(partner).await.map_err(|error| {
            let told = partner.tell(&statement);
            let cause = match error {
                LedgerError::Partner(cause) => cause,
                other => other.to_string(),
            };
            LedgerError::Partner(format!(
                "{cause}. Yet {told}, is booked here, and is sent until the partner has it"
            ))
        })?;
        Ok(statement)
    }

    /// Sees to it that the partner has our latest statement.
    async fn confirm(&self, partner: &Partner) -> Result<()> {
        let books = self.books(partner).await?;
        if let Some(channels) = partner.channels.as_ref().filter(|_| books.unconfirmed) {
            self.call::<Value>(
                channels,
                "PUT",
                "/statement",
                "none",
                json!(books.settled.mirrored()),
            )
            .await?;
            self.engine
                .run(commands::partner_has(partner.realm.clone(), 0, books.settled.number))
                .await?;
        }
        Ok(())
    }

    /// Books the partner's statement, if our own records give the same amount.
    pub(crate) async fn take_statement(
        &self,
        partner: &Partner,
        statement: Statement,
    ) -> Result<()> {
        let PartnerBooks { settled, written, .. } = self.books(partner).await?;
        let (from, to) = (settled.cutoff, statement.cutoff);
        // A partner that was restored may draw up again what we have booked already.
        if statement.number <= settled.number && from.covers(to) {
            return Ok(());
        }
        let fits = self.follows(partner) && to.covers(from) && written.covers(to);
        if !fits || self.sum(partner, from, to).await? != statement.amount {
            return Err(LedgerError::Conflict(
                "the statement does not agree with our books".into(),
            ));
        }
        self.engine.run(commands::settle(partner.realm.clone(), statement, None)).await
    }

    /// Finishes settlements that were cut short, and reconciles and settles on schedule, for as
    /// long as it is polled.
    pub(crate) async fn keep_books(
        &self,
        partner: &Partner,
        reconcile_every: Duration,
        settle_every: Option<Duration>,
    ) {
        let mut due = engine::now() + reconcile_every;
        loop {
            tokio::time::sleep(RETRY).await;
            if let Err(error) = self.confirm(partner).await {
                tracing::debug!(realm = partner.realm, %error, "a partner does not have our statement yet");
            }
            if engine::now() >= due {
                due = engine::now() + reconcile_every;
                if let Err(error) = self.on_schedule(partner, settle_every).await {
                    tracing::warn!(realm = partner.realm, %error, "the books could not be reconciled or settled");
                }
            }
        }
    }

    async fn on_schedule(&self, partner: &Partner, settle_every: Option<Duration>) -> Result<()> {
        let (report, latest) = (self.reconcile(partner).await?, self.books(partner).await?.settled);
        if !report.ok {
            tracing::warn!(realm = partner.realm, differences = ?report.differences, "the books differ");
        } else if report.cutoff != latest.cutoff
            && settle_every.is_some_and(|every| engine::now() >= latest.time + every)
        {
            let statement =
                self.settle(partner, format!("scheduled-{}", engine::now()), None).await?;
            let (path, told) =
                (format!("/v1/federation/{}/settlements", partner.realm), partner.tell(&statement));
            let change = Change::done(
                "(schedule)",
                ("POST", &path),
                format!("Settlement with {}: {told}", partner.realm),
                engine::now(),
            );
            self.engine.run(commands::log_change(None, change)).await?;
        }
        Ok(())
    }
}
