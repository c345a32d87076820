//! A UDP socket that reads and writes many datagrams at a time.

use std::future::poll_fn;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use quinn_udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The kernel may join the datagrams of one sender, up to this size.
const READ_BYTES: usize = 1 << 16;
/// What is asked of the kernel for datagrams that wait to be read. It may give less.
const WAITING_BYTES: usize = 4 << 20;
/// Answers that may wait to be written. A client asks again for one that is dropped.
const UNSENT: usize = 16_384;
/// Only datagrams that fit any link are written together.
const JOINED_BYTES: usize = 512;

/// Where a datagram has come from, and to which of our addresses. Clients take an answer only from that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    pub(super) peer: SocketAddr,
    pub(super) local: Option<IpAddr>,
}

impl Route {
    pub(crate) fn address(self) -> IpAddr {
        self.peer.ip().to_canonical()
    }

    pub(crate) fn own_address(self) -> Option<IpAddr> {
        self.local.map(|own| own.to_canonical())
    }
}

#[derive(Default)]
struct Outbox {
    unsent: Vec<(Route, Vec<u8>)>,
    writer: Option<Waker>,
}

pub(crate) struct Socket {
    io: UdpSocket,
    state: UdpSocketState,
    outbox: Mutex<Outbox>,
}

/// What one read has brought.
pub(crate) struct Inbox {
    bytes: Vec<u8>,
    reads: [RecvMeta; BATCH_SIZE],
    count: usize,
}

impl Inbox {
    pub(crate) fn new() -> Self {
        Self {
            bytes: vec![0; READ_BYTES * BATCH_SIZE],
            reads: [RecvMeta::default(); BATCH_SIZE],
            count: 0,
        }
    }

    pub(crate) fn datagrams(&self) -> Vec<(Route, &[u8])> {
        let reads = self.reads[..self.count].iter().zip(self.bytes.chunks(READ_BYTES));
        let each = reads.flat_map(|(read, bytes)| {
            let route = Route { peer: read.addr, local: read.dst_ip };
            bytes[..read.len].chunks(read.stride.max(1)).map(move |datagram| (route, datagram))
        });
        each.collect()
    }
}

impl Socket {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = std::net::UdpSocket::bind(address)?;
        let state = UdpSocketState::new((&socket).into())?;
        state.set_recv_buffer_size((&socket).into(), WAITING_BYTES)?;
        Ok(Self { io: UdpSocket::from_std(socket)?, state, outbox: Mutex::default() })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.io.local_addr()
    }

    pub(crate) async fn receive(&self, inbox: &mut Inbox) -> io::Result<()> {
        inbox.count = 0;
        let read = || {
            let mut buffers: Vec<_> =
                inbox.bytes.chunks_mut(READ_BYTES).map(IoSliceMut::new).collect();
            self.state.recv((&self.io).into(), &mut buffers, &mut inbox.reads)
        };
        inbox.count = self.io.async_io(Interest::READABLE, read).await?;
        Ok(())
    }

    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The datagram waits until the waker is used, if there is one. Those after it leave with it.
    #[must_use]
    pub(crate) fn queue(&self, route: Route, datagram: Vec<u8>) -> Option<Waker> {
        let mut outbox = self.outbox();
        if outbox.unsent.len() < UNSENT {
            outbox.unsent.push((route, datagram));
        }
        outbox.writer.take()
    }

    async fn write(
        &self,
        route: Route,
        contents: &[u8],
        segment_size: Option<usize>,
    ) -> io::Result<()> {
        let transmit = Transmit {
            destination: route.peer,
            ecn: None,
            contents,
            segment_size,
            src_ip: route.local,
        };
        self.io
            .async_io(Interest::WRITABLE, || self.state.try_send((&self.io).into(), &transmit))
            .await
    }

    /// Writes what is queued. It never returns.
    pub(crate) async fn keep_writing(&self) {
        loop {
            let mut all = poll_fn(|context| {
                let mut outbox = self.outbox();
                outbox.writer = outbox.unsent.is_empty().then(|| context.waker().clone());
                if outbox.unsent.is_empty() {
                    Poll::Pending
                } else {
                    Poll::Ready(std::mem::take(&mut outbox.unsent))
                }
            })
            .await;
            all.sort_by_key(|(route, datagram)| (*route, datagram.len()));
            let alike = all.chunk_by(|one, next| one.0 == next.0 && one.1.len() == next.1.len());
            for some in alike
                .flat_map(|own| own.chunks(self.state.max_gso_segments().max(1)))
                .collect::<Vec<_>>()
            {
                let (route, size) = (some[0].0, some[0].1.len());
                if some.len() > 1 && size <= JOINED_BYTES {
                    let joined: Vec<_> = some.iter().map(|(_, own)| &own[..]).collect();
                    if self.write(route, &joined.concat(), Some(size)).await.is_ok() {
                        continue;
                    }
                }
                for (_, datagram) in some {
                    if let Err(error) = self.write(route, datagram, None).await {
                        tracing::debug!(%error, to = %route.peer, "a RADIUS packet cannot be sent");
                    }
                }
            }
        }
    }
}
