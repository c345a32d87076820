//! What is remembered under one Session-Id.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::bill::{Bill, append};
use super::call::Teller;
use super::claim::About;
use super::composite::Composite;
use super::context::Context;
use super::demand::{Demand, Demands};
use super::holdings::Holdings;
use super::part::Part;
use super::record::{Ending, Record, RecordLine};
use super::service::ServiceUse;
use super::standing::Standing;
use super::subscriber::Subscriber;
use super::tracking::Tracking;
use super::uncharged::Uncharged;
use crate::balance::{Charge, Funds, Line};
use crate::model::{
    AccountId, Amount, Conditions, CreditReply, CreditRequest, Dialect, Identity, Origin,
    Quantities, RequestKind, Serial, ServiceKey, SessionId, Text, Time, Unit, limits,
};

/// How many answers a session holds in its own value. A usual call never needs more, and a long
/// one does not write all its past again with each report.
const ANSWERS_HELD: usize = 4;
/// Accounting clients need send nothing between the start of a call and its end.
const OFFLINE_PATIENCE: Duration = Duration::from_secs(86_400);
/// How long a partner may take to deliver the record of a session that has timed out here.
const PARTNER_PATIENCE: Duration = Duration::from_secs(3650 * 86_400);

/// The tag tells it from one of format 1.
#[derive(Debug, Clone, Encode, Decode)]
#[cbor(tag(200))]
pub(crate) struct Session {
    #[n(0)]
    pub(crate) id: SessionId,
    /// `None` while nobody has been identified.
    #[n(1)]
    pub(crate) subscriber: Option<Subscriber>,
    /// The version of the catalog that it started with. `None` if a partner prices it.
    #[n(2)]
    pub(crate) version: Option<u64>,
    #[n(3)]
    pub(super) state: State,
    #[n(4)]
    pub(super) times: Times,
    #[n(5)]
    pub(crate) client: Client,
    #[n(6)]
    pub(super) conditions: Conditions,
    #[n(7)]
    pub(super) services: Vec<ServiceUse>,
    /// Each keeps its place to the end.
    #[n(8)]
    pub(crate) lines: Vec<Line>,
    /// What its services have cut off outside any composite.
    #[n(9)]
    pub(super) bill: Bill,
    #[n(10)]
    pub(crate) answers: Answers,
    #[n(11)]
    pub(crate) demands: Demands,
    /// The subscriber's group, whose limits may change.
    #[n(12)]
    pub(crate) group: Option<AccountId>,
    /// Its charge record, once it has one.
    #[n(13)]
    pub(crate) record: Option<Serial>,
    #[n(14)]
    pub(super) uncharged: Option<Vec<Uncharged>>,
    /// If a partner prices it: those of its lines that belong to composites.
    #[n(15)]
    pub(super) joined: Option<Vec<Joined>>,
    /// Those by which it has named its subscriber, with the account's own first.
    #[cbor(n(16), default)]
    pub(crate) identities: Vec<Identity>,
    /// Holds its place among the `max_sessions` of its accounts.
    #[n(17)]
    pub(crate) channel: Option<Box<Line>>,
    #[n(18)]
    pub(super) emergencies: Option<Vec<EmergencyUse>>,
    /// The reseller that its subscriber had at its latest request.
    #[n(19)]
    pub(crate) reseller: Option<Text>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Joined {
    #[n(0)]
    pub(super) line: usize,
    #[n(1)]
    pub(super) standing: Standing,
    /// It has had a grant or usage in a session, and so keeps its component running.
    #[n(2)]
    pub(super) has_run: bool,
}

/// An emergency service of a session. It has no line, since nobody pays for it.
#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct EmergencyUse {
    #[n(0)]
    pub(super) key: ServiceKey,
    #[n(1)]
    pub(super) service: String,
    #[n(2)]
    pub(super) used: Quantities,
    #[n(3)]
    pub(super) is_granted: bool,
}

impl EmergencyUse {
    pub(super) fn line(&self, realm: &str) -> RecordLine {
        let mut counted = [Unit::Second, Unit::Octet, Unit::Event].into_iter();
        let unit = counted.find(|unit| !self.used.of(*unit).is_zero()).unwrap_or(Unit::Second);
        let mut line = RecordLine::blank(&self.service, realm, "", unit, self.used.of(unit));
        line.rated.add("an emergency service", Amount::ZERO);
        RecordLine { rating_group: self.key.rating_group, ..line }
    }
}

