//! The requests of a session: settle what is reported, then grant what is asked.

use super::grant::Granter;
use super::membership::{self, Standing};
use super::service::{Occasion, ServiceUse};
use super::session::{Session, State};
use super::{Composite, Context, Demand, Outcome};
use crate::balance::Wallet;
use crate::model::{
    CreditReply, CreditRequest, Grant, Origin, Quantities, Refusal, RequestKind, ServiceKey,
    ServiceReply, ServiceRequest, Unit, Units, limits,
};
use crate::rating::{Choice, Facts};

pub(super) fn charge(
    request: &CreditRequest,
    session: &mut Session,
    wallet: Option<&mut Wallet>,
    composites: &mut [Composite],
    context: Context<'_>,
) -> Outcome {
    let (terminates, at) =
        (request.kind == RequestKind::Termination, request.at.unwrap_or(context.now));
    if session.state == State::Events {
        if request.kind != RequestKind::Initial {
            return refuse_all(request, Some(Refusal::UnknownSession));
        }
        session.state = State::Unstarted;
    }
    let conditions_changed = session.conditions.update(&request.conditions);
    (session.version, session.latest) = (context.version, session.latest.max(at));
    session.multiple |= request.multiple;
    session.origin.clone_from(&request.origin);
    let Some(wallet) = wallet else {
        if terminates {
            session.state = State::Terminated;
        }
        return refuse_all(request, (!terminates).then_some(Refusal::UnknownUser));
    };
    session.account = Some(wallet.user.account.id.clone());
    session.sponsor = wallet.sponsor.as_ref().map(|sponsor| sponsor.account.id.clone());
    session.group.clone_from(&wallet.user.account.profile.group);

    // A client with a single service need not say that it wants a grant.
    let implied =
        [ServiceRequest { asked: Some(Quantities::default()), ..ServiceRequest::default() }];
    let implies = request.services.is_empty() && !session.multiple && !terminates;
    let services = if implies { &implied } else { request.services.as_slice() };

    let (called, prompted) = (session.conditions.called.clone(), session.prompted.take());
    let occasion = Occasion {
        context,
        called: called.as_deref(),
        at,
        immediate: false,
        visit: request.conditions.visit.as_ref(),
    };
    let mut exchange =
        Exchange { session, wallet, composites, occasion, terminates, prompted, disputes: 0 };
    let settled: Vec<_> = services.iter().map(|service| exchange.settle(service)).collect();
    let replies = exchange.grant(services, &settled);
    exchange.follow_up(&settled, conditions_changed);
    exchange.conclude(request, &settled, replies)
}

fn refuse_all(request: &CreditRequest, refusal: Option<Refusal>) -> Outcome {
    let services =
        request.services.iter().map(|service| ServiceReply::bare(&service.key, refusal)).collect();
    Outcome {
        reply: CreditReply { refusal, services, ..CreditReply::default() },
        ..Outcome::default()
    }
}

struct Exchange<'a> {
    session: &'a mut Session,
    wallet: &'a mut Wallet,
    composites: &'a mut [Composite],
    occasion: Occasion<'a>,
    terminates: bool,
    /// What we had asked of the client before this request.
    prompted: Option<Demand>,
    disputes: u64,
}

/// One service of a request, once its usage is charged.
#[derive(Clone, Copy)]
struct Settled {
    /// Its place in the session, or why it has none.
    place: Result<usize, Refusal>,
    asks: Option<Quantities>,
}

