//! Passes each command to its partition's owner, those of one session in the order of arrival.
//!
//! Most go at once, to where a hint points. The owner checks the guess, and sends back what is
//! misplaced. Two threads find the partitions of the rest, one by the directory and one by a search,
//! and a third tries again what no owner could take.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::hints::Hints;
use super::{Cluster, POLL};
use crate::engine::{Arguments, Packed, Partitions, Then, Wake, spawn_vital};
use crate::ledger::{Clue, LedgerError, Place, RESERVED_FOR, Result};
use crate::model::{Identity, SessionId};
use crate::store;

/// How long a command waits for its partition to have an owner. A failover takes less.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);
/// Commands whose partitions are looked for together.
const AT_ONCE: usize = 512;
/// How often one command may be misplaced.
const DETOURS: u8 = 8;

pub(super) struct Call {
    command: Packed,
    place: Place,
    then: Then,
    began: Instant,
    detours: u8,
}

/// One that has come back undone, with why.
type Returned = (Box<Call>, LedgerError);

struct Routes {
    hints: Hints,
    /// The calls behind one of their session whose partition is being looked for.
    held: FxHashMap<SessionId, VecDeque<Box<Call>>>,
    /// Those that wait for their partition to have an owner, the oldest first.
    queues: BTreeMap<u8, VecDeque<Box<Call>>>,
}

/// The engine, and the ledgers with their errands, bound how many calls are on their way.
pub(super) struct Router {
    routes: Mutex<Routes>,
    lookups: mpsc::Sender<Box<Call>>,
    searches: mpsc::Sender<Box<Call>>,
    returned: mpsc::Sender<Returned>,
}

pub(super) struct Lanes([mpsc::Receiver<Box<Call>>; 2], mpsc::Receiver<Returned>);

impl Router {
    pub(super) fn new() -> (Self, Lanes) {
        let ((lookups, to_look_up), (searches, to_search)) = (mpsc::channel(), mpsc::channel());
        let ((returned, to_try_again), (held, queues)) = (mpsc::channel(), Default::default());
        let routes = Mutex::new(Routes { hints: Hints::new(), held, queues });
        (Self { routes, lookups, searches, returned }, Lanes([to_look_up, to_search], to_try_again))
    }
}

impl Call {
    pub(super) fn new(
        name: &'static str,
        place: Place,
        arguments: Arguments,
        then: Then,
    ) -> Box<Self> {
        let command =
            Packed { partition: place.otherwise, name: name.into(), arguments, expects: None };
        Box::new(Self { command, place, then, began: Instant::now(), detours: 0 })
    }

    fn identities(&self) -> impl Iterator<Item = &Identity> {
        self.place.clues.iter().filter_map(|clue| match clue {
            Clue::Identity(identity) => Some(identity),
            _ => None,
        })
    }

    fn end(self, result: Result<Vec<u8>>) -> Wake {
        // Another owner or another primary will soon do better, so the client must ask again.
        (self.then)(result.map_err(|error| match error {
            LedgerError::Store(_) | LedgerError::Misplaced(_) | LedgerError::HandedOver => {
                LedgerError::Unavailable(error.to_string())
            }
            error => error,
        }))
    }
}

impl Lanes {
    pub(super) fn spawn(self, cluster: &Arc<Cluster>) -> store::Result<()> {
        let Self([lookups, searches], returned) = self;
        let lanes: [(_, _, fn(&Cluster, _)); 2] =
            [("directory", lookups, look_up), ("search", searches, search)];
        for (name, calls, find) in lanes {
            let cluster = cluster.clone();
            spawn_vital(name, move || {
                while !cluster.stopped.is_cancelled() {
                    if let Ok(first) = calls.recv_timeout(POLL) {
                        find(
                            &cluster,
                            [first].into_iter().chain(calls.try_iter()).take(AT_ONCE).collect(),
                        );
                        cluster.ring();
                    }
                }
            })?;
        }
        let cluster = cluster.clone();
        spawn_vital("router", move || try_again(&cluster, &returned)).map(drop)
    }
}

