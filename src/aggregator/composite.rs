//! One running composite: which components are active, what they have cost, and what is held.
//!
//! Sessions do their own charging. A service of theirs that belongs to a composite is a member of
//! it, and hands its lines over when it leaves; see `membership`.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::bill::Bill;
use super::context::{Context, Policy};
use super::record::{Ending, Record};
use super::subscriber::Subscriber;
use crate::balance::{Charge, Funds, Line, Purpose, Scope, ServiceName, Source, Spent};
use crate::model::{
    AccountId, Amount, Chosen, Composed, Cost, Origin, Refusal, Serial, SessionId, Time,
};
use crate::rating::{Component, Composition};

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
    /// The partner that runs it, if it only holds the estimate here, at the subscriber's home.
    #[n(15)]
    pub(crate) visited: Option<String>,
    /// For a roamer's: its id between us and the home, and whether the home is known to hold it.
    #[n(16)]
    pub(crate) at_home: Option<(SessionId, bool)>,
    #[cbor(n(17), default)]
    pub(crate) is_low: bool,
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
    /// The same as the limits count it.
    #[n(4)]
    pub(super) spent: Option<Spent>,
    /// More funds would have got it a larger grant.
    #[cbor(n(5), default)]
    pub(super) is_short: bool,
    /// Who has paid how much for it, a reseller too.
    #[cbor(n(6), default)]
    pub(super) payers: Vec<(AccountId, Amount)>,
}

impl Composite {
    /// Credit verification. The estimate is taken by the first [`Composite::hold`].
    pub(crate) fn open(
        id: SessionId,
        (composition, visited): (Composition, Option<String>),
        (subscriber, funds): (&Subscriber, &Funds<'_>),
        context: Context<'_>,
    ) -> Result<Self, Refusal> {
        let service = Self::paid_service(&composition);
        let known = context.prices.services.iter().find(|known| known.id == service);
        let service = ServiceName::new(service, known.and_then(|known| known.kind.as_deref()));
        let purpose =
            Purpose { visited: visited.clone(), ..Purpose::money(service, Scope::Estimate) };
        let estimate = Line::new(funds.local(), purpose);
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
            visited,
            at_home: None,
            is_low: false,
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
        self.composition.components.iter().position(|component| component.has(service))
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        name.as_bytes() == self.id.as_ref() || self.charging_id.as_deref() == Some(name)
    }

    /// Under what a roamer's home keeps its estimate. `realm` is ours.
    pub(super) fn name_at_home(&self, realm: &str) -> Option<SessionId> {
        let us = AccountId::of_partner(&realm.to_ascii_lowercase());
        self.at_home.as_ref().map(|(id, _)| id.of_service(&us))
    }

    pub(super) fn composed(&self, service: &str) -> Composed {
        let component = self.composition.component(service);
        Composed {
            service: service.into(),
            id: self.id.clone(),
            name: self.composition.id.clone(),
            active: self.active(),
            operator: component.and_then(|own| own.provider.clone()),
            key: component.and_then(|own| own.key.clone()),
        }
    }

    /// Takes what a broker says of a component, or says why the catalog does not allow it.
    pub(crate) fn choose(
        &mut self,
        Chosen { service, operator, key }: &Chosen,
    ) -> Result<(), String> {
        let Some(place) = self.place(service) else { return Ok(()) };
        let Component { provider, operators, key: own, keys, .. } =
            &mut self.composition.components[place];
        for (what, named, allowed, own) in
            [("operator", operator, operators, provider), ("charging key", key, keys, own)]
        {
            if let Some(name) = named.as_ref().filter(|name| !allowed.contains(name)) {
                return Err(format!(
                    "{service:?} cannot have the {what} {name:?}; the catalog allows {allowed:?}"
                ));
            }
            *own = named.clone().or(own.take());
        }
        Ok(())
    }

    /// What its charges and members have had, but for those of one session.
    pub(super) fn spent_beside(&self, session: Option<&SessionId>) -> Vec<Spent> {
        let is_other = |id: Option<&SessionId>| session.is_none() || id != session;
        let handed =
            self.charges().iter().filter(|own| is_other(own.session.as_ref())).map(|own| Spent {
                subscriber: own.source.subscriber().clone(),
                service: own.purpose.service.clone(),
                amount: own.paid(),
            });
        let members = self.members.iter().filter(|own| is_other(Some(&own.session)));
        handed.chain(members.filter_map(|own| own.spent.clone())).collect()
    }

    /// Credit is low at a threshold of the payer's balance, and once a member has had its last grant.
    pub(crate) fn note_credit(&mut self, funds: &Funds<'_>, policy: &Policy) {
        let payer = funds.accounts.get(self.estimate.source.payer());
        let usual = payer.profile.thresholds.as_ref().or(policy.thresholds.as_ref());
        let usual = usual.into_iter().flatten().copied().chain(policy.low_balance).max();
        let threshold =
            self.composition.low_balance.or(usual).filter(|_| payer.id.partner().is_none());
        self.is_low = threshold.is_some_and(|threshold| payer.balance() <= threshold)
            || self.members.iter().any(|member| member.is_short);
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

    fn is_active(&self, service: &str) -> bool {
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
        let mut pairs = self.composition.components.iter().zip(&other.composition.components);
        (&self.states, self.ending) != (&other.states, other.ending)
            || pairs.any(|(ours, theirs)| {
                (&ours.provider, &ours.key) != (&theirs.provider, &theirs.key)
            })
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
        let is_told = |Charge { purpose, .. }: &Charge| {
            purpose.provider.is_some() || purpose.visited.is_some()
        };
        let is_told = bill.charges.iter().any(is_told);
        for line in bill.lines.iter_mut().filter(|_| !is_told) {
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

    /// Whether no session or debit has had a part in it.
    pub(crate) fn is_unused(&self) -> bool {
        self.members.is_empty() && self.bill.lines.is_empty() && self.charges().is_empty()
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
        self.bill.retail() + self.members.iter().map(|member| member.paid).sum()
    }
}
