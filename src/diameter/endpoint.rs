//! A node's connections: accepting peers by the allow-list, and dialling others.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use prometheus::IntGauge;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use wildmatch::WildMatch;

use super::base::CAPABILITIES_EXCHANGE;
use super::connection::{CLOSE_PATIENCE, Connection, check_base};
use super::framing::Broken;
use super::places::Places;
use super::transport::Transport;
use super::{Fault, Handler, Links, Message, Node, Peer, Target, Tls, Tracer, result, tls};

/// How long a new connection may take to say who it is.
pub(super) const GREETING_PATIENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// RFC 6733's timer Tc.
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Who may connect: both the Origin-Host and the address must match.
#[derive(Debug, Clone)]
pub(crate) struct PeerRule {
    host: WildMatch,
    from: IpNet,
    only_tls: bool,
    /// The realm, if it lets a partner in.
    partner: Option<String>,
}

impl PeerRule {
    pub(crate) fn new(host: &str, from: IpNet, only_tls: bool) -> Self {
        Self { host: WildMatch::new_case_insensitive(host), from, only_tls, partner: None }
    }

    pub(crate) fn names(&self, host: &str) -> bool {
        self.host.matches(host)
    }

    pub(crate) fn for_partner(self, realm: String) -> Self {
        Self { partner: Some(realm), ..self }
    }
}

/// What a partner's server says of itself counts for nothing.
fn as_partner(peer: Peer, realm: Option<&String>) -> Peer {
    match realm.cloned() {
        Some(realm) => Peer { is_partner: true, is_relay: false, state: None, realm, ..peer },
        None => peer,
    }
}

pub(crate) struct Endpoint<H> {
    pub(crate) node: Arc<Node>,
    pub(crate) peers: Vec<PeerRule>,
    pub(crate) handler: H,
    pub(crate) links: Arc<Links>,
    pub(crate) tracer: Arc<Tracer>,
    pub(crate) connected: IntGauge,
}

