//! Delivering the outbox to the operator's webhook, and to the service broker's.
//!
//! An event leaves the outbox only after the receiver has accepted it, so it may arrive twice but
//! is not lost. Its id tells the receiver which it has seen.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use prometheus::{IntCounterVec, IntGauge, Opts, Registry};
use tokio::task::spawn_blocking;

use super::HookClient;
use crate::engine::{self, Engine, register};
use crate::ledger::{self, Interrupt, LedgerError, Topic, WebhookEvent, commands};
use crate::model::{AccountId, Serial, Time};

/// How often the outbox is read for retries, and in a cluster for what other nodes have written.
const POLL: Duration = Duration::from_millis(250);
/// The pause after a failure starts at a second, and doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const GIVE_UP_AFTER: Duration = Duration::from_secs(3 * 86_400);
/// How many of the oldest events are looked at in one round.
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

    async fn post(&self, event: &WebhookEvent, to: &Interrupt) -> Result<(), String> {
        let mut body = serde_json::json!(event.event);
        body["timestamp"] = event.time.to_string().into();
        match self.client.post(&to.url, &to.key, &event.id.to_string(), &body).await? {
            200..300 => Ok(()),
            status => Err(format!("it answered {status}")),
        }
    }

    /// Delivers from one node of a cluster. It never returns.
    pub(crate) async fn run(self, engine: Engine) {
        let rounds = || async {
            let mut outbox = Outbox {
                webhook: &self,
                engine: &engine,
                floor: Serial::default(),
                failed: HashMap::new(),
            };
            let mut wakes = engine.wakes(Topic::Webhooks);
            loop {
                let pause = match outbox.round().await {
                    Ok(Round::Progressed) => continue,
                    Ok(Round::Empty) if !engine.is_clustered() => None,
                    Ok(Round::Empty | Round::HeldUp) => Some(POLL),
                    Err(error) => {
                        tracing::debug!(%error, "the outbox cannot be read");
                        Some(POLL)
                    }
                };
                tokio::select! {
                    Ok(()) = wakes.changed() => {}
                    () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
                }
            }
        };
        engine.on_one_node(rounds).await;
    }
}

enum Round {
    Empty,
    /// Events have left the outbox, and more may be behind them.
    Progressed,
    /// All that are there wait for a retry.
    HeldUp,
}

struct Outbox<'a> {
    webhook: &'a Webhook,
    engine: &'a Engine,
    /// No event lies before this. Starting there skips what has been deleted.
    floor: Serial,
    /// When to try an event again, and the pause before that.
    failed: HashMap<Serial, (Time, Duration)>,
}

impl Outbox<'_> {
    async fn round(&mut self) -> ledger::Result<Round> {
        let (reader, floor) = (self.engine.reader(), self.floor);
        let read = move || {
            Ok::<_, LedgerError>((
                reader.outbox(floor, WINDOW)?,
                reader.service_access(AccountId::broker().as_ref())?.interrupt,
            ))
        };
        let (events, broker) = spawn_blocking(read).await.map_err(|_| LedgerError::Stopped)??;
        self.webhook.backlog.set(events.len().try_into().unwrap_or(i64::MAX));
        // Partitions commit apart, so in a cluster an older event may still come.
        self.floor = events
            .first()
            .filter(|_| !self.engine.is_clustered())
            .map_or(self.floor, |oldest| oldest.id);
        // An event that fails holds up only the later ones about the same account.
        let (mut held_up, mut has_progressed) = (HashSet::new(), false);
        for event in events {
            let (id, subject) = (event.id, event.event.subject().clone());
            let waits = held_up.contains(&subject)
                || self.failed.get(&id).is_some_and(|(next, _)| engine::now() < *next);
            if !waits && self.settle(event, broker.as_ref()).await {
                self.failed.remove(&id);
                self.engine.run(commands::delivered(id)).await?;
                has_progressed = true;
            } else {
                held_up.insert(subject);
            }
        }
        Ok(match (has_progressed, held_up.is_empty()) {
            (true, _) => Round::Progressed,
            (false, true) => Round::Empty,
            (false, false) => Round::HeldUp,
        })
    }

    /// Tries an event once. Says whether that was the last time.
    async fn settle(&mut self, event: WebhookEvent, broker: Option<&Interrupt>) -> bool {
        let Some(to) =
            broker.filter(|_| event.event.is_for_broker()).or(self.webhook.operator.as_ref())
        else {
            return true;
        };
        let id = event.id;
        let count = |result| self.webhook.deliveries.with_label_values(&[result]).inc();
        if event.time + GIVE_UP_AFTER < engine::now() && self.failed.contains_key(&id) {
            tracing::error!(%id, event = ?event.event, "the webhook has not taken a notice in three days; it is dropped");
            count("given_up");
            return true;
        }
        let Err(cause) = self.webhook.post(&event, to).await else {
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
