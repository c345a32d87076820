//! Commands between nodes. Each frame is four bytes of length and a [`Request`] or a [`Reply`].

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::ToSocketAddrs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use minicbor::Encode;
use minicbor::bytes::{ByteSlice, ByteVec};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Cluster, SERVER_REQUEST, trust};
use crate::engine::{Arguments, COMMANDS_IN_FLIGHT, Packed, Partitions, Then, Wake};
use crate::ledger::{Clue, LedgerError, Response, Result, commands};

/// A catalog is the largest thing that travels.
const FRAME_BYTES: u32 = 512 << 20;
const READ_BYTES: usize = 64 << 10;
const CONNECTIONS: usize = 256;
const CONNECT_PATIENCE: Duration = Duration::from_secs(1);
/// A link is closed when the other node has said nothing of a command for this long.
const PATIENCE: Duration = Duration::from_secs(4);
/// For a command that its ledger has parked, which answers within 10 s. Only that command fails.
const PARKED_PATIENCE: Duration = Duration::from_secs(15);
/// How long a server-initiated request may wait for its client.
const CLIENT_PATIENCE: Duration = Duration::from_secs(3);

/// Its number, the partition, the command's name and arguments, and what the partition must have.
type Request<'a> = (u64, u8, &'a str, &'a ByteSlice, Option<Clue>);
/// The request's number, and its result. With none, the ledger has parked it and another reply follows.
type Reply = (u64, Option<Result<ByteVec>>);

struct Outgoing(Packed, Then);

/// The requests on one link that have no result yet, by number, with when each was sent.
#[derive(Default)]
struct Unanswered {
    running: BTreeMap<u64, (Instant, Then)>,
    parked: BTreeMap<u64, (Instant, Then)>,
}

impl Unanswered {
    fn park(&mut self, number: u64) {
        self.parked.extend(self.running.remove_entry(&number));
    }

    fn remove(&mut self, number: u64) -> Option<Then> {
        let found = self.running.remove(&number).or_else(|| self.parked.remove(&number));
        found.map(|(_, replied)| replied)
    }

    fn is_stalled(&self) -> bool {
        self.running.first_key_value().is_some_and(|(_, (sent, _))| sent.elapsed() >= PATIENCE)
    }

    fn take_overdue(&mut self) -> Vec<Then> {
        let mut overdue = Vec::new();
        while let Some(oldest) = self.parked.first_entry()
            && oldest.get().0.elapsed() >= PARKED_PATIENCE
        {
            overdue.push(oldest.remove().1);
        }
        overdue
    }
}

struct Link {
    /// Bounded by the limits on commands and demands in flight.
    outbox: mpsc::UnboundedSender<Outgoing>,
    is_open: Arc<AtomicBool>,
}

pub(super) struct Links {
    connector: TlsConnector,
    runtime: tokio::runtime::Handle,
    by_address: Mutex<HashMap<String, Link>>,
}

fn frame(message: impl Encode<()>, to: &mut Vec<u8>) {
    let start = to.len() + 4;
    to.extend([0; 4]);
    minicbor::encode(message, &mut *to).expect("writing to memory cannot fail");
    let length = u32::try_from(to.len() - start).unwrap_or(u32::MAX);
    to[start - 4..start].copy_from_slice(&length.to_be_bytes());
}

