//! One node of a cluster: [`Cluster`] gives the engine its partitions, wherever they run.
//!
//! The `keeper` takes and gives up leases, and seats the partitions that the node holds at the
//! writer of their shard. The `router` finds each command's partition, and hands it to that writer
//! or, by a `link`, to the node that has it. Nodes agree only through PostgreSQL.

mod finder;
mod heartbeat;
mod hints;
mod keeper;
mod link;
mod router;
mod sweeper;
mod trust;
mod view;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use minicbor::bytes::ByteVec;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

pub(crate) use view::ClusterView;

use self::link::Links;
use self::router::{Call, Router};
use crate::engine::{
    self, Arguments, Deliver, Handle, Job, Later, Packed, Partitions, Seats, Then, Wake,
    WriterSetup,
};
use crate::ledger::{Clue, Errand, LedgerError, Place, Response, Result, ServerRequest, commands};
use crate::store::postgres::{Member, Roster, Shards};

/// How often a node renews its leases and reads everyone's.
const POLL: Duration = Duration::from_millis(100);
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

enum Owner {
    ThisNode,
    /// With its address.
    Other(String),
}

pub(crate) struct Cluster {
    shards: Arc<Shards>,
    deliver: OnceLock<Deliver>,
    id: String,
    address: String,
    seal: Vec<u8>,
    leaving: AtomicBool,
    stopped: CancellationToken,
    /// For each shard, as it was last read; `None` while it cannot be reached.
    rosters: Vec<RwLock<Option<Roster>>>,
    /// One for each shard.
    writers: Vec<Handle>,
    /// The partitions that are seated at them.
    held: RwLock<BTreeSet<u8>>,
    router: Router,
    links: Links,
    runtime: tokio::runtime::Handle,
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
        let (id, seal) = (format!("{:016x}", fastrand::u64(..)), trust::seal(&token));
        let new = Member { address: address.clone(), seal: seal.clone(), ..Member::default() };
        let checked = shards.clone();
        // Only the first shard is needed to start. Another that is down is checked when it is back.
        engine::blocking(move || {
            let mut wanted = checked
                .all
                .iter()
                .enumerate()
                .filter(|(number, shard)| *number == 0 || shard.is_reachable());
            wanted.try_for_each(|(_, shard)| shard.prepare())?;
            Ok(heartbeat::check_fit(&checked.all[0], &new)?)
        })
        .await?;
        let (acceptor, connector) = trust::from_token(&token).map_err(|error| {
            LedgerError::Unavailable(format!("cannot make the cluster's key: {error}"))
        })?;
        let (router, lanes) = Router::new();
        let seats =
            shards.all.iter().map(|_| Ok(Seats::spawn(setup)?)).collect::<Result<Vec<_>>>()?;
        let cluster = Arc::new(Self {
            deliver: OnceLock::new(),
            id,
            seal,
            leaving: AtomicBool::new(false),
            stopped: CancellationToken::new(),
            rosters: shards.all.iter().map(|_| RwLock::default()).collect(),
            writers: seats.iter().map(|own| own.handle.clone()).collect(),
            held: RwLock::default(),
            runtime: tokio::runtime::Handle::current(),
            links: Links::new(connector),
            address,
            shards,
            router,
        });
        let for_errands: Arc<dyn Partitions> = cluster.clone();
        setup.send_errands_by(Arc::downgrade(&for_errands));
        view::register(&cluster, registry);
        tokio::spawn(link::listen(cluster.clone(), listener, acceptor));
        lanes.spawn(&cluster)?;
        for (shard, seats) in seats.into_iter().enumerate() {
            heartbeat::spawn(
                &cluster,
                shard,
                keeper::spawn(&cluster, shard, seats, setup.clone())?,
            )?;
            sweeper::spawn(&cluster, shard)?;
        }
        if !wait_until(JOIN_PATIENCE, || cluster.is_served(0)).await {
            cluster.stop().await;
            return Err(LedgerError::Unavailable(
                "partition 0 has no owner that can be reached; check cluster.advertise on each node"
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
            seal: self.seal.clone(),
            leaving: self.leaving.load(Ordering::Relaxed),
            ..Member::default()
        }
    }

    fn writer(&self, partition: u8) -> &Handle {
        &self.writers[self.shards.shard_of(partition)]
    }

    fn runs(&self, partition: u8) -> bool {
        self.writer(partition).is_ready(partition) && read(&self.held).contains(&partition)
    }

    /// The node that was last seen to hold a partition, if any. An error if its shard is down.
    fn owner(&self, partition: u8) -> Result<Option<Owner>> {
        let shard = self.shards.shard_of(partition);
        let roster = read(&self.rosters[shard]);
        let roster = roster.as_ref().ok_or_else(|| down(shard))?;
        if self.runs(partition) {
            return Ok(Some(Owner::ThisNode));
        }
        let lease = roster.leases.iter().find(|lease| lease.partition == partition);
        let owner = lease.and_then(|lease| lease.owner.as_ref());
        let owner =
            roster.members.iter().find(|own| Some(&own.id) == owner && own.address != self.address);
        Ok(owner.map(|own| Owner::Other(own.address.clone())))
    }

    fn is_served(&self, partition: u8) -> bool {
        match self.owner(partition) {
            Ok(Some(Owner::Other(address))) => self.links.is_open(&address),
            owner => matches!(owner, Ok(Some(_))),
        }
    }

    fn hand_to(&self, owner: Owner, command: Packed, then: Then) {
        match owner {
            Owner::ThisNode => self.run_here(command, || (), then),
            Owner::Other(address) => self.links.send(&address, command, then),
        }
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

    fn run_here(&self, command: Packed, waits: impl FnOnce() + Send + 'static, then: Then) {
        match self.runs(command.partition) {
            true => {
                self.writer(command.partition).queue_or_refuse(Job::packed(command, waits, then))
            }
            false => drop(then(Err(LedgerError::HandedOver))),
        }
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
        (0..self.count()).filter(|partition| self.runs(*partition)).collect()
    }

    /// With one shard down a node still serves the accounts of the others.
    fn is_ready(&self) -> bool {
        !self.leaving.load(Ordering::Relaxed)
            && self.rosters.iter().any(|roster| read(roster).is_some())
    }

    fn locate(&self, clues: &[Clue]) -> (Vec<Option<u8>>, Result<()>) {
        self.search(clues)
    }

    fn queue(&self, name: &'static str, place: Place, arguments: Arguments, then: Then) {
        let call = Call::new(name, place, arguments, then);
        self.routing().route(call);
    }

    fn ring(&self) {
        self.writers.iter().for_each(Handle::ring);
    }

    fn run_errands(&self, errands: Vec<Errand>) {
        for Errand { name, place, arguments, reply_to } in errands {
            let sender =
                reply_to.map(|id| (id, self.writer(id.partition()).clone(), self.runtime.clone()));
            let then = move |result: Result<Vec<u8>>| {
                let Some((id, writer, runtime)) = sender else { return Wake::default() };
                let has_failed = result.is_err();
                let job = Job::new(
                    id.partition(),
                    commands::replied(id, result.map(ByteVec::from)),
                    drop,
                );
                if has_failed {
                    // The ledger may ask again at once.
                    runtime.spawn(async move {
                        tokio::time::sleep(POLL).await;
                        writer.submit(job);
                    });
                } else {
                    writer.submit(job);
                }
                Wake::default()
            };
            self.queue(name, place, arguments.into(), Box::new(then));
        }
        self.ring();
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
                let replied = Box::new(|reply| {
                    let _ = done.send(reply);
                    Wake::default()
                });
                let (name, arguments) = (SERVER_REQUEST.into(), commands::pack(request).into());
                let command = Packed { partition: 0, name, arguments, expects: None };
                self.links.send(&node.address, command, replied);
                match reply
                    .await
                    .ok()
                    .and_then(|reply: Result<Vec<u8>>| commands::unpack(&reply.ok()?).ok())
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
                tokio::time::sleep(4 * POLL).await;
                tracing::info!("the partitions are handed over");
            }
        })
    }

    fn stop(&self) -> Later<'_, ()> {
        Box::pin(async {
            self.give_up_all().await;
            self.stopped.cancel();
            self.writers.iter().for_each(|writer| drop(writer.stop()));
            wait_until(LEASE, || self.rosters.iter().all(|roster| read(roster).is_none())).await;
        })
    }
}

fn down(shard: usize) -> LedgerError {
    LedgerError::Unavailable(format!("shard {} of the cluster cannot be reached", shard + 1))
}
