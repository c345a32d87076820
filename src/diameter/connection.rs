//! An open connection, the same on both sides: many requests in flight, watchdog, disconnect.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::base::{CAPABILITIES_EXCHANGE, DEVICE_WATCHDOG, DISCONNECT_PEER, number};
use super::framing::{Broken, Messages};
use super::message::{ERROR, Header};
use super::outbox::{Outbox, Responder};
use super::transport::Transport;
use super::watchdog::{Action, Watchdog};
use super::{Builder, Dictionary, Fault, Message, Node, Peer, Tracer, result};

/// What a buffer for writing keeps of the memory that a burst has taken.
const KEPT_BYTES: usize = 64 << 10;
/// How long a peer may leave our messages unread.
const WRITE_PATIENCE: Duration = Duration::from_secs(30);
/// How long a peer has to answer our disconnect, and then to close.
pub(super) const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// Takes the requests of the node's applications.
pub(crate) trait Handler: Send + Sync + 'static {
    /// The next request of the connection is read when this returns, so requests keep their
    /// order. The answer may follow later, from any thread.
    fn handle(
        &self,
        from: &Peer,
        request: Message,
        responder: Responder,
    ) -> impl Future<Output = ()> + Send;

    /// Called before the first request of a connection.
    fn connected(&self, _: &Peer) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Called before a connection waits, when it has handed over all that it has read.
    fn pause(&self) {}
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("the connection was closed")]
    Closed,
    #[error("no answer came in time")]
    Timeout,
}

/// Sends our own requests on a connection.
#[derive(Clone)]
pub(crate) struct Link {
    outbox: Arc<Outbox>,
    /// By Hop-by-Hop Identifier; `None` once no answer can come.
    waiting: Arc<Mutex<Option<Waiting>>>,
}

type Waiting = HashMap<u32, oneshot::Sender<Message>>;

impl Link {
    fn waiting(&self) -> MutexGuard<'_, Option<Waiting>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self, id: u32) -> Option<oneshot::Sender<Message>> {
        self.waiting().as_mut()?.remove(&id)
    }

    pub(crate) async fn request(
        &self,
        mut request: Builder,
        patience: Duration,
    ) -> Result<Message, LinkError> {
        let id = number(&mut request);
        let (deliver, answer) = oneshot::channel();
        self.waiting().as_mut().ok_or(LinkError::Closed)?.insert(id, deliver);
        let exchange = async {
            self.outbox.send(request).await?;
            answer.await.ok()
        };
        let answer = timeout(patience, exchange).await;
        self.take(id);
        answer.map_err(|_| LinkError::Timeout)?.ok_or(LinkError::Closed)
    }
}

pub(super) struct Connection {
    pub(super) link: Link,
    node: Arc<Node>,
    peer: Arc<Peer>,
    tracer: Arc<Tracer>,
}

impl Connection {
    pub(super) fn new(node: Arc<Node>, peer: Arc<Peer>, tracer: Arc<Tracer>) -> Self {
        let waiting = Arc::new(Mutex::new(Some(HashMap::new())));
        Self { link: Link { outbox: Outbox::new(), waiting }, node, peer, tracer }
    }

    /// Serves until either side ends it, calls `closing`, sends the answers that are still due,
    /// and says why it ended. Cancelling `stop` disconnects politely.
    pub(super) async fn run(
        self,
        transport: Transport,
        handler: &impl Handler,
        stop: &CancellationToken,
        closing: impl FnOnce(),
    ) -> String {
        let Self { link, node, peer, tracer } = self;
        let Transport { mut messages, writing, local, .. } = transport;
        let reader =
            Reader { node, peer: peer.clone(), tracer: tracer.clone(), link: link.clone(), local };
        let trace = |sent: &[u8]| {
            tracer.see(&peer, true, || Message::parse(&Bytes::copy_from_slice(sent)));
        };
        let mut writing = std::pin::pin!(write(&link.outbox, writing, trace));
        let reading = async {
            let mut reading = std::pin::pin!(reader.run(&mut messages, handler, stop));
            std::future::poll_fn(|task| {
                let progress = reading.as_mut().poll(task);
                handler.pause();
                progress
            })
            .await
        };
        let ended = tokio::select! {
            why = reading => Ok(why),
            failed = &mut writing => Err(failed.err().map_or_else(String::new, |error| error.to_string())),
        };
        closing();
        link.waiting().take();
        link.outbox.end();
        let is_written = ended.is_ok() && writing.await.is_ok();
        link.outbox.close();
        if is_written {
            let _ = timeout(CLOSE_PATIENCE, messages.drain()).await;
        }
        ended.unwrap_or_else(|why| why)
    }
}

