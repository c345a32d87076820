//! Immediate events: direct debit, balance check and price enquiry.

use super::context::Context;
use super::holdings::{Holdings, Outcome};
use super::record::{Ending, Record};
use super::service::{Funding, ServiceUse};
use super::standing::Placement;
use super::{fees, membership};
use crate::balance::{Asked, Line, Scope};
use crate::model::{
    Action, Amount, Cost, CreditReply, CreditRequest, Grant, Refusal, ServiceReply, ServiceRequest,
    Time, Unit, Units,
};
use crate::rating::{Facts, Usage};

/// Applies an event that is no refund. After an error the holdings must be thrown away.
pub(crate) fn charge(
    request: &CreditRequest,
    action: Action,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Asked<Outcome> {
    fees::renew(holdings, context);
    let (result, lines) = match Event::new(request, holdings, context) {
        Ok(mut event) => (event.apply(request, action, holdings)?, event.lines),
        Err(refusal) => (Err(refusal), Vec::new()),
    };
    membership::hold(holdings, None);
    let mut reply = result.unwrap_or_else(CreditReply::refused);
    if reply.services.is_empty() {
        reply.services = services_of(request)
            .iter()
            .map(|service| ServiceReply::bare(&service.key, reply.refusal))
            .collect();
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
    context: Context<'a>,
    at: Time,
}

impl<'a> Event<'a> {
    /// Finds what prices each service and who would pay, and changes nothing.
    pub(super) fn new(
        request: &CreditRequest,
        holdings: &Holdings<'_>,
        context: Context<'a>,
    ) -> Result<Self, Refusal> {
        let (prices, at) = (context.prices, request.at.unwrap_or(context.arrived));
        let Holdings { funds, composites, .. } = holdings;
        let mut event = Self { services: Vec::new(), lines: Vec::new(), context, at };
        for wanted in services_of(request).iter() {
            // Some clients name an event's size as used rather than as requested.
            let size =
                wanted.asked.filter(|asked| !asked.is_empty()).or(wanted.used).unwrap_or_default();
            let facts = Facts {
                key: &wanted.key,
                conditions: &request.conditions,
                qos_class: wanted.qos_class,
                plan: funds.plan(),
                started: at,
                counts: if size.is_empty() || !size.events.is_zero() {
                    Some(Unit::Event)
                } else {
                    size.special_unit()
                },
            };
            let Placement { choice, standing, source, purpose } =
                Placement::find(facts, Scope::Event, None, (funds, composites), prices)?;
            let line = funds.open(&mut event.lines, source, purpose);
            let service = ServiceUse {
                standing,
                ..ServiceUse::new(wanted.key.clone(), choice, line, at, context.now)
            };
            let tariff = service.meter.tariff(prices);
            let usual = if tariff.unit == Unit::Event { Units::ONE } else { tariff.quota };
            let units =
                Some(size.of(tariff.unit)).filter(|units| !units.is_zero()).unwrap_or(usual);
            service
                .meter
                .cost_of(prices, Usage { units, ..Usage::default() })
                .ok_or(Refusal::NoTariff)?;
            event.services.push((service, units));
        }
        Ok(event)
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
        (record.called, record.catalog_version) =
            (request.conditions.called.clone(), Some(context.version));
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
        membership::hold(holdings, first.filter(|_| is_one));
        for index in 0..self.services.len() {
            let units = self.services[index].1;
            let (service, mut funding) = self.service(index, holdings);
            if let Err(refusal) = service.grant_whole(units, &mut funding)? {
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
        let (id, prices, mut services) = (record.id, self.context.prices, Vec::new());
        for index in 0..self.services.len() {
            let units = self.services[index].1;
            let (service, mut funding) = self.service(index, holdings);
            service.consume(units, &mut funding)?;
            let (service, _) = &mut self.services[index];
            let bill = service.bill(&mut self.lines, id, prices);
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
            let grant = Grant {
                unit: service.unit(prices),
                units,
                last: false,
                validity_seconds: None,
                tariff_change: None,
            };
            services.push(ServiceReply {
                grant: Some(grant),
                ..ServiceReply::bare(&service.key, None)
            });
        }
        holdings.records.extend((!record.lines.is_empty()).then_some(record));
        let cost = Some(self.lines.iter().map(Line::cost).sum());
        Ok(CreditReply { services, cost, debit: Some(id), ..CreditReply::default() })
    }
}
