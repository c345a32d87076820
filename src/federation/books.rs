//! Reconciliation and settlement, over HTTP.
//!
//! Of two partners, the one whose realm sorts first draws the statements up. It books one, and
//! then sends it until the other has booked it too.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::http::Request;
use utoipa::ToSchema;

use super::{Channels, DIFFERENCES, Federation, Partner};
use crate::engine;
use crate::ledger::{Cutoff, Entry, LedgerError, PartnerBooks, Result, Side, Statement, commands};
use crate::model::{Amount, SessionId, limits};

const DIFFERENCES_SHOWN: usize = 100;
const RETRY: Duration = Duration::from_secs(1);

#[derive(Debug, Default, Serialize, ToSchema)]
pub(crate) struct Reconciliation {
    pub(crate) ok: bool,
    /// The last records that both sides have. Later ones are in flight.
    cutoff: Cutoff,
    /// What the partner owes for the unsettled records up to there.
    amount: Amount,
    difference_count: u64,
    /// The first hundred.
    differences: Vec<Difference>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Difference {
    id: SessionId,
    side: Side,
    sequence: u64,
    ours: Amount,
    /// Null if the partner does not have the record.
    theirs: Option<Amount>,
}

impl Statement {
    /// As the partner sees it.
    fn mirrored(self) -> Self {
        Self {
            cutoff: Cutoff { guests: self.cutoff.abroad, abroad: self.cutoff.guests },
            amount: -self.amount,
            ..self
        }
    }
}

impl Federation {
    /// Calls the partner's routes about us.
    async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        channels: &Channels,
        method: &str,
        path: &str,
        key: &str,
        body: Value,
    ) -> Result<T> {
        let request = (Request::builder().method(method))
            .uri(format!(
                "{}/v1/federation/{}{path}",
                channels.url.trim_end_matches('/'),
                self.node.realm
            ))
            .header("Authorization", format!("Bearer {}", channels.secret))
            .header("Idempotency-Key", key)
            .body(if body.is_null() { String::new() } else { body.to_string() });
        let agent = channels.agent.clone();
        let exchange = move || {
            let failed = |error: ureq::Error| LedgerError::Partner(error.to_string());
            let mut response =
                agent.run(request.map_err(|error| failed(error.into()))?).map_err(failed)?;
            if response.status().is_success() {
                return response.body_mut().read_json().map_err(failed);
            }
            let problem: Value = response.body_mut().read_json().unwrap_or_default();
            let cause = format!(
                "{:.300}",
                format!("it answered {}: {}", response.status(), problem["detail"])
            );
            Err(if response.status() == 409 {
                LedgerError::Conflict(format!("the partner refuses: {cause}"))
            } else {
                LedgerError::Partner(cause)
            })
        };
        tokio::task::spawn_blocking(exchange).await.map_err(|_| LedgerError::Stopped)?
    }

    async fn books(&self, partner: &Partner) -> Result<PartnerBooks> {
        self.read(partner, |reader, realm| reader.partner(realm)).await
    }

    /// Adds up our records between two cut-offs, and holds them against those at `channels`.
    async fn compare(
        &self,
        partner: &Partner,
        from: Cutoff,
        cutoff: Cutoff,
        channels: Option<&Channels>,
    ) -> Result<Reconciliation> {
        #[derive(serde::Deserialize)]
        struct Listed {
            items: Vec<Entry>,
        }
        let mut report = Reconciliation { cutoff, ..Reconciliation::default() };
        for (side, theirs, first, last) in [
            (Side::Guests, "abroad", from.guests, cutoff.guests),
            (Side::Abroad, "guests", from.abroad, cutoff.abroad),
        ] {
            for after in (first..last).step_by(limits::PAGE_ITEMS) {
                let end = last.min(after + limits::PAGE_ITEMS as u64);
                let ours = self
                    .read(partner, move |reader, realm| reader.entries(realm, side, after, end))
                    .await?;
                let sum: Amount = ours.iter().map(|entry| entry.amount).sum();
                report.amount += if side == Side::Guests { sum } else { -sum };
                let Some(channels) = channels else { continue };
                let path = format!("/records?side={theirs}&cursor={after}&limit={}", end - after);
                let listed: Listed = self.call(channels, "GET", &path, "none", Value::Null).await?;
                for (place, Entry { id, sequence, amount, .. }) in ours.into_iter().enumerate() {
                    let theirs = listed
                        .items
                        .get(place)
                        .filter(|theirs| theirs.id == id)
                        .map(|theirs| theirs.amount);
                    if theirs != Some(amount) {
                        report.difference_count += 1;
                        report.differences.push(Difference {
                            id,
                            side,
                            sequence,
                            ours: amount,
                            theirs,
                        });
                        report.differences.truncate(DIFFERENCES_SHOWN);
                    }
                }
            }
        }
        Ok(Reconciliation { ok: report.difference_count == 0, ..report })
    }

    pub(crate) async fn reconcile(&self, partner: &Partner) -> Result<Reconciliation> {
        let books = self.books(partner).await?;
        let delivered = if partner.channels.is_some() {
            books.delivered.max(books.settled.cutoff.guests)
        } else {
            books.written.guests
        };
        let report = self
            .compare(
                partner,
                books.settled.cutoff,
                Cutoff { guests: delivered, ..books.written },
                partner.channels.as_ref(),
            )
            .await?;
        self.gauge(DIFFERENCES, partner, report.difference_count);
        Ok(report)
    }

    /// Takes the partner's amounts for the records that differ, and reconciles again.
    pub(crate) async fn accept_differences(&self, partner: &Partner) -> Result<Reconciliation> {
        let _turn = self.bookkeeping.lock().await;
        for Difference { side, sequence, theirs, .. } in self.reconcile(partner).await?.differences
        {
            self.engine
                .run(commands::correct(
                    partner.realm.clone(),
                    side,
                    sequence,
                    theirs.unwrap_or_default(),
                ))
                .await?;
        }
        self.reconcile(partner).await
    }

    fn follows(&self, partner: &Partner) -> bool {
        partner.channels.is_some() && partner.realm < self.node.realm.to_ascii_lowercase()
    }

    /// Settles what is not settled yet, once for each `key`. If that is nothing, gives the
    /// latest statement.
    pub(crate) async fn settle(&self, partner: &Partner, key: String) -> Result<Statement> {
        if let Some(channels) = partner.channels.as_ref().filter(|_| self.follows(partner)) {
            return self
                .call(channels, "POST", "/settlements", &key, Value::Null)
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
        if !report.ok {
            return Err(LedgerError::Conflict(format!(
                "{} records differ; a reconciliation shows them",
                report.difference_count
            )));
        }
        let next = Statement {
            number: latest.number + 1,
            cutoff: report.cutoff,
            amount: report.amount,
            time: engine::now(),
        };
        let statement = if report.cutoff == latest.cutoff { latest } else { next };
        self.engine.run(commands::settle(partner.realm.clone(), statement, Some(key))).await?;
        self.confirm(partner).await?;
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
        if statement == settled {
            return Ok(());
        }
        let (from, to) = (settled.cutoff, statement.cutoff);
        let fits = self.follows(partner)
            && statement.number == settled.number + 1
            && (from.guests..=written.guests).contains(&to.guests)
            && (from.abroad..=written.abroad).contains(&to.abroad);
        if !fits || self.compare(partner, from, to, None).await?.amount != statement.amount {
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
            self.settle(partner, format!("scheduled-{}", engine::now())).await?;
        }
        Ok(())
    }
}