/// The time of a session whose client does not count it.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(super) struct Stopwatch {
    /// Up to when it has been charged.
    #[n(0)]
    pub(super) counted: Time,
    /// When its grant is to be reported, if it has one.
    #[n(1)]
    pub(super) due: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub(super) enum State {
    /// Only immediate events have used the Session-Id.
    #[n(0)]
    Events,
    /// It has not begun, or was refused at its start. It may still be terminated, or ask again.
    #[n(1)]
    Unstarted,
    #[n(2)]
    Open,
    #[n(3)]
    Terminated,
    #[n(4)]
    TimedOut,
    #[n(5)]
    Lost,
}

/// Why a session ends without a request of its own.
#[derive(Clone, Copy)]
pub(crate) enum Closing {
    Silent,
    /// Its client has restarted, or no longer knows it.
    Lost,
    /// It is a sub-session, and its session has ended.
    WithParent,
}

impl Closing {
    pub(super) fn state(self) -> State {
        match self {
            Self::Silent => State::TimedOut,
            Self::Lost => State::Lost,
            Self::WithParent => State::Terminated,
        }
    }
}

#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(super) struct Times {
    /// Of its first and its latest request, by the client's clock.
    #[n(0)]
    pub(super) started: Time,
    #[n(1)]
    pub(super) latest: Time,
    /// When its last request arrived, by ours.
    #[n(2)]
    pub(super) heard: Time,
    /// The last time that the client named, and when that was by our clock.
    #[n(3)]
    pub(super) named: Option<(Time, Time)>,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Client {
    /// Who sent the latest request.
    #[n(0)]
    pub(crate) origin: Option<Origin>,
    /// Whether it has ever kept its services apart.
    #[n(1)]
    pub(super) multiple: bool,
    /// It sends accounting records.
    #[n(2)]
    pub(super) offline: bool,
    /// It has said that it can add services to the session.
    #[cbor(n(3), default)]
    pub(super) adds_services: bool,
    #[cbor(n(4), default)]
    pub(crate) has_sub_sessions: bool,
    #[n(5)]
    pub(super) dialect: Option<Dialect>,
    /// What its first request has named in vain.
    #[n(6)]
    pub(super) first_refused: Option<Vec<ServiceKey>>,
    /// The services that have a grant for nothing.
    #[n(7)]
    pub(super) free: Option<Vec<ServiceKey>>,
    #[n(8)]
    pub(super) stopwatch: Option<Stopwatch>,
    /// If it is a NAS.
    #[n(9)]
    pub(super) tracking: Option<Box<Tracking>>,
}

impl Client {
    pub(super) fn dialect(&self) -> Dialect {
        self.dialect.unwrap_or_default()
    }
}

/// The first answers to its requests, which their duplicates get again.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Answers {
    /// With the numbers of their requests.
    #[n(0)]
    pub(super) latest: Vec<(u32, CreditReply)>,
    /// The highest request number among those that are stored apart.
    #[n(1)]
    pub(super) spilled_up_to: Option<u32>,
    /// The latest debit, which a refund under the same Session-Id is for.
    #[n(2)]
    pub(crate) debit: Option<Serial>,
    /// Those before it, the oldest first.
    #[cbor(n(3), default)]
    pub(super) earlier_debits: Vec<Serial>,
}

impl Times {
    /// Notes a request, and gives its time by the client's clock.
    pub(super) fn hear(&mut self, named: Option<Time>, arrived: Time) -> Time {
        self.named = named.map(|named| (named, arrived)).or(self.named);
        let at = self.named.map_or(arrived, |(named, then)| named + arrived.since(then));
        (self.latest, self.heard) = (self.latest.max(at), arrived);
        at
    }
}

impl Answers {
    pub(crate) fn to(&self, number: u32) -> Option<&CreditReply> {
        self.latest.iter().find(|(known, _)| *known == number).map(|(_, reply)| reply)
    }

    /// The latest debits, the last first.
    pub(crate) fn debits(&self) -> impl Iterator<Item = Serial> {
        self.debit.into_iter().chain(self.earlier_debits.iter().rev().copied())
    }

    pub(crate) fn may_have_forgotten_debits(&self) -> bool {
        self.earlier_debits.len() >= limits::DEBITS_OF_SESSION - 1
    }

