//! Delivering the outbox to the operator's webhook, and to the service broker's.
//!
//! An event leaves the outbox only after the receiver has accepted it, so it may arrive twice but
//! is not lost. Its id tells the receiver which it has seen.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};

use super::HookClient;
use super::webhook_queue::{Call, Outcome, Queue};
use crate::engine::{self, Engine, register};
use crate::ledger::{self, Interrupt, Topic, WebhookEvent, commands};
use crate::model::{AccountId, Serial};

/// How often retries are looked for, and in a cluster what other nodes have written.
const POLL: Duration = Duration::from_millis(250);
/// An event is dropped when it is so old, and its account's calls have failed so often.
const GIVE_UP_AFTER: (Duration, u32) = (Duration::from_secs(3 * 86_400), 10);
/// Events that are read at once, and that are known in all. Later ones wait in the outbox.
const EVENTS: (usize, usize) = (1000, 1_000_000);
/// Partitions commit apart, so in a cluster an older event may still come. The outbox is read from
/// so many seconds ago, and now and then from its start.
const LOOK_BACK: (u64, Duration) = (5, Duration::from_secs(60));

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
                    "Webhook events that wait to be delivered.",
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

    /// Tries an event once.
    async fn deliver(&self, engine: &Engine, call: &Call) -> ledger::Result<Outcome> {
        let id = call.event;
        let read = engine.read(move |reader| {
            Ok((reader.event(id)?, reader.service_access(AccountId::broker().as_ref())?.interrupt))
        });
        let (Some(event), broker) = read.await? else { return Ok(Outcome::Done) };
        let to = broker.as_ref().filter(|_| event.event.is_for_broker()).or(self.operator.as_ref());
        let mut outcome = Outcome::Done;
        if let Some(to) = to {
            let count = |result| self.deliveries.with_label_values(&[result]).inc();
            let is_hopeless =
                event.time + GIVE_UP_AFTER.0 < engine::now() && call.failures >= GIVE_UP_AFTER.1;
            match self.post(&event, to).await {
                Ok(()) => count("delivered"),
                Err(_) if is_hopeless => {
                    tracing::error!(%id, event = ?event.event, "the webhook has not taken an event in three days; it is dropped");
                    count("given_up");
                    outcome = Outcome::GivenUp;
                }
                Err(cause) => {
                    tracing::warn!(%id, cause, "the webhook failed; it will be tried again");
                    count("failed");
                    return Ok(Outcome::Failed);
                }
            }
        }
        engine.run(commands::delivered(id)).await.map(|()| outcome)
    }

    async fn serve(&self, engine: &Engine) {
        let (mut outbox, mut calls) = (Outbox::new(), FuturesUnordered::new());
        let (mut wakes, mut has_news) = (engine.wakes(Topic::Webhooks), true);
        let mut poll = tokio::time::interval(POLL);
        poll.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let mut has_more = false;
            if has_news && outbox.known.len() < EVENTS.1 {
                match outbox.read(engine).await {
                    Ok(is_full) => (has_news, has_more) = (is_full, is_full),
                    Err(error) => tracing::debug!(%error, "the outbox cannot be read"),
                }
            }
            self.backlog.set(outbox.known.len().try_into().unwrap_or(i64::MAX));
            for (receiver, queue) in outbox.queues.iter_mut().enumerate() {
                calls.extend(std::iter::from_fn(|| queue.next(Instant::now())).map(
                    |call| async move {
                        (
                            receiver,
                            self.deliver(engine, &call).await.unwrap_or(Outcome::Failed),
                            call,
                        )
                    },
                ));
            }
            tokio::select! {
                Some((receiver, outcome, call)) = calls.next() => {
                    if outcome != Outcome::Failed {
                        outbox.known.remove(&call.event);
                    }
                    outbox.queues[receiver].end(call, outcome, Instant::now());
                }
                Ok(()) = wakes.changed() => has_news = true,
                _ = poll.tick() => has_news |= engine.is_clustered(),
                () = std::future::ready(()), if has_more => {}
            }
        }
    }

    /// Delivers from one node of a cluster. It never returns.
    pub(crate) async fn run(self, engine: Engine) {
        engine.on_one_node(|| self.serve(&engine)).await;
    }
}

/// The ids of the events that wait.
struct Outbox {
    known: HashSet<Serial>,
    /// The operator's and the broker's.
    queues: [Queue; 2],
    /// Where reading goes on, and when it last began at the start.
    next: Serial,
    read_whole: Instant,
}

impl Outbox {
    fn new() -> Self {
        let (known, queues, next) = Default::default();
        Self { known, queues, next, read_whole: Instant::now() }
    }

    /// Says whether more may follow.
    async fn read(&mut self, engine: &Engine) -> ledger::Result<bool> {
        let from = self.next;
        let events = engine.read(move |reader| reader.outbox(from, EVENTS.0)).await?;
        for WebhookEvent { id, event, .. } in &events {
            self.next = id.successor();
            if self.known.insert(*id) {
                self.queues[usize::from(event.is_for_broker())].add(event.subject(), *id);
            }
        }
        let is_full = events.len() == EVENTS.0;
        if !is_full && engine.is_clustered() {
            self.next = self.next.min(Serial::first_at(engine::now().less_seconds(LOOK_BACK.0)));
            if self.read_whole.elapsed() >= LOOK_BACK.1 {
                (self.next, self.read_whole) = (Serial::default(), Instant::now());
            }
        }
        Ok(is_full)
    }
}
