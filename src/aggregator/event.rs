//! Immediate events: direct debit, balance check and price enquiry.

use super::bill::Bill;
use super::call::{Stage, Stream, Teller};
use super::context::Context;
use super::holdings::{Holdings, Outcome};
use super::part::Part;
use super::record::{Ending, Record};
use super::service::{Funding, ServiceUse};
use super::standing::Placement;
use super::{fraud, membership, plans};
use crate::balance::{Asked, Line, Scope};
use crate::model::{
    Action, Amount, Conditions, Cost, CreditReply, CreditRequest, Quantities, Refusal,
    ServiceReply, ServiceRequest, Time, Unit, Units, limits,
};
use crate::rating::{Facts, Usage};

/// Applies an event that is no refund. After an error the holdings must be thrown away.
pub(crate) fn charge(
    request: &CreditRequest,
    action: Action,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Asked<Outcome> {
    plans::renew(holdings, context);
    let (result, lines, named, culprit) = match Event::new(request, holdings, context) {
        Ok(mut event) => (event.apply(request, action, holdings)?, event.lines, event.named, None),
        Err((refusal, culprit)) => (Err(refusal), Vec::new(), Vec::new(), Some(culprit)),
    };
    membership::hold(holdings, None);
    let mut reply = CreditReply { culprit, ..result.unwrap_or_else(CreditReply::refused) };
    let services = services_of(request);
    if reply.services.is_empty() {
        reply.services =
            services.iter().map(|own| ServiceReply::bare(&own.key, reply.refusal)).collect();
    }
    let grants_free = request.dialect.is_some_and(|dialect| dialect.free_grants);
    if matches!(reply.refusal, None | Some(Refusal::NotCharged)) {
        for (place, own) in services.iter().enumerate().filter(|(own, _)| !named.contains(own)) {
            reply.services[place] = match action {
                _ if !grants_free => ServiceReply::bare(&own.key, Some(Refusal::NotCharged)),
                Action::Debit if own.size().is_empty() => {
                    ServiceReply::of_event(&own.key, Quantities::only(Unit::Event, Units::ONE))
                }
                Action::Debit => ServiceReply::of_event(&own.key, own.size()),
                _ => ServiceReply::bare(&own.key, None),
            };
        }
        if grants_free && reply.refusal.take().is_some() {
            reply.cost = Some(Amount::ZERO);
            reply.enough_credit = (action == Action::CheckBalance).then_some(true);
        }
    }
    Ok(Outcome { reply, lines, ..Outcome::default() })
}

/// An event that names no service is for the one that fits anything.
pub(super) fn services_of(request: &CreditRequest) -> std::borrow::Cow<'_, [ServiceRequest]> {
    if request.services.is_empty() {
        vec![ServiceRequest::default()].into()
    } else {
        (&request.services).into()
    }
}

pub(super) struct Event<'a> {
    /// Each with the units that it is for.
    pub(super) services: Vec<(ServiceUse, Units)>,
    pub(super) lines: Vec<Line>,
    /// For each of `services`, the place in the request of what it is a part of.
    pub(super) named: Vec<usize>,
    context: Context<'a>,
    at: Time,
}

impl<'a> Event<'a> {
    /// Finds what prices each service and who would pay, and changes nothing. A refusal comes with
    /// the place of the service that it is for.
    pub(super) fn new(
        request: &CreditRequest,
        holdings: &Holdings<'_>,
        context: Context<'a>,
    ) -> Result<Self, (Refusal, usize)> {
        let (at, (services, lines, named)) =
            (request.at.unwrap_or(context.arrived), Default::default());
        let mut event = Self { services, lines, named, context, at };
        for (place, wanted) in services_of(request).iter().enumerate() {
            let (first, conditions) = (event.services.len(), &request.conditions);
            // A part that is free stops no other.
            let add = |event: &mut Self, part| match event.add(wanted, part, conditions, holdings) {
                Ok(()) | Err(Refusal::NotCharged) => Ok(()),
                Err(refusal) => Err((refusal, place)),
            };
            add(&mut event, Part::Main)?;
            let tariff = event.services.get(first).map(|(own, _)| own.meter.tariff(context.prices));
            Part::further(tariff, conditions).try_for_each(|part| add(&mut event, part))?;
            event.named.resize(event.services.len(), place);
        }
        if event.services.is_empty() { Err((Refusal::NotCharged, 0)) } else { Ok(event) }
    }

    fn placement(
        &self,
        wanted: &ServiceRequest,
        part: Part,
        conditions: &Conditions,
        Holdings { funds, composites, .. }: &Holdings<'_>,
    ) -> Result<Placement, Refusal> {
        let size = wanted.size();
        let facts = Facts {
            key: &wanted.key,
            conditions,
            own: wanted.own.as_deref(),
            plan: funds.plan(),
            started: self.at,
            counts: if size.is_empty() || !size.events.is_zero() {
                Some(Unit::Event)
            } else {
                size.special_unit()
            },
        };
        let prices = self.context.prices;
        Ok(Placement::find(facts, (Scope::Event, part), None, (funds, composites), prices)?
            .explained(facts, funds, prices))
    }