impl Exchange<'_> {
    fn find(
        &mut self,
        request: &ServiceRequest,
        used: Option<Quantities>,
    ) -> Result<usize, Refusal> {
        let services = &self.session.services;
        if let Some(known) = services.iter().position(|service| service.key == request.key) {
            return Ok(known);
        }
        // Usage belongs to something that was granted, even if the client now names it less or
        // more fully than it did then.
        if used.is_some() && !self.session.offline {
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
        let (choice, standing) = self.choose(
            None,
            &request.key,
            request.qos_class,
            (request.asked.unwrap_or_default() + used.unwrap_or_default()).special_unit(),
        )?;
        let began = Occasion {
            at: if self.session.offline { self.session.started } else { self.occasion.at },
            ..self.occasion
        };
        self.session.services.push(ServiceUse::new(
            request.key.clone(),
            choice,
            self.wallet,
            began,
        ));
        let index = self.session.services.len() - 1;
        self.rehome(index, standing);
        Ok(index)
    }

    fn rehome(&mut self, index: usize, standing: Option<Standing>) {
        self.session.rehome(
            index,
            standing,
            self.composites,
            self.wallet,
            self.occasion.context.prices,
        );
    }

    fn choose(
        &self,
        current: Option<&Standing>,
        key: &ServiceKey,
        qos_class: Option<u32>,
        counts: Option<Unit>,
    ) -> Result<(Choice, Option<Standing>), Refusal> {
        let Session { conditions, started, .. } = &*self.session;
        membership::choose(
            Facts {
                key,
                conditions,
                qos_class,
                plan: self.wallet.plan(),
                started: *started,
                counts,
            },
            current,
            self.composites,
            self.occasion.context.prices,
        )
    }

    /// What would price a service of the session as things are now.
    fn choose_again(&self, service: &ServiceUse) -> Result<(Choice, Option<Standing>), Refusal> {
        self.choose(
            service.standing.as_ref(),
            &service.key,
            service.qos_class,
            Some(service.unit(self.occasion.context.prices)),
        )
    }

    /// An accounting record that names no duration has lasted from the session's earliest record.
    fn offline_usage(&mut self, request: &ServiceRequest) -> Option<Quantities> {
        let (mut used, session) = (request.used?, &mut *self.session);
        session.started = session.started.min(self.occasion.at.less_seconds(used.seconds.0));
        if request.cumulative && used.seconds.is_zero() {
            used.seconds = Units(session.latest.seconds().abs_diff(session.started.seconds()));
        }
        Some(used)
    }

    /// Ends the service's grant if the client reports on it or asks anew. The usage is charged
    /// as it was granted, and what follows by the conditions as they are now.
    fn settle(&mut self, request: &ServiceRequest) -> Settled {
        let used = if self.session.offline { self.offline_usage(request) } else { request.used };
        let mut asks = request.asked.filter(|_| !self.terminates);
        let place =
            self.find(request, used).and_then(|index| {
                let (service, prices) =
                    (&mut self.session.services[index], self.occasion.context.prices);
                service.qos_class = request.qos_class.or(service.qos_class);
                // A redirected client that comes back need not say that it wants a grant.
                asks = asks.or((service.redirected && used.is_none() && !self.terminates)
                    .then(Quantities::default));
                let is_total = request.cumulative
                    || (self.terminates
                        && !self.session.offline
                        && service.meter.service(prices).cumulative);
                match used.map(|used| {
                    if is_total { service.since_last_report(used, prices) } else { used }
                }) {
                    Some(used) if self.session.offline => {
                        self.disputes += u64::from(!service.consume(
                            used.of(service.unit(prices)),
                            self.wallet,
                            self.occasion,
                        ));
                    }
                    Some(used) => {
                        self.disputes += u64::from(service.report(
                            used,
                            request.used_after_change,
                            self.wallet,
                            self.occasion,
                        ))
                    }
                    None if asks.is_some() => drop(service.release(self.wallet)),
                    None => {}
                }
                // A session that is being stopped stays where it is for its last report.
                if service.holds_grant() || self.terminates || self.session.stopped {
                    return Ok(index);
                }
                let choice = self.choose_again(&self.session.services[index]);
                let rerated = choice.and_then(|(choice, standing)| {
                    self.rehome(index, standing);
                    self.session.services[index].rerate(choice, self.wallet, self.occasion)
                });
                // That nothing could follow matters only to a client that asks for more.
                if asks.is_some() { rerated.map(|()| index) } else { Ok(index) }
            });
        Settled { place, asks }
    }

    /// Why no service can be granted anything, if that is so.
    fn barred(&self) -> Option<Refusal> {
        match self.session.state {
            State::Terminated | State::TimedOut | State::Lost => Some(Refusal::UnknownSession),
            _ => (!self.session.offline && (self.session.stopped || self.wallet.is_suspended()))
                .then_some(Refusal::Suspended),
        }
    }

    fn grant(&mut self, requests: &[ServiceRequest], settled: &[Settled]) -> Vec<ServiceReply> {
        let mut replies = Vec::with_capacity(requests.len());
        for (request, settled) in requests.iter().zip(settled) {
            let result = match settled.asks {
                Some(asked) => self.grant_one(settled.place, asked).map(Some),
                None if self.session.offline
                    || request.used.is_some_and(|used| !used.is_empty()) =>
                {
                    settled.place.map(|_| None)
                }
                None => Ok(None),
            };
            replies.push(ServiceReply {
                grant: result.ok().flatten(),
                ..ServiceReply::bare(&request.key, result.err())
            });
        }
        // Only now is it known what the grants have left for each other.
        for ((reply, settled), request) in replies.iter_mut().zip(settled).zip(requests) {
            if let Some(index) = settled
                .place
                .ok()
                .filter(|_| !self.terminates && settled.asks.or(request.used).is_some())
            {
                self.advise(index, reply, settled.asks.is_some());
            }
        }
        replies
    }

    fn grant_one(
        &mut self,
        place: Result<usize, Refusal>,
        asked: Quantities,
    ) -> Result<Grant, Refusal> {
        if let Some(refusal) = self.barred() {
            return Err(refusal);
        }
        let index = place?;
        let standing = self.session.services[index].standing.as_ref();
        if self.session.sponsored
            && standing.and_then(|standing| standing.sponsor(self.composites))
                != self.session.sponsor.as_ref()
        {
            return Err(Refusal::Suspended);
        }
        if let Some(refusal) = standing.and_then(|standing| standing.bar(self.composites)) {
            return Err(refusal);
        }
        self.session.report_to(self.composites, self.wallet, Some(index));
        let yields = self.prompted == Some(Demand::Yield);
        Granter::new(&mut self.session.services, index, self.wallet, self.occasion)
            .grant(asked, yields)
            .ok_or(Refusal::NoCredit)
    }

    /// Says whether a grant is the last, and what is to happen then.
    fn advise(&mut self, index: usize, reply: &mut ServiceReply, asked: bool) {
        let Context { prices, policy, .. } = self.occasion.context;
        if let Some(grant) = &mut reply.grant {
            self.session.report_to(self.composites, self.wallet, Some(index));
            grant.last =
                !Granter::new(&mut self.session.services, index, self.wallet, self.occasion)
                    .can_go_on();
        }
        let service = &mut self.session.services[index];
        let rules = &service.meter.service(prices).quota;
        // A client that has used up a last grant reports it without asking, and acts by itself.
        let ran_out = reply.refusal == Some(Refusal::NoCredit)
            || (!asked && service.short && service.unused.is_zero());
        service.redirected = ran_out && rules.final_action.is_some();
        service.short = ran_out || reply.grant.is_some_and(|grant| grant.last);
        reply.advice = reply.grant.and_then(|grant| rules.advice(&grant));
        reply.final_action = rules.final_action.clone().filter(|_| asked && service.short);
        reply.retry_seconds =
            policy.validity.as_secs().try_into().ok().filter(|_| service.redirected);
    }

    /// Withdraws a demand for a report that this request has met, or makes one for the services
    /// that it left out and whose price it has changed.
    fn follow_up(&mut self, settled: &[Settled], conditions_changed: bool) {
        let is_left_out = |index: &usize| settled.iter().all(|settled| settled.place != Ok(*index));
        let mut left_out = (0..self.session.services.len())
            .filter(is_left_out)
            .map(|index| &self.session.services[index])
            .peekable();
        if left_out.peek().is_none() {
            self.session.summons.take_if(|summons| summons.demand != Demand::Stop);
        } else if conditions_changed
            && left_out.any(|service| {
                service.holds_grant()
                    && !self
                        .choose_again(service)
                        .is_ok_and(|(choice, _)| choice == *service.meter.choice())
            })
        {
            self.session.summon(Demand::Report, self.occasion.context.now);
        }
    }

    /// Finds the result for the whole message, and moves the session to its next state.
    fn conclude(
        self,
        request: &CreditRequest,
        settled: &[Settled],
        services: Vec<ServiceReply>,
    ) -> Outcome {
        let goes_on =
            self.session.services.iter().any(|service| service.holds_grant() || service.redirected);
        let refused = settled
            .iter()
            .zip(&services)
            .find_map(|(settled, reply)| settled.asks.and(reply.refusal));
        let refusal = refused
            .or(self.barred().filter(|_| self.session.state == State::Unstarted))
            .filter(|_| !self.terminates && !goes_on);

        let Self { session, wallet, composites, occasion, terminates, prompted, disputes } = self;
        session.warn(settled.iter().filter_map(|settled| settled.place.ok()), composites, wallet);
        session.services.retain(|service| !service.is_blank());
        let used = !session.services.is_empty();
        if session.state == State::Unstarted && (used || (refusal.is_none() && !terminates)) {
            session.state = State::Open;
        }
        let recorded = used || session.is_open();
        if terminates && !matches!(session.state, State::TimedOut | State::Lost) {
            session.close(State::Terminated, wallet);
        }
        // A service without Diameter has its interruption fired when the funds run out.
        if refusal == Some(Refusal::NoCredit) && matches!(session.origin, Some(Origin::Service(_)))
        {
            session.summon(Demand::Stop, occasion.context.now);
        }
        session.part_from(composites, wallet, occasion.context.prices);
        let record = (recorded && !session.is_open())
            .then(|| session.record(wallet, occasion.context))
            .flatten();

        let is_short = |reply: &ServiceReply| {
            reply.refusal == Some(Refusal::NoCredit) || reply.grant.is_some_and(|grant| grant.last)
        };
        let short = prompted.is_none() && services.iter().any(is_short);
        let cost = (request.kind != RequestKind::Initial).then(|| session.paid());
        Outcome {
            reply: CreditReply { refusal, services, cost, ..CreditReply::default() },
            record,
            spilled: None,
            disputes,
            short,
        }
    }
}
