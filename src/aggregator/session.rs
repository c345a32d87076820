//! What is remembered under one Session-Id.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::record::{Ending, Record};
use super::service::ServiceUse;
use super::tab::Tab;
use super::{Context, Demand, Summons};
use crate::balance::Wallet;
use crate::model::{
    AccountId, Amount, Conditions, CreditReply, CreditRequest, Guest, Origin, PaymentId,
    RequestKind, Serial, SessionId, Time,
};

/// How many answers a session holds in its own value. A usual call never needs more, and a long
/// one does not write all its past again with each report.
const ANSWERS_HELD: usize = 4;
/// Accounting clients need send nothing between the start of a call and its end.
const OFFLINE_PATIENCE: Duration = Duration::from_secs(86_400);

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Session {
    #[n(0)]
    pub(crate) id: SessionId,
    /// `None` while the user is unknown.
    #[n(1)]
    pub(crate) account: Option<AccountId>,
    /// The version of the price list that it started with.
    #[n(2)]
    pub(crate) version: u64,
    /// When its last request arrived, by our clock.
    #[n(3)]
    pub(super) heard: Time,
    #[n(4)]
    pub(super) state: State,
    /// The times of its first and latest request, by the client's clock if it names one.
    #[n(5)]
    pub(super) started: Time,
    #[n(6)]
    pub(super) latest: Time,
    #[n(7)]
    pub(super) conditions: Conditions,
    /// Whether the client has ever kept its services apart.
    #[n(8)]
    pub(super) multiple: bool,
    #[n(9)]
    pub(super) services: Vec<ServiceUse>,
    /// Its charge record, once it has one.
    #[n(10)]
    pub(super) serial: Option<Serial>,
    #[n(11)]
    answers: Vec<Answer>,
    /// The highest request number among the answers that are stored apart.
    #[n(12)]
    spilled_up_to: Option<u32>,
    /// Who pays, if not the account itself. It stays the same to the end.
    #[n(13)]
    pub(crate) sponsor: Option<AccountId>,
    /// Who sent its latest request.
    #[n(14)]
    pub(crate) origin: Option<Origin>,
    /// Accounting records tell of it.
    #[n(15)]
    pub(super) offline: bool,
    #[n(16)]
    pub(crate) summons: Option<Summons>,
    /// What we have asked of its client since that last asked of us.
    #[n(17)]
    pub(super) prompted: Option<Demand>,
    /// When it was last asked to give way.
    #[n(18)]
    pub(super) yielded: Time,
    /// It has been told to stop, and is granted nothing more.
    #[n(19)]
    pub(super) stopped: bool,
    /// The record of its latest debit, which a refund under the same Session-Id is for.
    #[n(20)]
    pub(crate) debit: Option<Serial>,
    /// The user's group, whose limits may change.
    #[n(21)]
    pub(crate) group: Option<AccountId>,
    /// Its own charges from before a service joined a composite.
    #[n(22)]
    pub(super) tab: Tab,
    /// A service of it has belonged to a composite.
    #[n(23)]
    pub(super) composed: bool,
    /// Its sponsor pays for a component of a composite, and for nothing else.
    #[n(24)]
    pub(crate) sponsored: bool,
    #[n(25)]
    pub(crate) guest: Option<Guest>,
    /// What inter-domain records have been written for.
    #[n(26)]
    billed: Amount,
    /// The assertion that pays for it, until it is over.
    #[n(27)]
    pub(crate) payment: Option<PaymentId>,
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

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Answer {
    #[n(0)]
    pub(crate) number: u32,
    #[n(1)]
    pub(crate) reply: CreditReply,
}

/// An open session, as an operator sees it.
#[derive(Debug, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Session)]
pub(crate) struct Summary {
    #[n(0)]
    id: SessionId,
    #[n(1)]
    account: Option<AccountId>,
    /// The Origin-Host of a Diameter client.
    #[n(2)]
    client: Option<String>,
    /// The service, if that runs the session over HTTP.
    #[n(3)]
    service: Option<String>,
    #[n(4)]
    called: Option<String>,
    #[n(5)]
    started: Time,
    /// When its latest request arrived.
    #[n(6)]
    heard: Time,
    #[n(7)]
    paid: Amount,
    #[n(8)]
    reserved: Amount,
    #[n(9)]
    offline: bool,
    /// Its client has been told to stop.
    #[n(10)]
    stopping: bool,
}

impl Session {
    /// The session that `request` begins, if it is of a kind that can begin one.
    pub(crate) fn begin(request: &CreditRequest, version: u64, now: Time) -> Option<Self> {
        let state = match request.kind {
            RequestKind::Initial => State::Unstarted,
            RequestKind::Event(_) => State::Events,
            // An accounting record counts even if those before it never came.
            _ if request.offline => State::Unstarted,
            RequestKind::Update | RequestKind::Termination => return None,
        };
        let started = request.at.unwrap_or(now);
        Some(Self {
            id: request.session.clone(),
            account: None,
            version,
            heard: now,
            state,
            started,
            latest: started,
            conditions: Conditions::default(),
            multiple: false,
            services: Vec::new(),
            serial: None,
            answers: Vec::new(),
            spilled_up_to: None,
            sponsor: None,
            origin: None,
            offline: request.offline,
            summons: None,
            prompted: None,
            yielded: Time::default(),
            stopped: false,
            debit: None,
            group: None,
            tab: Tab::default(),
            composed: false,
            sponsored: false,
            guest: None,
            billed: Amount::ZERO,
            payment: None,
        })
    }

    /// The version that prices `request`: whatever is new gets the latest.
    pub(crate) fn version_for(&self, request: &CreditRequest, latest: u64) -> u64 {
        let is_new = matches!(request.kind, RequestKind::Event(_)) || !self.has_begun();
        if is_new { latest } else { self.version }
    }

    pub(crate) fn record_id(&self) -> Option<Serial> {
        self.serial
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub(crate) fn has_begun(&self) -> bool {
        !matches!(self.state, State::Events | State::Unstarted)
    }

    /// When its time-out starts to run: later, if a grant lets its client wait longer than usual.
    pub(crate) fn silent_since(&self) -> Time {
        let extra = self.services.iter().map(|service| service.extra_seconds).max().unwrap_or(0);
        self.heard
            + Duration::from_secs(extra.into())
            + if self.offline { OFFLINE_PATIENCE } else { Duration::ZERO }
    }

    pub(crate) fn answer(&self, number: u32) -> Option<&CreditReply> {
        self.answers.iter().find(|answer| answer.number == number).map(|answer| &answer.reply)
    }

    /// A number that no request of it has had, for clients that leave the counting to us.
    pub(crate) fn next_number(&self) -> u32 {
        self.answers.last().map_or(0, |answer| answer.number.saturating_add(1))
    }

    /// The guest that `request` is for, if it is for one.
    pub(crate) fn guest_for(&self, request: &CreditRequest, wallet: &Wallet) -> Option<Guest> {
        let (own, named) = (self.guest.as_ref(), request.guest.as_ref());
        let guest = if self.has_begun() { own.or(named) } else { named.or(own) };
        guest.filter(|guest| wallet.user.account.id == AccountId::of_partner(&guest.realm)).cloned()
    }

    /// Under whom its composites are kept.
    pub(crate) fn holder(&self, account: &AccountId) -> AccountId {
        self.guest.as_ref().map_or_else(|| account.clone(), AccountId::of_guest)
    }

    /// Notes what an event has cost that is in no record of its own, but in a composite.
    pub(crate) fn owe(&mut self, amount: Amount) {
        self.billed -= amount;
    }

    /// What a guest's home has not been billed for yet: an event's `record`, and all else once the
    /// session is over. It then counts as billed.
    pub(crate) fn unbilled(&mut self, record: Option<&Record>) -> Amount {
        let event = record
            .filter(|record| self.serial != Some(record.id))
            .map(|record| record.amount)
            .unwrap_or_default();
        let paid = if self.is_open() || self.sponsored { self.billed } else { self.paid() };
        event + paid - std::mem::replace(&mut self.billed, paid)
    }

    pub(crate) fn charging_id(&self) -> Option<&str> {
        self.conditions.charging_id.as_deref()
    }

    pub(crate) fn summary(&self) -> Summary {
        let (client, service) = match &self.origin {
            Some(Origin::Diameter { host, .. }) => (Some(host.clone()), None),
            Some(Origin::Service(service)) => (None, Some(service.clone())),
            None => (None, None),
        };
        Summary {
            id: self.id.clone(),
            account: self.account.clone(),
            client,
            service,
            called: self.conditions.called.clone(),
            started: self.started,
            heard: self.heard,
            paid: self.paid(),
            reserved: self.reserved(),
            offline: self.offline,
            stopping: self.stopped,
        }
    }

    /// Whether an answer to that request could be among those stored apart.
    pub(crate) fn may_have_spilled(&self, number: u32) -> bool {
        self.spilled_up_to.is_some_and(|highest| number <= highest)
    }

    /// What the user has paid for it so far.
    pub(crate) fn paid(&self) -> Amount {
        self.services.iter().map(ServiceUse::paid_in_all).sum()
    }

    pub(crate) fn reserved(&self) -> Amount {
        self.services.iter().map(ServiceUse::reserved).sum()
    }

    pub(super) fn remember(&mut self, number: u32, reply: &CreditReply) -> Option<Answer> {
        self.answers.push(Answer { number, reply: reply.clone() });
        let oldest = (self.answers.len() > ANSWERS_HELD).then(|| self.answers.remove(0))?;
        self.spilled_up_to = self.spilled_up_to.max(Some(oldest.number));
        Some(oldest)
    }

    pub(super) fn close(&mut self, state: State, wallet: &mut Wallet) {
        (self.state, self.summons) = (state, None);
        for service in &mut self.services {
            service.release(wallet);
        }
    }

    /// Its charge record, which keeps its id when late usage makes it be written again.
    /// It has none if all its charges are in composites.
    pub(super) fn record(&mut self, wallet: &Wallet, context: Context<'_>) -> Option<Record> {
        let own = || self.services.iter().filter(|service| !(self.composed && service.is_unused()));
        if self.composed && self.tab.lines.is_empty() && own().next().is_none() {
            return None;
        }
        let charges: Vec<_> = own().map(|service| service.charges(context.prices)).collect();
        let ending = match self.state {
            State::TimedOut => Ending::TimedOut,
            State::Lost => Ending::Lost,
            _ => Ending::Terminated,
        };
        let serial = *self.serial.get_or_insert(context.serial);
        let mut record =
            Record::new(serial, self.id.clone(), wallet, ending, (self.started, self.latest));
        (record.called, record.catalog_version) =
            (self.conditions.called.clone(), Some(self.version));
        record.offline = self.offline;
        std::iter::once(&self.tab).chain(&charges).for_each(|charges| charges.explain(&mut record));
        record.name_provider(self.conditions.visit.as_ref());
        Some(record)
    }
}