/// Writes whatever is waiting with one system call.
async fn write(
    outbox: &Outbox,
    mut stream: impl AsyncWrite + Unpin,
    trace: impl Fn(&[u8]),
) -> std::io::Result<()> {
    let (mut bytes, mut places) = (Vec::new(), 0);
    while let Some(next) = outbox.next(places, &mut bytes).await {
        let mut rest = &bytes[..];
        while let Some(message) =
            Header::parse(rest).and_then(|(_, length, _)| rest.split_off(..length))
        {
            trace(message);
        }
        let written = timeout(WRITE_PATIENCE, async {
            stream.write_all(&bytes).await?;
            stream.flush().await
        });
        written.await.map_err(|_| std::io::Error::other("the peer has stopped reading"))??;
        bytes.clear();
        bytes.shrink_to(KEPT_BYTES);
        places = next;
    }
    stream.shutdown().await
}

struct Reader {
    node: Arc<Node>,
    peer: Arc<Peer>,
    tracer: Arc<Tracer>,
    link: Link,
    local: std::net::IpAddr,
}

impl Reader {
    async fn run(
        self,
        messages: &mut Messages<impl AsyncRead + Unpin>,
        handler: &impl Handler,
        stop: &CancellationToken,
    ) -> String {
        let mut watchdog = Watchdog::default();
        let mut interval = Watchdog::interval(self.node.watchdog);
        // The timer is not moved for each message; when it fires, it looks at this.
        let mut heard = Instant::now();
        let mut timer = std::pin::pin!(sleep(interval));
        let mut stopped = std::pin::pin!(stop.cancelled());
        let mut leaving = false;
        loop {
            tokio::select! {
                message = messages.next() => {
                    heard = Instant::now();
                    watchdog.heard();
                    if let Some(why) = self.receive(message, handler).await {
                        return why;
                    }
                    while let Some(message) = messages.buffered() {
                        if let Some(why) = self.receive(message, handler).await {
                            return why;
                        }
                    }
                }
                () = &mut timer => {
                    if leaving {
                        return "the peer did not answer our disconnect".into();
                    }
                    if heard.elapsed() >= interval {
                        match watchdog.elapsed() {
                            Action::Probe => self.send_base(DEVICE_WATCHDOG).await,
                            Action::Suspect => tracing::warn!("the peer has not answered the watchdog"),
                            Action::Close => return "the peer fell silent".into(),
                        }
                        (heard, interval) = (Instant::now(), Watchdog::interval(self.node.watchdog));
                    }
                    timer.as_mut().reset(heard + interval);
                }
                () = &mut stopped, if !leaving => {
                    leaving = true;
                    self.send_base(DISCONNECT_PEER).await;
                    timer.as_mut().reset(Instant::now() + CLOSE_PATIENCE);
                }
            }
        }
    }

    async fn send_base(&self, command: u32) {
        let mut request = self.node.base_request(command);
        number(&mut request);
        self.link.outbox.send(request).await;
    }

    /// Deals with one message. Gives the reason if that ends the connection.
    async fn receive(
        &self,
        message: Result<Message, Broken>,
        handler: &impl Handler,
    ) -> Option<String> {
        let message = match message {
            Ok(message) => message,
            Err(Broken::Header(header, fault)) if header.header.is_request() => {
                self.link.outbox.send(self.node.refuse(&header, &fault)).await;
                return Some(fault.to_string());
            }
            Err(broken) => return Some(broken.to_string()),
        };
        self.tracer.see(&self.peer, false, || Some(message.clone()));
        let header = message.header;
        if !header.is_request() {
            // An answer that nobody waits for is dropped (RFC 6733, section 3).
            if let Some(waiting) = self.link.take(header.hop_by_hop) {
                let _ = waiting.send(message);
            }
            return (header.command == DISCONNECT_PEER).then(|| "we disconnected".into());
        }
        let Some(responder) = self.link.outbox.reserve().await else {
            return Some("the connection cannot be written to".into());
        };
        if self.node.serves(header.application)
            && header.flags & ERROR == 0
            && !is_base(header.command)
        {
            handler.handle(&self.peer, message, responder).await;
            return None;
        }
        let checked = check_base(&message);
        responder.send(match &checked {
            Ok(()) => self.node.answer(&message, result::SUCCESS, |answer| {
                if header.command == CAPABILITIES_EXCHANGE {
                    self.node.capabilities(answer, self.local);
                }
            }),
            Err(fault) => self.node.refuse(&message, fault),
        });
        (checked.is_ok() && header.command == DISCONNECT_PEER)
            .then(|| "the peer disconnected".into())
    }
}

fn is_base(command: u32) -> bool {
    matches!(command, CAPABILITIES_EXCHANGE | DEVICE_WATCHDOG | DISCONNECT_PEER)
}

/// Checks a request that is not for the node's application.
pub(super) fn check_base(request: &Message) -> Result<(), Fault> {
    let header = request.header;
    if header.flags & ERROR != 0 {
        Err(Fault::new(result::INVALID_HDR_BITS, "a request must not have the E bit"))
    } else if is_base(header.command) {
        Dictionary::built_in().check(request, false)
    } else if header.application == 0 {
        Err(Fault::unsupported(request))
    } else {
        Err(Fault::new(
            result::APPLICATION_UNSUPPORTED,
            format!("application {} is not served here", header.application),
        ))
    }
}
