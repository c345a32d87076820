//! The requests of a session: charge what is reported, release, and then grant what is asked.

use super::context::Context;
use super::demand::Demand;
use super::holdings::{Holdings, Outcome};
use super::service::{Funding, Reported, ServiceUse};
use super::session::{Session, State};
use super::standing::Placement;
use super::{fees, membership};
use crate::balance::{Asked, Line, Overuse, Scope};
use crate::model::{
    CreditReply, CreditRequest, Grant, Origin, Quantities, Refusal, RequestKind, ServiceKey,
    ServiceReply, ServiceRequest, Time, Unit, Units, limits,
};
use crate::rating::Facts;

fn has_usage(used: Option<Quantities>) -> bool {
    used.is_some_and(|used| !used.is_empty())
}

/// Notes what a request says of its session. Gives its time, and whether the conditions changed.
fn hear(
    request: &CreditRequest,
    session: &mut Session,
    context: Context<'_>,
) -> Option<(Time, bool)> {
    if session.state == State::Events {
        session.state = (request.kind == RequestKind::Initial).then_some(State::Unstarted)?;
    }
    session.version = Some(context.version);
    session.client.multiple |= request.multiple;
    if session.client.origin != request.origin {
        session.client.origin.clone_from(&request.origin);
    }
    Some((
        session.times.hear(request.at, context.arrived),
        session.conditions.update(&request.conditions),
    ))
}

/// Answers a request of a session for which nobody could be identified.
pub(crate) fn refuse_unknown(
    request: &CreditRequest,
    session: &mut Session,
    context: Context<'_>,
) -> Outcome {
    let refusal = match hear(request, session, context) {
        None => Some(Refusal::UnknownSession),
        Some(_) if request.kind != RequestKind::Termination => Some(Refusal::UnknownUser),
        Some(_) => {
            session.state = State::Terminated;
            None
        }
    };
    Outcome::bare(request, refusal)
}

/// Applies a request that is neither a duplicate nor an immediate event. After an error the
/// session and the holdings must be thrown away.
pub(crate) fn charge(
    request: &CreditRequest,
    session: &mut Session,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Asked<Outcome> {
    let Some((at, conditions_changed)) = hear(request, session, context) else {
        return Ok(Outcome::bare(request, Some(Refusal::UnknownSession)));
    };
    session.belong_to(holdings);
    let terminates = request.kind == RequestKind::Termination;
    // A client with a single service need not say that it wants a grant.
    let implied =
        [ServiceRequest { asked: Some(Quantities::default()), ..ServiceRequest::default() }];
    let implies = request.services.is_empty() && !session.client.multiple && !terminates;
    let requests = if implies { &implied } else { request.services.as_slice() };

    // A request must not fall between the end of a plan's period and the timer that renews it.
    fees::renew(holdings, context);
    let prompted = session.demands.sent.take();
    let mut exchange = Exchange { session, holdings, context, at, terminates, prompted };
    let mut items: Vec<_> = requests.iter().map(|request| exchange.find(request)).collect();
    let has_no_line = |item: &Item<'_>| match item.place {
        Ok(index) => exchange.session.services[index].is_misplaced,
        Err(refusal) => refusal == Refusal::TooMany,
    };
    if items.iter().any(|item| has_no_line(item) && has_usage(item.used)) {
        return Ok(Outcome::void(request, Refusal::TooMany));
    }
    exchange.report_all(&mut items)?;
    exchange.release(&items);
    membership::hold(exchange.holdings, None);
    // A fee may have waited for what has just been released.
    fees::renew(exchange.holdings, context);
    items.iter_mut().for_each(|item| exchange.move_on(item));
    let replies = exchange.grant(&items)?;
    exchange.follow_up(&items, conditions_changed);
    exchange.conclude(request, &items, replies)
}

/// Ends an open session whose client has fallen silent, or has `lost` it.
pub(crate) fn abandon(
    session: &mut Session,
    lost: bool,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    session.close(if lost { State::Lost } else { State::TimedOut }, &mut holdings.funds);
    session.part_from(holdings, context);
    session.write_record(holdings, context);
    fees::renew(holdings, context);
}

struct Exchange<'a, 'f> {
    session: &'a mut Session,
    holdings: &'a mut Holdings<'f>,
    context: Context<'a>,
    at: Time,
    terminates: bool,
    /// What we had asked of the client before this request.
    prompted: Option<Demand>,
}

/// One service of a request.
struct Item<'a> {
    request: &'a ServiceRequest,
    /// Its place in the session, or why it has none.
    place: Result<usize, Refusal>,
    used: Option<Quantities>,
    asks: Option<Quantities>,
    /// It held a grant when the request came.
    held: bool,
    reported: Reported,
}

