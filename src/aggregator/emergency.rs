//! Emergency services. They are free and always granted, so they need no account and hold nothing.

use std::borrow::Cow;
use std::time::Duration;

use super::context::Context;
use super::demand::Demand;
use super::record::{Ending, Record};
use super::session::{Closing, EmergencyUse, Session, State};
use super::subscriber::Subscriber;
use crate::model::{
    AccountId, Action, Amount, Conditions, CreditReply, CreditRequest, Quantities, Refusal,
    RequestKind, ServiceReply, ServiceRequest, Unit, Units, limits,
};
use crate::rating::{Emergency, PriceList};

/// How much of a request is for emergency services.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    None,
    /// Some of its services are, or its session has such a grant.
    Some,
    All,
}

/// A client with a single service need not say that it wants a grant, nor an event what it is.
fn named(request: &CreditRequest, is_multiple: bool) -> Cow<'_, [ServiceRequest]> {
    let is_implied = match request.kind {
        RequestKind::Event(_) => true,
        kind => !is_multiple && kind != RequestKind::Termination,
    };
    match request.services.is_empty() && is_implied {
        true => {
            vec![ServiceRequest { asked: Some(Quantities::default()), ..ServiceRequest::default() }]
                .into()
        }
        false => (&request.services).into(),
    }
}

/// Those that a request of a session is for.
pub(super) fn services_of<'r>(
    request: &'r CreditRequest,
    session: &Session,
) -> Cow<'r, [ServiceRequest]> {
    named(request, request.multiple || session.client.multiple)
}

/// A service over HTTP names its count in every unit.
fn counted(all: Quantities, conditions: &Conditions, unit: Unit) -> Quantities {
    if conditions.service.is_some() { Quantities::only(unit, all.of(unit)) } else { all }
}

fn size(event: &ServiceRequest, conditions: &Conditions) -> Quantities {
    Some(counted(event.size(), conditions, Unit::Event))
        .filter(|own| !own.is_empty())
        .unwrap_or(Quantities::only(Unit::Event, Units::ONE))
}

fn grant(
    service: &ServiceRequest,
    kind: RequestKind,
    conditions: &Conditions,
    validity: Duration,
) -> ServiceReply {
    match (kind, service.asked) {
        (RequestKind::Event(Action::Debit), _) => {
            ServiceReply::of_event(&service.key, size(service, conditions))
        }
        (RequestKind::Initial | RequestKind::Update, Some(asked)) => ServiceReply::unlimited(
            &service.key,
            counted(asked, conditions, Unit::Second),
            validity,
        ),
        _ => ServiceReply::bare(&service.key, None),
    }
}

fn reply(request: &CreditRequest, services: Vec<ServiceReply>) -> CreditReply {
    CreditReply {
        services,
        multiple: request.multiple,
        cost: matches!(request.kind, RequestKind::Event(_)).then_some(Amount::ZERO),
        enough_credit: (request.kind == RequestKind::Event(Action::CheckBalance)).then_some(true),
        ..CreditReply::default()
    }
}

fn can_be_one(request: &CreditRequest) -> bool {
    !request.offline && request.kind != RequestKind::Event(Action::Refund)
}

/// The first emergency service that a request with these `conditions` is for.
pub(crate) fn first_of(
    request: &CreditRequest,
    conditions: &Conditions,
    all: &[Emergency],
) -> Option<ServiceRequest> {
    let services = named(request, request.multiple);
    let unnamed = services.is_empty().then(ServiceRequest::default);
    let mut services = services.iter().chain(&unnamed).filter(|_| can_be_one(request));
    services.find(|own| Emergency::find(all, own, conditions).is_some()).cloned()
}

/// The answer for when the books give none, to a request that has an emergency service or whose
/// session has. Its other services are refused. A request whose end would leave those uncharged has none.
pub(crate) fn fallback(
    request: &CreditRequest,
    conditions: &Conditions,
    (all, validity): (&[Emergency], Duration),
) -> Option<CreditReply> {
    let is_one = |own: &ServiceRequest| Emergency::find(all, own, conditions).is_some();
    let services = named(request, request.multiple);
    let is_served = match &services[..] {
        _ if matches!(request.kind, RequestKind::Initial | RequestKind::Update) => true,
        [] => is_one(&ServiceRequest::default()),
        all => all.iter().all(is_one),
    };
    let answer = |own: &ServiceRequest| match is_one(own) {
        true => grant(own, request.kind, conditions, validity),
        false => ServiceReply::bare(&own.key, Some(Refusal::Unreachable)),
    };
    is_served.then(|| reply(request, services.iter().map(answer).collect()))
}

