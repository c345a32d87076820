//! The requests of a session: settle what is reported, then grant what is asked.

use super::grant::Granter;
use super::service::{Occasion, ServiceUse};
use super::session::{Session, State};
use super::{Context, Outcome};
use crate::balance::Wallet;
use crate::model::{
    CreditReply, CreditRequest, Grant, Quantities, Refusal, RequestKind, ServiceKey, ServiceReply,
    ServiceRequest, Unit, limits,
};
use crate::rating::{Choice, Facts};

pub(super) fn charge(
    request: &CreditRequest,
    session: &mut Session,
    wallet: Option<&mut Wallet>,
    context: Context<'_>,
) -> Outcome {
    let terminates = request.kind == RequestKind::Termination;
    if session.state == State::Events {
        if request.kind != RequestKind::Initial {
            return refuse_all(request, Some(Refusal::UnknownSession));
        }
        session.state = State::Unstarted;
    }
    session.version = context.version;
    session.latest = session.latest.max(request.at.unwrap_or(context.now));
    session.conditions.update(&request.conditions);
    session.multiple |= request.multiple;
    let Some(wallet) = wallet else {
        if terminates {
            session.state = State::Terminated;
        }
        return refuse_all(request, (!terminates).then_some(Refusal::UnknownUser));
    };
    session.account = Some(wallet.user.account.id.clone());
    session.sponsor = wallet.sponsor.as_ref().map(|sponsor| sponsor.account.id.clone());

    // A client with a single service need not say that it wants a grant.
    let implied =
        [ServiceRequest { asked: Some(Quantities::default()), ..ServiceRequest::default() }];
    let implies = request.services.is_empty() && !session.multiple && !terminates;
    let services = if implies { &implied } else { request.services.as_slice() };

    let called = session.conditions.called.clone();
    let occasion = Occasion {
        context,
        called: called.as_deref(),
        at: request.at.unwrap_or(context.now),
        immediate: false,
    };
    let mut exchange = Exchange { session, wallet, occasion, terminates, disputes: 0 };
    let found: Vec<_> = services.iter().map(|service| exchange.settle(service)).collect();
    let replies = exchange.grant(services, &found);
    exchange.conclude(request, services, replies)
}

fn refuse_all(request: &CreditRequest, refusal: Option<Refusal>) -> Outcome {
    let services = (request.services.iter())
        .map(|service| ServiceReply { key: service.key.clone(), refusal, grant: None })
        .collect();
    Outcome {
        reply: CreditReply { refusal, services, ..CreditReply::default() },
        ..Outcome::default()
    }
}

struct Exchange<'a> {
    session: &'a mut Session,
    wallet: &'a mut Wallet,
    occasion: Occasion<'a>,
    terminates: bool,
    disputes: u64,
}

/// A service's place in the session, or why it has none.
type Found = Result<usize, Refusal>;

