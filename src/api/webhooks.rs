//! Delivering the outbox to the operator's webhook, signed as Standard Webhooks describes.
//!
//! A letter leaves the outbox only after the receiver has accepted it, so it may arrive twice but
//! is not lost. Its id tells the receiver which it has seen.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use ureq::tls::{RootCerts, TlsConfig};

use crate::engine::{self, Engine, EngineError, Letter, register};
use crate::model::{Serial, Time};

const POLL: Duration = Duration::from_millis(250);
/// How long the receiver has to answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// The pause after a failure starts at a second, and doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const GIVE_UP_AFTER: Duration = Duration::from_secs(3 * 86_400);
/// How many of the oldest letters are looked at in one round.
const WINDOW: usize = 1000;

pub(crate) struct Webhook {
    url: String,
    key: hmac::Key,
    agent: ureq::Agent,
    deliveries: IntCounterVec,
    backlog: IntGauge,
}

impl Webhook {
    pub(crate) fn new(url: String, key: &[u8], registry: &Registry) -> Self {
        let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier);
        let agent = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(PATIENCE));
        let deliveries = Opts::new(
            "tariffa_webhook_deliveries_total",
            "Calls of the webhook: delivered, failed, or given up.",
        );
        Self {
            url,
            key: hmac::Key::new(hmac::HMAC_SHA256, key),
            agent: agent.build().into(),
            deliveries: register(registry, IntCounterVec::new(deliveries, &["result"])),
            backlog: register(
                registry,
                IntGauge::new(
                    "tariffa_outbox_backlog",
                    "Notices that wait to be delivered, counted up to 1000.",
                ),
            ),
        }
    }

    fn post(&self, letter: &Letter) -> Result<(), String> {
        let mut body = serde_json::json!(letter.notice);
        body["timestamp"] = letter.time.to_string().into();
        let (id, sent, body) =
            (letter.id.to_string(), engine::now().seconds().to_string(), body.to_string());
        let signature =
            BASE64_STANDARD.encode(hmac::sign(&self.key, format!("{id}.{sent}.{body}").as_bytes()));
        let request = (self.agent.post(&self.url).content_type("application/json"))
            .header("webhook-id", id)
            .header("webhook-timestamp", sent)
            .header("webhook-signature", format!("v1,{signature}"));
        let status = request.send(body).map_err(|error| error.to_string())?.status();
        if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) }
    }

    /// Delivers until `stop` is cancelled.
    pub(crate) async fn run(self, engine: Engine, stop: CancellationToken) {
        let mut courier = Courier {
            webhook: Arc::new(self),
            engine,
            floor: Serial::default(),
            failed: HashMap::new(),
        };
        let rounds = async {
            loop {
                if let Err(error) = courier.round().await {
                    tracing::debug!(%error, "the outbox cannot be read");
                }
                tokio::time::sleep(POLL).await;
            }
        };
        stop.run_until_cancelled(rounds).await;
    }
}

struct Courier {
    webhook: Arc<Webhook>,
    engine: Engine,
    /// No letter lies before this. Starting there skips what has been deleted.
    floor: Serial,
    /// When to try a letter again, and the pause before that.
    failed: HashMap<Serial, (Time, Duration)>,
}

impl Courier {
    async fn round(&mut self) -> engine::Result<()> {
        let (reader, floor) = (self.engine.reader(), self.floor);
        let letters = spawn_blocking(move || reader.outbox(floor, WINDOW))
            .await
            .map_err(|_| EngineError::Stopped)??;
        self.webhook.backlog.set(letters.len().try_into().unwrap_or(i64::MAX));
        self.floor = letters.first().map_or(self.floor, |oldest| oldest.id);
        // A letter that fails holds up only the later ones about the same account.
        let mut held_up = HashSet::new();
        for letter in letters {
            let (id, subject) = (letter.id, letter.notice.subject().clone());
            let waits = held_up.contains(&subject)
                || self.failed.get(&id).is_some_and(|(next, _)| engine::now() < *next);
            if !waits && self.settle(letter).await {
                self.failed.remove(&id);
                self.engine.delivered(id).await?;
            } else {
                held_up.insert(subject);
            }
        }
        Ok(())
    }

    /// Tries a letter once. Says whether that was the last time.
    async fn settle(&mut self, letter: Letter) -> bool {
        let (id, webhook) = (letter.id, self.webhook.clone());
        let count = |result| self.webhook.deliveries.with_label_values(&[result]).inc();
        if letter.time + GIVE_UP_AFTER < engine::now() && self.failed.contains_key(&id) {
            tracing::error!(%id, notice = ?letter.notice, "the webhook has not taken a notice in three days; it is dropped");
            count("given_up");
            return true;
        }
        let Err(cause) = spawn_blocking(move || webhook.post(&letter))
            .await
            .unwrap_or_else(|error| Err(error.to_string()))
        else {
            count("delivered");
            return true;
        };
        tracing::warn!(%id, cause, "the webhook failed; it will be tried again");
        count("failed");
        let pause = self
            .failed
            .get(&id)
            .map_or(Duration::from_secs(1), |(_, pause)| LONGEST_PAUSE.min(*pause * 2));
        self.failed.insert(id, (engine::now() + pause, pause));
        false
    }
}
