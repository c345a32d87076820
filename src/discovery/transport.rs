//! SIP over UDP and TCP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::message::{Message, Start, Unreadable};
use super::outbox::{self, Outbox, Place, Unsent};
use super::{LONGEST_SECONDS, random_word};
use crate::host::descriptors;
use crate::model::limits;

pub(crate) const CONNECTIONS: usize = 256;
const DATAGRAM_BYTES: usize = 65_507;
/// For a connection's first message, and for each that we write: timer F.
pub(super) const PATIENCE: Duration = Duration::from_secs(32);

/// How to reach whoever sent a message.
#[derive(Clone)]
pub(super) enum Way {
    Udp(Arc<UdpSocket>, SocketAddr),
    Tcp(Outbox),
}

pub(super) struct Incoming {
    pub(super) message: Message,
    pub(super) source: SocketAddr,
    pub(super) way: Way,
    /// For the response to a request that came by TCP.
    place: Option<Place>,
}

impl Incoming {
    pub(super) fn answer(self, response: &[u8]) {
        if let Some(place) = self.place {
            place.fill(response.into());
        } else {
            self.way.send(response);
        }
    }
}

impl Way {
    pub(super) fn name(&self) -> &'static str {
        if matches!(self, Self::Udp(..)) { "UDP" } else { "TCP" }
    }

    pub(super) fn fits(&self, bytes: &[u8]) -> bool {
        bytes.len()
            <= if matches!(self, Self::Udp(..)) { DATAGRAM_BYTES } else { super::NOTIFY_BYTES }
    }

    /// Whether a request must wait until the connection has taken earlier ones.
    pub(super) fn is_busy(&self) -> bool {
        matches!(self, Self::Tcp(outbox) if outbox.is_busy())
    }

    /// Whether a peer that now uses `new` has kept its transport, and its connection.
    pub(super) fn goes_on_as(&self, new: &Self) -> bool {
        match self {
            Self::Udp(..) => matches!(new, Self::Udp(..)),
            Self::Tcp(outbox) => matches!(new, Self::Tcp(other) if outbox.is_same(other)),
        }
    }

    /// Says false if the connection is lost. A datagram that is lost is sent again.
    pub(super) fn send(&self, bytes: &[u8]) -> bool {
        match self {
            Self::Udp(socket, to) => {
                let _ = socket.try_send_to(bytes, *to);
                true
            }
            Self::Tcp(outbox) => outbox.send(bytes.into()),
        }
    }
}

/// The next message of a stream. Cancelling this loses nothing.
pub(super) async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
    most_body: usize,
) -> io::Result<Result<Message, Unreadable>> {
    loop {
        // Empty lines keep a connection alive.
        buffer.advance(buffer.iter().take_while(|byte| b"\r\n".contains(byte)).count());
        match Message::parse(buffer, false, most_body) {
            Ok(Some((message, length))) => {
                buffer.advance(length);
                return Ok(Ok(message));
            }
            Ok(None) => buffer.reserve(16 * 1024),
            Err(unreadable) => return Ok(Err(unreadable)),
        }
        if stream.read_buf(buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// What finds the inbox full is dropped; its sender repeats it.
pub(super) async fn serve_udp(socket: UdpSocket, inbox: mpsc::Sender<Incoming>) {
    let (socket, mut buffer) = (Arc::new(socket), vec![0; 1 << 16]);
    loop {
        let Ok((length, from)) = socket.recv_from(&mut buffer).await else { continue };
        if let Ok(Some((mut message, _))) =
            Message::parse(buffer[..length].trim_ascii_start(), true, limits::XML_BYTES)
        {
            let is_request = matches!(message.start, Start::Request { .. });
            let port = is_request
                .then(|| message.note_source(canonical(from)))
                .flatten()
                .unwrap_or(from)
                .port();
            let way = Way::Udp(socket.clone(), SocketAddr::new(from.ip(), port));
            let _ = inbox.try_send(Incoming { message, source: canonical(from), way, place: None });
        }
    }
}

pub(super) async fn serve_tcp(mut listener: TcpListener, inbox: mpsc::Sender<Incoming>) {
    let mut connections = JoinSet::new();
    loop {
        let (stream, from) = axum::serve::Listener::accept(&mut listener).await;
        while connections.try_join_next().is_some() {}
        if connections.len() < descriptors::share(CONNECTIONS) {
            connections.spawn(converse(stream, canonical(from), inbox.clone()));
        }
    }
}

/// Reads while it writes: a proxy may not take more NOTIFYs until we have taken its responses.
async fn converse(
    stream: TcpStream,
    source: SocketAddr,
    inbox: mpsc::Sender<Incoming>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let ((reading, writing), (outbox, unsent)) = (stream.into_split(), outbox::open());
    tokio::try_join!(read_all(reading, source, inbox, outbox), write_all(writing, unsent))?;
    Ok(())
}

async fn read_all(
    mut reading: OwnedReadHalf,
    source: SocketAddr,
    inbox: mpsc::Sender<Incoming>,
    outbox: Outbox,
) -> io::Result<()> {
    let mut buffer = BytesMut::new();
    loop {
        match read(&mut reading, &mut buffer, limits::XML_BYTES).await? {
            Ok(mut message) => {
                let mut place = None;
                if matches!(message.start, Start::Request { .. }) {
                    message.note_source(source);
                    place = outbox.reserve().await;
                }
                let incoming = Incoming { message, source, way: Way::Tcp(outbox.clone()), place };
                inbox.send(incoming).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
            }
            Err(Unreadable::TooLarge(head)) => {
                outbox.end_with(head.respond(413, &random_word()).to_bytes());
                // Closing with bytes unread would reset the connection, and lose the response.
                let mut sink = tokio::io::sink();
                timeout(PATIENCE, tokio::io::copy(&mut reading, &mut sink)).await??;
                return Ok(());
            }
            Err(Unreadable::Malformed) => return Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

async fn write_all(mut writing: OwnedWriteHalf, mut unsent: Unsent) -> io::Result<()> {
    let mut deadline = Instant::now() + PATIENCE;
    while let Some(queued) = timeout_at(deadline, unsent.recv()).await? {
        timeout(PATIENCE, writing.write_all(&queued.bytes)).await??;
        if queued.is_last {
            break;
        }
        // Only someone who has been served may keep a silent connection.
        if queued.bytes.starts_with(b"SIP/2.0 200") {
            deadline = Instant::now() + Duration::from_secs(LONGEST_SECONDS.into()) + PATIENCE;
        }
    }
    writing.shutdown().await
}
