//! A partner's books, as its HTTP routes show them.

use std::time::Instant;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::Request;

use super::partner::Issuer;
use super::{Channels, Federation};
use crate::ledger::{Cutoff, Entry, LedgerError, Result, Side, Statement};
use crate::model::Refusal;
use crate::payment::Certificates;

/// The sides and signs are ours: `guests` are its subscribers here.
pub(super) struct TheirBooks {
    pub(super) written: Cutoff,
    /// The last record for our subscribers that it has seen us take.
    pub(super) delivered: u64,
    /// The last of those that it has settled offline.
    pub(super) invoiced: u64,
    pub(super) settled: Statement,
    /// Sessions of its subscribers here that it has charged, and for which it awaits a record.
    pub(super) unrecorded: Vec<Entry>,
    /// If not, it runs release 67f9f6e, which takes neither a record nor a statement that it lacks.
    pub(super) repairs: bool,
    /// What it takes a VU to be worth between us.
    pub(super) worth: Option<String>,
}

impl Cutoff {
    pub(super) fn mirrored(self) -> Self {
        Self { guests: self.abroad, abroad: self.guests }
    }
}

impl Statement {
    /// As the partner sees it.
    pub(super) fn mirrored(self) -> Self {
        Self { cutoff: self.cutoff.mirrored(), amount: -self.amount, ..self }
    }
}

impl Federation {
    /// Calls the partner's routes about us.
    pub(super) async fn call<T: DeserializeOwned + Send + 'static>(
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
            let said = || {
                format!("the partner says: {:.300}", problem["detail"].as_str().unwrap_or_default())
            };
            Err(match response.status().as_u16() {
                402 => LedgerError::NoCredit(said()),
                409 => LedgerError::Conflict(format!("the partner refuses: {cause}")),
                422 => LedgerError::Refused(Refusal::PaymentRefused, said()),
                _ => LedgerError::Partner(cause),
            })
        };
        tokio::task::spawn_blocking(exchange).await.map_err(|_| LedgerError::Stopped)?
    }

    /// For a client that is waiting, so with no more patience than a home gets.
    pub(super) async fn soon<T>(&self, asked: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::time::timeout(self.patience, asked)
            .await
            .map_err(|_| LedgerError::Partner("it does not answer".into()))?
    }

    /// Its records of what is `side` to us, after one number and up to another, a page at most.
    pub(super) async fn their_entries(
        &self,
        channels: &Channels,
        side: Side,
        after: u64,
        last: u64,
    ) -> Result<Vec<Entry>> {
        #[derive(Deserialize)]
        struct Listed {
            items: Vec<Entry>,
        }
        let side = if side == Side::Guests { "abroad" } else { "guests" };
        let path = format!("/records?side={side}&cursor={after}&limit={}", last - after);
        let Listed { items } = self.call(channels, "GET", &path, "none", Value::Null).await?;
        let numbers = items.iter().map(|entry| entry.sequence);
        if numbers.eq((after..last).map(|before| before + 1).take(items.len())) {
            Ok(items)
        } else {
            Err(LedgerError::Partner("it lists other records than were asked for".into()))
        }
    }

    /// Searches for the number of its last record.
    async fn their_last(&self, channels: &Channels, side: Side) -> Result<u64> {
        let (mut last, mut step, mut is_growing) = (0_u64, 1_u64, true);
        while let Some(next) = last.checked_add(step).filter(|_| step > 0) {
            if self.their_entries(channels, side, next - 1, next).await?.is_empty() {
                is_growing = false;
            } else {
                last = next;
            }
            step = if is_growing { step.saturating_mul(2) } else { step / 2 };
        }
        Ok(last)
    }

    pub(super) async fn their_books(&self, channels: &Channels) -> Result<TheirBooks> {
        #[derive(Deserialize)]
        struct View {
            backlog: u64,
            settled: Option<Statement>,
            written: Option<Cutoff>,
            #[serde(default)]
            invoiced: u64,
            #[serde(default)]
            unrecorded: Vec<Entry>,
            worth: Option<String>,
            certificates: Option<String>,
        }
        let view = || self.call::<View>(channels, "GET", "", "none", Value::Null);
        let first = view().await?;
        let certificates =
            first.certificates.as_ref().and_then(|pem| Certificates::from_pem(pem).ok());
        channels.issuer.send_replace(Some(Issuer { asked: Instant::now(), certificates }));
        let (written, view) = match first.written {
            Some(written) => (written.mirrored(), first),
            None => {
                let guests = self.their_last(channels, Side::Guests).await?;
                let abroad = self.their_last(channels, Side::Abroad).await?;
                // The backlog is read last, so that no record in flight counts as delivered.
                (Cutoff { guests, abroad }, view().await?)
            }
        };
        Ok(TheirBooks {
            written,
            delivered: written.abroad.saturating_sub(view.backlog),
            invoiced: view.invoiced,
            settled: view.settled.unwrap_or_default().mirrored(),
            repairs: view.written.is_some(),
            unrecorded: view.unrecorded,
            worth: view.worth,
        })
    }
}