impl Session {
    /// The place of the emergency grant that a service has.
    fn emergency_grant(&self, service: &ServiceRequest) -> Option<usize> {
        let is_paid = self.services.iter().any(|own| own.key == service.key);
        let is_meant = |own: &EmergencyUse| {
            own.is_granted && (own.key == service.key || (own.key.may_be(&service.key) && !is_paid))
        };
        self.emergencies.iter().flatten().position(is_meant)
    }

    /// Whether what a service reports is paid for, whatever it goes on to.
    fn is_paid(&self, service: &ServiceRequest) -> bool {
        self.services.iter().any(|own| own.key.may_be(&service.key))
            && self.emergency_grant(service).is_none()
    }

    /// Which emergency service one of a request is: that which it `asks` for, or else reports on.
    fn emergency(
        &self,
        service: &ServiceRequest,
        asks: bool,
        conditions: &Conditions,
        prices: &PriceList,
    ) -> Option<String> {
        let granted = self.emergency_grant(service).filter(|_| !asks);
        let granted = granted.and_then(|place| self.emergencies.as_ref()?.get(place));
        let found = || {
            Emergency::find(&prices.emergencies, service, conditions)
                .filter(|_| asks || !self.is_paid(service))
        };
        granted.map(|own| &own.service).or_else(|| Some(&found()?.id)).cloned()
    }
}

pub(crate) fn urgency(request: &CreditRequest, session: &Session, prices: &PriceList) -> Urgency {
    if prices.emergencies.is_empty() || !can_be_one(request) {
        return Urgency::None;
    }
    if let RequestKind::Event(_) = request.kind {
        let is_one = |own: &ServiceRequest| {
            Emergency::find(&prices.emergencies, own, &request.conditions).is_some()
        };
        return if named(request, true).iter().all(is_one) { Urgency::All } else { Urgency::None };
    }
    let (terminates, mut conditions) =
        (request.kind == RequestKind::Termination, session.conditions.clone());
    conditions.update(&request.conditions);
    let is_one = |own: &ServiceRequest| {
        session.emergency(own, own.asked.is_some() && !terminates, &conditions, prices).is_some()
    };
    let (is_all, is_any) = match &services_of(request, session)[..] {
        [] => (session.is_only_emergency() || is_one(&ServiceRequest::default()), false),
        all => (all.iter().all(|own| is_one(own) && !session.is_paid(own)), all.iter().any(is_one)),
    };
    // The end of a session settles its other services too.
    match is_all && !(terminates && (session.channel.is_some() || !session.lines.is_empty())) {
        true => Urgency::All,
        false if is_any || session.emergencies.is_some() => Urgency::Some,
        false => Urgency::None,
    }
}

/// The replies for emergency services, with their places, and whether they are among the others too.
#[derive(Default)]
pub(super) struct Served(Vec<(usize, ServiceReply, bool)>);

impl Served {
    pub(super) fn join(self, others: &mut Vec<ServiceReply>) {
        for (place, reply, is_there) in self.0 {
            others.splice(place..place + usize::from(is_there), [reply]);
        }
    }
}

/// Serves the emergency services among those of a request, and gives the others.
pub(super) fn take_out<'r>(
    services: Cow<'r, [ServiceRequest]>,
    terminates: bool,
    session: &mut Session,
    context: Context<'_>,
) -> (Cow<'r, [ServiceRequest]>, Served) {
    if context.prices.emergencies.is_empty() || session.client.offline {
        return (services, Served::default());
    }
    let (mut others, mut replies) = (Vec::new(), Vec::new());
    for (place, service) in services.iter().enumerate() {
        let asks = service.asked.is_some() && !terminates;
        let (id, granted) = (
            session.emergency(service, asks, &session.conditions, context.prices),
            session.emergency_grant(service),
        );
        if id.is_none() && granted.is_none() {
            others.push(service.clone());
            continue;
        }
        let (is_paid, used) = (session.is_paid(service), service.used.unwrap_or_default());
        let all = session.emergencies.get_or_insert_default();
        let known = granted.or_else(|| all.iter().position(|own| own.key == service.key));
        let known = known.or((all.len() >= limits::SERVICES).then_some(0)).unwrap_or_else(|| {
            let (key, service) = (service.key.clone(), id.clone().unwrap_or_default());
            all.push(EmergencyUse { key, service, used: Quantities::default(), is_granted: false });
            all.len() - 1
        });
        let own = &mut all[known];
        if is_paid {
            others.push(ServiceRequest { asked: None, used: Some(used), ..service.clone() });
        } else {
            own.used = own.used + counted(used, &session.conditions, Unit::Second);
        }
        own.is_granted = id.is_some() && (asks || (own.is_granted && service.used.is_none()));
        let kind = if terminates { RequestKind::Termination } else { RequestKind::Update };
        match id {
            Some(_) => replies.push((
                place,
                grant(service, kind, &session.conditions, context.policy.validity),
                is_paid,
            )),
            // Its session has gone on to something that is paid for.
            None => others.push(ServiceRequest { used: None, ..service.clone() }),
        }
    }
    if session.has_emergency() {
        session.demands.pending.take_if(|own| own.demand == Demand::Stop);
    }
    (others.into(), Served(replies))
}

