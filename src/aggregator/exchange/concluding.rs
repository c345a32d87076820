//! What a request comes to for its whole session: the result, the next state, and the record.

use super::{Exchange, Item, is_further};
use crate::aggregator::demand::Demand;
use crate::aggregator::holdings::Outcome;
use crate::aggregator::service::ServiceUse;
use crate::aggregator::session::{Session, State};
use crate::aggregator::shortfall::Shortfall;
use crate::balance::{Asked, Line};
use crate::model::{CreditReply, Origin, Refusal, RequestKind, ServiceReply, Unit, Units};

impl Exchange<'_, '_> {
    /// Withdraws a demand for a report that this request has met. Makes one for the services that
    /// it left out, if it has changed their price or is short of what they hold.
    fn follow_up(&mut self, items: &[Item<'_>], conditions_changed: bool, is_short: bool) {
        let is_left_out = |index: &usize| items.iter().all(|item| item.place != Ok(*index));
        let Session { services, lines, .. } = &*self.session;
        let left_out = (0..services.len()).filter(is_left_out).map(|index| &services[index]);
        let is_stale = |service: &ServiceUse| {
            service.holds_grant(lines)
                && !self
                    .placement_of(service)
                    .is_ok_and(|new| new.choice == *service.meter.choice())
        };
        let has_funds = |service: &ServiceUse| !lines[service.line].reserved().is_zero();
        // The report that ends a last grant may have crossed our word that there can be more.
        let has_run_out = |item: &Item<'_>| {
            item.held
                && item.asks.is_none()
                && item.place.is_ok_and(|own| lines[services[own].line].short)
        };
        let is_wanted = self.prompted.max(self.session.demands.pending.map(|own| own.demand));
        if is_wanted == Some(Demand::Report) && items.iter().any(has_run_out) {
            self.session.demand(Demand::Report, self.context.now);
        } else if left_out.clone().next().is_none() {
            self.session.demands.met();
        } else if conditions_changed && left_out.clone().any(is_stale) {
            self.session.demand(Demand::Report, self.context.now);
        } else if is_short && left_out.clone().any(has_funds) {
            self.session.demand(Demand::Reclaim, self.context.now);
        }
    }

