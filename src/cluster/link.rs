//! Commands between nodes. Each frame is four bytes of length and a [`Request`] or a [`Reply`].

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Cluster, SERVER_REQUEST, trust};
use crate::engine::COMMANDS_IN_FLIGHT;
use crate::ledger::commands::{self, Portable};
use crate::ledger::{LedgerError, Response, Result};

/// A catalog is the largest thing that travels.
const FRAME_BYTES: u32 = 512 << 20;
const CONNECTIONS: usize = 256;
const CONNECT_PATIENCE: Duration = Duration::from_secs(1);
/// A link is closed when the other node has said nothing of a command for this long.
const PATIENCE: Duration = Duration::from_secs(4);
/// For a command that its ledger has parked, which answers within 10 s. Only that command fails.
const PARKED_PATIENCE: Duration = Duration::from_secs(15);
/// How long a server-initiated request may wait for its client.
const CLIENT_PATIENCE: Duration = Duration::from_secs(3);

/// Its number, the partition, the command's name and its arguments.
type Request = (u64, u8, String, ByteVec);
/// The request's number, and what has become of it.
type Reply = (u64, Status);

#[derive(Encode, Decode)]
enum Status {
    /// The node does not hold the partition.
    #[n(0)]
    NotHere,
    /// Another reply follows.
    #[n(1)]
    Parked,
    #[n(2)]
    Done(#[n(0)] Result<ByteVec>),
}

/// Gets nothing if the command has certainly not run.
type Replied = Box<dyn FnOnce(Option<Result<Vec<u8>>>) + Send>;

struct Outgoing(u8, &'static str, ByteVec, Replied);

/// The requests on one link that have no result yet, by number, with when each was sent.
#[derive(Default)]
struct Unanswered {
    running: BTreeMap<u64, (Instant, Replied)>,
    parked: BTreeMap<u64, (Instant, Replied)>,
}

impl Unanswered {
    fn park(&mut self, number: u64) {
        self.parked.extend(self.running.remove_entry(&number));
    }

    fn remove(&mut self, number: u64) -> Option<Replied> {
        let found = self.running.remove(&number).or_else(|| self.parked.remove(&number));
        found.map(|(_, replied)| replied)
    }

    fn is_stalled(&self) -> bool {
        self.running.first_key_value().is_some_and(|(_, (sent, _))| sent.elapsed() >= PATIENCE)
    }

    fn take_overdue(&mut self) -> Vec<Replied> {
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

fn frame(message: &impl Portable, to: &mut Vec<u8>) {
    let bytes = commands::pack(message);
    to.extend(u32::try_from(bytes.len()).unwrap_or(u32::MAX).to_be_bytes());
    to.extend(bytes);
}

async fn receive<T: Portable>(from: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let length = Some(from.read_u32().await?).filter(|length| *length <= FRAME_BYTES);
    let mut bytes =
        vec![0; length.ok_or_else(|| io::Error::other("a frame is too long"))? as usize];
    from.read_exact(&mut bytes).await?;
    commands::unpack(&bytes).map_err(io::Error::other)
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

    pub(super) fn send(
        &self,
        address: &str,
        partition: u8,
        name: &'static str,
        arguments: &[u8],
        replied: Replied,
    ) {
        let outgoing = Outgoing(partition, name, arguments.to_vec().into(), replied);
        if let Err(mpsc::error::SendError(Outgoing(.., replied))) =
            self.with(address, |link| link.outbox.send(outgoing))
        {
            replied(None);
        }
    }
}

async fn dial(
    connector: TlsConnector,
    address: String,
    mut unsent: mpsc::UnboundedReceiver<Outgoing>,
    is_open: Arc<AtomicBool>,
) {
    let sent = Mutex::new(Unanswered::default());
    let give_up = |replied: Replied| {
        replied(Some(Err(LedgerError::Unavailable(format!(
            "the node at {address} did not answer"
        )))));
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
                for Outgoing(partition, name, arguments, replied) in batch.drain(..) {
                    number += 1;
                    frame(&(number, partition, name.to_owned(), arguments), &mut bytes);
                    waiting().running.insert(number, (now, replied));
                }
                transmit(&mut writing, bytes).await?;
            }
            Ok(())
        };
        let take_replies = async {
            let mut reading = BufReader::new(reading);
            loop {
                let (number, status): Reply = receive(&mut reading).await?;
                let result = match status {
                    Status::Parked => {
                        waiting().park(number);
                        continue;
                    }
                    Status::NotHere => None,
                    Status::Done(result) => Some(result.map(Vec::from)),
                };
                let Some(replied) = waiting().remove(number) else { continue };
                replied(result);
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
        replied(None);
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
        let mut reading = BufReader::new(reading);
        loop {
            let (number, partition, name, arguments): Request = receive(&mut reading).await?;
            let place = replies.clone().reserve_owned().await.map_err(io::Error::other)?;
            let reply = move |result: Result<Vec<u8>>| {
                drop(place.send((number, Status::Done(result.map(ByteVec::from)))))
            };
            let notices = replies.clone();
            let parked = move || drop(notices.try_send((number, Status::Parked)));
            if name == SERVER_REQUEST {
                let sending = cluster
                    .deliver
                    .get()
                    .zip(commands::unpack(&arguments).ok())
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
            } else if cluster
                .run_here(partition, &name, &arguments, parked, Box::new(reply))
                .map(drop)
                .is_some()
            {
                replies.send((number, Status::NotHere)).await.map_err(io::Error::other)?;
            }
        }
    };
    let send = async {
        let mut batch = Vec::new();
        while unsent.recv_many(&mut batch, COMMANDS_IN_FLIGHT).await > 0 {
            let mut bytes = Vec::new();
            batch.drain(..).for_each(|reply| frame(&reply, &mut bytes));
            transmit(&mut writing, bytes).await?;
        }
        Ok(())
    };
    tokio::select! { ended = take_requests => ended, ended = send => ended }
}