    fn add(
        &mut self,
        wanted: &ServiceRequest,
        part: Part,
        conditions: &Conditions,
        holdings: &Holdings<'_>,
    ) -> Result<(), Refusal> {
        let Placement { choice, standing, source, purpose, at_home, wholesale, setting } =
            self.placement(wanted, part, conditions, holdings)?;
        let (prices, size) = (self.context.prices, Part::share(wanted.size(), conditions));
        let tariff = &prices.tariffs[choice.tariff];
        let units = match size.of(tariff.unit) {
            _ if size.is_empty() && tariff.unit == Unit::Event => Units::ONE,
            _ if size.is_empty() => tariff.quota,
            Units::ZERO if part == Part::Volume => return Ok(()),
            Units::ZERO if tariff.volume.is_some() && !size.octets.is_zero() => Units::ZERO,
            // What it counts has no price.
            Units::ZERO => return Err(Refusal::NoTariff),
            units => units,
        };
        let line = holdings.funds.open(&mut self.lines, source, purpose);
        self.lines[line].composite = at_home;
        let mut service = ServiceUse {
            standing,
            further: Some(part).filter(|part| *part != Part::Main),
            ..ServiceUse::new(wanted.key.clone(), choice, line, self.at, self.context.now)
        };
        service.resell(wholesale, &mut self.lines, (self.context, self.at));
        service.note_setting(setting);
        let usage = Usage { units, ..Usage::default() };
        service
            .meter
            .cost_of(prices, usage)
            .filter(|_| line < limits::LINES)
            .ok_or(Refusal::NoTariff)?;
        self.services.push((service, units));
        Ok(())
    }

    pub(super) fn service<'s, 'f>(
        &'s mut self,
        index: usize,
        holdings: &'s mut Holdings<'f>,
    ) -> (&'s mut ServiceUse, Funding<'s, 'f>) {
        let funding = Funding {
            lines: &mut self.lines,
            funds: &mut holdings.funds,
            context: self.context,
            at: self.at,
        };
        (&mut self.services[index].0, funding)
    }

    /// What `units` of a service cost on its source's terms, before bundles and bonus money.
    pub(super) fn price(
        &mut self,
        index: usize,
        units: Units,
        holdings: &mut Holdings<'_>,
    ) -> Asked<Option<Cost>> {
        let (service, mut funding) = self.service(index, holdings);
        let (prices, at) = (funding.context.prices, funding.at);
        service.take_terms(&mut funding, at)?;
        Ok(service.meter.cost_of(prices, Usage { units, ..Usage::default() }))
    }

    /// A record without lines.
    pub(super) fn record(
        request: &CreditRequest,
        ending: Ending,
        holdings: &Holdings<'_>,
        context: Context<'_>,
    ) -> Record {
        let (at, parties) = (
            request.at.unwrap_or(context.arrived),
            (&holdings.subscriber, holdings.funds.usual.payer()),
        );
        let mut record =
            Record::new(context.serial(), request.session.clone(), parties, ending, (at, at));
        record.describe(
            request.identities.get(holdings.place_of_own(&request.identities)),
            &request.conditions,
        );
        record.catalog_version = Some(context.version);
        record
    }

    fn apply(
        &mut self,
        request: &CreditRequest,
        action: Action,
        holdings: &mut Holdings<'_>,
    ) -> Asked<Result<CreditReply, Refusal>> {
        if action == Action::PriceEnquiry {
            let mut cost = Some(Amount::ZERO);
            for index in 0..self.services.len() {
                let price = self.price(index, self.services[index].1, holdings)?;
                cost = cost.zip(price).map(|(sum, price)| sum + price.net);
            }
            return Ok(cost
                .map(|_| CreditReply { cost, ..CreditReply::default() })
                .ok_or(Refusal::NoTariff));
        }
        for (own, _) in &self.services {
            let service = own.meter.service(self.context.prices);
            if let Err(refusal) =
                Placement::check_ticket(service, &request.conditions, &holdings.subscriber)
            {
                return Ok(Err(refusal));
            }
        }
        if holdings.funds.blocks(&request.identities) {
            return Ok(Err(Refusal::Suspended));
        }
        if !request.conditions.is_incoming()
            && self.lines.iter().any(|line| holdings.funds.bars(line))
        {
            return Ok(Err(Refusal::Barred));
        }
        if action == Action::Debit && !self.screen(request, holdings) {
            return Ok(Err(Refusal::Barred));
        }
        let held = self.hold(holdings)?;
        let reply = match (action, held) {
            (Action::Debit, Ok(())) => Ok(self.debit(request, holdings)?),
            (Action::CheckBalance, Ok(()) | Err(Refusal::NoCredit)) => {
                Ok(CreditReply { enough_credit: Some(held.is_ok()), ..CreditReply::default() })
            }
            (_, held) => held.map(|()| CreditReply::default()),
        };
        (0..self.lines.len()).for_each(|id| holdings.funds.release(&mut self.lines, id));
        Ok(reply)
    }

