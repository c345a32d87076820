//! Accepting peers: the allow-list and the capabilities exchange.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use prometheus::IntGauge;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use wildmatch::WildMatch;

use super::base::CAPABILITIES_EXCHANGE;
use super::connection::{CLOSE_PATIENCE, Connection, check_base};
use super::framing::{Broken, Messages};
use super::{Fault, Handler, Message, Node, avp, result};

/// Connections from addresses on the allow-list.
const CONNECTIONS: usize = 512;
/// Connections from other addresses, which last only until they have been told no.
const STRANGERS: usize = 16;
/// How long a new connection may take to say who it is.
const GREETING_PATIENCE: Duration = Duration::from_secs(10);
/// The longest host name, by RFC 1035.
const HOST_BYTES: usize = 255;

/// Who may connect: both the Origin-Host and the address must match.
#[derive(Debug, Clone)]
pub(crate) struct PeerRule {
    host: WildMatch,
    from: IpNet,
}

impl PeerRule {
    pub(crate) fn new(host: &str, from: IpNet) -> Self {
        Self { host: WildMatch::new_case_insensitive(host), from }
    }
}

pub(crate) struct Server<H> {
    pub(crate) node: Arc<Node>,
    pub(crate) peers: Vec<PeerRule>,
    pub(crate) handler: H,
    pub(crate) connected: IntGauge,
}

impl<H: Handler> Server<H> {
    /// Serves until `stop` is cancelled and every peer has been disconnected.
    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener, stop: CancellationToken) {
        let (for_peers, for_strangers) =
            (Arc::new(Semaphore::new(CONNECTIONS)), Arc::new(Semaphore::new(STRANGERS)));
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
            let Ok(place) =
                if listed { &for_peers } else { &for_strangers }.clone().try_acquire_owned()
            else {
                tracing::warn!(%address, "too many Diameter connections");
                continue;
            };
            let (server, stop) = (self.clone(), stop.clone());
            let serving = async move {
                if let Err(why) = server.accept(stream, address.ip(), &stop).await {
                    tracing::warn!(why, "peer refused");
                }
                drop(place);
            };
            connections.spawn(serving.instrument(tracing::info_span!("peer", %address)));
        }
        drop(listener);
        connections.join_all().await;
    }

    async fn accept(
        &self,
        stream: TcpStream,
        from: IpAddr,
        stop: &CancellationToken,
    ) -> Result<(), String> {
        let local = stream
            .set_nodelay(true)
            .and_then(|()| stream.local_addr())
            .map_err(|error| error.to_string())?
            .ip();
        let (reading, mut writing) = stream.into_split();
        let mut messages = Messages::new(reading);
        let Some(first) =
            stop.run_until_cancelled(timeout(GREETING_PATIENCE, messages.next())).await
        else {
            return Ok(());
        };
        let (greeting, verdict) = match first.map_err(|_| "it sent no capabilities in time")? {
            Ok(greeting) => {
                let verdict = self.admit(&greeting, from);
                (greeting, verdict)
            }
            Err(Broken::Header(header, fault)) => (header, Err(*fault)),
            Err(broken) => return Err(broken.to_string()),
        };
        if greeting.header.command != CAPABILITIES_EXCHANGE || !greeting.header.is_request() {
            return Err("its first message is no Capabilities-Exchange-Request".into());
        }

        let result = verdict.as_ref().map_or_else(|fault| fault.result, |_| result::SUCCESS);
        let answer = self.node.answer(&greeting, result, |answer| {
            self.node.capabilities(answer, local);
            if let Err(fault) = &verdict {
                fault.explain(answer);
            }
        });
        writing.write_all(&answer.finish()).await.map_err(|error| error.to_string())?;
        let host = match verdict {
            Ok(host) => host,
            Err(fault) => {
                drop(writing);
                let _ = timeout(CLOSE_PATIENCE, messages.drain()).await;
                return Err(fault.to_string());
            }
        };

        // An older connection of the same peer is left to its watchdog: it may be dead, or the
        // peer may well want two.
        tracing::info!(host, "peer connected");
        self.connected.inc();
        let why = Connection::new(self.node.clone())
            .run(messages, writing, local, &self.handler, stop)
            .await;
        self.connected.dec();
        tracing::info!(host, why, "peer gone");
        Ok(())
    }

    /// The peer's name, if it may connect.
    fn admit(&self, greeting: &Message, from: IpAddr) -> Result<String, Fault> {
        check_base(greeting)?;
        let origin = greeting.avps().require(avp::ORIGIN_HOST)?;
        let host = origin.text()?;
        if host.is_empty()
            || host.len() > HOST_BYTES
            || !host.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(Fault::invalid(origin, "it is not a host name"));
        }
        greeting.avps().require(avp::ORIGIN_REALM)?;
        if !self.peers.iter().any(|rule| rule.from.contains(&from) && rule.host.matches(host)) {
            return Err(Fault::new(
                result::UNKNOWN_PEER,
                format!("no [[diameter.peer]] allows {host} from {from}"),
            ));
        }
        self.node.check_capabilities(greeting.avps())?;
        Ok(host.to_owned())
    }
}