fn or_nobody(subscriber: Option<&Subscriber>) -> (Subscriber, AccountId) {
    let subscriber = subscriber.cloned().unwrap_or(Subscriber::Account(AccountId::nobody()));
    let account = subscriber.account();
    (subscriber, account)
}

fn event(
    request: &CreditRequest,
    subscriber: Option<&Subscriber>,
    context: Context<'_>,
) -> (CreditReply, Option<Record>) {
    let (services, conditions) = (named(request, true), &request.conditions);
    let ((subscriber, account), at) =
        (or_nobody(subscriber), request.at.unwrap_or(context.arrived));
    let mut record = Record::new(
        context.serial(),
        request.session.clone(),
        (&subscriber, &account),
        Ending::Event,
        (at, at),
    );
    record.describe(request.identities.first(), conditions);
    record.lines.extend(services.iter().filter_map(|own| {
        let service = Emergency::find(&context.prices.emergencies, own, conditions)?.id.clone();
        let used = EmergencyUse {
            key: own.key.clone(),
            service,
            used: size(own, conditions),
            is_granted: false,
        };
        Some(used.line(&context.prices.realm))
    }));
    let replies = services.iter().map(|own| grant(own, request.kind, conditions, Duration::ZERO));
    (
        reply(request, replies.collect()),
        (request.kind == RequestKind::Event(Action::Debit)).then_some(record),
    )
}

/// Answers a request without any account. Its other services are those of an unknown subscriber.
pub(crate) fn serve(
    request: &CreditRequest,
    session: &mut Session,
    subscriber: Option<Subscriber>,
    context: Context<'_>,
) -> (CreditReply, Option<Record>) {
    if let RequestKind::Event(_) = request.kind {
        return event(request, subscriber.as_ref(), context);
    }
    if !session.has_begun() {
        // An assertion is not spent on what is free.
        (session.state, session.subscriber) =
            (State::Unstarted, subscriber.filter(|own| !own.is_bearer()));
    }
    session.hear(request, context);
    let (terminates, services) =
        (request.kind == RequestKind::Termination, services_of(request, session));
    let unknown = |own: &ServiceRequest| ServiceReply::bare(&own.key, Some(Refusal::UnknownUser));
    let (others, served) = take_out(services, terminates, session, context);
    let mut replies: Vec<_> = others.iter().map(unknown).collect();
    served.join(&mut replies);
    session.emergencies.get_or_insert_default();
    let mut record = None;
    if session.is_only_emergency() && terminates {
        record = Some(close(session, State::Terminated, context));
    } else if !session.has_begun() || (session.is_only_emergency() && !session.is_terminated()) {
        session.state = State::Open;
    }
    (reply(request, replies), record)
}

fn close(session: &mut Session, state: State, context: Context<'_>) -> Record {
    (session.state, session.demands.pending) = (state, None);
    let ((subscriber, account), id) =
        (or_nobody(session.subscriber.as_ref()), *session.record.get_or_insert(context.serial()));
    let mut record = session.begin_record(id, (&subscriber, &account));
    record.lines.extend(session.free_lines(&context.prices.realm));
    record
}

/// Ends an open session that [is only an emergency](Session::is_only_emergency), and gives its record.
pub(crate) fn abandon(session: &mut Session, closing: Closing, context: Context<'_>) -> Record {
    close(session, closing.state(), context)
}
