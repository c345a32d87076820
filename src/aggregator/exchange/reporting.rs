//! Charging what a request reports, once, however else the call is told.

use std::time::Duration;

use super::{Exchange, Item, has_usage};
use crate::aggregator::call::{Due, Stage, Stream};
use crate::aggregator::context::Context;
use crate::aggregator::holdings::Holdings;
use crate::aggregator::part::Part;
use crate::aggregator::service::{Funding, ServiceUse};
use crate::aggregator::session::{Session, State};
use crate::aggregator::uncharged::Uncharged;
use crate::balance::{Asked, Overuse};
use crate::model::{Quantities, Refusal, ServiceKey, ServiceRequest, Unit, Units};
use crate::rating::{PriceList, Usage};

/// A first report that is later than its usage by more than this tells nothing of the answer.
const LONGEST_RINGING: Duration = Duration::from_secs(300);

fn stream(service: &ServiceUse, prices: &PriceList) -> Stream {
    let key = if service.is_whole { ServiceKey::default() } else { service.key.clone() };
    Stream { key, part: service.part(), unit: service.unit(prices) }
}

/// The other services of the group go on with its quota.
fn ends_one_of_group(request: &ServiceRequest, service: &ServiceUse) -> bool {
    request.is_final
        && !request.key.identifiers.is_empty()
        && service.key.identifiers.is_empty()
        && service.key.rating_group.is_some()
}

/// Moves a service's price past usage that has been charged elsewhere, so that no fee or step is
/// owed twice.
fn pass(
    session: &mut Session,
    index: usize,
    due: &Due,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    let units = due.after - session.services[index].meter.used();
    if !units.is_zero() && !due.units.is_zero() {
        session.cut((index, true), &mut holdings.composites, context);
        let service = &mut session.services[index];
        let passed = |own: &mut ServiceUse, bundled| {
            let usage =
                Usage { units, bundled, after_change: Some(Units::ZERO), ..Usage::default() };
            own.meter.add(context.prices, usage, Vec::new());
            own.meter.cut();
        };
        passed(service, units.min(due.bundled - service.meter.bundled()));
        service.wholesale.iter_mut().for_each(|own| passed(own, Units::ZERO));
    }
}

