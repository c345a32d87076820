//! Delivering the outbox to the operator's webhook, and to the service broker's.
//!
//! A letter leaves the outbox only after the receiver has accepted it, so it may arrive twice but
//! is not lost. Its id tells the receiver which it has seen.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use prometheus::{IntCounterVec, IntGauge, Opts, Registry};
use tokio::task::spawn_blocking;

use super::HookClient;
use crate::engine::{self, Engine, EngineError, Interrupt, Letter, register};
use crate::model::{AccountId, Serial, Time};

const POLL: Duration = Duration::from_millis(250);
/// The pause after a failure starts at a second, and doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const GIVE_UP_AFTER: Duration = Duration::from_secs(3 * 86_400);
/// How many of the oldest letters are looked at in one round.
const WINDOW: usize = 1000;

pub(crate) struct Webhook {
    operator: Option<Interrupt>,
    client: HookClient,
    deliveries: IntCounterVec,
    backlog: IntGauge,
}

impl Webhook {
    pub(crate) fn new(operator: Option<Interrupt>, registry: &Registry) -> Self {
        let deliveries = Opts::new(
            "tariffa_webhook_deliveries_total",
            "Calls of the webhook: delivered, failed, or given up.",
        );
        Self {
            operator,
            client: HookClient::default(),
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

    async fn post(&self, letter: &Letter, to: &Interrupt) -> Result<(), String> {
        let mut body = serde_json::json!(letter.notice);
        body["timestamp"] = letter.time.to_string().into();
        match self.client.post(&to.url, &to.key, &letter.id.to_string(), &body).await? {
            200..300 => Ok(()),
            status => Err(format!("it answered {status}")),
        }
    }

    /// Delivers from one node of a cluster. It never returns.
    pub(crate) async fn run(self, engine: Engine) {
        let rounds = || async {
            let mut courier = Courier {
                webhook: &self,
                engine: &engine,
                floor: Serial::default(),
                failed: HashMap::new(),
            };
            loop {
                if let Err(error) = courier.round().await {
                    tracing::debug!(%error, "the outbox cannot be read");
                }
                tokio::time::sleep(POLL).await;
            }
        };
        engine.on_one_node(rounds).await;
    }
}

struct Courier<'a> {
    webhook: &'a Webhook,
    engine: &'a Engine,
    /// No letter lies before this. Starting there skips what has been deleted.
    floor: Serial,
    /// When to try a letter again, and the pause before that.
    failed: HashMap<Serial, (Time, Duration)>,
}

impl Courier<'_> {
    async fn round(&mut self) -> engine::Result<()> {
        let (reader, floor) = (self.engine.reader(), self.floor);
        let read = move || {
            Ok::<_, EngineError>((
                reader.outbox(floor, WINDOW)?,
                reader.service_access(AccountId::broker().as_ref())?.interrupt,
            ))
        };
        let (letters, broker) = spawn_blocking(read).await.map_err(|_| EngineError::Stopped)??;
        self.webhook.backlog.set(letters.len().try_into().unwrap_or(i64::MAX));
        // Partitions commit apart, so in a cluster an older letter may still come.
        self.floor = letters
            .first()
            .filter(|_| !self.engine.is_clustered())
            .map_or(self.floor, |oldest| oldest.id);
        // A letter that fails holds up only the later ones about the same account.
        let mut held_up = HashSet::new();
        for letter in letters {
            let (id, subject) = (letter.id, letter.notice.subject().clone());
            let waits = held_up.contains(&subject)
                || self.failed.get(&id).is_some_and(|(next, _)| engine::now() < *next);
            if !waits && self.settle(letter, broker.as_ref()).await {
                self.failed.remove(&id);
                self.engine.delivered(id).await?;
            } else {
                held_up.insert(subject);
            }
        }
        Ok(())
    }

    /// Tries a letter once. Says whether that was the last time.
    async fn settle(&mut self, letter: Letter, broker: Option<&Interrupt>) -> bool {
        let Some(to) =
            broker.filter(|_| letter.notice.is_for_broker()).or(self.webhook.operator.as_ref())
        else {
            return true;
        };
        let id = letter.id;
        let count = |result| self.webhook.deliveries.with_label_values(&[result]).inc();
        if letter.time + GIVE_UP_AFTER < engine::now() && self.failed.contains_key(&id) {
            tracing::error!(%id, notice = ?letter.notice, "the webhook has not taken a notice in three days; it is dropped");
            count("given_up");
            return true;
        }
        let Err(cause) = self.webhook.post(&letter, to).await else {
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
