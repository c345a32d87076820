//! RADIUS: a login and its accounting become the requests of one credit session, and the engine's demands
//! become Disconnect-Requests and CoA-Requests.

mod access;
mod accounting;
mod client;
mod demands;
mod drops;
#[cfg(feature = "fuzz")]
mod fuzz;
mod guesses;
mod request;
mod vault;

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Instant;

use hashlink::LruCache;
use prometheus::{IntCounterVec, Opts, Registry};
use tokio::sync::Semaphore;

pub(crate) use self::client::{Client, Templates};
use self::drops::{Dropped, Drops};
#[cfg(feature = "fuzz")]
pub(super) use self::fuzz::fuzz;
use self::guesses::Guesses;
pub(super) use self::request::identities;
pub(crate) use self::vault::Vault;
use super::Settings;
use super::answered::Answered;
use crate::diameter::Links;
use crate::engine::{Engine, register};
use crate::model::Time;
use crate::radius::{Builder, Inbox, Packet, Route, Socket, Tracer, attribute, code};

/// Passwords that are checked at once, and logins and restarts that may wait.
const CHECKS: (usize, usize) = (2, 1024);
/// Disconnect-Requests and CoA-Requests under way, each with a socket, and those that may wait.
const DEMANDS: (usize, usize) = (64, 4096);
/// Addresses that `tariffa status` knows to have been heard from.
const HEARD: usize = 1024;

/// What the edge shares with the rest of the server.
pub(crate) struct Surroundings {
    pub(crate) engine: Engine,
    pub(crate) settings: Arc<Settings>,
    pub(crate) vault: Arc<Vault>,
    pub(crate) answered: Answered,
    pub(crate) tracer: Arc<Tracer>,
    pub(crate) realm: String,
}

pub(crate) struct Edge {
    around: Surroundings,
    clients: Vec<Arc<Client>>,
    /// The address of ours that one is taken to know until it has been heard.
    address: IpAddr,
    drops: Drops,
    guesses: Guesses,
    checks: Semaphore,
    waiting: Arc<Semaphore>,
    demands: Semaphore,
    untold: Arc<Semaphore>,
    /// The latest Accounting-On and -Off packets, and when each first came.
    restarts: Mutex<LruCache<Vec<u8>, Time>>,
    /// When each client last sent a good packet, and to which address of ours.
    heard: Mutex<LruCache<IpAddr, (Instant, Option<IpAddr>)>>,
    /// The latest client that has not taken a Disconnect-Request, and when that was.
    deaf: Mutex<Option<(IpAddr, Instant)>>,
    answers: IntCounterVec,
    sent: IntCounterVec,
    runtime: tokio::runtime::Handle,
}

/// A request from a known client, and the way back.
struct Exchange {
    edge: Arc<Edge>,
    client: Arc<Client>,
    socket: Arc<Socket>,
    route: Route,
    packet: Packet,
    arrived: Instant,
}

impl Exchange {
    /// The answer leaves when the waker is used.
    #[must_use]
    fn answer(&self, answer: Builder) -> Option<Waker> {
        let Some(bytes) = answer.answer(&self.packet, &self.client.secret) else {
            self.give_up(Dropped::Malformed("with its Proxy-State, the answer would be too long"));
            return None;
        };
        let kind = match bytes[0] {
            _ if self.packet.code() == code::STATUS_SERVER => "status",
            code::ACCESS_ACCEPT => "accept",
            code::ACCESS_REJECT => "reject",
            code::ACCESS_CHALLENGE => "challenge",
            _ => "accounting",
        };
        self.edge.answers.with_label_values(&[kind]).inc();
        self.edge.around.tracer.see(self.route.address(), true, &bytes, &self.packet);
        self.socket.queue(self.route, bytes)
    }

    fn send(&self, answer: Builder) {
        self.answer(answer).into_iter().for_each(Waker::wake);
    }

    fn give_up(&self, dropped: Dropped) {
        self.edge.drops.note(self.route.address(), dropped);
    }
}