impl<'f> Exchange<'_, 'f> {
    fn service(&mut self, index: usize) -> (&mut ServiceUse, Funding<'_, 'f>) {
        let (lines, funds) = (&mut self.session.lines, &mut self.holdings.funds);
        (
            &mut self.session.services[index],
            Funding { lines, funds, context: self.context, at: self.at },
        )
    }

    fn is_over(&self) -> bool {
        self.session.has_begun() && !self.session.is_open()
    }

    fn placement(
        &self,
        key: &ServiceKey,
        qos_class: Option<u32>,
        counts: Option<Unit>,
        current: Option<&ServiceUse>,
    ) -> Result<Placement, Refusal> {
        let (Session { conditions, times, .. }, funds) = (&*self.session, &self.holdings.funds);
        let facts = Facts {
            key,
            conditions,
            qos_class,
            plan: funds.plan(),
            started: times.started,
            counts,
        };
        // What is told after the fact cannot be placed among a composite's changes.
        let composites =
            if self.session.client.offline { &[] } else { &self.holdings.composites[..] };
        let standing = current.and_then(|service| service.standing.as_ref());
        Placement::find(facts, Scope::Session, standing, (funds, composites), self.context.prices)
    }

    /// How a service of the session would be charged as things are now.
    fn placement_of(&self, service: &ServiceUse) -> Result<Placement, Refusal> {
        self.placement(
            &service.key,
            service.qos_class,
            Some(service.unit(self.context.prices)),
            Some(service),
        )
    }

    fn place_of(
        &mut self,
        request: &ServiceRequest,
        used: Option<Quantities>,
    ) -> Result<usize, Refusal> {
        let (services, is_offline) = (&self.session.services, self.session.client.offline);
        if let Some(known) = services.iter().position(|service| service.key == request.key) {
            return Ok(known);
        }
        // Usage belongs to something that was granted, even if the client now names it less or
        // more fully than it did then.
        if used.is_some() && !is_offline {
            let mut alike = (0..services.len()).filter(|&index| {
                !services[index].is_blank() && services[index].key.may_be(&request.key)
            });
            if let (Some(only), None) = (alike.next(), alike.next()) {
                return Ok(only);
            }
        }
        // Usage that has happened must be paid, so it has more room than a wish for a grant.
        let is_usage = is_offline || has_usage(used);
        if services.len() >= if is_usage { limits::LINES } else { limits::SERVICES } {
            return Err(Refusal::TooMany);
        }
        let counts = (request.asked.unwrap_or_default() + used.unwrap_or_default()).special_unit();
        let placement = self.placement(&request.key, request.qos_class, counts, None)?;
        if !is_usage {
            placement.check_room(None, &self.holdings.composites)?;
        }
        let Placement { choice, standing, source, purpose } = placement;
        let line = self.session.line_for(source, purpose, &self.holdings.funds)?;
        let began = if is_offline { self.session.times.started } else { self.at };
        let mut service =
            ServiceUse::new(request.key.clone(), choice, line, began, self.session.times.heard);
        service.meter.prepare(self.context.prices, began, self.context.policy.validity);
        (service.earlier, service.standing) = (standing.as_ref().map(|_| Units::ZERO), standing);
        self.session.services.reserve_exact(1);
        self.session.services.push(service);
        Ok(self.session.services.len() - 1)
    }

    /// An accounting record that names no duration has lasted from the session's earliest record.
    fn offline_usage(&mut self, request: &ServiceRequest) -> Option<Quantities> {
        let (mut used, times) = (request.used?, &mut self.session.times);
        times.started = times.started.min(self.at.less_seconds(used.seconds.0));
        if request.cumulative && used.seconds.is_zero() {
            used.seconds = Units(times.latest.seconds().abs_diff(times.started.seconds()));
        }
        Some(used)
    }

    fn find<'r>(&mut self, request: &'r ServiceRequest) -> Item<'r> {
        let used =
            if self.session.client.offline { self.offline_usage(request) } else { request.used };
        let (place, mut asks, mut held) = (self.place_of(request, used), request.asked, false);
        if let Ok(index) = place {
            let service = &mut self.session.services[index];
            service.qos_class = request.qos_class.or(service.qos_class);
            // A redirected client that comes back need not say that it wants a grant.
            asks = asks.or((service.redirected && used.is_none()).then(Quantities::default));
            held = service.holds_grant(&self.session.lines);
        }
        Item {
            request,
            place,
            used,
            asks: asks.filter(|_| !self.terminates),
            held,
            reported: Reported::default(),
        }
    }

    /// Usage that has happened goes before any estimate, and may come after its hold has lapsed.
    fn report_all(&mut self, items: &mut [Item<'_>]) -> Asked<()> {
        let (Holdings { funds, composites, .. }, lines) =
            (&mut *self.holdings, &mut self.session.lines);
        for composite in composites {
            funds.release(std::slice::from_mut(&mut composite.estimate), 0);
        }
        (0..lines.len()).for_each(|id| funds.revive(lines, id));
        if self.session.client.offline {
            funds.accounts.overuse = Overuse::Charge;
        }
        items.iter_mut().try_for_each(|item| self.report(item))
    }

    /// Charges an item's usage as it was granted.
    fn report(&mut self, item: &mut Item<'_>) -> Asked<()> {
        let (Ok(index), Some(used)) = (item.place, item.used) else { return Ok(()) };
        let (prices, is_offline, terminates) =
            (self.context.prices, self.session.client.offline, self.terminates);
        let (service, mut funding) = self.service(index);
        let is_total = item.request.cumulative
            || (terminates && !is_offline && service.meter.service(prices).cumulative);
        let unit = service.unit(prices);
        let units = if is_total { service.since_last_report(used, prices) } else { used.of(unit) };
        if is_offline {
            item.reported.is_disputed = !service.consume(units, &mut funding)?;
        } else {
            item.reported =
                service.report(units, item.request.used_after_change.of(unit), &mut funding)?;
        }
        Ok(())
    }

    /// A grant ends when the client reports on it or asks anew. What late reports leave of a
    /// lapsed one stays lapsed.
    fn release(&mut self, items: &[Item<'_>]) {
        let lines = 0..self.session.lines.len();
        if self.is_over() {
            return lines.for_each(|id| self.holdings.funds.lapse(&mut self.session.lines, id));
        }
        for item in items.iter().filter(|item| item.used.or(item.asks).is_some()) {
            if let Ok(index) = item.place {
                let (service, mut funding) = self.service(index);
                service.release(&mut funding);
            }
        }
        if self.terminates {
            lines.for_each(|id| self.holdings.funds.release(&mut self.session.lines, id));
        }
    }

    /// Has what follows charged by the conditions, the composites and the payer as they are now.
    fn move_on(&mut self, item: &mut Item<'_>) {
        let Ok(index) = item.place else { return };
        let service = &self.session.services[index];
        // A session that is over, or being stopped, stays where it is for its last report.
        let stays = self.terminates || self.is_over() || self.session.demands.stopped;
        if stays || service.holds_grant(&self.session.lines) {
            return;
        }
        let placed = (self.placement_of(service)).and_then(|placement| {
            self.session.place(index, placement, self.holdings, (self.context, self.at))
        });
        // That nothing could follow matters only to a client that asks for more.
        if item.asks.is_some() {
            item.place = placed.map(|()| index);
            self.session.services[index].meter.resume(self.at, item.held);
        }
    }

    /// Why no service can be granted anything, if that is so.
    fn barred(&self) -> Asked<Option<Refusal>> {
        let funds = &self.holdings.funds;
        match &*self.session {
            _ if self.is_over() => Ok(Some(Refusal::UnknownSession)),
            Session { client, .. } if client.offline => Ok(None),
            Session { demands, .. } if demands.stopped => Ok(Some(Refusal::Suspended)),
            Session { lines, .. } => funds.refusal(lines, &funds.usual),
        }
    }

    fn grant(&mut self, items: &[Item<'_>]) -> Asked<Vec<ServiceReply>> {
        let mut replies = Vec::with_capacity(items.len());
        for item in items {
            let result = match item.asks {
                Some(asked) => self.grant_one(item.place, asked)?.map(Some),
                None if item.reported.is_beyond_funds && !self.terminates => Err(Refusal::NoCredit),
                None if self.session.client.offline || has_usage(item.request.used) => {
                    item.place.map(|_| None)
                }
                None => Ok(None),
            };
            replies.push(ServiceReply {
                grant: result.ok().flatten(),
                ..ServiceReply::bare(&item.request.key, result.err())
            });
        }
        // Only now is it known what the grants have left for each other.
        for (reply, item) in replies.iter_mut().zip(items) {
            if let Some((grant, index)) = reply.grant.as_mut().zip(item.place.ok()) {
                self.session.report_to(self.holdings, Some(index));
                let (service, funding) = self.service(index);
                grant.last = !service.can_go_on(&funding)?;
            }
        }
        self.holdings.funds.confirm(&self.session.lines)?;
        for (reply, item) in replies.iter_mut().zip(items) {
            if let Some(index) = item
                .place
                .ok()
                .filter(|_| !self.terminates && item.asks.or(item.request.used).is_some())
            {
                self.advise(index, reply, item.asks.is_some());
            }
        }
        Ok(replies)
    }

    fn grant_one(
        &mut self,
        place: Result<usize, Refusal>,
        asked: Quantities,
    ) -> Asked<Result<Grant, Refusal>> {
        let in_composite = |index: usize| {
            self.session.services[index].standing.as_ref()?.bar(&self.holdings.composites)
        };
        let index = match (self.barred()?, place) {
            (Some(refusal), _) | (None, Err(refusal)) => return Ok(Err(refusal)),
            (None, Ok(index)) => index,
        };
        if let Some(refusal) = in_composite(index) {
            return Ok(Err(refusal));
        }
        self.session.report_to(self.holdings, Some(index));
        let reclaimed = self.prompted == Some(Demand::Reclaim);
        let (service, mut funding) = self.service(index);
        service.grant(asked, reclaimed, &mut funding)
    }

    /// Says when to report, and what is to happen after the last grant.
    fn advise(&mut self, index: usize, reply: &mut ServiceReply, asked: bool) {
        let service = &mut self.session.services[index];
        let (rules, short) = (
            &service.meter.service(self.context.prices).quota,
            &mut self.session.lines[service.line].short,
        );
        let refused = reply.refusal == Some(Refusal::NoCredit);
        // A client that has used up a last grant reports it without asking, and acts by itself.
        let ran_out = refused || (!asked && *short && service.grant.unused.is_zero());
        service.redirected = ran_out && rules.final_action.is_some();
        *short = ran_out || reply.grant.is_some_and(|grant| grant.last);
        reply.advice = reply.grant.and_then(|grant| rules.advice(&grant));
        reply.final_action = rules.final_action.clone().filter(|_| refused || (asked && *short));
        reply.retry_seconds =
            self.context.policy.validity.as_secs().try_into().ok().filter(|_| service.redirected);
    }

    /// Withdraws a demand for a report that this request has met, or makes one for the services
    /// that it left out and whose price it has changed.
    fn follow_up(&mut self, items: &[Item<'_>], conditions_changed: bool) {
        let is_left_out = |index: &usize| items.iter().all(|item| item.place != Ok(*index));
        let services = &self.session.services;
        let mut left_out =
            (0..services.len()).filter(is_left_out).map(|index| &services[index]).peekable();
        let is_stale = |service: &ServiceUse| {
            service.holds_grant(&self.session.lines)
                && !self
                    .placement_of(service)
                    .is_ok_and(|new| new.choice == *service.meter.choice())
        };
        if left_out.peek().is_none() {
            self.session.demands.met();
        } else if conditions_changed && left_out.any(is_stale) {
            self.session.demand(Demand::Report, self.context.now);
        }
    }

    /// The result for the whole message (rule 16).
    fn refusal(&self, items: &[Item<'_>], services: &[ServiceReply]) -> Asked<Option<Refusal>> {
        let Session { services: all, lines, state, .. } = &*self.session;
        if self.terminates
            || all.iter().any(|service| service.holds_grant(lines) || service.redirected)
        {
            return Ok(None);
        }
        let counts =
            |(item, _): &(&Item<'_>, _)| item.asks.is_some() || item.reported.is_beyond_funds;
        match items.iter().zip(services).filter(counts).find_map(|(_, reply)| reply.refusal) {
            None if *state == State::Unstarted => self.barred(),
            refused => Ok(refused),
        }
    }

    /// Moves the session to its next state, and writes its record if it is over.
    fn conclude(
        self,
        request: &CreditRequest,
        items: &[Item<'_>],
        services: Vec<ServiceReply>,
    ) -> Asked<Outcome> {
        let refusal = self.refusal(items, &services)?;
        let Self { session, holdings, context, terminates, prompted, .. } = self;
        session.warn(items.iter().filter_map(|item| item.place.ok()), &mut holdings.composites);
        session.services.retain(|service| !service.is_blank());
        let used = !session.services.is_empty();
        if session.state == State::Unstarted && (used || (refusal.is_none() && !terminates)) {
            session.state = State::Open;
        }
        let recorded = used || session.is_open();
        if terminates && !matches!(session.state, State::TimedOut | State::Lost) {
            session.close(State::Terminated, &mut holdings.funds);
        }
        // A service without Diameter has its interruption fired when the funds run out.
        if refusal == Some(Refusal::NoCredit)
            && matches!(session.client.origin, Some(Origin::Service(_)))
        {
            session.demand(Demand::Stop, context.now);
        }
        session.part_from(holdings, context);
        if recorded && !session.is_open() {
            session.write_record(holdings, context);
        }

        let is_short = |reply: &ServiceReply| {
            reply.refusal == Some(Refusal::NoCredit) || reply.grant.is_some_and(|grant| grant.last)
        };
        let cost = (request.kind != RequestKind::Initial)
            .then(|| session.lines.iter().map(Line::cost).sum());
        Ok(Outcome {
            short: prompted.is_none() && services.iter().any(is_short),
            disputes: items.iter().map(|item| u64::from(item.reported.is_disputed)).sum(),
            reply: CreditReply { refusal, services, cost, ..CreditReply::default() },
            ..Outcome::default()
        })
    }
}
