//! A load generator: whole accounting sessions against any server.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::Waker;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::attribute;
use super::builder::Builder;
use super::packet::{Packet, code};
use super::secret::Secret;
use super::socket::{Inbox, Route, Socket};

/// What is unanswered after this long is sent again, so many times.
const RESEND: (Duration, usize) = (Duration::from_secs(1), 30);
/// The seconds that each report adds.
const USED: u32 = 20;

pub(crate) struct Plan {
    pub(crate) accounting: SocketAddr,
    /// Where each session first asks for authorisation, if it does.
    pub(crate) access: Option<SocketAddr>,
    pub(crate) secret: Secret,
    pub(crate) called: String,
    pub(crate) sockets: usize,
    /// On each socket. A packet's identifier allows no more than 256.
    pub(crate) in_flight: usize,
    /// How many there are, and the name of each.
    pub(crate) users: (u64, fn(u64) -> String),
    pub(crate) updates: u32,
    /// When no more sessions start.
    pub(crate) length: Duration,
}

pub(crate) struct Measured {
    /// Of the answers in the plan's length, in microseconds.
    pub(crate) latencies: Histogram<u64>,
    /// The Stops that were answered, those after the plan's length too.
    pub(crate) ended: u64,
}

/// Runs one session after another, one request at a time.
#[derive(Default)]
struct Slot {
    id: String,
    user: String,
    class: Vec<u8>,
    /// 0 is the login, 1 the Start, and the last the Stop.
    step: u32,
    unanswered: Option<(Route, Vec<u8>, Instant)>,
}

impl Slot {
    fn begin(plan: &Plan) -> Self {
        let (id, user) =
            (format!("{:016x}", fastrand::u64(..)), plan.users.1(fastrand::u64(..plan.users.0)));
        Self { id, user, step: plan.access.is_none().into(), ..Self::default() }
    }

    fn send(&mut self, place: usize, plan: &Plan, socket: &Socket) -> Option<Waker> {
        let access = plan.access.filter(|_| self.step == 0);
        let mut request =
            Builder::new(access.map_or(code::ACCOUNTING_REQUEST, |_| code::ACCESS_REQUEST));
        request
            .add(attribute::USER_NAME, &self.user)
            .add(attribute::NAS_IDENTIFIER, "bench")
            .add(attribute::ACCT_SESSION_ID, &self.id)
            .add(attribute::CALLED_STATION_ID, &plan.called)
            .add(attribute::CLASS, &self.class);
        match self.step {
            0 => request.number(attribute::SERVICE_TYPE, attribute::AUTHORIZE_ONLY),
            1 => request.number(attribute::ACCT_STATUS_TYPE, attribute::START),
            step => {
                let status = if step > plan.updates + 1 {
                    attribute::STOP
                } else {
                    attribute::INTERIM_UPDATE
                };
                request
                    .number(attribute::ACCT_STATUS_TYPE, status)
                    .number(attribute::ACCT_SESSION_TIME, (step - 1) * USED)
            }
        };
        let route = Route { peer: access.unwrap_or(plan.accounting), local: None };
        let bytes = request.request(place.try_into().ok()?, &plan.secret)?;
        self.unanswered = Some((route, bytes.clone(), Instant::now()));
        socket.queue(route, bytes)
    }
}

async fn drive(plan: &Plan, socket: &Socket, start: Instant) -> io::Result<Measured> {
    let mut measured =
        Measured { latencies: Histogram::new(3).map_err(io::Error::other)?, ended: 0 };
    let mut slots: Vec<_> = (0..plan.in_flight).map(|_| Slot::begin(plan)).collect();
    slots
        .iter_mut()
        .enumerate()
        .filter_map(|(place, slot)| slot.send(place, plan, socket))
        .for_each(Waker::wake);
    let (mut inbox, mut running, mut silences) = (Inbox::new(), slots.len(), 0);
    while running > 0 {
        if let Ok(read) = tokio::time::timeout(RESEND.0, socket.receive(&mut inbox)).await {
            silences = read.map(|()| 0)?;
        } else if silences == RESEND.1 {
            return Err(io::Error::other(
                "it does not answer; its log says whether it drops the requests",
            ));
        } else {
            silences += 1;
            let all = slots.iter().filter_map(|slot| slot.unanswered.clone());
            all.filter_map(|(route, bytes, _)| socket.queue(route, bytes)).for_each(Waker::wake);
        }
        let now = Instant::now();
        for answer in
            inbox.datagrams().into_iter().filter_map(|(_, bytes)| Packet::parse(bytes).ok())
        {
            let place = usize::from(answer.id());
            let Some(slot) = slots.get_mut(place) else { continue };
            let Some((.., sent)) =
                slot.unanswered.take_if(|(_, asked, _)| plan.secret.fits_answer(&answer, asked))
            else {
                continue;
            };
            if answer.code() == code::ACCESS_REJECT {
                return Err(io::Error::other(format!(
                    "it refuses a login: {}",
                    answer.text(attribute::REPLY_MESSAGE).unwrap_or_default()
                )));
            }
            let is_in_time = now - start < plan.length;
            if is_in_time {
                let _ = measured
                    .latencies
                    .record((now - sent).as_micros().try_into().unwrap_or(u64::MAX));
            }
            answer.get(attribute::CLASS).into_iter().for_each(|class| slot.class = class.into());
            slot.step += 1;
            if slot.step > plan.updates + 2 {
                (measured.ended, *slot) = (measured.ended + 1, Slot::begin(plan));
                if !is_in_time {
                    running -= 1;
                    continue;
                }
            }
            slot.send(place, plan, socket).into_iter().for_each(Waker::wake);
        }
    }
    Ok(measured)
}

pub(crate) fn run(plan: &Plan) -> io::Result<Measured> {
    let (start, any) = (
        Instant::now(),
        if plan.accounting.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        },
    );
    let lane = async |_| {
        let socket = Socket::bind(SocketAddr::new(any, 0))?;
        tokio::select! {
            measured = drive(plan, &socket, start) => measured,
            () = socket.keep_writing() => unreachable!("it never returns"),
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let all = runtime.block_on(futures_util::future::try_join_all((0..plan.sockets).map(lane)))?;
    let sum = |sum: Measured, own: Measured| Measured {
        latencies: sum.latencies + own.latencies,
        ended: sum.ended + own.ended,
    };
    all.into_iter().reduce(sum).ok_or_else(|| io::Error::other("there is no socket"))
}
