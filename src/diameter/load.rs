//! A load generator: whole credit sessions against any server, as cheaply as they can be sent.
//!
//! It shares the machine with what it measures, so it patches ready-made requests and uses plain
//! blocking sockets.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use hdrhistogram::Histogram;

use super::base::CAPABILITIES_EXCHANGE;
use super::credit::{self, Request, Session};
use super::{Message, Node, avp, framing, result};

/// Users are this prefix and eight digits.
const USER_PREFIX: &str = "999";
pub(crate) const MOST_USERS: u64 = 100_000_000;
const PATIENCE: Duration = Duration::from_secs(30);
/// With more in flight, a reader that also wrote could block against a server that does.
const SAFE_TO_WRITE: usize = 256;
const PACE: Duration = Duration::from_micros(250);
/// With that many in flight, finer steps would only take processor time from the server.
const FLOOD_PACE: Duration = Duration::from_millis(1);
/// The seconds that each report names.
const USED: u64 = 20;

pub(crate) struct Plan {
    pub(crate) address: String,
    /// Each connection has its number before this host.
    pub(crate) node: Node,
    pub(crate) context: String,
    pub(crate) called: String,
    /// How many digits are added to `called`, at random for each session.
    pub(crate) random_digits: u8,
    pub(crate) connections: usize,
    pub(crate) in_flight: usize,
    pub(crate) users: u64,
    /// Between a session's start and its end. `None` leaves it open after its start.
    pub(crate) updates: Option<u32>,
    /// Requests a second. Without one, each answer brings the next request.
    pub(crate) rate: Option<u64>,
    /// When no more sessions start.
    pub(crate) length: Duration,
    pub(crate) most_sessions: u64,
}

pub(crate) struct Measured {
    /// Of all answers in the plan's length, in microseconds from when each request was due.
    pub(crate) latencies: Histogram<u64>,
    /// Those of the answers that were successes.
    pub(crate) successes: Histogram<u64>,
    /// All answers, by CC-Request-Type and Result-Code.
    pub(crate) results: BTreeMap<(u32, u32), u64>,
    pub(crate) elapsed: Duration,
    /// Terminations that succeeded, those after the plan's length too.
    pub(crate) ended: u64,
}

pub(crate) fn user(number: u64) -> String {
    format!("{USER_PREFIX}{number:08}")
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

/// A request, and where the parts that vary stand in it.
struct Template {
    bytes: Vec<u8>,
    session: Range<usize>,
    user: Range<usize>,
    called: Range<usize>,
    number: Range<usize>,
}

impl Template {
    fn new(plan: &Plan, node: &Node, realm: &str, kind: u32, run: u32) -> Self {
        let (id, user, number) = ("SSSSSSSSSSSS", "UUUUUUUU", *b"NNNN");
        let called = plan.called.clone() + &"C".repeat(plan.random_digits.into());
        let session = Session {
            token_call: None,
            id: format!("{};{run};{id}", node.host),
            user: (0, format!("{USER_PREFIX}{user}")),
            context: plan.context.clone(),
            rating_group: Some(1),
            called: Some(called.clone()),
            charging_id: None,
        };
        let time = jiff::Timestamp::now().as_second();
        let request = Request {
            kind,
            number: u32::from_be_bytes(number),
            asked: None,
            used: (kind != credit::INITIAL).then_some(USED),
            time,
            again: false,
        };
        let bytes = session.write(request, avp::CC_TIME, node, realm).finish().to_vec();
        let find = |mark: &[u8]| {
            bytes
                .windows(mark.len())
                .position(|found| found == mark)
                .map(|at| at..at + mark.len())
                .expect("the mark was written")
        };
        let end = if plan.random_digits > 0 { find(called.as_bytes()).end } else { 0 };
        Self {
            called: end - usize::from(plan.random_digits)..end,
            session: find(id.as_bytes()),
            user: find(user.as_bytes()),
            number: find(&number),
            bytes,
        }
    }

    fn write(&self, slot: &Slot, to: &mut Vec<u8>) {
        let start = to.len();
        to.extend_from_slice(&self.bytes);
        let message = &mut to[start..];
        for (place, mut value) in
            [(&self.session, slot.session), (&self.user, slot.user), (&self.called, slot.called)]
        {
            for digit in message[place.clone()].iter_mut().rev() {
                (*digit, value) =
                    (b"0123456789"[usize::from(u8::try_from(value % 10).unwrap_or(0))], value / 10);
            }
        }
        message[self.number.clone()].copy_from_slice(&slot.number.to_be_bytes());
        message[12..16].copy_from_slice(&slot.id.to_be_bytes());
        message[16..20].copy_from_slice(&slot.id.to_be_bytes());
    }
}

/// Runs one session after another, one request at a time.
struct Slot {
    /// Of its latest request. Divided by the number of slots, it leaves the slot's place.
    id: u32,
    session: u64,
    user: u64,
    called: u64,
    number: u32,
    kind: u32,
    due: Instant,
}

struct Lane<'a> {
    plan: &'a Plan,
    templates: [Template; 3],
    slots: Vec<Slot>,
    /// Slots in the middle of a session, and those without one.
    waiting: VecDeque<usize>,
    free: Vec<usize>,
    in_flight: usize,
    sessions_left: u64,
    sent: u64,
    start: Instant,
    random: fastrand::Rng,
    measured: Measured,
}