    /// Whether an answer to that request could be among those stored apart.
    pub(crate) fn may_have_spilled(&self, number: u32) -> bool {
        self.spilled_up_to.is_some_and(|highest| number <= highest)
    }

    /// A number that no request has had, for clients that leave the counting to us.
    pub(crate) fn next_number(&self) -> u32 {
        self.latest.last().map_or(0, |(number, _)| number.saturating_add(1))
    }

    /// Gives an older answer that is to be stored apart.
    pub(crate) fn remember(
        &mut self,
        number: u32,
        reply: CreditReply,
    ) -> Option<(u32, CreditReply)> {
        if let Some(earlier) = reply.debit.and_then(|debit| self.debit.replace(debit)) {
            if self.may_have_forgotten_debits() {
                self.earlier_debits.remove(0);
            }
            self.earlier_debits.push(earlier);
        }
        self.latest.push((number, reply));
        let oldest = (self.latest.len() > ANSWERS_HELD).then(|| self.latest.remove(0))?;
        self.spilled_up_to = self.spilled_up_to.max(Some(oldest.0));
        Some(oldest)
    }
}

impl Session {
    /// One that has not begun.
    pub(crate) fn new(id: SessionId, version: Option<u64>, started: Time, now: Time) -> Self {
        Self {
            id,
            subscriber: None,
            version,
            state: State::Unstarted,
            times: Times { started, latest: started, heard: now, named: None },
            client: Client::default(),
            conditions: Conditions::default(),
            services: Vec::new(),
            lines: Vec::new(),
            bill: Bill::default(),
            answers: Answers::default(),
            demands: Demands::default(),
            group: None,
            record: None,
            uncharged: None,
            joined: None,
            identities: Vec::new(),
            channel: None,
            emergencies: None,
            reseller: None,
        }
    }

    /// The session that `request` begins, if it is of a kind that can begin one.
    pub(crate) fn begin(request: &CreditRequest, version: u64, now: Time) -> Option<Self> {
        let state = match request.kind {
            RequestKind::Initial => State::Unstarted,
            RequestKind::Event(_) => State::Events,
            // An accounting record counts even if those before it never came.
            _ if request.offline => State::Unstarted,
            RequestKind::Update | RequestKind::Termination => return None,
        };
        let new = Self::new(request.session.clone(), Some(version), request.at.unwrap_or(now), now);
        Some(Self {
            state,
            client: Client { offline: request.offline, ..Client::default() },
            ..new
        })
    }

