//! One running composite: which components are active, what they have cost, and what is held.
//!
//! Sessions do their own charging. A service of theirs that belongs to a composite is a member of
//! it, and hands its lines over when it leaves; see `membership`.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::record::{Ending, Record};
use super::tab::Tab;
use crate::balance::Wallet;
use crate::model::{AccountId, Amount, Guest, Origin, Refusal, Serial, SessionId, Time};
use crate::rating::Composition;

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Composite {
    #[n(0)]
    pub(crate) id: SessionId,
    /// As the catalog had it at the start. Tariffs come from each session's own catalog.
    #[n(1)]
    pub(crate) composition: Composition,
    #[n(2)]
    pub(crate) account: AccountId,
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
    states: Vec<State>,
    #[n(9)]
    pub(super) members: Vec<Member>,
    #[n(10)]
    pub(super) tab: Tab,
    /// What is reserved of the payer's funds beside the members' grants.
    #[n(11)]
    pub(super) held: Amount,
    /// Once this is set, it only waits for its members' last reports.
    #[n(12)]
    ending: Option<Ending>,
    #[n(13)]
    record: Option<Serial>,
    /// Whose it is, if `account` is a partner's.
    #[n(14)]
    pub(crate) guest: Option<Guest>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
#[schema(as = ComponentState)]
enum State {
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
    /// What it has paid and reserved of the funds of the composite's payer.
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
        wallet: &Wallet,
        now: Time,
    ) -> Result<Self, Refusal> {
        if wallet.is_suspended() {
            return Err(Refusal::Suspended);
        }
        if wallet.payer().available().at_least_zero() < composition.estimate {
            return Err(Refusal::NoCredit);
        }
        Ok(Self {
            id,
            account: wallet.user.account.id.clone(),
            payer: wallet.payer().id.clone(),
            charging_id: None,
            broker: None,
            started: now,
            heard: now,
            states: vec![State::Absent; composition.components.len()],
            composition,
            members: Vec::new(),
            tab: Tab::default(),
            held: Amount::ZERO,
            ending: None,
            record: None,
            guest: None,
        })
    }

    /// Whose sessions belong to it.
    pub(crate) fn holder(&self) -> AccountId {
        self.guest.as_ref().map_or_else(|| self.account.clone(), AccountId::of_guest)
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

    /// Reserves what the members have left of the estimate, as far as the funds reach. While a
    /// member is being granted, it is `lent_to` that service, except for what that must leave.
    pub(crate) fn hold(&mut self, wallet: &mut Wallet, lent_to: Option<&str>) {
        if wallet.payer().id != self.payer {
            return;
        }
        let own =
            self.tab.lines.iter().filter(|line| line.payer.is_none()).map(|line| line.rated.amount);
        let drawn: Amount = own.chain(self.members.iter().map(|member| member.claimed)).sum();
        let wanted = match lent_to {
            _ if !self.is_open() => Amount::ZERO,
            Some(service) => self
                .composition
                .degrade
                .iter()
                .find(|(name, _)| name == service)
                .map_or(Amount::ZERO, |(_, below)| *below),
            None => self.composition.estimate - drawn,
        };
        self.held = wallet.hold(self.held, wanted);
    }

    /// Takes over charges, which `payer` has paid.
    pub(super) fn take(&mut self, mut charges: Tab, payer: &AccountId) {
        for line in &mut charges.lines {
            line.payer = (*payer != self.payer).then(|| payer.clone());
            if let Some(provider) = self
                .composition
                .component(&line.rated.service)
                .and_then(|component| component.provider.as_ref())
            {
                line.rated.provider.clone_from(provider);
            }
        }
        self.tab.add(charges);
    }

    /// Whether it has ended, and its last member has left.
    pub(crate) fn is_over(&self) -> bool {
        !self.is_open() && self.members.is_empty()
    }

    /// Its one charge record. `wallet` is its payer's.
    pub(crate) fn close(&mut self, wallet: &Wallet, serial: Serial, now: Time) -> Record {
        let ending = self.ending.unwrap_or(Ending::Terminated);
        let mut record = Record::new(serial, self.id.clone(), wallet, ending, (self.started, now));
        (record.account, record.composite, self.record) =
            (self.account.clone(), Some(self.composition.id.clone()), Some(serial));
        record.guest = self.guest.as_ref().map(|guest| guest.user.clone());
        self.tab.explain(&mut record);
        record
    }

    pub(crate) fn held(&self) -> Amount {
        self.held
    }

    pub(crate) fn cost(&self) -> Amount {
        self.tab.amount() + self.members.iter().map(|member| member.paid).sum()
    }

    pub(crate) fn view(&self) -> CompositeView {
        let cost_of = |service: &String| {
            let handed = self
                .tab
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
            account: self.account.clone(),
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
            held: self.held,
            record: self.record,
        }
    }
}