/// Tells the call which services a session has, and how far it has come. As an online session
/// ends, it is charged what only accounting records have told.
pub(super) fn settle(
    session: &mut Session,
    stage: Stage,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Asked<()> {
    let Some(mut call) = holdings.call.take() else { return Ok(()) };
    let at = session.times.latest;
    for index in 0..session.services.len() {
        let service = &session.services[index];
        if service.is_blank() {
            continue;
        }
        let (teller, stream) = (session.teller(service.part()), stream(service, context.prices));
        call.follow(&teller, stream.clone(), service.meter.used());
        if stage != Stage::Open && !session.client.offline && !service.grant.is_free {
            let due = call.untold(&teller, &stream, stage);
            pass(session, index, &due, holdings, context);
            let bundled = session.services[index].meter.bundled();
            let (lines, funds) = (&mut session.lines, &mut holdings.funds);
            let overuse = std::mem::replace(&mut funds.accounts.overuse, Overuse::Charge);
            session.services[index]
                .catch_up(due.units, &mut Funding { lines, funds, context, at })?;
            holdings.funds.accounts.overuse = overuse;
            let bundled = session.services[index].meter.bundled() - bundled;
            call.add(&teller, &stream, [Units::ZERO, due.units, bundled]);
        }
    }
    call.set_stage(&session.teller(Part::Main), stage);
    holdings.call = Some(call);
    Ok(())
}

impl Exchange<'_, '_> {
    /// Usage that has happened goes before any estimate, and may come after its hold has lapsed.
    pub(super) fn make_room(&mut self) {
        let (Holdings { funds, composites, .. }, lines) =
            (&mut *self.holdings, &mut self.session.lines);
        for composite in composites {
            funds.release(std::slice::from_mut(&mut composite.estimate), 0);
        }
        (0..lines.len()).for_each(|id| funds.revive(lines, id));
    }

    pub(super) fn report_all(&mut self, items: &mut [Item<'_>]) -> Asked<()> {
        if self.session.client.offline {
            self.holdings.funds.accounts.overuse = Overuse::Charge;
        }
        items.iter_mut().try_for_each(|item| self.report(item))?;
        if self.terminates && self.session.is_open() {
            settle(self.session, Stage::Ended, self.holdings, self.context)?;
        }
        Ok(())
    }

    /// Tells the call of the services that go on, or of a report after their end.
    pub(super) fn note_stage(&mut self) -> Asked<()> {
        match self.session.state {
            State::Open => settle(self.session, Stage::Open, self.holdings, self.context),
            State::Terminated if self.is_first => {
                settle(self.session, Stage::Ended, self.holdings, self.context)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn tell_free(&mut self, request: &ServiceRequest, used: Quantities) {
        let is_group = request.key.rating_group.is_some() && !request.cumulative;
        if let Some(call) =
            self.holdings.call.as_mut().filter(|_| is_group && !used.octets.is_zero())
        {
            let stream = Stream { key: request.key.clone(), part: Part::Main, unit: Unit::Octet };
            call.add_free(&self.session.teller(Part::Main), &stream, used.octets);
        }
    }

    /// Notes usage that nothing prices. An accounting record of what is charged online needs no price.
    fn leave_out(&mut self, item: &mut Item<'_>, usage: Quantities, refusal: Refusal) {
        let (rating_group, is_offline) =
            (item.request.key.rating_group, self.session.client.offline);
        let is_online = self.holdings.call.as_ref().is_some_and(|call| {
            is_offline
                && call.is_online(
                    &self.session.teller(item.part),
                    rating_group,
                    !usage.events.is_zero(),
                )
        });
        if is_online {
            item.place = Err(Refusal::NotCharged);
        }
        if is_offline || refusal != Refusal::NotCharged {
            let cause = Some(refusal).filter(|_| !is_online);
            Uncharged { cause, rating_group, usage }
                .note(&mut self.session.uncharged, item.request.cumulative);
        }
    }

    /// Has the price of a service's next usage go by when that began.
    fn set_clock(&mut self, index: usize, item: &Item<'_>, units: Units) {
        let (prices, service) = (self.context.prices, &mut self.session.services[index]);
        if let Some(began) = item.request.began {
            service.on_both(|own| {
                own.meter.prepare(prices, began, Duration::ZERO);
                own.meter.resume(began, false);
                own.grant.binds = false;
            });
        } else if service.unit(prices) == Unit::Second && !self.session.client.offline {
            let began = self.at.less_seconds(units.0);
            let has_rung = self.request.at.is_some()
                && began.since(service.meter.granted_at()) <= LONGEST_RINGING;
            // Later in a call, the time stamp is that of another response.
            let named = self.request.answered.map(|answered| answered.min(began));
            if let Some(at) = named.or(has_rung.then_some(began)) {
                service.on_both(|own| own.meter.answer(at));
            }
        }
    }

    /// Charges an item's usage as it was granted.
    fn report(&mut self, item: &mut Item<'_>) -> Asked<()> {
        let Some(used) = item.used.filter(|_| has_usage(item.used)) else { return Ok(()) };
        let index = match item.place {
            Ok(index) if !self.session.services[index].grant.is_free => index,
            place => {
                let refusal = place.err().unwrap_or(Refusal::NotCharged);
                if refusal == Refusal::NotCharged && item.part == Part::Main {
                    self.tell_free(item.request, used);
                }
                self.leave_out(item, used, refusal);
                return Ok(());
            }
        };
        let (prices, is_offline, service) =
            (self.context.prices, self.session.client.offline, &self.session.services[index]);
        let (unit, rating_group) = (service.unit(prices), service.key.rating_group);
        let mut call = self.holdings.call.take().map(|mut call| {
            let (teller, stream) = (self.session.teller(item.part), stream(service, prices));
            call.follow(&teller, stream.clone(), service.meter.used());
            (call, teller, stream)
        });
        let is_total = item.request.cumulative
            || (self.terminates && !is_offline && service.meter.service(prices).cumulative);
        let told = call.as_ref().and_then(|(call, teller, stream)| call.told(teller, stream));
        let units = used.of(unit) - if is_total { service.reported(told) } else { Units::ZERO };
        self.set_clock(index, item, units);

        let due = call.as_ref().map(|(call, teller, stream)| call.due(teller, stream, units));
        due.iter().for_each(|due| pass(self.session, index, due, self.holdings, self.context));
        let due = due.map_or(units, |due| due.units);
        let (service, mut funding) = self.service(index);
        let (before, bundled) = (service.meter.used(), service.meter.bundled());
        if is_offline {
            funding.at = item.request.ended.map_or(funding.at, |ended| ended.min(funding.at));
            item.reported.is_disputed = !due.is_zero() && !service.consume(due, &mut funding)?;
        } else {
            item.reported =
                service.report(due, item.request.used_after_change.of(unit), &mut funding)?;
        }
        let charged = service.meter.used() - before;
        if let Some((call, teller, stream)) = &mut call {
            call.add(
                teller,
                stream,
                [units - (due - charged), charged, service.meter.bundled() - bundled],
            );
        }
        self.holdings.call = call.map(|(call, ..)| call);
        let usage = Quantities::only(unit, units - due);
        Uncharged { cause: None, rating_group, usage }.note(&mut self.session.uncharged, false);
        if item.part == Part::Main && used.of(unit).is_zero() {
            let unpriced =
                if unit == Unit::Money { used } else { Quantities::only(Unit::Money, used.money) };
            self.leave_out(item, unpriced, Refusal::NoTariff);
        }
        Ok(())
    }

    /// A request that was overtaken does not end the grant of the one that overtook it.
    pub(super) fn keep_newer(&mut self, items: &[Item<'_>]) -> Asked<()> {
        let goes_on = !self.terminates && !self.is_over();
        for item in items.iter().filter(|_| goes_on) {
            if let (Ok(index), Some(units)) = (item.place, item.newer) {
                let (service, mut funding) = self.service(index);
                service.hold_again(units, &mut funding)?;
            }
        }
        Ok(())
    }

    /// A grant ends when the client reports on it or asks anew. What late reports leave of a
    /// lapsed one stays lapsed.
    pub(super) fn release(&mut self, items: &mut [Item<'_>]) {
        let (lines, adds_grants) =
            (0..self.session.lines.len(), self.session.client.dialect().adds_grants);
        if self.is_over() {
            return lines.for_each(|id| self.holdings.funds.lapse(&mut self.session.lines, id));
        }
        for item in items.iter_mut().filter(|item| item.used.or(item.asks).is_some()) {
            if let Ok(index) = item.place {
                let (service, mut funding) = self.service(index);
                if ends_one_of_group(item.request, service) {
                    continue;
                }
                let count = |units| Quantities::only(service.unit(funding.context.prices), units);
                item.kept = (adds_grants && service.holds_grant(funding.lines))
                    .then(|| [service.grant.unused, service.grant.size].map(count));
                service.release(&mut funding);
                if let Some(used) = item.used.filter(|_| item.held) {
                    service.note_traffic(used, funding.context.arrived, funding.context.prices);
                }
            }
        }
        // What is said of a whole group that has no grant of its own is said of its services.
        let ends_group = |Item { request, held, .. }: &&Item<'_>| {
            request.key.identifiers.is_empty()
                && (request.is_final || (request.used.is_some() && !held))
        };
        for group in items.iter().filter(ends_group).filter_map(|own| own.request.key.rating_group)
        {
            for index in 0..self.session.services.len() {
                let (service, mut funding) = self.service(index);
                if service.key.rating_group == Some(group) && !service.key.identifiers.is_empty() {
                    service.release(&mut funding);
                }
            }
        }
        if self.terminates {
            lines.for_each(|id| self.holdings.funds.release(&mut self.session.lines, id));
        }
    }
}
