//! One node of a cluster: [`Cluster`] gives the engine its partitions, wherever they run.
//!
//! The `keeper` takes and gives up leases, and runs a writer for each partition that the node
//! holds. The `router` finds each command's partition, and hands it to that writer or, by a `link`,
//! to the node that has it. Nodes agree only through PostgreSQL.

mod keeper;
mod link;
mod router;
mod trust;
mod view;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard, mpsc};
use std::time::{Duration, Instant};

use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

pub(crate) use view::ClusterView;

use self::link::Links;
use self::router::Call;
use crate::engine::{
    self, Deliver, Handle, Job, Later, Partitions, Then, WriterSetup, spawn_vital,
};
use crate::ledger::{Key, LedgerError, Place, Response, Result, ServerRequest, commands};
use crate::store::postgres::{Member, Roster, Shards};

/// How often a node renews its leases and reads everyone's.
const POLL: Duration = Duration::from_millis(200);
/// How long a node's partitions stay its own after its last renewal.
const LEASE: Duration = Duration::from_secs(3);
const JOIN_PATIENCE: Duration = Duration::from_secs(60);
const LEAVE_PATIENCE: Duration = Duration::from_secs(10);
/// The name under which a server-initiated request travels.
const SERVER_REQUEST: &str = "server_request";

pub(crate) struct Joining {
    pub(crate) shards: Arc<Shards>,
    pub(crate) listener: TcpListener,
    /// Where the other nodes reach `listener`.
    pub(crate) address: String,
    pub(crate) token: String,
}

struct Held {
    writer: Handle,
    epoch: i64,
    /// Of the catalog that the writer was last given.
    version: u64,
}

pub(crate) struct Cluster {
    shards: Arc<Shards>,
    deliver: OnceLock<Deliver>,
    id: String,
    address: String,
    leaving: AtomicBool,
    stopped: CancellationToken,
    /// For each shard, as it was last read; `None` while it cannot be reached.
    rosters: Vec<RwLock<Option<Roster>>>,
    held: RwLock<BTreeMap<u8, Held>>,
    /// The engine bounds how many are on their way.
    calls: mpsc::Sender<Call>,
    links: Links,
}

fn read<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read().unwrap_or_else(PoisonError::into_inner)
}

fn write<T>(lock: &RwLock<T>) -> std::sync::RwLockWriteGuard<'_, T> {
    lock.write().unwrap_or_else(PoisonError::into_inner)
}

async fn wait_until(patience: Duration, done: impl Fn() -> bool) -> bool {
    let began = Instant::now();
    while !done() && began.elapsed() < patience {
        tokio::time::sleep(POLL / 10).await;
    }
    done()
}

impl Cluster {
    /// Returns once partition 0 has an owner.
    pub(crate) async fn join(
        Joining { shards, listener, address, token }: Joining,
        setup: &WriterSetup,
        registry: &Registry,
    ) -> Result<Arc<Self>> {
        let checked = shards.clone();
        // Only the first shard is needed to start. Another that is down is checked when it is back.
        engine::blocking(move || {
            let mut wanted = checked
                .all
                .iter()
                .enumerate()
                .filter(|(number, shard)| *number == 0 || shard.is_reachable());
            Ok(wanted.try_for_each(|(_, shard)| shard.prepare())?)
        })
        .await?;
        let (acceptor, connector) = trust::from_token(&token).map_err(|error| {
            LedgerError::Unavailable(format!("cannot make the cluster's key: {error}"))
        })?;
        let (calls, waiting) = mpsc::channel();
        let cluster = Arc::new(Self {
            deliver: OnceLock::new(),
            id: format!("{:016x}", fastrand::u64(..)),
            leaving: AtomicBool::new(false),
            stopped: CancellationToken::new(),
            rosters: shards.all.iter().map(|_| RwLock::default()).collect(),
            held: RwLock::default(),
            links: Links::new(connector),
            address,
            shards,
            calls,
        });
        view::register(&cluster, registry);
        tokio::spawn(link::listen(cluster.clone(), listener, acceptor));
        let for_router = cluster.clone();
        spawn_vital("router", move || router::run(&for_router, &waiting))?;
        for shard in 0..cluster.rosters.len() {
            keeper::spawn(&cluster, shard, setup.clone())?;
        }
        if !wait_until(JOIN_PATIENCE, || cluster.is_served(0)).await {
            cluster.stop().await;
            return Err(LedgerError::Unavailable(
                "partition 0 has no owner that can be reached; do all nodes have the same token?"
                    .into(),
            ));
        }
        tracing::info!(id = cluster.id, address = cluster.address, "joined the cluster");
        Ok(cluster)
    }

    fn member(&self) -> Member {
        Member {
            id: self.id.clone(),
            address: self.address.clone(),
            leaving: self.leaving.load(Ordering::Relaxed),
        }
    }

    /// The node that was last seen to hold a partition, if any. An error if its shard is down.
    fn owner(&self, partition: u8) -> Result<Option<Member>> {
        let shard = self.shards.shard_of(partition);
        let roster = read(&self.rosters[shard]);
        let roster = roster.as_ref().ok_or_else(|| down(shard))?;
        let owner = roster
            .leases
            .iter()
            .find(|lease| lease.partition == partition)
            .and_then(|lease| lease.owner.as_ref());
        Ok(roster.members.iter().find(|member| Some(&member.id) == owner).cloned())
    }

