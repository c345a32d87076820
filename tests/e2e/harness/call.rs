//! Credit-control sessions, and what their answers say.

use std::net::SocketAddr;

use super::unique;
use super::wire::*;

pub(crate) const INITIAL: u32 = 1;
pub(crate) const UPDATE: u32 = 2;
pub(crate) const TERMINATION: u32 = 3;
pub(crate) const EVENT: u32 = 4;

pub(crate) const DEBIT: u32 = 0;
pub(crate) const REFUND: u32 = 1;
pub(crate) const CHECK_BALANCE: u32 = 2;
pub(crate) const PRICE_ENQUIRY: u32 = 3;

/// What an answer says of a service.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Said {
    Granted(u64),
    /// A grant with Final-Unit-Indication.
    Last(u64),
    /// A result without a grant.
    Code(u64),
}
pub(crate) use Said::*;

pub(crate) fn seconds(count: u64) -> Avp {
    number(TIME, count.try_into().unwrap())
}

pub(crate) fn octets(count: u64) -> Avp {
    bytes(OCTETS, count.to_be_bytes())
}

pub(crate) fn events(count: u64) -> Avp {
    bytes(EVENTS, count.to_be_bytes())
}

/// Asks for a grant of the server's choosing.
pub(crate) fn more() -> Avp {
    group(REQUESTED, [])
}

pub(crate) fn asked(units: Avp) -> Avp {
    group(REQUESTED, [units])
}

pub(crate) fn used(units: Avp) -> Avp {
    group(USED, [units])
}

pub(crate) fn service(rating_group: u32, members: impl IntoIterator<Item = Avp>) -> Avp {
    group(SERVICE, members.into_iter().chain([number(RATING_GROUP, rating_group)]))
}

pub(crate) fn subscription(kind: u32, data: &str) -> Avp {
    group(SUBSCRIPTION_ID, [number(450, kind), bytes(444, data)])
}

/// Service-Information with one of its parts, like IMS-Information (876).
pub(crate) fn information(part: u32, members: impl IntoIterator<Item = Avp>) -> Avp {
    group(873, [group(part, members).of_3gpp()]).of_3gpp()
}

pub(crate) fn called(uri: &str) -> Avp {
    information(876, [bytes(832, uri).of_3gpp()])
}

/// Says that the client can add services to its session.
pub(crate) fn several_services() -> Avp {
    number(455, 1)
}

/// An Event-Timestamp.
pub(crate) fn at(time: &str) -> Avp {
    let since_1900 = time.parse::<jiff::Timestamp>().unwrap().as_second() + 2_208_988_800;
    bytes(EVENT_TIMESTAMP, &since_1900.to_be_bytes()[4..])
}

fn said(avps: &[Avp]) -> Said {
    let result = find(avps, &[RESULT_CODE]).unwrap().value();
    let Some(grant) = find(avps, &[GRANTED]) else { return Code(result) };
    assert_eq!(result, 2001, "a grant comes with success");
    let units = grant
        .members()
        .iter()
        .find(|units| [TIME, OCTETS, EVENTS].contains(&units.code))
        .unwrap()
        .value();
    if find(avps, &[FINAL_UNIT]).is_some() { Last(units) } else { Granted(units) }
}

impl Message {
    /// What it says of each Multiple-Services-Credit-Control.
    pub(crate) fn services(&self) -> Vec<Said> {
        self.avps
            .iter()
            .filter(|avp| avp.code == SERVICE)
            .map(|service| said(&service.members()))
            .collect()
    }

    /// What it says at the top level.
    pub(crate) fn top(&self) -> Said {
        said(&self.avps)
    }

    /// What it says of its one service, with which the message's result must agree.
    #[track_caller]
    pub(crate) fn said(&self) -> Said {
        let said = self.services().first().copied().unwrap_or_else(|| self.top());
        assert_eq!(self.result(), if let Code(code) = said { code } else { 2001 }, "{self:?}");
        said
    }

    /// Cost-Information: digits, a power of ten, and the currency.
    pub(crate) fn cost(&self) -> (i64, i32, u64) {
        let exponent = u32::try_from(self.value(&[COST, 445, 429]).unwrap()).unwrap();
        (
            self.value(&[COST, 445, 447]).unwrap().cast_signed(),
            exponent.cast_signed(),
            self.value(&[COST, 425]).unwrap(),
        )
    }
}

#[derive(Clone)]
pub(crate) struct User {
    pub(crate) server: SocketAddr,
    pub(crate) number: String,
}