    pub(crate) fn under(self, conditions: Conditions) -> Self {
        Self { conditions, ..self }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub(crate) fn has_begun(&self) -> bool {
        !matches!(self.state, State::Events | State::Unstarted)
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.state == State::Lost
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.client.offline
    }

    pub(crate) fn called(&self) -> Option<&str> {
        self.conditions.called.as_deref()
    }

    pub(crate) fn is_terminated(&self) -> bool {
        self.state == State::Terminated
    }

    /// When its time-out starts to run: later, if a grant lets its client wait longer than usual.
    pub(crate) fn silent_since(&self) -> Time {
        if let Some(since) = self.client.tracking.as_ref().and_then(|own| own.silent_since) {
            return since;
        }
        let own = self.services.iter().map(|service| u64::from(service.grant.extra_seconds));
        // A partner lets a last grant of time run to its end without a report.
        let is_last = |line: &&Line| {
            self.version.is_none() && line.short && line.purpose.unit == Unit::Second
        };
        let last = self.lines.iter().filter(is_last).map(|line| line.held().used.0);
        self.times.heard
            + Duration::from_secs(
                own.chain(last).max().unwrap_or(0).min(Unit::Second.most_granted().0),
            )
            + if self.client.offline { OFFLINE_PATIENCE } else { Duration::ZERO }
    }

    /// How long it must be remembered once it is not open, if the `usual` time will not do.
    pub(crate) fn remembered_for(&self, usual: Duration) -> Duration {
        if self.version.is_none() && !self.is_terminated() { PARTNER_PATIENCE } else { usual }
    }

    pub(crate) fn charging_id(&self) -> Option<&str> {
        self.conditions.charging_id.as_deref()
    }

    pub(crate) fn about(&self) -> About {
        About::new((self.times.started, self.times.latest), &self.conditions)
    }

    pub(crate) fn context(&self) -> Option<&str> {
        self.conditions.context.as_deref()
    }

    pub(super) fn teller(&self, part: Part) -> Teller {
        let offline = self.client.offline.then_some(self.client.origin.as_ref());
        Teller::new(&self.id, &part.conditions(&self.conditions), offline)
    }

    /// Takes over what the session of a new sub-session has said.
    pub(crate) fn follow(&mut self, parent: Self) {
        self.subscriber = parent.subscriber;
        self.identities = parent.identities;
        self.conditions = parent.conditions;
        self.client.adds_services = parent.client.adds_services;
    }

    /// Notes a request of one of its sub-sessions, which keeps it from falling silent.
    pub(crate) fn hear_of(&mut self, sub_session: &Self) {
        (self.times.heard, self.client.has_sub_sessions) = (sub_session.times.heard, true);
        if !self.has_begun() {
            (self.state, self.version) = (State::Unstarted, sub_session.version);
            self.client.offline = sub_session.client.offline;
            self.subscriber = sub_session.subscriber.clone().or(self.subscriber.take());
        }
    }

    /// Whether its client must be told when a line can have more. One that knows of no last
    /// grant asks by itself.
    pub(crate) fn awaits_funds(&self, line: &Line) -> bool {
        line.short && !(self.client.dialect().no_final_units && line.hold.is_some())
    }

    /// The lines that it is using now, or was refused.
    pub(crate) fn current_lines(&self) -> impl Iterator<Item = &Line> {
        let is_used =
            |id| self.version.is_none() || self.services.iter().any(|service| service.line == id);
        self.lines
            .iter()
            .enumerate()
            .filter(move |(id, line)| line.short || is_used(*id))
            .map(|(_, line)| line)
    }

    /// Those that are closed, and in neither a record nor a composite.
    pub(crate) fn charges(&self) -> impl Iterator<Item = &Charge> {
        self.bill.charges.iter().chain(self.services.iter().flat_map(|service| &service.charges))
    }

    pub(crate) fn rating_groups(&self) -> impl Iterator<Item = Option<u32>> {
        self.services.iter().map(|service| service.key.rating_group)
    }

    /// What has left the balances that pay for it.
    pub(crate) fn paid(&self) -> Amount {
        self.lines.iter().map(|line| line.paid).sum()
    }

    pub(crate) fn reserved(&self) -> Amount {
        self.lines.iter().map(Line::reserved).sum()
    }

    pub(super) fn has_emergency(&self) -> bool {
        self.emergencies.iter().flatten().any(|own| own.is_granted)
    }

    /// Whether it has had emergency services, and has drawn on no account.
    pub(crate) fn is_only_emergency(&self) -> bool {
        self.emergencies.is_some() && self.lines.is_empty() && self.channel.is_none()
    }

    /// One with an emergency service is never aborted. Its other services are refused when they report.
    pub(crate) fn demand(&mut self, demand: Demand, now: Time) {
        if self.is_only_emergency() {
            return;
        }
        if demand == Demand::Stop && self.has_emergency() {
            self.demand(Demand::Report, now);
            self.demands.stopped = true;
            return;
        }
        let is_promised = self.client.tracking.as_ref().is_some_and(|own| !own.has_no_limits());
        let is_in_vain = (demand == Demand::Reclaim && (self.reserved().is_zero() || is_promised))
            || (demand != Demand::Stop && self.client.dialect().no_reauthorisation);
        if self.is_open() && !self.client.offline && !is_in_vain {
            self.demands.make(demand, self.times.heard, now);
        }
    }

    /// Notes what a request says of it. Gives its time, and whether the conditions have changed.
    pub(super) fn hear(
        &mut self,
        request: &CreditRequest,
        context: Context<'_>,
    ) -> Option<(Time, bool)> {
        if self.state == State::Events {
            self.state = (request.kind == RequestKind::Initial).then_some(State::Unstarted)?;
        }
        self.version = Some(context.version);
        self.client.multiple |= request.multiple;
        self.client.adds_services |= request.adds_services;
        self.client.dialect = request.dialect;
        if self.client.origin != request.origin {
            self.client.origin.clone_from(&request.origin);
        }
        if !self.has_begun() && !request.identities.is_empty() {
            self.identities.clone_from(&request.identities);
        }
        Some((
            self.times.hear(request.at, context.arrived),
            self.conditions.update(&request.conditions),
        ))
    }

    /// Notes whose it is.
    pub(super) fn belong_to(&mut self, holdings: &Holdings<'_>) {
        let Holdings { subscriber, funds, .. } = holdings;
        if !self.has_begun() && self.identities.len() > 1 {
            let own = holdings.place_of_own(&self.identities);
            self.identities.swap(0, own);
        }
        self.subscriber.get_or_insert_with(|| subscriber.clone());
        self.group.clone_from(&funds.accounts.get(funds.usual.subscriber()).profile.group);
        self.reseller = funds.reseller().map(Text::from);
    }

    pub(super) fn close(&mut self, state: State, funds: &mut Funds<'_>) {
        (self.state, self.demands.pending) = (state, None);
        self.services.iter_mut().for_each(|service| service.grant.extra_seconds = 0);
        (0..self.lines.len()).for_each(|id| funds.lapse(&mut self.lines, id));
        funds.free_channel(&mut self.channel);
    }

    /// A record without lines.
    pub(super) fn begin_record(&self, id: Serial, parties: (&Subscriber, &AccountId)) -> Record {
        let ending = match self.state {
            State::TimedOut => Ending::TimedOut,
            State::Lost => Ending::Lost,
            _ => Ending::Terminated,
        };
        let mut record = Record::new(
            id,
            self.id.clone(),
            parties,
            ending,
            (self.times.started, self.times.latest),
        );
        record.describe(self.identities.first(), &self.conditions);
        (record.catalog_version, record.offline) = (self.version, self.client.offline);
        record
    }

    /// Those of a record for what was not charged.
    pub(super) fn free_lines(&self, realm: &str) -> impl Iterator<Item = RecordLine> {
        let emergencies = self.emergencies.iter().flatten().map(move |own| own.line(realm));
        emergencies.chain(self.uncharged.iter().flatten().map(Uncharged::line))
    }

    pub(super) fn standing_of(&self, line: usize) -> Option<&Standing> {
        self.joined.iter().flatten().find(|own| own.line == line).map(|own| &own.standing)
    }

    /// Takes the charges of a line that a partner prices, or hands them to its composite.
    pub(super) fn bill_line(
        &mut self,
        id: usize,
        (funds, composites): (&Funds<'_>, &mut [Composite]),
        context: Context<'_>,
    ) {
        let (line, span) = (&mut self.lines[id], (self.times.started, self.times.latest));
        let mut bill = Bill::of_partner(line, &funds.accounts, context.serial(), span);
        match self.standing_of(id).and_then(|own| own.place(composites)) {
            Some(place) => {
                bill.charges.iter_mut().for_each(|charge| charge.session = Some(self.id.clone()));
                composites[place].take(bill);
            }
            None => self.bill.add(bill),
        }
    }

    /// Writes its charge record, which keeps its id when late usage makes it be written again.
    /// It has none if all its charges are in composites.
    pub(super) fn write_record(&mut self, holdings: &mut Holdings<'_>, context: Context<'_>) {
        let (serial, is_priced_here) = (context.serial(), self.version.is_some());
        let mut bill = if is_priced_here {
            Bill { charges: std::mem::take(&mut self.bill.charges), ..self.bill.clone() }
        } else {
            (0..self.lines.len())
                .for_each(|id| self.bill_line(id, (&holdings.funds, &mut []), context));
            std::mem::take(&mut self.bill)
        };
        let was_cut = self.services.iter().any(|service| service.earlier.is_some());
        for service in &mut self.services {
            let Bill { lines, charges, overdrawn } =
                service.bill(&mut self.lines, serial, context.prices);
            if !(was_cut && service.is_unused()) {
                append(&mut bill.lines, lines);
            }
            append(&mut bill.charges, charges);
            bill.overdrawn |= overdrawn;
        }
        bill.lines.extend(self.free_lines(&context.prices.realm));
        if bill.lines.is_empty() && (was_cut || !is_priced_here) {
            return;
        }
        let id = if is_priced_here { *self.record.get_or_insert(serial) } else { context.serial() };
        let payer = bill.lines.first().and_then(|line| line.payer.as_ref());
        let parties = (&holdings.subscriber, payer.unwrap_or(holdings.funds.usual.payer()));
        let mut record = self.begin_record(id, parties);
        bill.enter(&mut record);
        holdings.records.reserve_exact(1);
        holdings.records.push(record);
    }
}