    /// Whether the fraud rules let all of it through.
    fn screen(
        &mut self,
        request: &CreditRequest,
        Holdings { funds, .. }: &mut Holdings<'_>,
    ) -> bool {
        let (wanted, context) = (services_of(request), self.context);
        let attempts = |(own, units): &(ServiceUse, Units)| {
            if own.unit(context.prices) == Unit::Event {
                units.0.try_into().unwrap_or(u32::MAX)
            } else {
                1
            }
        };
        let refused = self.named.iter().zip(&self.services).position(|(place, service)| {
            let named = (&wanted[*place].key, &request.conditions, wanted[*place].own.as_deref());
            !fraud::admits(
                named,
                fraud::Use::Attempts(attempts(service)),
                (&mut self.lines, service.0.line),
                funds,
                context,
            )
        });
        self.services[..refused.unwrap_or(0)]
            .iter()
            .for_each(|own| funds.uncount(&self.lines[own.0.line], attempts(own)));
        refused.is_none()
    }

    /// Holds all of it. After a refusal some of it may be held.
    fn hold(&mut self, holdings: &mut Holdings<'_>) -> Asked<Result<(), Refusal>> {
        let mut standings =
            self.services.iter().filter_map(|(service, _)| service.standing.as_ref());
        let barred = standings.find_map(|standing| standing.bar(&holdings.composites));
        if let Some(refusal) =
            holdings.funds.refusal(&self.lines, &holdings.funds.usual)?.or(barred)
        {
            return Ok(Err(refusal));
        }
        // What a composite holds is for an event only if all of that belongs to one component.
        let first = self.services.first().and_then(|(service, _)| service.standing.as_ref());
        let is_one = self.services.iter().all(|(service, _)| service.standing.as_ref() == first);
        membership::hold(holdings, first.filter(|_| is_one).map(|own| (own, None)));
        for index in 0..self.services.len() {
            let units = self.services[index].1;
            let (service, mut funding) = self.service(index, holdings);
            if !units.is_zero()
                && let Err(refusal) = service.grant_whole(units, &mut funding)?
            {
                return Ok(Err(refusal));
            }
        }
        holdings.funds.confirm(&self.lines).map(Ok)
    }

    /// Charges what is held. The parts that belong to composites go there, and the rest to a record.
    fn debit(
        &mut self,
        request: &CreditRequest,
        holdings: &mut Holdings<'_>,
    ) -> Asked<CreditReply> {
        let mut record = Self::record(request, Ending::Event, holdings, self.context);
        let (id, prices, wanted) = (record.id, self.context.prices, services_of(request));
        let mut moved = vec![Quantities::default(); wanted.len()];
        for index in 0..self.services.len() {
            let (service, units) = (&self.services[index].0, self.services[index].1);
            // An accounting record may have come first.
            let due = holdings.call.as_mut().map_or(units, |call| {
                let (part, unit) = (service.part(), service.unit(prices));
                let teller =
                    Teller::new(&request.session, &part.conditions(&request.conditions), None);
                let stream = Stream { key: service.key.clone(), part, unit };
                call.follow(&teller, stream.clone(), Units::ZERO);
                let due = call.due(&teller, &stream, units).units;
                call.add(&teller, &stream, [units, due, Units::ZERO]);
                call.set_stage(
                    &Teller::new(&request.session, &request.conditions, None),
                    Stage::Ended,
                );
                due
            });
            let (service, mut funding) = self.service(index, holdings);
            service.consume(due, &mut funding)?;
            let (service, _) = &mut self.services[index];
            let bill = if due < units && due.is_zero() {
                Bill::default()
            } else {
                service.bill(&mut self.lines, id, prices)
            };
            match service
                .standing
                .as_ref()
                .and_then(|standing| standing.place(&holdings.composites))
            {
                Some(place) => {
                    holdings.composites[place].take(bill);
                    record.is_split = true;
                }
                None => bill.enter(&mut record),
            }
            // Each recipient has had the same, so the first speaks for all.
            let (unit, place) = (service.unit(prices), self.named[index]);
            if moved[place].is_empty() || service.part() == Part::Volume {
                let units = Part::in_all(unit, units, wanted[place].size(), &request.conditions);
                moved[place] = moved[place] + Quantities::only(unit, units);
            }
        }
        let services =
            wanted.iter().zip(moved).map(|(own, moved)| ServiceReply::of_event(&own.key, moved));
        let services = services.collect();
        holdings.records.extend((!record.lines.is_empty()).then_some(record));
        let cost = Some(self.lines.iter().map(Line::cost).sum());
        Ok(CreditReply { services, cost, debit: Some(id), ..CreditReply::default() })
    }
}