async fn receive(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Bytes> {
    let length = Some(from.read_u32().await?).filter(|length| *length <= FRAME_BYTES);
    let mut bytes =
        vec![0; length.ok_or_else(|| io::Error::other("a frame is too long"))? as usize];
    from.read_exact(&mut bytes).await.map(|_| bytes.into())
}

/// Whether the next frame can be read without waiting.
fn has_frame(from: &BufReader<impl AsyncRead>) -> bool {
    let next = from.buffer().split_first_chunk();
    next.is_some_and(|(length, rest)| u32::from_be_bytes(*length) as usize <= rest.len())
}

async fn transmit(to: &mut (impl AsyncWrite + Unpin), bytes: Vec<u8>) -> io::Result<()> {
    to.write_all(&bytes).await?;
    to.flush().await
}

impl Links {
    pub(super) fn new(connector: TlsConnector) -> Self {
        Self { connector, runtime: tokio::runtime::Handle::current(), by_address: Mutex::default() }
    }

    /// Dials the node if no link to it is open or opening.
    fn with<T>(&self, address: &str, work: impl FnOnce(&Link) -> T) -> T {
        let mut links = self.by_address.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(link) = links.get(address).filter(|link| !link.outbox.is_closed()) {
            return work(link);
        }
        links.retain(|_, link| !link.outbox.is_closed());
        work(links.entry(address.into()).or_insert_with(|| {
            let ((outbox, unsent), is_open) = (mpsc::unbounded_channel(), Arc::default());
            self.runtime.spawn(dial(
                self.connector.clone(),
                address.into(),
                unsent,
                Arc::clone(&is_open),
            ));
            Link { outbox, is_open }
        }))
    }

    pub(super) fn is_open(&self, address: &str) -> bool {
        self.with(address, |link| link.is_open.load(Ordering::Relaxed))
    }

    /// `replied` gets [`LedgerError::HandedOver`] if the command has certainly not run.
    pub(super) fn send(&self, address: &str, command: Packed, replied: Then) {
        if let Some(Outgoing(_, replied)) = self.with(address, |link| {
            link.outbox.send(Outgoing(command, replied)).err().map(|own| own.0)
        }) {
            replied(Err(LedgerError::HandedOver));
        }
    }
}

/// Whether the machine at an address says that no process listens there. It blocks.
pub(super) fn is_refused(address: &str) -> bool {
    let refuses = |address| {
        let tried = std::net::TcpStream::connect_timeout(&address, super::POLL);
        tried.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    };
    address.to_socket_addrs().is_ok_and(|mut all| all.all(refuses))
}

async fn dial(
    connector: TlsConnector,
    address: String,
    mut unsent: mpsc::UnboundedReceiver<Outgoing>,
    is_open: Arc<AtomicBool>,
) {
    let sent = Mutex::new(Unanswered::default());
    let give_up = |replied: Then| {
        replied(Err(LedgerError::Unavailable(format!("the node at {address} did not answer"))));
    };
    let waiting = || sent.lock().unwrap_or_else(PoisonError::into_inner);
    let connect = async {
        let stream = TcpStream::connect(&address).await?;
        stream.set_nodelay(true)?;
        connector.connect(trust::NAME.try_into().map_err(io::Error::other)?, stream).await
    };
    let ended: io::Result<()> = async {
        let (reading, mut writing) = tokio::io::split(timeout(CONNECT_PATIENCE, connect).await??);
        is_open.store(true, Ordering::Relaxed);
        let send = async {
            let (mut batch, mut number) = (Vec::new(), 0);
            while unsent.recv_many(&mut batch, COMMANDS_IN_FLIGHT).await > 0 {
                let (mut bytes, now) = (Vec::new(), Instant::now());
                for Outgoing(Packed { partition, name, arguments, expects }, replied) in batch.drain(..) {
                    number += 1;
                    let arguments = arguments.into_bytes();
                    let request: Request<'_> = (number, partition, &name, arguments[..].into(), expects);
                    frame(request, &mut bytes);
                    waiting().running.insert(number, (now, replied));
                }
                transmit(&mut writing, bytes).await?;
            }
            Ok(())
        };
        let take_replies = async {
            let (mut reading, mut wakes) = (BufReader::with_capacity(READ_BYTES, reading), Vec::new());
            loop {
                let reply = receive(&mut reading).await?;
                match commands::unpack::<Reply>(&reply).map_err(io::Error::other)? {
                    (number, None) => waiting().park(number),
                    (number, Some(result)) => {
                        let replied = waiting().remove(number);
                        let wake = replied.map(|replied| replied(result.map(Vec::from)));
                        wakes.extend(wake.filter(Wake::is_some));
                    }
                }
                if !has_frame(&reading) {
                    wakes.clear();
                }
            }
        };
        let watch = async {
            while !waiting().is_stalled() {
                let overdue = waiting().take_overdue();
                overdue.into_iter().for_each(give_up);
                tokio::time::sleep(super::POLL).await;
            }
            Err(io::Error::other("no reply came in time"))
        };
        tokio::select! { ended = send => ended, ended = take_replies => ended, ended = watch => ended }
    }
    .await;
    if let Err(error) = ended {
        tracing::debug!(address, %error, "a link to a node has ended");
    }
    unsent.close();
    while let Some(Outgoing(.., replied)) = unsent.recv().await {
        replied(Err(LedgerError::HandedOver));
    }
    let Unanswered { running, parked } = std::mem::take(&mut *waiting());
    running.into_values().chain(parked.into_values()).for_each(|(_, replied)| give_up(replied));
}

pub(super) async fn listen(cluster: Arc<Cluster>, listener: TcpListener, acceptor: TlsAcceptor) {
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    while let Some(accepted) = cluster.stopped.run_until_cancelled(listener.accept()).await {
        let (Ok((stream, from)), Ok(place)) = (accepted, room.clone().try_acquire_owned()) else {
            tokio::time::sleep(super::POLL).await;
            continue;
        };
        let (cluster, acceptor) = (cluster.clone(), acceptor.clone());
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            match timeout(CONNECT_PATIENCE, acceptor.accept(stream)).await {
                Ok(Ok(stream)) => drop(serve(&cluster, stream).await),
                // Another node only looks whether this one is alive.
                Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {}
                _ => {
                    tracing::warn!(%from, "a connection to the cluster's port has not proved that it knows the token")
                }
            }
            drop(place);
        });
    }
}