fn look_up(cluster: &Cluster, calls: VecDeque<Box<Call>>) {
    let identities: Vec<_> = calls.iter().flat_map(|call| call.identities()).collect();
    let (mut found, mut routing) = (cluster.look_up(&identities).into_iter(), cluster.routing());
    for call in calls {
        let own: Vec<_> = call.identities().zip(found.by_ref()).collect();
        let is_all = own.len() == call.place.clues.len();
        match own.into_iter().find(|(_, found)| !matches!(found, Ok(None))) {
            Some((identity, Ok(Some(partition)))) => {
                let identity = Clue::Identity(identity.clone());
                routing.routes.hints.put(&identity, partition);
                let session =
                    call.place.clues.first().filter(|own| matches!(own, Clue::Session(_)));
                let expects = session.cloned().unwrap_or(identity);
                routing.found(call, Ok((partition, Some(expects))));
            }
            None if is_all => routing.found(call, Ok((0, None))),
            _ => drop(cluster.router.searches.send(call)),
        }
    }
}

fn search(cluster: &Cluster, calls: VecDeque<Box<Call>>) {
    let clues: Vec<_> = calls.iter().flat_map(|call| call.place.clues.iter().cloned()).collect();
    let (found, complete) = cluster.search(&clues);
    let (mut found, mut routing) = (clues.iter().zip(found), cluster.routing());
    let (mut makers, mut names) = (Vec::new(), Vec::new());
    for call in calls {
        let own = found.by_ref().take(call.place.clues.len());
        let own: Vec<_> = own.filter_map(|(clue, found)| Some((clue, found?))).collect();
        own.iter().for_each(|(clue, partition)| routing.routes.hints.put(clue, *partition));
        let partition = own.first().map(|(_, partition)| *partition);
        let partition = partition.map_or(complete.clone().map(|()| call.place.otherwise), Ok);
        let is_new = |name: &&Clue| own.first().is_none_or(|(clue, _)| clue != name);
        match (call.place.makes().filter(is_new), partition) {
            // A reservation has ended by then, unless the keeper's clock stands.
            (Some(name), Ok(partition)) if call.began.elapsed() < RESERVED_FOR + POLL => {
                names.push((name.clone(), partition));
                makers.push((call, partition));
            }
            (_, partition) => routing.found(call, partition.map(|own| (own, None))),
        }
    }
    drop(routing);
    for ((call, partition), may) in makers.into_iter().zip(cluster.reserve(names)) {
        if may {
            cluster.routing().found(call, Ok((partition, None)));
        } else {
            let searches = cluster.router.searches.clone();
            cluster.runtime.spawn(async move {
                tokio::time::sleep(RETRY).await;
                let _ = searches.send(call);
            });
        }
    }
}

fn try_again(cluster: &Cluster, returned: &mpsc::Receiver<Returned>) {
    let mut tried = Instant::now();
    while !cluster.stopped.is_cancelled() {
        let (first, mut routing) = (returned.recv_timeout(RETRY).ok(), cluster.routing());
        for (call, cause) in first.into_iter().chain(returned.try_iter().take(AT_ONCE)) {
            routing.take_back(call, cause);
        }
        if tried.elapsed() >= RETRY {
            tried = Instant::now();
            for call in std::mem::take(&mut routing.routes.queues).into_values().flatten() {
                if call.began.elapsed() <= PATIENCE {
                    routing.pass(call);
                } else {
                    let cause =
                        format!("partition {} has no owner that answers", call.command.partition);
                    call.end(Err(LedgerError::Unavailable(cause)));
                }
            }
            drop(routing);
            cluster.ring();
        }
    }
    let queued = std::mem::take(&mut cluster.routing().routes.queues).into_values().flatten();
    queued.for_each(|call| drop(call.end(Err(LedgerError::Stopped))));
}

pub(super) struct Routing<'a> {
    cluster: &'a Cluster,
    routes: MutexGuard<'a, Routes>,
}

impl Cluster {
    pub(super) fn routing(&self) -> Routing<'_> {
        let routes = self.router.routes.lock().unwrap_or_else(PoisonError::into_inner);
        Routing { cluster: self, routes }
    }
}

