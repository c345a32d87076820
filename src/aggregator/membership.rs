//! How the services of sessions move between lines and composites.
//!
//! A service moves only between grants, so usage keeps the price and the payer that it was
//! granted with. Its charges so far are then cut off, and go to its composite or its session.

use super::composite::{Composite, Member};
use super::context::Context;
use super::demand::Demand;
use super::holdings::Holdings;
use super::session::{Joined, Session};
use super::standing::{Placement, Standing};
use crate::balance::{Book, Charge, Funds, Line, Purpose, Source, Spent};
use crate::model::{Amount, CreditRequest, Refusal, ServiceRequest, SessionId, Time, limits};
use crate::rating::{Facts, PriceList};

/// Has each composite hold its due, or lend it to the service that is about to be granted, which
/// comes with its session if it has one.
pub(super) fn hold(
    Holdings { composites, funds, .. }: &mut Holdings<'_>,
    lent_to: Option<(&Standing, Option<&SessionId>)>,
) {
    let (lent_to, session) = (lent_to.map(|(own, _)| own), lent_to.and_then(|(_, own)| own));
    let lender = lent_to.and_then(|standing| standing.place(composites));
    funds.beside = lender.map(|place| composites[place].spent_beside(session));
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
        let Placement { choice, standing, source, purpose, at_home, wholesale, setting } =
            placement;
        let (old, service) = (self.services[index].line, &self.services[index]);
        let home = |standing: &Option<Standing>| {
            standing.as_ref().map(|standing| (standing.composite.clone(), standing.service.clone()))
        };
        let moves = home(&service.standing) != home(&standing);
        let is_unused = service.is_unused() && service.charges.is_empty();
        let goes_on = !moves && self.lines[old].purpose.is_like(&purpose);
        let stays = (&self.lines[old].source, &self.lines[old].purpose) == (&source, &purpose);
        let line = if stays { Ok(old) } else { self.line_for(source, purpose, &holdings.funds) };
        self.services[index].is_misplaced = line.is_err();
        let line = line?;
        let is_resold_alike = self.lines[old].reseller() == wholesale.as_ref().map(|(_, id)| id);
        if moves || !((stays && is_resold_alike) || is_unused) {
            self.cut((index, goes_on), &mut holdings.composites, context);
        }
        self.lines[old].short &= stays;
        self.lines[line].composite = at_home;
        let service = &mut self.services[index];
        (service.line, service.standing, service.grant.binds) = (line, standing, false);
        service.grant.is_free = false;
        service.meter.switch(context.prices, choice, service.meter.discount(), at);

        service.wholesale.take_if(|_| !is_resold_alike);
        service.resell(wholesale, &mut self.lines, (context, at));
        service.note_setting(setting);
        service.fix_bands(context.prices, at, context.policy.validity);
        Ok(())
    }

    /// What a composite keeps of a line, and of its `closed` charges that it does not have yet.
    fn member(&self, standing: &Standing, line: &Line, closed: &[Charge], paid: Amount) -> Member {
        let held =
            line.hold.iter().map(|hold| hold.shares.of(Book::Balance) + hold.shares.in_bonus());
        let claimed = line.postings.drawn(line.source.payer())
            + closed.iter().map(Charge::drawn).chain(held).sum();
        let amount = line.reserved() - line.postings.of(Book::Balance)
            + closed.iter().map(Charge::paid).sum();
        let open = line
            .with_wholesale()
            .map(|own| (own.source.payer().clone(), -own.postings.of(Book::Balance)));
        let (subscriber, service) =
            (line.source.subscriber().clone(), line.purpose.service.clone());
        Member {
            session: self.id.clone(),
            service: standing.service.clone(),
            paid,
            claimed: if is_sponsored(line) { Amount::ZERO } else { claimed },
            spent: Some(Spent { subscriber, service, amount }),
            is_short: line.short && !is_sponsored(line),
            payers: closed
                .iter()
                .flat_map(Charge::with_wholesale)
                .map(|own| (own.source.payer().clone(), own.paid()))
                .chain(open)
                .collect(),
        }
    }

    fn members<'a>(&'a self, composite: &'a SessionId) -> impl Iterator<Item = Member> {
        let is_in = move |own: &&Standing| own.composite == *composite && !own.is_at_home;
        let services = self.services.iter().filter(|own| !own.is_blank()).filter_map(move |own| {
            let standing = own.standing.as_ref().filter(is_in)?;
            Some(self.member(standing, &self.lines[own.line], &own.charges, own.stretch.paid))
        });
        let joined =
            self.joined.iter().flatten().filter(move |own| own.has_run && is_in(&&own.standing));
        services.chain(joined.map(|Joined { line, standing, .. }| {
            let line = &self.lines[*line];
            self.member(standing, line, &[], -line.postings.of(Book::Balance))
        }))
    }

    /// Tells the composites what its services have now, and has them hold or lend accordingly.
    /// If a partner prices it, its services are its lines.
    pub(super) fn report_to(&self, holdings: &mut Holdings<'_>, lent_to: Option<usize>) {
        if holdings.composites.is_empty() {
            return;
        }
        for composite in &mut holdings.composites {
            let members = self.members(&composite.id).collect();
            composite.seat(&self.id, members);
        }
        let standing = lent_to.and_then(|index| match self.version {
            Some(_) => self.services[index].standing.as_ref(),
            None => self.standing_of(index),
        });
        hold(holdings, standing.map(|own| (own, Some(&self.id))));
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
        if holdings.composites.is_empty() && self.joined.is_none() {
            return;
        }
        // Even a service that starts and ends in one request has run.
        self.report_to(holdings, None);
        for index in 0..self.services.len() {
            let (service, composites) = (&self.services[index], &mut holdings.composites);
            let Some(standing) = &service.standing else { continue };
            if !self.stays_with(standing, &self.lines[service.line], composites) {
                self.cut((index, false), composites, context);
                self.services[index].standing = None;
            }
        }
        for Joined { line, standing, .. } in self.joined.clone().unwrap_or_default() {
            if !self.stays_with(&standing, &self.lines[line], &holdings.composites) {
                self.move_line(line, None, holdings, context);
            }
        }
        self.report_to(holdings, None);
    }

    fn stays_with(&self, standing: &Standing, line: &Line, composites: &[Composite]) -> bool {
        let is_taken = standing.is_at_home
            || standing
                .place(composites)
                .is_some_and(|own| composites[own].takes(&standing.service));
        self.is_open() && (is_taken || self.demands.stopped || line.hold.is_some())
    }

    /// What must be asked of its client, now that the subscriber's composites are as they are.
    pub(crate) fn demand_for(
        &self,
        composites: &[Composite],
        prices: &PriceList,
    ) -> Option<Demand> {
        let services = self.services.iter().map(|service| {
            let (old, name) = (service.standing.as_ref(), &service.meter.service(prices).id);
            let new = Standing::find(name, old, &self.conditions, composites, prices);
            (
                old,
                new.or(old.filter(|own| own.is_at_home).cloned()),
                service.holds_grant(&self.lines),
            )
        });
        let lines =
            self.lines.iter().enumerate().filter(|_| self.version.is_none()).map(|(id, line)| {
                (
                    self.standing_of(id),
                    self.standing_for(id, composites, prices),
                    line.hold.is_some(),
                )
            });
        let (mut is_stale, mut goes_on) = (false, false);
        for (old, new, holds) in
            services.chain(lines).filter(|(old, _, holds)| *holds || old.is_some())
        {
            let is_barred = old.is_some_and(|old| old.bar(composites).is_some());
            is_stale |= (is_barred && holds) || old != new.as_ref();
            goes_on |= !is_barred;
        }
        is_stale.then_some(if goes_on { Demand::Report } else { Demand::Stop })
    }
}
