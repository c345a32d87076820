//! One running composite: which components are active, what they have cost, and what is held.
//!
//! Sessions do their own charging. A service of theirs that belongs to a composite is a member of
//! it, and hands its lines over when it leaves; see `membership`.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::bill::Bill;
use super::context::Context;
use super::record::{Ending, Record};
use super::subscriber::Subscriber;
use crate::balance::{Charge, Funds, Line, Purpose, Scope, ServiceName, Source};
use crate::model::{AccountId, Amount, Cost, Origin, Refusal, Serial, SessionId, Time};
use crate::rating::Composition;

/// The tag tells it from one of format 1.
#[derive(Debug, Clone, Encode, Decode)]
#[cbor(tag(200))]
pub(crate) struct Composite {
    #[n(0)]
    pub(crate) id: SessionId,
    /// As the catalog had it at the start.
    #[n(1)]
    pub(crate) composition: Composition,
    #[n(2)]
    pub(crate) subscriber: Subscriber,
    /// Who paid for the subscriber at the start.
    #[n(3)]
    pub(crate) payer: AccountId,
    /// Another name than its id, by which a request can pick it.
    #[n(4)]
    pub(crate) charging_id: Option<String>,
    /// The broker, if that speaks Diameter.
    #[n(5)]
    pub(crate) broker: Option<Origin>,
    #[n(6)]
    pub(super) started: Time,
    /// When its broker last spoke.
    #[n(7)]
    pub(crate) heard: Time,
    /// One for each component of the composition.
    #[n(8)]
    pub(super) states: Vec<State>,
    #[n(9)]
    pub(super) members: Vec<Member>,
    #[n(10)]
    pub(super) bill: Bill,
    /// Holds what the members have left of the estimate.
    #[n(11)]
    pub(crate) estimate: Line,
    /// Once this is set, it only waits for its members' last reports.
    #[n(12)]
    pub(super) ending: Option<Ending>,
    #[n(13)]
    pub(super) record: Option<Serial>,
    /// Of the catalog at its start, which prices the sessions that begin in it.
    #[n(14)]
    pub(crate) version: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
#[schema(as = ComponentState)]
pub(super) enum State {
    /// The broker has not added it, or has removed it.
    #[n(0)]
    Absent,
    #[n(1)]
    Active,
    /// Its last session is over. A new one makes it active again.
    #[n(2)]
    Idle,
    /// It has given way, and is granted nothing until the broker adds it again.
    #[n(3)]
    Degraded,
}

/// A service of an open session.
#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Member {
    #[n(0)]
    pub(super) session: SessionId,
    #[n(1)]
    pub(super) service: String,
    #[n(2)]
    pub(super) paid: Amount,
    /// What it has drawn and holds of the subscriber's money.
    #[n(3)]
    pub(super) claimed: Amount,
}

#[derive(Debug, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Composite)]
pub(crate) struct CompositeView {
    #[n(0)]
    id: SessionId,
    #[n(1)]
    composite: String,
    #[n(2)]
    account: AccountId,
    #[n(3)]
    payer: AccountId,
    /// `open`; `ending` while it waits for last reports; `ended`.
    #[n(4)]
    state: String,
    #[n(5)]
    components: Vec<ComponentView>,
    /// All that has been reported so far, sponsors' parts included.
    #[n(6)]
    cost: Amount,
    /// What is left of the estimate.
    #[n(7)]
    held: Amount,
    /// Its charge record, once it has ended.
    #[n(8)]
    record: Option<Serial>,
}

#[derive(Debug, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Component)]
struct ComponentView {
    #[n(0)]
    service: String,
    #[n(1)]
    state: State,
    #[n(2)]
    cost: Amount,
}

