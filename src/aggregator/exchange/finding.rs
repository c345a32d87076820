//! Which of a session's services a request means, and what prices each from now on.

use super::{Exchange, Item, has_usage};
use crate::aggregator::part::Part;
use crate::aggregator::service::{Reported, ServiceUse};
use crate::aggregator::session::Session;
use crate::aggregator::standing::Placement;
use crate::balance::Scope;
use crate::model::{
    Conditions, Quantities, Refusal, ServiceKey, ServiceRequest, Unit, Units, limits,
};
use crate::rating::{Facts, Tariff};

impl Exchange<'_, '_> {
    fn placement(
        &self,
        (key, part): (&ServiceKey, Part),
        own: Option<&Conditions>,
        counts: Option<Unit>,
        current: Option<&ServiceUse>,
    ) -> Result<Placement, Refusal> {
        let (Session { conditions, times, .. }, funds) = (&*self.session, &self.holdings.funds);
        let facts =
            Facts { key, conditions, own, plan: funds.plan(), started: times.started, counts };
        // What is told after the fact cannot be placed among a composite's changes.
        let composites =
            if self.session.client.offline { &[] } else { &self.holdings.composites[..] };
        let standing = current.and_then(|service| service.standing.as_ref());
        let prices = self.context.prices;
        let placement =
            Placement::find(facts, (Scope::Session, part), standing, (funds, composites), prices)?;
        Placement::check_ticket(
            prices.service(placement.choice.service),
            conditions,
            &self.holdings.subscriber,
        )?;
        let goes_on = current.is_some_and(|own| {
            let resold = own.wholesale.as_ref().map(|own| own.meter.choice());
            *own.meter.choice() == placement.choice
                && resold == placement.wholesale.as_ref().map(|(choice, _)| choice)
                && own.standing == placement.standing
        });
        Ok(if goes_on { placement } else { placement.explained(facts, funds, prices) })
    }

    /// How a service of the session would be charged as things are now.
    pub(super) fn placement_of(&self, service: &ServiceUse) -> Result<Placement, Refusal> {
        let (name, unit) = ((&service.key, service.part()), service.unit(self.context.prices));
        self.placement(name, service.own.as_deref(), Some(unit), Some(service))
    }

    fn known(&self, key: &ServiceKey, part: Part) -> Option<usize> {
        self.session.services.iter().position(|own| own.key == *key && own.part() == part)
    }

    /// The session's name for the service that a request means, if that is not the request's own.
    fn other_key(&self, request: &ServiceRequest) -> Option<ServiceKey> {
        if self.known(&request.key, Part::Main).is_some() {
            return None;
        }
        if self.session.client.offline {
            let call =
                self.holdings.call.as_ref().filter(|_| request.key.rating_group.is_none())?;
            let counts_events = request.used.is_some_and(|used| !used.events.is_zero());
            return call.online_key(&self.session.teller(Part::Main), counts_events);
        }
        // Usage belongs to something that was granted, even if the client now names it less or
        // more fully than it did then. So does all that a client with a single service asks.
        if request.used.is_none() && self.request.multiple {
            return None;
        }
        let name = (&request.key, Part::Main);
        let has_no_other_price = || {
            has_usage(request.used)
                && self.placement(name, request.own.as_deref(), None, None).err()
                    == Some(Refusal::NoTariff)
        };
        let mut alike = self.session.services.iter().filter(|own| {
            own.part() == Part::Main
                && !own.is_blank()
                && (!self.session.client.multiple
                    || (own.key.may_be(&request.key)
                        && (own.key.overlaps(&request.key) || has_no_other_price())))
        });
        alike.next().filter(|_| alike.next().is_none()).map(|only| only.key.clone())
    }

    fn place_of(
        &mut self,
        request: &ServiceRequest,
        (key, part): (&ServiceKey, Part),
        used: Option<Quantities>,
    ) -> Result<usize, Refusal> {
        if let Some(known) = self.known(key, part) {
            return Ok(known);
        }
        // Usage that has happened must be paid, so it has more room than a wish for a grant.
        let Session { services, client, .. } = &*self.session;
        let (is_offline, is_usage) = (client.offline, client.offline || has_usage(used));
        let (all, main) = (services.len(), services.iter().filter(|own| own.further.is_none()));
        if all >= limits::LINES
            || (!is_usage && part == Part::Main && main.count() >= limits::SERVICES)
        {
            return Err(Refusal::TooMany);
        }
        let is_added = self.is_added(key);
        let counts = (request.asked.unwrap_or_default() + used.unwrap_or_default()).special_unit();
        let placement = self.placement((key, part), request.own.as_deref(), counts, None)?;
        if !is_usage {
            placement.check_room(None, &self.holdings.composites)?;
        }
        let Placement { choice, standing, source, purpose, at_home, wholesale, setting } =
            placement;
        let line = self.session.line_for(source, purpose, &self.holdings.funds)?;
        self.session.lines[line].composite = at_home;
        let began =
            request.began.unwrap_or(if is_offline { self.session.times.started } else { self.at });
        let mut service =
            ServiceUse::new(key.clone(), choice, line, began, self.session.times.heard);

        service.resell(wholesale, &mut self.session.lines, (self.context, began));
        service.note_setting(setting);
        service.fix_bands(self.context.prices, began, self.context.policy.validity);
        (service.earlier, service.standing) = (standing.as_ref().map(|_| Units::ZERO), standing);
        (service.is_added, service.further) =
            (is_added, Some(part).filter(|part| *part != Part::Main));
        service.is_whole = is_offline && *key != request.key && request.key.rating_group.is_none();
        self.session.services.reserve_exact(1);
        self.session.services.push(service);
        Ok(self.session.services.len() - 1)
    }