impl Lane<'_> {
    fn is_ending(&self, now: Instant) -> bool {
        self.sessions_left == 0 || now >= self.start + self.plan.length
    }

    /// Writes the requests that are due and have a slot.
    fn next_requests(&mut self, now: Instant, to: &mut Vec<u8>) {
        let is_over = now >= self.start + self.plan.length;
        loop {
            let due = match self.plan.rate.filter(|_| !is_over) {
                Some(rate) => {
                    self.start
                        + Duration::from_micros(
                            self.sent * self.plan.connections as u64 * 1_000_000 / rate,
                        )
                }
                None => now,
            };
            if due > now {
                return;
            }
            let place = match self.waiting.pop_front() {
                Some(place) => place,
                None if self.is_ending(now) => return,
                None => {
                    let Some(place) = self.free.pop() else { return };
                    let slot = &mut self.slots[place];
                    (slot.session, slot.user, slot.number, slot.kind) =
                        (self.sent, self.random.u64(..self.plan.users), 0, credit::INITIAL);
                    slot.called = self.random.u64(..);
                    self.sessions_left -= 1;
                    place
                }
            };
            let count = u32::try_from(self.slots.len()).unwrap_or(1);
            let slot = &mut self.slots[place];
            (slot.id, slot.due) = (slot.id.checked_add(count).unwrap_or(slot.id % count), due);
            self.templates[slot.kind as usize - 1].write(slot, to);
            (self.sent, self.in_flight) = (self.sent + 1, self.in_flight + 1);
        }
    }

    fn take(&mut self, answer: &Message, now: Instant) {
        let place = answer.header.hop_by_hop as usize % self.slots.len();
        let (slot, result) = (
            &mut self.slots[place],
            answer.avps().u32(avp::RESULT_CODE).ok().flatten().unwrap_or(0),
        );
        if slot.id != answer.header.hop_by_hop || self.in_flight == 0 {
            return;
        }
        self.in_flight -= 1;
        self.measured.ended +=
            u64::from((slot.kind, result) == (credit::TERMINATION, result::SUCCESS));
        if now <= self.start + self.plan.length {
            self.measured.latencies.saturating_record(micros(now - slot.due));
            if result == result::SUCCESS {
                self.measured.successes.saturating_record(micros(now - slot.due));
            }
            *self.measured.results.entry((slot.kind, result)).or_default() += 1;
            self.measured.elapsed = now - self.start;
        }
        match (self.plan.updates, slot.kind, result) {
            (_, credit::UPDATE | credit::TERMINATION, result::TOO_BUSY) => {}
            (Some(updates), credit::INITIAL, result::SUCCESS)
            | (Some(updates), credit::UPDATE, _) => {
                slot.number += 1;
                slot.kind = if slot.number > updates || result != result::SUCCESS {
                    credit::TERMINATION
                } else {
                    credit::UPDATE
                };
            }
            _ => return self.free.push(place),
        }
        self.waiting.push_back(place);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Socket {
    stream: TcpStream,
    unread: BytesMut,
    chunk: Vec<u8>,
}

impl Socket {
    /// Waits for at least one.
    fn read(&mut self, messages: &mut Vec<Message>) -> io::Result<()> {
        while messages.is_empty() {
            match self.stream.read(&mut self.chunk)? {
                0 => return Err(io::Error::other("the server closed the connection")),
                length => self.unread.extend_from_slice(&self.chunk[..length]),
            }
            while let Some(message) = framing::split(&mut self.unread).map_err(io::Error::other)? {
                messages.push(message);
            }
        }
        Ok(())
    }

    /// Gives the server's realm too.
    fn open(address: &str, node: &Node) -> io::Result<(Self, String)> {
        let mut stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut greeting = node.base_request(CAPABILITIES_EXCHANGE);
        node.capabilities(&mut greeting, stream.local_addr()?.ip());
        stream.write_all(&greeting.finish())?;
        let (mut socket, mut answers) =
            (Self { stream, unread: BytesMut::new(), chunk: vec![0; 1 << 16] }, Vec::new());
        socket.read(&mut answers)?;
        let avps = answers[0].avps();
        match avps.u32(avp::RESULT_CODE).map_err(io::Error::other)? {
            Some(result::SUCCESS) => Ok((
                socket,
                avps.require(avp::ORIGIN_REALM)
                    .and_then(|realm| realm.host().map(String::from))
                    .map_err(io::Error::other)?,
            )),
            refusal => Err(io::Error::other(format!(
                "the server refuses {} with {}",
                node.host,
                refusal.unwrap_or(0)
            ))),
        }
    }
}

fn drive(plan: &Plan, number: usize, run: u32, answered: &AtomicU64) -> io::Result<Measured> {
    let node = Node { host: format!("c{number}-{}", plan.node.host), ..plan.node.clone() };
    let (mut socket, realm) = Socket::open(&plan.address, &node)?;
    let (start, connections) = (Instant::now(), plan.connections as u64);
    let latencies = Histogram::new_with_max(3_600_000_000, 3).map_err(io::Error::other)?;
    let lane = Mutex::new(Lane {
        templates: [credit::INITIAL, credit::UPDATE, credit::TERMINATION]
            .map(|kind| Template::new(plan, &node, &realm, kind, run)),
        slots: (0..)
            .take(plan.in_flight)
            .map(|id| Slot { id, session: 0, user: 0, called: 0, number: 0, kind: 0, due: start })
            .collect(),
        waiting: VecDeque::new(),
        free: (0..plan.in_flight).collect(),
        in_flight: 0,
        sessions_left: plan.most_sessions / connections
            + u64::from((number as u64) < plan.most_sessions % connections),
        sent: 0,
        random: fastrand::Rng::new(),
        measured: Measured {
            successes: latencies.clone(),
            latencies,
            results: BTreeMap::new(),
            elapsed: Duration::ZERO,
            ended: 0,
        },
        plan,
        start,
    });
    let (writing, is_done) = (Mutex::new(socket.stream.try_clone()?), AtomicBool::new(false));
    let send = |buffer: &mut Vec<u8>| {
        lock(&lane).next_requests(Instant::now(), buffer);
        lock(&writing).write_all(buffer).inspect(|()| buffer.clear())
    };
    let is_paced = plan.rate.is_some() || plan.in_flight > SAFE_TO_WRITE;
    let mut receive = || {
        let (mut messages, mut buffer) = (Vec::new(), Vec::new());
        loop {
            if !is_paced {
                send(&mut buffer)?;
            }
            let mut state = lock(&lane);
            if state.in_flight == 0 {
                if state.waiting.is_empty() && state.is_ending(Instant::now()) {
                    return Ok(());
                }
                if plan.rate.is_none_or(|_| {
                    state.start + plan.length < Instant::now() + Duration::from_secs(2)
                }) {
                    drop(state);
                    std::thread::sleep(PACE);
                    continue;
                }
            }
            drop(state);
            socket.read(&mut messages)?;
            let (now, mut count) = (Instant::now(), 0);
            for request in messages.iter().filter(|message| message.header.is_request()) {
                lock(&writing)
                    .write_all(&node.answer(request, result::SUCCESS, |_| {}).finish())?;
            }
            state = lock(&lane);
            for answer in messages.drain(..).filter(|message| !message.header.is_request()) {
                state.take(&answer, now);
                count += 1;
            }
            answered.fetch_add(count, Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| -> io::Result<()> {
        scope.spawn(|| {
            let mut buffer = Vec::new();
            while is_paced && !is_done.load(Ordering::Relaxed) && send(&mut buffer).is_ok() {
                let is_flood = plan.in_flight > SAFE_TO_WRITE;
                std::thread::sleep(if is_flood { FLOOD_PACE } else { PACE });
            }
        });
        let received = receive();
        is_done.store(true, Ordering::Relaxed);
        received
    })?;
    Ok(lane.into_inner().unwrap_or_else(PoisonError::into_inner).measured)
}

/// Runs the plan, and ends the sessions that are under way then. `progress` hears how many answers
/// have come.
pub(crate) fn run(plan: &Plan, mut progress: impl FnMut(u64)) -> io::Result<Measured> {
    let (answered, run) = (&AtomicU64::new(0), fastrand::u32(..));
    std::thread::scope(|scope| {
        let lanes: Vec<_> = (0..plan.connections)
            .map(|number| scope.spawn(move || drive(plan, number, run, answered)))
            .collect();
        while !lanes.iter().all(|lane| lane.is_finished()) {
            std::thread::sleep(Duration::from_millis(100));
            progress(answered.load(Ordering::Relaxed));
        }
        let mut lanes = lanes
            .into_iter()
            .map(|lane| lane.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        let first = lanes.next().ok_or_else(|| io::Error::other("there is no connection"))??;
        lanes.try_fold(first, |mut all, lane| {
            let lane = lane?;
            all.latencies.add(lane.latencies).map_err(io::Error::other)?;
            all.successes.add(lane.successes).map_err(io::Error::other)?;
            lane.results
                .into_iter()
                .for_each(|(key, count)| *all.results.entry(key).or_default() += count);
            all.ended += lane.ended;
            Ok(Measured { elapsed: all.elapsed.max(lane.elapsed), ..all })
        })
    })
}