impl Composite {
    /// Credit verification. The estimate is taken by the first [`Composite::hold`].
    pub(crate) fn open(
        id: SessionId,
        composition: Composition,
        (subscriber, funds): (&Subscriber, &Funds<'_>),
        context: Context<'_>,
    ) -> Result<Self, Refusal> {
        let service = Self::paid_service(&composition);
        let known = context.prices.services.iter().find(|known| known.id == service);
        let service = ServiceName::new(service, known.and_then(|known| known.kind.as_deref()));
        let estimate = Line::new(funds.local(), Purpose::money(service, Scope::Estimate));
        if funds.is_suspended(&estimate.source) {
            return Err(Refusal::Suspended);
        }
        if funds.money_for(&estimate) < composition.estimate {
            return Err(Refusal::NoCredit);
        }
        Ok(Self {
            id,
            subscriber: subscriber.clone(),
            payer: estimate.source.payer().clone(),
            charging_id: None,
            broker: None,
            started: context.now,
            heard: context.now,
            states: vec![State::Absent; composition.components.len()],
            composition,
            members: Vec::new(),
            bill: Bill::default(),
            estimate,
            ending: None,
            record: None,
            version: Some(context.version),
        })
    }

    /// The service by which overdrafts and bonus money count towards the estimate.
    pub(crate) fn paid_service(composition: &Composition) -> &str {
        let components = &composition.components;
        let paid = components.iter().find(|component| component.sponsor.is_none());
        paid.or(components.first()).map_or("", |component| &component.service)
    }

    /// The accounts that its hold and its components may draw on.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountId> {
        let components = self.composition.components.iter().zip(&self.states);
        let added = components.filter(|(_, state)| **state != State::Absent);
        added
            .filter_map(|(component, _)| component.sponsor.as_ref())
            .chain(self.estimate.source.accounts())
    }

    pub(crate) fn charges(&self) -> &[Charge] {
        &self.bill.charges
    }

    fn place(&self, service: &str) -> Option<usize> {
        self.composition.components.iter().position(|component| component.service == service)
    }

    fn state(&self, service: &str) -> State {
        self.place(service).map_or(State::Absent, |place| self.states[place])
    }

    fn in_state(&self, wanted: State) -> impl Iterator<Item = String> {
        let all = self.composition.components.iter().zip(&self.states);
        all.filter(move |(_, state)| **state == wanted)
            .map(|(component, _)| component.service.clone())
    }

    pub(crate) fn is_open(&self) -> bool {
        self.ending.is_none()
    }

    pub(super) fn is_active(&self, service: &str) -> bool {
        self.state(service) == State::Active
    }

    pub(crate) fn active(&self) -> Vec<String> {
        self.in_state(State::Active).filter(|_| self.is_open()).collect()
    }

    pub(crate) fn degraded(&self) -> Vec<String> {
        self.in_state(State::Degraded).collect()
    }

    /// Whether sessions for the service belong to it now.
    pub(super) fn takes(&self, service: &str) -> bool {
        self.is_open() && self.state(service) != State::Absent
    }

    /// Why a member is granted nothing more, if that is so.
    pub(super) fn bars(&self, service: &str) -> Option<Refusal> {
        match (self.ending, self.state(service)) {
            (Some(Ending::Stopped), _) => Some(Refusal::Suspended),
            (None, State::Degraded) => Some(Refusal::NoCredit),
            _ => None,
        }
    }

    /// Whether anything differs from `other` that could change a price or bar a service.
    pub(crate) fn differs_from(&self, other: &Self) -> bool {
        (&self.states, self.ending) != (&other.states, other.ending)
    }

    /// When it times out, unless it is ending already.
    pub(crate) fn deadline(&self, usual: Duration) -> Option<Time> {
        self.is_open().then(|| {
            self.heard + self.composition.timeout_seconds.map_or(usual, Duration::from_secs)
        })
    }

    pub(crate) fn add(&mut self, service: &str) {
        self.change(service, State::Active);
    }

    pub(crate) fn remove(&mut self, service: &str) {
        self.change(service, State::Absent);
    }

    fn change(&mut self, service: &str, state: State) {
        let Some(place) = self.place(service).filter(|_| self.is_open()) else { return };
        let was_active = std::mem::replace(&mut self.states[place], state) == State::Active;
        if was_active && state != State::Active && self.composition.components[place].required {
            self.ending = Some(Ending::Stopped);
        }
    }

    pub(crate) fn end(&mut self, timed_out: bool) {
        self.ending.get_or_insert(if timed_out { Ending::TimedOut } else { Ending::Terminated });
    }

    /// Notes the members that one session has now. A component runs while it has any.
    pub(super) fn seat(&mut self, session: &SessionId, members: Vec<Member>) {
        let left: Vec<_> =
            self.members.extract_if(.., |member| member.session == *session).collect();
        for member in members {
            if self.state(&member.service) == State::Idle {
                self.add(&member.service);
            }
            self.members.push(member);
        }
        for Member { service, .. } in left {
            if self.is_active(&service)
                && self.members.iter().all(|member| member.service != service)
            {
                self.change(&service, State::Idle);
            }
        }
    }