impl User {
    pub(crate) fn session(&self) -> Session {
        Session {
            id: format!("{HOST};1;{}", unique()),
            next: 0,
            first_only: vec![subscription(0, &self.number)],
        }
    }

    pub(crate) fn call(&self) -> Call {
        Call { peer: Peer::connect(self.server), session: self.session() }
    }

    /// The debit of one event in rating group 3.
    pub(crate) fn message(&self) -> Message {
        self.session().request(EVENT, [number(ACTION, DEBIT), service(3, [asked(events(1))])])
    }

    /// An immediate event.
    pub(crate) fn event(&self, action: u32, avps: impl IntoIterator<Item = Avp>) -> Message {
        self.call().send(EVENT, avps.into_iter().chain([number(ACTION, action)]))
    }
}

/// Makes the requests of a session.
pub(crate) struct Session {
    pub(crate) id: String,
    next: u32,
    /// What only the first request says: at least the user.
    pub(crate) first_only: Vec<Avp>,
}

impl Session {
    pub(crate) fn request(&mut self, kind: u32, avps: impl IntoIterator<Item = Avp>) -> Message {
        let mut all = vec![bytes(SESSION_ID, &self.id)];
        all.extend(origin(HOST));
        all.extend([
            bytes(283, "a.example"),
            number(AUTH_APPLICATION_ID, 4),
            bytes(CONTEXT, "32260@3gpp.org"),
        ]);
        all.extend([number(REQUEST_TYPE, kind), number(REQUEST_NUMBER, self.next)]);
        all.extend(std::mem::take(&mut self.first_only).into_iter().chain(avps));
        self.next += 1;
        Message::request(272, 4, all)
    }
}

/// A session on a connection of its own. The short forms are for time in rating group 1.
pub(crate) struct Call {
    pub(crate) peer: Peer,
    pub(crate) session: Session,
}

impl Call {
    /// Goes on with a session that began earlier, at the request number `next`.
    pub(crate) fn resume(server: SocketAddr, id: &str, next: u32) -> Self {
        let session = Session { id: id.into(), next, first_only: Vec::new() };
        Self { peer: Peer::connect(server), session }
    }

    /// Adds to what the first request says.
    pub(crate) fn with(mut self, avp: Avp) -> Self {
        self.session.first_only.push(avp);
        self
    }

    pub(crate) fn send(&mut self, kind: u32, avps: impl IntoIterator<Item = Avp>) -> Message {
        self.peer.ask(&self.session.request(kind, avps))
    }

    #[track_caller]
    pub(crate) fn initial(&mut self) -> Said {
        self.send(INITIAL, [service(1, [more()])]).said()
    }

    #[track_caller]
    pub(crate) fn initial_for(&mut self, count: u64) -> Said {
        self.send(INITIAL, [service(1, [asked(seconds(count))])]).said()
    }

    #[track_caller]
    pub(crate) fn update(&mut self, count: u64) -> Said {
        self.send(UPDATE, [service(1, [more(), used(seconds(count))])]).said()
    }

    #[track_caller]
    pub(crate) fn terminate(&mut self, count: u64) -> Message {
        let answer = self.send(TERMINATION, [service(1, [used(seconds(count))])]);
        assert_eq!(answer.said(), Code(2001));
        answer
    }

    /// A whole call that is granted all that it then uses.
    #[track_caller]
    pub(crate) fn talk(mut self, count: u64) {
        assert!(
            matches!(self.initial_for(count), Granted(granted) | Last(granted) if granted == count)
        );
        self.terminate(count);
    }
}

/// Values of Accounting-Record-Type.
pub(crate) const EVENT_RECORD: u32 = 1;
pub(crate) const START: u32 = 2;
pub(crate) const INTERIM: u32 = 3;
pub(crate) const STOP: u32 = 4;

impl User {
    /// An Accounting-Request.
    pub(crate) fn record(
        &self,
        session: &str,
        kind: u32,
        count: u32,
        avps: impl IntoIterator<Item = Avp>,
    ) -> Message {
        let head = [
            bytes(283, "a.example"),
            number(480, kind),
            number(485, count),
            number(259, 3),
            subscription(0, &self.number),
        ];
        Message::request(
            271,
            3,
            [bytes(SESSION_ID, session)]
                .into_iter()
                .chain(origin(HOST))
                .chain(head)
                .chain(avps)
                .collect(),
        )
    }
}
