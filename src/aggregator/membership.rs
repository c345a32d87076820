//! How the services of sessions move between lines and composites.
//!
//! A service moves only between grants, so usage keeps the price and the payer that it was
//! granted with. Its charges so far are then cut off, and go to its composite or its session.

use super::composite::{Composite, Member};
use super::context::Context;
use super::demand::Demand;
use super::holdings::Holdings;
use super::service::ServiceUse;
use super::session::Session;
use super::standing::{Placement, Standing};
use crate::balance::{Book, Charge, Funds, Line, Purpose, Source};
use crate::model::{Amount, CreditRequest, Refusal, ServiceRequest, SessionId, Time, limits};
use crate::rating::{Facts, PriceList};

/// Has each composite hold its due, or lend it to the service that is about to be granted.
pub(super) fn hold(
    Holdings { composites, funds, .. }: &mut Holdings<'_>,
    lent_to: Option<&Standing>,
) {
    let lender = lent_to.and_then(|standing| standing.place(composites));
    // All hold first, so that no other takes what the lender gives up.
    composites.iter_mut().for_each(|composite| composite.hold(funds, None));
    if let Some((place, standing)) = lender.zip(lent_to) {
        composites[place].hold(funds, Some(&standing.service));
    }
}

/// The composite that a new session or event would join, if `prices` were its own.
pub(crate) fn joined(
    request: &CreditRequest,
    plan: Option<&str>,
    composites: &[Composite],
    prices: &PriceList,
    now: Time,
) -> Option<SessionId> {
    let (conditions, started, unnamed) =
        (&request.conditions, request.at.unwrap_or(now), [ServiceRequest::default()]);
    let services = if request.services.is_empty() { &unnamed } else { &request.services[..] };
    services.iter().find_map(|ServiceRequest { key, own, .. }| {
        let facts = Facts { key, conditions, own: own.as_deref(), plan, started, counts: None };
        let service = &prices.service(prices.service_for(facts).ok()?).id;
        Standing::find(service, None, conditions, composites, prices).map(|own| own.composite)
    })
}

fn is_sponsored(line: &Line) -> bool {
    matches!(line.source, Source::Sponsor(_))
}

impl Session {
    /// A line that no service is using, or else a new one.
    pub(super) fn line_for(
        &mut self,
        source: Source,
        purpose: Purpose,
        funds: &Funds<'_>,
    ) -> Result<usize, Refusal> {
        let idle = |fits: &dyn Fn(&Line) -> bool| {
            let is_idle = |id| self.services.iter().all(|service| service.line != id);
            (0..self.lines.len()).find(|&id| fits(&self.lines[id]) && is_idle(id))
        };
        match idle(&|line| (&line.source, &line.purpose) == (&source, &purpose)) {
            Some(id) => Ok(id),
            None if self.lines.len() < limits::LINES => {
                Ok(funds.open(&mut self.lines, source, purpose))
            }
            None => {
                let id =
                    idle(&|line| line.can_become(&source, &purpose)).ok_or(Refusal::TooMany)?;
                (self.lines[id].source, self.lines[id].purpose) = (source, purpose);
                Ok(id)
            }
        }
    }

    /// If it `goes_on` as the same use, its charges stay with it.
    pub(super) fn cut(
        &mut self,
        (index, goes_on): (usize, bool),
        composites: &mut [Composite],
        context: Context<'_>,
    ) {
        let service = &mut self.services[index];
        let mut bill = service.cut(&mut self.lines, context);
        if goes_on && bill.charges.len() < limits::PERIODS {
            service.charges = std::mem::take(&mut bill.charges);
        }
        match service.standing.as_ref().and_then(|old| old.place(composites)) {
            Some(place) => {
                bill.charges.iter_mut().for_each(|charge| charge.session = Some(self.id.clone()));
                composites[place].take(bill)
            }
            None => self.bill.add(bill),
        }
    }