impl Routing<'_> {
    /// The partition that a hint names, and what that must have.
    fn guess(&self, Place { clues, session, repeats, .. }: &Place) -> Option<(u8, Clue)> {
        let (hints, first) = (&self.routes.hints, clues.first()?);
        if let Some(found) = repeats.as_ref().and_then(|own| Some((hints.get(own)?, own.clone()))) {
            return Some(found);
        }
        let partition = match (first, session) {
            (Clue::Session(_), Some(session)) => hints
                .get(session)
                .or_else(|| hints.get(clues.iter().find(|own| matches!(own, Clue::Identity(_)))?)),
            (Clue::Debit(_), _) => None,
            _ => hints.get(first).or_else(|| first.usual_partition(self.cluster.count())),
        };
        Some((partition?, first.clone()))
    }

    /// Gives the call back unless an earlier one of its session is being looked for.
    fn line_up(&mut self, call: Box<Call>) -> Option<Box<Call>> {
        match call.place.session.as_ref().and_then(|own| self.routes.held.get_mut(own)) {
            Some(behind) => behind.push_back(call),
            None => return Some(call),
        }
        None
    }

    fn look_for(&mut self, call: Box<Call>, lane: &mpsc::Sender<Box<Call>>) {
        self.routes.held.extend(call.place.session.clone().map(|own| (own, VecDeque::new())));
        if let Err(mpsc::SendError(call)) = lane.send(call) {
            self.found(call, Err(LedgerError::Stopped));
        }
    }

    pub(super) fn route(&mut self, call: Box<Call>) {
        if self.cluster.count() == 1 || call.place.clues.is_empty() {
            return self.pass(call);
        }
        let Some(call) = self.line_up(call) else { return };
        let (router, by_user) = (&self.cluster.router, call.identities().next().is_some());
        match (self.guess(&call.place), &call.place.clues[0]) {
            (Some((partition, clue)), _) => self.send(call, (partition, Some(clue))),
            (None, Clue::Identity(_) | Clue::Session(_)) if by_user => {
                self.look_for(call, &router.lookups)
            }
            (None, _) => self.look_for(call, &router.searches),
        }
    }

    /// For a call that has been looked for. Those behind it follow.
    fn found(&mut self, call: Box<Call>, found: Result<(u8, Option<Clue>)>) {
        let behind = call.place.session.as_ref().and_then(|own| self.routes.held.remove(own));
        match found {
            Ok(found) => self.send(call, found),
            Err(error) => drop(call.end(Err(error))),
        }
        behind.into_iter().flatten().for_each(|next| self.route(next));
    }

    fn send(&mut self, mut call: Box<Call>, (partition, expects): (u8, Option<Clue>)) {
        let (Place { session, repeats, is_event, .. }, hints) =
            (&call.place, &mut self.routes.hints);
        repeats.iter().for_each(|own| hints.put(own, partition));
        if let Some(session) = session.as_ref().filter(|own| !is_event || hints.get(own).is_none())
        {
            hints.put(session, partition);
        }
        (call.command.partition, call.command.expects) = (partition, expects);
        self.pass(call);
    }

    fn take_back(&mut self, mut call: Box<Call>, cause: LedgerError) {
        let LedgerError::Misplaced(clue) = cause else {
            let queue = self.routes.queues.entry(call.command.partition).or_default();
            return queue.insert(queue.partition_point(|own| own.began <= call.began), call);
        };
        call.detours += 1;
        if call.detours > DETOURS {
            return drop(call.end(Err(LedgerError::Misplaced(clue))));
        }
        if let Some(clue) = clue {
            call.place.clues = [clue].into_iter().collect();
        }
        if let Some(call) = self.line_up(call) {
            self.look_for(call, &self.cluster.router.searches);
        }
    }

    /// Hands a call to its partition's owner, or has it wait for one.
    fn pass(&mut self, call: Box<Call>) {
        let partition = call.command.partition;
        let owner = match self.routes.queues.contains_key(&partition) {
            true => Ok(None),
            false => self.cluster.owner(partition),
        };
        match owner {
            Err(down) => drop(call.end(Err(down))),
            Ok(None) => self.routes.queues.entry(partition).or_default().push_back(call),
            Ok(Some(owner)) => {
                let (command, returned) =
                    (call.command.clone(), self.cluster.router.returned.clone());
                let then = Box::new(move |result| match result {
                    Err(cause @ (LedgerError::Misplaced(_) | LedgerError::HandedOver)) => {
                        let _ = returned.send((call, cause));
                        Wake::default()
                    }
                    result => call.end(result),
                });
                self.cluster.hand_to(owner, command, then);
            }
        }
    }
}