async fn serve(cluster: &Cluster, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
    let ((reading, mut writing), (replies, mut unsent)) =
        (tokio::io::split(stream), mpsc::channel::<Reply>(2 * COMMANDS_IN_FLIGHT));
    let take_requests = async {
        let mut reading = BufReader::with_capacity(READ_BYTES, reading);
        loop {
            if !has_frame(&reading) || replies.capacity() == 0 {
                cluster.ring();
            }
            let request = receive(&mut reading).await?;
            let (number, partition, name, arguments, expects): Request<'_> =
                minicbor::decode(&request).map_err(io::Error::other)?;
            let place = replies.clone().reserve_owned().await.map_err(io::Error::other)?;
            let reply = move |result: Result<Vec<u8>>| {
                place.send((number, Some(result.map(ByteVec::from))));
                Wake::default()
            };
            let notices = replies.clone();
            let parked = move || drop(notices.try_send((number, None)));
            if name == SERVER_REQUEST {
                let sending = cluster
                    .deliver
                    .get()
                    .zip(commands::unpack(arguments).ok())
                    .map(|(send, request)| send(request));
                tokio::spawn(async move {
                    let response = match sending {
                        Some(sending) => {
                            timeout(CLIENT_PATIENCE, sending).await.unwrap_or(Response::None)
                        }
                        None => Response::NoConnection,
                    };
                    reply(Ok(commands::pack(&response)));
                });
            } else {
                let (name, arguments) =
                    (name.to_owned().into(), Arguments::Packed(request.slice_ref(arguments)));
                cluster.run_here(
                    Packed { partition, name, arguments, expects },
                    parked,
                    Box::new(reply),
                );
            }
        }
    };
    let send = async {
        let mut batch = Vec::new();
        while unsent.recv_many(&mut batch, COMMANDS_IN_FLIGHT).await > 0 {
            let mut bytes = Vec::new();
            batch.drain(..).for_each(|reply| frame(reply, &mut bytes));
            transmit(&mut writing, bytes).await?;
        }
        Ok(())
    };
    tokio::select! { ended = take_requests => ended, ended = send => ended }
}