    /// Whether a service that the session does not have was missing from its first request.
    pub(super) fn is_added(&self, key: &ServiceKey) -> bool {
        !self.is_first && !self.session.client.first_refused.iter().flatten().any(|own| own == key)
    }

    /// An accounting record that names no duration has lasted from the session's earliest record.
    fn offline_usage(&mut self, request: &ServiceRequest) -> Option<Quantities> {
        let (mut used, times) = (request.used?, &mut self.session.times);
        times.started =
            times.started.min(request.began.unwrap_or(self.at.less_seconds(used.seconds.0)));
        if request.cumulative && !request.has_length && used.seconds.is_zero() {
            used.seconds = Units(times.latest.seconds().abs_diff(times.started.seconds()));
        }
        Some(used)
    }

    fn find<'r>(
        &mut self,
        request: &'r ServiceRequest,
        name: (&ServiceKey, Part),
        used: Option<Quantities>,
    ) -> Item<'r> {
        let (place, mut asks) = (self.place_of(request, name, used), request.asked);
        let (conditions, mut held, mut counts_copies) = (&self.session.conditions, false, false);
        let mut newer = None;
        if let Ok(index) = place {
            let service = &mut self.session.services[index];
            if let Some(said) = &request.own {
                service.own.get_or_insert_default().update(said);
            }
            // A redirected client that comes back need not say that it wants a grant.
            asks =
                asks.or((service.redirected && request.used.is_none()).then(Quantities::default));
            (held, counts_copies) =
                (service.holds_grant(&self.session.lines), service.grant.counts_copies);
            newer = (held && self.request.number < service.grant.number)
                .then_some(service.grant.unused);
            if let Some(Quantities { events, .. }) = asks {
                service.grant.number = service.grant.number.max(self.request.number);
                service.grant.counts_copies =
                    events.is_zero() || events.0 >= conditions.recipient_count();
            }
        }
        let share = |all| Part::share(all, conditions);
        let of_usage =
            |all| if counts_copies { name.1.copies(all, conditions) } else { share(all) };
        Item {
            request,
            part: name.1,
            place,
            used: used.map(of_usage),
            asks: asks.filter(|_| !self.terminates).map(share),
            held,
            kept: None,
            newer,
            reported: Reported::default(),
        }
    }

    fn tariff_of(&self, item: &Item<'_>) -> Option<&Tariff> {
        item.place.ok().map(|index| self.session.services[index].meter.tariff(self.context.prices))
    }

    /// Whether a request reports on a grant that cost nothing, or asks for the next.
    fn ends_free_grant(&mut self, request: &ServiceRequest) -> bool {
        let free =
            self.session.client.free.as_mut().filter(|_| request.used.or(request.asked).is_some());
        free.is_some_and(|free| free.extract_if(.., |key| *key == request.key).count() > 0)
    }

    pub(super) fn find_all<'r>(&mut self, requests: &'r [ServiceRequest]) -> Vec<Item<'r>> {
        // A change of access is the whole bearer's, also for services that once named their own.
        if self.request.conditions.access.is_some() {
            let own = self.session.services.iter_mut().filter_map(|service| service.own.as_mut());
            own.for_each(|own| own.access = None);
        }
        let mut items = Vec::with_capacity(requests.len());
        for request in requests {
            let used = if self.session.client.offline {
                self.offline_usage(request)
            } else {
                request.used
            };
            let used = if self.ends_free_grant(request) {
                self.tell_free(request, used.unwrap_or_default());
                used.map(|_| Quantities::default())
            } else {
                used
            };
            let other_key = self.other_key(request);
            let key = other_key.as_ref().unwrap_or(&request.key);
            let main = self.find(request, (key, Part::Main), used);
            let (further, asks) =
                (Part::further(self.tariff_of(&main), &self.session.conditions), main.asks);
            items.push(main);
            for part in further {
                items.push(Item { asks, ..self.find(request, (key, part), used) });
            }
        }
        items
    }

    /// A client with a single service has one quota, whatever it comes to call that.
    fn rename(&mut self, item: &Item<'_>) {
        let (Ok(index), new) = (item.place, &item.request.key) else { return };
        let (client, old) = (&self.session.client, &self.session.services[index].key);
        if client.multiple
            || client.offline
            || old.may_be(new)
            || self.known(new, item.part).is_some()
        {
            return;
        }
        if let Some(call) = &mut self.holdings.call {
            call.rename(&self.session.teller(Part::Main), (old, item.part), new);
        }
        self.session.services[index].key.clone_from(new);
    }

    /// Has what follows charged by the conditions, the composites and the payer as they are now.
    pub(super) fn move_on(&mut self, items: &mut Vec<Item<'_>>) {
        let mut next = 0;
        while let Some(item) = items.get_mut(next) {
            self.rename(item);
            self.move_one(item);
            next += 1;
            // The new tariff may count volume where the old did not.
            let (item, has_volume) = (&items[next - 1], |own: &Tariff| own.volume.is_some());
            if let (Part::Main, Ok(index), Some(_)) = (item.part, item.place, item.asks)
                && self.tariff_of(item).is_some_and(has_volume)
                && items.get(next).is_none_or(|next| next.part != Part::Volume)
            {
                let key = self.session.services[index].key.clone();
                let volume = self.find(item.request, (&key, Part::Volume), None);
                items.insert(next, Item { asks: item.asks, ..volume });
            }
        }
    }

    fn move_one(&mut self, item: &mut Item<'_>) {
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
        let service = &mut self.session.services[index];
        service.grant.is_free |= placed == Err(Refusal::NotCharged);
        // That nothing could follow matters only to a client that asks for more.
        if item.asks.is_some() {
            item.place = placed.map(|()| index);
            service.on_both(|own| own.meter.resume(self.at, item.held));
        }
    }
}