    /// Why a client has stopped by itself, if we have told it to or it has used up a last grant.
    pub(super) fn cut_off(&mut self, items: &[Item<'_>]) -> Option<Refusal> {
        let mut cut_off = None;
        for (item, index) in items.iter().filter_map(|item| Some((item, item.place.ok()?))) {
            let is_stopped = self.terminates && self.session.demands.stopped;
            let (service, mut funding) = self.service(index);
            // A client stops a second or a packet early.
            let is_spent = service.grant.unused.0
                <= (service.grant.size.0 / 100)
                    .max(u64::from(service.unit(funding.context.prices) == Unit::Second));
            let has_run_out =
                item.held && item.asks.is_none() && is_spent && funding.lines[service.line].short;
            if has_run_out || item.reported.is_beyond_funds {
                service.note_shortage(&mut funding);
            }
            cut_off = cut_off
                .or(has_run_out.then_some(Refusal::NoCredit))
                .or((is_stopped && item.held).then_some(Refusal::Suspended));
        }
        cut_off
    }

    /// What the services with TICA that have asked lack for an interval, if there are any.
    fn shortfall(&self, items: &[Item<'_>]) -> Option<Shortfall> {
        let (Session { services, lines, .. }, prices) = (&*self.session, self.context.prices);
        let paced: Vec<(&ServiceUse, Units)> = (items.iter())
            .filter_map(|item| {
                let service = &services[item.place.ok()?];
                Some((service, service.pace(item.asks?, prices)?))
            })
            .collect();
        (!paced.is_empty()).then(|| {
            Shortfall::new(|seconds| {
                let each = paced.iter();
                each.map(|(own, pace)| own.lacks(pace.times(seconds.0), lines, prices)).sum()
            })
        })
    }

    /// Whether a refusal would end a bearer that can go on without that service.
    fn stays_in_service(&self, item: &Item<'_>, refusal: Refusal) -> bool {
        let services = &self.session.services;
        let known = item.place.ok().map(|index| &services[index]);
        let known = known.or_else(|| services.iter().find(|own| own.key == item.request.key));
        let is_added = known.map_or_else(|| self.is_added(&item.request.key), |own| own.is_added);
        self.request.multiple
            && match refusal {
                Refusal::NoCredit | Refusal::NoTariff => is_added,
                Refusal::NotCharged => is_added || self.session.client.adds_services,
                _ => false,
            }
    }

    /// The result for the whole message (rule 16).
    fn refusal(&self, items: &[Item<'_>], replies: &[ServiceReply]) -> Asked<Option<Refusal>> {
        let Session { services, lines, state, client, .. } = &*self.session;
        if self.terminates
            || self.session.has_emergency()
            || services.iter().any(|service| service.holds_grant(lines) || service.redirected)
            || replies.iter().any(|reply| reply.grant.is_some())
        {
            return Ok(None);
        }
        let refused = items.chunk_by(is_further).zip(replies).filter_map(|(parts, reply)| {
            let counts =
                parts.iter().any(|item| item.asks.is_some() || item.reported.is_beyond_funds);
            reply.refusal.filter(|refusal| counts && !self.stays_in_service(&parts[0], *refusal))
        });
        // In the message, 4011 would make the refused services free too.
        let is_free = |refusal: &Refusal| *refusal == Refusal::NotCharged;
        let all_are_free =
            replies.iter().filter_map(|reply| reply.refusal).all(|own| is_free(&own));
        match refused.into_iter().find(|refusal| all_are_free || !is_free(refusal)) {
            None if *state != State::Unstarted => Ok(None),
            None if items.is_empty()
                && !client.offline
                && !self.context.prices.serves_context(self.session.context()) =>
            {
                Ok(self.barred()?.or(Some(Refusal::NoTariff)))
            }
            None => self.barred(),
            refused => Ok(refused),
        }
    }

    /// Forgets the services that have had nothing. The line of one that was refused stays short,
    /// so that a top-up reaches it, until its client has been asked and has not come back for it.
    fn forget_blank(&mut self, items: &[Item<'_>]) {
        let Session { services, lines, client, .. } = &mut *self.session;
        if self.prompted.is_some() {
            let is_idle = |id: &usize| services.iter().all(|service| service.line != *id);
            (0..lines.len()).filter(is_idle).for_each(|id| lines[id].short = false);
        }
        if self.is_first {
            let in_vain =
                items.iter().filter(|item| !item.place.is_ok_and(|own| !services[own].is_blank()));
            let keys: Vec<_> = in_vain.map(|item| item.request.key.clone()).collect();
            client.first_refused = Some(keys).filter(|keys| !keys.is_empty() && !client.offline);
        }
        services.retain(|service| !service.is_blank());
    }

    /// Moves the session to its next state, and writes its record if it is over.
    pub(super) fn conclude(
        mut self,
        items: &[Item<'_>],
        services: Vec<ServiceReply>,
        conditions_changed: bool,
    ) -> Asked<Outcome> {
        let places = || items.iter().filter_map(|item| item.place.ok());
        let is_short = |item: &Item<'_>| {
            let is_short = |own: usize| self.session.lines[self.session.services[own].line].short;
            item.asks.is_some() && item.place.is_ok_and(is_short)
        };
        let is_refused = |reply: &ServiceReply| reply.refusal == Some(Refusal::NoCredit);
        let short = self.prompted.is_none()
            && !self.is_busy
            && (services.iter().any(is_refused) || items.iter().any(is_short));
        let shortfall = if short { self.shortfall(items) } else { None };
        self.follow_up(items, conditions_changed, short);
        let refusal = self.refusal(items, &services)?;
        self.session.warn(places(), &mut self.holdings.composites);
        self.forget_blank(items);

        let (session, terminates) = (&mut *self.session, self.terminates);
        let used = !session.services.is_empty()
            || session.uncharged.is_some()
            || session.emergencies.is_some();
        if session.state == State::Unstarted && (used || (refusal.is_none() && !terminates)) {
            session.state = State::Open;
        }
        let recorded = used || session.is_open();
        if terminates && !matches!(session.state, State::TimedOut | State::Lost) {
            session.close(State::Terminated, &mut self.holdings.funds);
        }
        if !session.is_open() {
            self.holdings.funds.free_channel(&mut session.channel);
        }
        self.note_stage()?;
        let Self { request, session, holdings, context, .. } = self;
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

        // Without a grant nothing else makes the client report before its time-out (rule 15).
        let is_idle = session.is_open()
            && refusal.is_none()
            && !session.client.offline
            && session.lines.iter().all(|line| line.hold.is_none())
            && services.iter().all(|reply| reply.grant.is_none() && reply.retry_seconds.is_none());
        let validity_seconds =
            context.policy.validity.as_secs().try_into().ok().filter(|_| is_idle);
        let cost = (request.kind != RequestKind::Initial)
            .then(|| session.lines.iter().map(Line::cost).sum());
        Ok(Outcome {
            short,
            shortfall,
            disputes: items.iter().map(|item| u64::from(item.reported.is_disputed)).sum(),
            reply: CreditReply {
                refusal,
                services,
                cost,
                validity_seconds,
                ..CreditReply::default()
            },
            ..Outcome::default()
        })
    }
}