impl<H: Handler> Endpoint<H> {
    /// Serves until `stop` is cancelled and every peer has been disconnected.
    pub(crate) async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        tls: Option<Tls>,
        stop: CancellationToken,
    ) {
        let mut places = Places::new();
        let mut connections = JoinSet::new();
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            while connections.try_join_next().is_some() {}
            let (stream, address) = match accepted {
                Ok((stream, address)) => {
                    (stream, SocketAddr::new(address.ip().to_canonical(), address.port()))
                }
                Err(error) => {
                    // Mostly a lack of file descriptors, which trying again at once cannot cure.
                    tracing::warn!(%error, "cannot accept a Diameter connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let listed = self.peers.iter().any(|rule| rule.from.contains(&address.ip()));
            let Some(place) = places.take(address.ip(), listed) else {
                tracing::warn!(%address, "too many Diameter connections");
                continue;
            };
            let (endpoint, tls, stop) = (self.clone(), tls.clone(), stop.clone());
            let serving = async move {
                let greeting =
                    timeout(GREETING_PATIENCE, endpoint.greet(stream, address.ip(), tls.as_ref()));
                match stop.run_until_cancelled(greeting).await {
                    Some(Ok(Ok((transport, peer)))) => {
                        endpoint.converse(transport, peer, &stop).await
                    }
                    Some(Ok(Err(why))) => tracing::warn!(why, "peer refused"),
                    Some(Err(_)) => tracing::warn!("peer refused: it sent no capabilities in time"),
                    None => {}
                }
                drop(place);
            };
            connections.spawn(serving.instrument(tracing::info_span!("peer", %address)));
        }
        drop(listener);
        connections.join_all().await;
    }

    /// Keeps a connection to `target` until `stop` is cancelled. The pause between tries doubles.
    pub(crate) async fn dial(
        self: Arc<Self>,
        target: Target,
        longest_pause: Duration,
        stop: CancellationToken,
    ) {
        self.dial_as(None, target, longest_pause, stop).await;
    }

    /// The same, for the server of the `partner` with that realm if there is one.
    pub(crate) async fn dial_as(
        self: Arc<Self>,
        partner: Option<String>,
        target: Target,
        longest_pause: Duration,
        stop: CancellationToken,
    ) {
        let (mut pause, mut failures) = (FIRST_PAUSE, 0_u64);
        let is_target = |peer: &Peer| {
            target.host.as_ref().is_some_and(|host| host.eq_ignore_ascii_case(&peer.host))
        };
        let dial = async || {
            // A peer that has dialled us would refuse a second connection.
            while self.links.find(is_target).is_some() {
                sleep(FIRST_PAUSE).await;
            }
            timeout(GREETING_PATIENCE, Transport::dial(&target, &self.node)).await
        };
        while let Some(dialled) = stop.run_until_cancelled(dial()).await {
            let opened = Instant::now();
            match dialled.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok((transport, peer)) => {
                    failures = 0;
                    self.converse(transport, as_partner(peer, partner.as_ref()), &stop).await;
                }
                Err(error) => {
                    // The first may be a peer that is just starting, and a long outage must not flood the log.
                    failures += 1;
                    if failures > 1 && failures.is_power_of_two() {
                        tracing::warn!(address = target.address, %error, failures, "cannot connect to a peer");
                    }
                }
            }
            if opened.elapsed() > pause {
                pause = FIRST_PAUSE;
            }
            stop.run_until_cancelled(sleep(pause)).await;
            pause = longest_pause.min(pause * 2);
        }
    }

    /// An older connection of the same peer is left to its watchdog: it may be dead, or the peer
    /// may well want two.
    async fn converse(&self, transport: Transport, peer: Peer, stop: &CancellationToken) {
        let peer = Arc::new(peer);
        let connection = Connection::new(self.node.clone(), peer.clone(), self.tracer.clone());
        tracing::info!(host = peer.host, "peer connected");
        self.links.add(peer.clone(), connection.link.clone());
        self.connected.inc();
        self.handler.connected(&peer).await;
        let why = connection
            .run(transport, &self.handler, stop, || self.links.remove(peer.connection))
            .await;
        self.connected.dec();
        tracing::info!(host = peer.host, why, "peer gone");
    }

    async fn greet(
        &self,
        stream: TcpStream,
        from: IpAddr,
        tls: Option<&Tls>,
    ) -> Result<(Transport, Peer), String> {
        let mut transport =
            Transport::accept(stream, tls).await.map_err(|error| error.to_string())?;
        let (greeting, verdict) = match transport.messages.next().await {
            Ok(greeting) => {
                let verdict = self.admit(&greeting, from, &transport);
                (greeting, verdict)
            }
            Err(Broken::Header(header, fault)) => (*header, Err(*fault)),
            Err(broken) => return Err(broken.to_string()),
        };
        if greeting.header.command != CAPABILITIES_EXCHANGE || !greeting.header.is_request() {
            return Err("its first message is no Capabilities-Exchange-Request".into());
        }
        let result = verdict.as_ref().map_or_else(|fault| fault.result, |_| result::SUCCESS);
        let answer = self.node.answer(&greeting, result, |answer| {
            self.node.capabilities(answer, transport.local);
            if let Err(fault) = &verdict {
                fault.explain(answer);
            }
        });
        transport.send(answer).await.map_err(|error| error.to_string())?;
        match verdict {
            Ok(peer) => Ok((transport, peer)),
            Err(fault) => {
                let _ = transport.writing.shutdown().await;
                let _ = timeout(CLOSE_PATIENCE, transport.messages.drain()).await;
                Err(fault.to_string())
            }
        }
    }

    fn admit(
        &self,
        greeting: &Message,
        from: IpAddr,
        transport: &Transport,
    ) -> Result<Peer, Fault> {
        check_base(greeting)?;
        let peer = Peer { from: Some(from), ..Peer::read(greeting.avps())? };
        let certificate = transport.certificate.as_ref();
        let refuse = |cause| Err(Fault::new(result::UNKNOWN_PEER, cause));
        // The first rule decides, so that a wide one further down cannot waive TLS.
        let rule = self
            .peers
            .iter()
            .find(|rule| rule.from.contains(&from) && rule.host.matches(&peer.host));
        let peer = as_partner(peer, rule.and_then(|rule| rule.partner.as_ref()));
        let verdict = match rule {
            None => refuse(format!("no [[diameter.peer]] allows {} from {from}", peer.host)),
            Some(rule) if rule.only_tls && certificate.is_none() => {
                refuse(format!("{} must connect by TLS", peer.host))
            }
            _ if certificate.is_some_and(|certificate| !tls::names(certificate, &peer.host)) => {
                refuse(format!("the certificate does not have {} among its DNS names", peer.host))
            }
            _ if certificate.is_some() => self.node.check_applications(greeting.avps()),
            _ => self.node.check_capabilities(greeting.avps()),
        };
        match (&verdict, rule) {
            (Ok(()), _) => {}
            (Err(fault), None) => self.links.refused.note_unknown(&peer, fault),
            (Err(fault), Some(_)) => self.links.refused.note_unfit(&peer, fault),
        }
        verdict.map(|()| peer)
    }
}