    /// A service has got its last grant, or has `run_out`. What stands before it in the order of
    /// degrading gives way: one step for a service that is not in that order.
    pub(super) fn runs_low(&mut self, service: &str, run_out: bool) {
        let order: Vec<_> = self
            .composition
            .degrade
            .iter()
            .map(|(name, _)| name.clone())
            .filter(|name| self.is_active(name))
            .collect();
        let count = match order.iter().position(|name| name == service) {
            Some(place) => place + usize::from(run_out),
            None => usize::from(self.is_active(service)),
        };
        order.iter().take(count).for_each(|name| self.change(name, State::Degraded));
    }

    /// What its charges and its members have had of the subscriber's money.
    fn drawn(&self) -> Amount {
        let own =
            self.charges().iter().filter(|charge| !matches!(charge.source, Source::Sponsor(_)));
        own.map(Charge::drawn).chain(self.members.iter().map(|member| member.claimed)).sum()
    }

    /// Holds what the members have left of the estimate, as far as the funds reach. While a
    /// member is being granted, it is `lent_to` that service, except for what that must leave.
    pub(crate) fn hold(&mut self, funds: &mut Funds<'_>, lent_to: Option<&str>) {
        let wanted = match lent_to {
            _ if !self.is_open() => Amount::ZERO,
            Some(service) => {
                let degrades = self.composition.degrade.iter().find(|(name, _)| name == service);
                degrades.map_or(Amount::ZERO, |(_, below)| *below)
            }
            None => self.composition.estimate - self.drawn(),
        };
        let line = std::slice::from_mut(&mut self.estimate);
        funds.release(line, 0);
        line[0].source = funds.local();
        let amount = wanted.min(funds.money_for(&line[0]));
        if amount > Amount::ZERO {
            funds.hold(line, 0, Cost::money(amount), Amount::default);
        }
    }

    /// Takes over the charges of a member.
    pub(super) fn take(&mut self, mut bill: Bill) {
        for line in &mut bill.lines {
            let component = self.composition.component(&line.rated.service);
            if let Some(provider) = component.and_then(|component| component.provider.as_ref()) {
                line.rated.provider.clone_from(provider);
            }
        }
        self.bill.add(bill);
    }

    /// Whether it has ended, and its last member has left.
    pub(crate) fn is_over(&self) -> bool {
        !self.is_open() && self.members.is_empty()
    }

    /// Its one charge record, which takes its charges.
    pub(crate) fn close(&mut self, context: Context<'_>) -> Record {
        let (serial, ending) = (context.serial(), self.ending.unwrap_or(Ending::Terminated));
        let (parties, span) = ((&self.subscriber, &self.payer), (self.started, context.now));
        let mut record = Record::new(serial, self.id.clone(), parties, ending, span);
        (record.composite, self.record) = (Some(self.composition.id.clone()), Some(serial));
        let charges = std::mem::take(&mut self.bill.charges);
        Bill { charges, ..self.bill.clone() }.enter(&mut record);
        record
    }

    pub(crate) fn held(&self) -> Amount {
        self.estimate.held().net
    }

    pub(crate) fn cost(&self) -> Amount {
        self.bill.amount() + self.members.iter().map(|member| member.paid).sum()
    }

    pub(crate) fn view(&self) -> CompositeView {
        let cost_of = |service: &String| {
            let handed = self
                .bill
                .lines
                .iter()
                .filter(|line| line.rated.service == *service)
                .map(|line| line.rated.amount);
            handed
                .chain(
                    self.members
                        .iter()
                        .filter(|member| member.service == *service)
                        .map(|member| member.paid),
                )
                .sum()
        };
        let components = self.composition.components.iter().zip(&self.states);
        CompositeView {
            id: self.id.clone(),
            composite: self.composition.id.clone(),
            account: self.subscriber.account(),
            payer: self.payer.clone(),
            state: match (self.ending, self.record) {
                (None, _) => "open",
                (_, None) => "ending",
                _ => "ended",
            }
            .into(),
            components: components
                .map(|(component, &state)| ComponentView {
                    service: component.service.clone(),
                    state,
                    cost: cost_of(&component.service),
                })
                .collect(),
            cost: self.cost(),
            held: self.held(),
            record: self.record,
        }
    }
}