impl Exchange<'_> {
    fn find(&mut self, request: &ServiceRequest) -> Found {
        let services = &mut self.session.services;
        if let Some(known) = services.iter().position(|service| service.key == request.key) {
            return Ok(known);
        }
        // Usage belongs to something that was granted, even if the client now names it less or
        // more fully than it did then.
        if request.used.is_some() {
            let mut alike = (0..services.len()).filter(|&index| {
                !services[index].is_blank() && services[index].key.may_be(&request.key)
            });
            if let (Some(only), None) = (alike.next(), alike.next()) {
                return Ok(only);
            }
        }
        if services.len() >= limits::SERVICES {
            return Err(Refusal::TooMany);
        }
        let named = request.asked.unwrap_or_default() + request.used.unwrap_or_default();
        let choice = self.choose(
            &request.key,
            request.qos_class,
            !named.events.is_zero() && (named.seconds + named.octets).is_zero(),
        )?;
        self.session.services.push(ServiceUse::new(
            request.key.clone(),
            choice,
            self.wallet,
            self.occasion,
        ));
        Ok(self.session.services.len() - 1)
    }

    fn choose(
        &self,
        key: &ServiceKey,
        qos_class: Option<u32>,
        events: bool,
    ) -> Result<Choice, Refusal> {
        let Session { conditions, started, .. } = &*self.session;
        self.occasion.context.prices.choose(Facts {
            key,
            conditions,
            qos_class,
            plan: self.wallet.plan(),
            started: *started,
            events,
        })
    }

    /// Ends the service's grant if the client reports on it or asks anew. The usage is charged
    /// as it was granted, and what follows by the conditions as they are now.
    fn settle(&mut self, request: &ServiceRequest) -> Found {
        let index = self.find(request)?;
        let service = &mut self.session.services[index];
        service.qos_class = request.qos_class.or(service.qos_class);
        if let Some(used) = request.used {
            self.disputes += u64::from(service.report(
                used,
                request.used_after_change,
                self.wallet,
                self.occasion,
            ));
        } else if request.asked.is_some() {
            service.release(self.wallet);
        }
        let service = &self.session.services[index];
        if service.holds_grant() || self.terminates {
            return Ok(index);
        }
        let choice = self.choose(
            &service.key,
            service.qos_class,
            service.unit(self.occasion.context.prices) == Unit::Event,
        );
        let rerated = choice.and_then(|choice| {
            self.session.services[index].rerate(choice, self.wallet, self.occasion)
        });
        // That nothing could follow matters only to a client that asks for more.
        if request.asked.is_some() { rerated.map(|()| index) } else { Ok(index) }
    }

    /// Why no service can be granted anything, if that is so.
    fn barred(&self) -> Option<Refusal> {
        match self.session.state {
            State::Terminated | State::TimedOut => Some(Refusal::UnknownSession),
            _ => self.wallet.is_suspended().then_some(Refusal::Suspended),
        }
    }

    fn grant(&mut self, requests: &[ServiceRequest], found: &[Found]) -> Vec<ServiceReply> {
        let mut replies = Vec::with_capacity(requests.len());
        for (request, &found) in requests.iter().zip(found) {
            let result = match request.asked.filter(|_| !self.terminates) {
                Some(asked) => self.grant_one(found, asked).map(Some),
                None if request.used.is_some_and(|used| !used.is_empty()) => found.map(|_| None),
                None => Ok(None),
            };
            replies.push(ServiceReply {
                key: request.key.clone(),
                refusal: result.err(),
                grant: result.ok().flatten(),
            });
        }
        // Only now is it known what the grants have left for each other.
        for (reply, found) in replies.iter_mut().zip(found) {
            if let (Some(grant), Ok(index)) = (&mut reply.grant, found) {
                grant.last =
                    !Granter::new(&mut self.session.services, *index, self.wallet, self.occasion)
                        .can_go_on();
            }
        }
        replies
    }

    fn grant_one(&mut self, found: Found, asked: Quantities) -> Result<Grant, Refusal> {
        if let Some(refusal) = self.barred() {
            return Err(refusal);
        }
        Granter::new(&mut self.session.services, found?, self.wallet, self.occasion)
            .grant(asked)
            .ok_or(Refusal::NoCredit)
    }

    /// Finds the result for the whole message, and moves the session to its next state.
    fn conclude(
        self,
        request: &CreditRequest,
        requests: &[ServiceRequest],
        services: Vec<ServiceReply>,
    ) -> Outcome {
        let refusal =
            if self.terminates || self.session.services.iter().any(ServiceUse::holds_grant) {
                None
            } else {
                let refused = requests
                    .iter()
                    .zip(&services)
                    .find_map(|(request, reply)| request.asked.and(reply.refusal));
                refused.or(self.barred().filter(|_| self.session.state == State::Unstarted))
            };

        let Self { session, wallet, occasion, terminates, disputes } = self;
        session.services.retain(|service| !service.is_blank());
        let used = !session.services.is_empty();
        if session.state == State::Unstarted && (used || (refusal.is_none() && !terminates)) {
            session.state = State::Open;
        }
        let recorded = used || session.is_open();
        if terminates && session.state != State::TimedOut {
            session.close(State::Terminated, wallet);
        }
        let record =
            (recorded && !session.is_open()).then(|| session.record(wallet, occasion.context));

        let cost = (request.kind != RequestKind::Initial).then(|| session.paid());
        let reply = CreditReply { refusal, services, cost, ..CreditReply::default() };
        Outcome { reply, record, spilled: None, disputes }
    }
}