    /// Puts a service, which holds no grant, where it belongs from `at` on.
    pub(super) fn place(
        &mut self,
        index: usize,
        placement: Placement,
        holdings: &mut Holdings<'_>,
        (context, at): (Context<'_>, Time),
    ) -> Result<(), Refusal> {
        placement.check_room(self.services[index].standing.as_ref(), &holdings.composites)?;
        let Placement { choice, standing, source, purpose } = placement;
        let (old, service) = (self.services[index].line, &self.services[index]);
        let home = |standing: &Option<Standing>| {
            standing.as_ref().map(|standing| (standing.composite.clone(), standing.service.clone()))
        };
        let moves = home(&service.standing) != home(&standing);
        let is_unused = service.is_unused() && service.charges.is_empty();
        let goes_on = !moves && self.lines[old].purpose == purpose;
        let stays = (&self.lines[old].source, &self.lines[old].purpose) == (&source, &purpose);
        let line = if stays { Ok(old) } else { self.line_for(source, purpose, &holdings.funds) };
        self.services[index].is_misplaced = line.is_err();
        let line = line?;
        if moves || (!stays && !is_unused) {
            self.cut((index, goes_on), &mut holdings.composites, context);
        }
        self.lines[old].short &= stays;
        let service = &mut self.services[index];
        (service.line, service.standing, service.grant.binds) = (line, standing, false);
        service.grant.is_free = false;
        service.meter.switch(context.prices, choice, service.meter.discount(), at);
        service.meter.prepare(context.prices, at, context.policy.validity);
        Ok(())
    }

    fn member(&self, service: &ServiceUse) -> Option<Member> {
        let line = &self.lines[service.line];
        let held =
            line.hold.iter().map(|hold| hold.shares.of(Book::Balance) + hold.shares.in_bonus());
        let closed = service.charges.iter().map(Charge::drawn);
        let claimed = line.postings.drawn(line.source.payer()) + closed.chain(held).sum();
        Some(Member {
            session: self.id.clone(),
            service: service.standing.as_ref()?.service.clone(),
            paid: service.stretch.paid,
            claimed: if is_sponsored(line) { Amount::ZERO } else { claimed },
        })
    }

    /// Tells the composites what its services have now, and has them hold or lend accordingly.
    pub(super) fn report_to(&self, holdings: &mut Holdings<'_>, lent_to: Option<usize>) {
        for composite in &mut holdings.composites {
            let is_member = |service: &&ServiceUse| {
                service.standing.as_ref().is_some_and(|standing| standing.composite == composite.id)
                    && !service.is_blank()
            };
            let members =
                self.services.iter().filter(is_member).filter_map(|service| self.member(service));
            composite.seat(&self.id, members.collect());
        }
        hold(holdings, lent_to.and_then(|index| self.services[index].standing.as_ref()));
    }

    /// Lets composites degrade for those of the services at `places` that are short.
    pub(super) fn warn(&self, places: impl Iterator<Item = usize>, composites: &mut [Composite]) {
        for service in places.map(|place| &self.services[place]) {
            let line = &self.lines[service.line];
            let standing = service.standing.as_ref().filter(|_| line.short && !is_sponsored(line));
            if let Some((standing, place)) =
                standing.zip(standing.and_then(|own| own.place(composites)))
            {
                composites[place].runs_low(&standing.service, line.hold.is_none());
            }
        }
    }

    /// Ends a request. Services leave that have nothing more to do in their composite: all, if
    /// the session is over. They keep their lines and prices, for usage that is reported late.
    pub(super) fn part_from(&mut self, holdings: &mut Holdings<'_>, context: Context<'_>) {
        if holdings.composites.is_empty() {
            return;
        }
        // Even a service that starts and ends in one request has run.
        self.report_to(holdings, None);
        for index in 0..self.services.len() {
            let (service, composites) = (&self.services[index], &mut holdings.composites);
            let Some(standing) = &service.standing else { continue };
            let is_taken = standing
                .place(composites)
                .is_some_and(|place| composites[place].takes(&standing.service));
            if !self.is_open()
                || !(is_taken || self.demands.stopped || service.holds_grant(&self.lines))
            {
                self.cut((index, false), composites, context);
                self.services[index].standing = None;
            }
        }
        self.report_to(holdings, None);
    }

    /// What must be asked of its client, now that the subscriber's composites are as they are.
    pub(crate) fn demand_for(
        &self,
        composites: &[Composite],
        prices: &PriceList,
    ) -> Option<Demand> {
        let (mut is_stale, mut goes_on) = (false, false);
        for service in &self.services {
            let (old, holds) = (service.standing.as_ref(), service.holds_grant(&self.lines));
            if holds || old.is_some() {
                let name = &service.meter.service(prices).id;
                let new = Standing::find(name, old, &self.conditions, composites, prices);
                let is_barred = old.is_some_and(|old| old.bar(composites).is_some());
                is_stale |= (is_barred && holds) || old != new.as_ref();
                goes_on |= !is_barred;
            }
        }
        is_stale.then_some(if goes_on { Demand::Report } else { Demand::Stop })
    }
}