    fn is_served(&self, partition: u8) -> bool {
        let elsewhere =
            self.owner(partition).ok().flatten().filter(|owner| owner.address != self.address);
        read(&self.held).contains_key(&partition)
            || elsewhere.is_some_and(|owner| self.links.is_open(&owner.address))
    }

    fn others(&self) -> Vec<Member> {
        let mut all: Vec<_> = self
            .rosters
            .iter()
            .filter_map(|roster| read(roster).clone())
            .flat_map(|roster| roster.members)
            .collect();
        all.sort_by(|first, second| first.id.cmp(&second.id));
        all.dedup_by(|first, second| first.id == second.id);
        all.retain(|member| member.address != self.address);
        all
    }

    fn held_where(&self, wanted: fn(&Handle) -> bool) -> Vec<u8> {
        read(&self.held)
            .iter()
            .filter(|(_, held)| wanted(&held.writer))
            .map(|(partition, _)| *partition)
            .collect()
    }

    /// Queues a command with the partition's writer, or gives `then` back if that is not here.
    fn run_here(
        &self,
        partition: u8,
        name: &str,
        arguments: &[u8],
        waits: impl FnOnce() + Send + 'static,
        then: Then,
    ) -> Option<Then> {
        // While this is held the keeper cannot stop the writer, so the job is not left behind.
        match read(&self.held)
            .get(&partition)
            .filter(|held| held.writer.is_ready() && (held.version > 0 || partition == 0))
        {
            Some(held) => held.writer.submit_or_refuse(Job::packed(name, arguments, waits, then)),
            None => return Some(then),
        }
        None
    }

    async fn give_up_all(&self) {
        self.leaving.store(true, Ordering::Relaxed);
        let owns = |roster: &Roster| {
            roster.leases.iter().any(|lease| lease.owner.as_ref() == Some(&self.id))
        };
        wait_until(LEAVE_PATIENCE, || {
            read(&self.held).is_empty()
                && !self.rosters.iter().any(|roster| read(roster).as_ref().is_some_and(owns))
        })
        .await;
    }
}

impl Partitions for Cluster {
    fn count(&self) -> u8 {
        self.shards.partitions
    }

    fn own(&self) -> Vec<u8> {
        self.held_where(Handle::is_ready)
    }

    /// With one shard down a node still serves the accounts of the others.
    fn is_ready(&self) -> bool {
        !self.leaving.load(Ordering::Relaxed)
            && self.rosters.iter().any(|roster| read(roster).is_some())
    }

    fn locate(&self, keys: &[&Key]) -> (Vec<Option<u8>>, Result<()>) {
        let (mut found, mut complete) = (vec![None; keys.len()], Ok(()));
        for (number, shard) in self.shards.all.iter().enumerate().filter(|_| !keys.is_empty()) {
            let is_up = read(&self.rosters[number]).is_some();
            match is_up.then(|| shard.locate(keys).ok()).flatten() {
                // Partition 0 also remembers requests that were refused for want of an account.
                Some(rows) => rows.into_iter().for_each(|(place, partition)| {
                    found[place] = found[place].max(Some(partition))
                }),
                None => complete = Err(down(number)),
            }
        }
        (found, complete)
    }

    fn submit(&self, name: &'static str, place: Place, arguments: Vec<u8>, then: Then) {
        let then = Box::new(move |output: Result<_>| {
            // Another owner or another primary will soon do better, so the client must ask again.
            then(output.map_err(|error| match error {
                LedgerError::Store(_) => LedgerError::Unavailable(error.to_string()),
                error => error,
            }));
        });
        if let Err(mpsc::SendError(call)) = self.calls.send(Call::new(name, place, arguments, then))
        {
            (call.then)(Err(LedgerError::Stopped));
        }
    }

    fn lock(&self) -> Result<Box<dyn Send>> {
        Ok(Box::new(self.shards.lock()?))
    }

    fn deliver_by(&self, deliver: Deliver) {
        let _ = self.deliver.set(deliver);
    }

    fn pass_on<'a>(&'a self, request: &'a ServerRequest) -> Later<'a, Response> {
        Box::pin(async move {
            for node in self.others() {
                let (done, reply) = oneshot::channel();
                let replied = Box::new(|reply| drop(done.send(reply)));
                self.links.send(
                    &node.address,
                    0,
                    SERVER_REQUEST,
                    &commands::pack(request),
                    replied,
                );
                match reply
                    .await
                    .ok()
                    .flatten()
                    .and_then(|reply| commands::unpack(&reply.ok()?).ok())
                {
                    None | Some(Response::NoConnection) => {}
                    Some(response) => return response,
                }
            }
            Response::NoConnection
        })
    }

    fn leave(&self) -> Later<'_, ()> {
        Box::pin(async {
            if self.others().iter().any(|other| !other.leaving) {
                self.give_up_all().await;
                // The others stop sending here once they have read the leases again.
                tokio::time::sleep(2 * POLL).await;
                tracing::info!("the partitions are handed over");
            }
        })
    }

    fn stop(&self) -> Later<'_, ()> {
        Box::pin(async {
            self.give_up_all().await;
            self.stopped.cancel();
            wait_until(LEASE, || self.rosters.iter().all(|roster| read(roster).is_none())).await;
        })
    }
}

fn down(shard: usize) -> LedgerError {
    LedgerError::Unavailable(format!("shard {} of the cluster cannot be reached", shard + 1))
}