impl Edge {
    pub(crate) fn new(
        around: Surroundings,
        (clients, address): (Vec<Client>, IpAddr),
        links: Arc<Links>,
        registry: &Registry,
    ) -> Self {
        let counters = |name, help, labels| {
            register(registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        Self {
            around,
            clients: clients.into_iter().map(Arc::new).collect(),
            address,
            drops: Drops::new(links, registry),
            guesses: Guesses::new(),
            checks: Semaphore::new(CHECKS.0),
            waiting: Semaphore::new(CHECKS.1).into(),
            demands: Semaphore::new(DEMANDS.0),
            restarts: LruCache::new(HEARD).into(),
            heard: LruCache::new(HEARD).into(),
            deaf: Mutex::default(),
            untold: Semaphore::new(DEMANDS.1).into(),
            answers: counters(
                "tariffa_radius_answers_total",
                "RADIUS requests answered, by the answer's type.",
                &["type"],
            ),
            sent: counters(
                "tariffa_radius_server_requests_total",
                "Disconnect and CoA requests, by what came of them.",
                &["type", "outcome"],
            ),
            runtime: tokio::runtime::Handle::current(),
        }
    }

    /// The entry with the narrowest network that has the address.
    fn client(&self, address: IpAddr) -> Option<&Arc<Client>> {
        self.clients
            .iter()
            .filter(|own| own.from.contains(&address))
            .min_by_key(|own| u8::MAX - own.from.prefix_len())
    }

    /// The clients that have sent a good packet, and when, the latest first.
    pub(crate) fn heard(&self) -> Vec<(IpAddr, Instant)> {
        self.heard
            .lock()
            .map(|all| all.iter().rev().map(|(address, (when, _))| (*address, *when)).collect())
            .unwrap_or_default()
    }

    fn admit(&self, address: IpAddr, datagram: &[u8]) -> Result<(Arc<Client>, Packet), Dropped> {
        let client = self.client(address).ok_or(Dropped::UnknownClient)?;
        let packet = Packet::parse(datagram).map_err(Dropped::Malformed)?;
        self.around.tracer.see(address, false, datagram, &packet);
        let must_sign = match packet.code() {
            code::ACCESS_REQUEST => client.must_sign,
            code::ACCOUNTING_REQUEST => false,
            code::STATUS_SERVER => true,
            _ => {
                return Err(Dropped::Malformed(
                    "it is no Access-Request, Accounting-Request or Status-Server",
                ));
            }
        };
        if must_sign && packet.get(attribute::MESSAGE_AUTHENTICATOR).is_none() {
            return Err(Dropped::Unsigned);
        }
        client
            .secret
            .fits_request(&packet)
            .then(|| (client.clone(), packet))
            .ok_or(Dropped::WrongSecret)
    }

    /// Takes both kinds of request on either socket. It never returns.
    pub(crate) async fn serve(self: Arc<Self>, socket: Arc<Socket>, is_for_accounting: bool) {
        let mut inbox = Inbox::new();
        loop {
            if let Err(error) = socket.receive(&mut inbox).await {
                tracing::debug!(%error, "a RADIUS packet cannot be read");
            }
            let (arrived, mut latest) = (Instant::now(), None);
            for (route, datagram) in inbox.datagrams() {
                let address = route.address();
                let Ok((client, packet)) =
                    self.admit(address, datagram).map_err(|own| self.drops.note(address, own))
                else {
                    continue;
                };
                if latest.replace(address) != Some(address) {
                    self.heard
                        .lock()
                        .iter_mut()
                        .for_each(|all| _ = all.insert(address, (arrived, route.own_address())));
                }
                let exchange = Exchange {
                    edge: self.clone(),
                    client,
                    socket: socket.clone(),
                    route,
                    packet,
                    arrived,
                };
                match exchange.packet.code() {
                    code::ACCESS_REQUEST => access::handle(exchange).await,
                    code::ACCOUNTING_REQUEST => accounting::handle(exchange).await,
                    _ if !self.around.engine.is_ready() => exchange.give_up(Dropped::Busy),
                    _ if is_for_accounting => {
                        exchange.send(Builder::new(code::ACCOUNTING_RESPONSE))
                    }
                    _ => exchange.send(Builder::new(code::ACCESS_ACCEPT)),
                }
            }
            self.around.engine.ring();
        }
    }
}
