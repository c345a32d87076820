//! What is remembered under one Session-Id.

use minicbor::{Decode, Encode};

use super::Context;
use super::record::{Ending, Record};
use super::service::ServiceUse;
use crate::balance::Wallet;
use crate::model::{
    AccountId, Amount, Conditions, CreditReply, CreditRequest, RequestKind, Serial, SessionId, Time,
};

/// How many answers a session holds in its own value. A usual call never needs more, and a long
/// one does not write all its past again with each report.
const ANSWERS_HELD: usize = 4;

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
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Answer {
    #[n(0)]
    pub(crate) number: u32,
    #[n(1)]
    pub(crate) reply: CreditReply,
}

impl Session {
    /// The session that `request` begins, if it is of a kind that can begin one.
    pub(crate) fn begin(request: &CreditRequest, version: u64, now: Time) -> Option<Self> {
        let state = match request.kind {
            RequestKind::Initial => State::Unstarted,
            RequestKind::Event(_) => State::Events,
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
        })
    }

    /// The version that prices `request`: whatever is new gets the latest.
    pub(crate) fn version_for(&self, request: &CreditRequest, latest: u64) -> u64 {
        let is_new = matches!(request.kind, RequestKind::Event(_))
            || matches!(self.state, State::Events | State::Unstarted);
        if is_new { latest } else { self.version }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// When its time-out starts to run: later, if a grant lets its client wait longer than usual.
    pub(crate) fn silent_since(&self) -> Time {
        let extra = self.services.iter().map(|service| service.extra_seconds).max().unwrap_or(0);
        self.heard + std::time::Duration::from_secs(extra.into())
    }

    pub(crate) fn answer(&self, number: u32) -> Option<&CreditReply> {
        self.answers.iter().find(|answer| answer.number == number).map(|answer| &answer.reply)
    }

    /// Whether an answer to that request could be among those stored apart.
    pub(crate) fn may_have_spilled(&self, number: u32) -> bool {
        self.spilled_up_to.is_some_and(|highest| number <= highest)
    }

    /// What the user has paid for it so far.
    pub(crate) fn paid(&self) -> Amount {
        self.services.iter().map(ServiceUse::paid).sum()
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
        self.state = state;
        for service in &mut self.services {
            service.release(wallet);
        }
    }

    /// Its charge record, which keeps its id when late usage makes it be written again.
    pub(super) fn record(&mut self, wallet: &Wallet, context: Context<'_>) -> Record {
        let ending =
            if self.state == State::TimedOut { Ending::TimedOut } else { Ending::Terminated };
        let serial = *self.serial.get_or_insert(context.serial);
        let mut record =
            Record::new(serial, self.id.clone(), wallet, ending, (self.started, self.latest));
        (record.called, record.catalog_version) =
            (self.conditions.called.clone(), Some(self.version));
        for service in &self.services {
            service.explain(&mut record, context.prices);
        }
        record
    }
}
