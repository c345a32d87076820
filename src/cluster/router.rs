//! Finds the partition of each command, and passes it to the owner in the order of arrival.

use std::collections::{BTreeSet, VecDeque};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use hashlink::LruCache;

use super::Cluster;
use crate::engine::{Partitions, Then};
use crate::ledger::{LedgerError, Place, Result};
use crate::model::{RequestKind, SessionId};

/// How long a command waits for its partition to have an owner. A handover takes far less.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);
/// Commands whose partitions are looked up in one query.
const AT_ONCE: usize = 512;
/// Sessions whose partition is remembered, and for how long.
const RECENT: (usize, Duration) = (100_000, Duration::from_secs(10));

pub(super) struct Call {
    name: &'static str,
    place: Place,
    arguments: Vec<u8>,
    pub(super) then: Then,
    began: Instant,
    not_before: Instant,
}

impl Call {
    pub(super) fn new(name: &'static str, place: Place, arguments: Vec<u8>, then: Then) -> Self {
        let began = Instant::now();
        Self { name, place, arguments, then, began, not_before: began }
    }
}

struct Router<'a> {
    cluster: &'a Cluster,
    recent: LruCache<SessionId, (u8, Instant)>,
    /// Those whose partition is known.
    queue: VecDeque<Call>,
}

pub(super) fn run(cluster: &Cluster, calls: &mpsc::Receiver<Call>) {
    let mut router = Router { cluster, recent: LruCache::new(RECENT.0), queue: VecDeque::new() };
    while !cluster.stopped.is_cancelled() {
        if let Ok(first) =
            calls.recv_timeout(if router.queue.is_empty() { super::POLL } else { RETRY })
        {
            router.place(std::iter::once(first).chain(calls.try_iter()).take(AT_ONCE).collect());
        }
        router.dispatch();
    }
    router
        .queue
        .into_iter()
        .chain(calls.try_iter())
        .for_each(|call| (call.then)(Err(LedgerError::Stopped)));
}

impl Router<'_> {
    fn recall(&mut self, place: &Place) -> Option<u8> {
        let (session, _) =
            place.session.as_ref().filter(|(_, kind)| *kind != RequestKind::Initial)?;
        self.recent
            .get(session)
            .filter(|(_, since)| since.elapsed() < RECENT.1)
            .map(|(partition, _)| *partition)
    }

    fn place(&mut self, mut calls: Vec<Call>) {
        for call in &mut calls {
            if let Some(partition) = (self.cluster.shards.partitions == 1)
                .then_some(0)
                .or_else(|| self.recall(&call.place))
            {
                call.place = Place::partition(partition);
            }
        }
        let (found, complete) = self
            .cluster
            .locate(&calls.iter().flat_map(|call| &call.place.keys).collect::<Vec<_>>());
        let mut found = &found[..];
        for mut call in calls {
            let own;
            (own, found) = found.split_at(call.place.keys.len());
            // An earlier request among these may have begun the session.
            let known = self.recall(&call.place).or(own.iter().flatten().next().copied());
            match (known, &complete) {
                (None, Err(error)) if !own.is_empty() => (call.then)(Err(error.clone())),
                _ => {
                    if let Some(((session, _), partition)) = call.place.session.take().zip(known) {
                        self.recent.insert(session, (partition, call.began));
                    }
                    call.place = Place::partition(known.unwrap_or(call.place.otherwise));
                    self.queue.push_back(call);
                }
            }
        }
    }

    fn dispatch(&mut self) {
        let (now, mut blocked) = (Instant::now(), BTreeSet::new());
        for call in std::mem::take(&mut self.queue) {
            let partition = call.place.otherwise;
            let waiting = if blocked.contains(&partition) || now < call.not_before {
                Some(call)
            } else {
                self.deliver(call)
            };
            match waiting {
                Some(call) if now > call.began + PATIENCE => {
                    (call.then)(Err(LedgerError::Unavailable(format!(
                        "partition {partition} has no owner that answers"
                    ))));
                }
                Some(call) => {
                    blocked.insert(partition);
                    self.queue.push_back(call);
                }
                None => {}
            }
        }
    }

    /// Gives the call back if nobody can take it now.
    fn deliver(&self, mut call: Call) -> Option<Call> {
        let (cluster, partition) = (self.cluster, call.place.otherwise);
        let owner = match cluster.owner(partition) {
            Ok(owner) => owner,
            Err(down) => {
                (call.then)(Err(down));
                return None;
            }
        };
        call.then = cluster.run_here(partition, call.name, &call.arguments, || (), call.then)?;
        let Some(owner) = owner.filter(|owner| owner.address != cluster.address) else {
            return Some(call);
        };
        let (name, arguments, calls) = (call.name, call.arguments.clone(), cluster.calls.clone());
        let replied = move |reply: Option<Result<Vec<u8>>>| match reply {
            Some(reply) => (call.then)(reply),
            None => drop(calls.send(Call { not_before: Instant::now() + RETRY, ..call })),
        };
        cluster.links.send(&owner.address, partition, name, &arguments, Box::new(replied));
        None
    }
}
