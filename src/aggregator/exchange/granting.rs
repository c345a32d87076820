//! Granting what a request asks for, and saying when to report.

use super::{Exchange, Item, has_usage, is_further};
use crate::aggregator::demand::Demand;
use crate::aggregator::fraud::Use;
use crate::aggregator::grant::Wish;
use crate::aggregator::interval::{self, Spare};
use crate::aggregator::part::Part;
use crate::aggregator::service::ServiceUse;
use crate::aggregator::sharing::{self, Need, Share};
use crate::balance::Asked;
use crate::model::{Grant, Quantities, Refusal, ServiceReply, Unit, limits};
use crate::rating::Usage;

type Granted = Result<Option<Grant>, Refusal>;
/// Of the subscriber's means, and of a reseller's.
type Shares = [Option<Share>; 2];

/// Why a service gets nothing, by its parts. One that is free stops no other.
fn refusal(parts: &[Granted]) -> Option<Refusal> {
    let is_free = |part: &Granted| *part == Err(Refusal::NotCharged);
    let first = parts.iter().filter(|part| !is_free(part)).find_map(|part| part.err());
    first.or(parts.iter().all(is_free).then_some(Refusal::NotCharged))
}

impl Exchange<'_, '_> {
    fn wish(&self, item: &Item<'_>, [share, resold]: Shares) -> Wish {
        Wish {
            asked: item.asks.unwrap_or_default(),
            reclaimed: self.prompted == Some(Demand::Reclaim),
            kept: item.kept,
            share,
            resold,
            is_exact: self.session.conditions.recipients.is_some(),
            no_tariff_change: self.session.client.dialect().no_tariff_change,
        }
    }

    /// The place of a service that may be granted something. Its composite lends it the estimate.
    fn admit(&mut self, place: Result<usize, Refusal>) -> Asked<Result<usize, Refusal>> {
        let index = match (self.barred()?, place) {
            (Some(refusal), _) | (None, Err(refusal)) => return Ok(Err(refusal)),
            (None, Ok(index)) => index,
        };
        let standing = self.session.services[index].standing.as_ref();
        if let Some(refusal) = standing.and_then(|own| own.bar(&self.holdings.composites)) {
            return Ok(Err(refusal));
        }
        let line = &self.session.lines[self.session.services[index].line];
        if !self.session.conditions.is_incoming() && self.holdings.funds.bars(line) {
            return Ok(Err(Refusal::Barred));
        }
        if !self.screen(index, Use::Attempts(1)) {
            return Ok(Err(Refusal::Barred));
        }
        self.session.report_to(self.holdings, Some(index));
        Ok(Ok(index))
    }

    /// Each item's part of the means. Nothing, unless several ask or another session waits for its part.
    fn shares(&mut self, items: &[Item<'_>]) -> Asked<Vec<Shares>> {
        let asks =
            |own: &Item<'_>| own.asks.is_some() && own.place.is_ok() && !own.request.is_unrated;
        let asking = items.iter().enumerate().filter(|(_, own)| asks(own));
        let is_awaited =
            self.prompted == Some(Demand::Reclaim) && self.session.demands.shortfall.is_some();
        if !is_awaited && asking.clone().count() < 2 {
            return Ok(Vec::new());
        }
        let (mut places, mut needs) = (Vec::new(), Vec::new());
        for (place, item) in asking {
            let Ok(index) = self.admit(item.place)? else { continue };
            let wish = self.wish(item, Shares::default());
            let (service, mut funding) = self.service(index);
            if let Some(need) = service.need(wish, &mut funding)? {
                places.push((place, index));
                needs.push(need);
            }
        }
        let mut shares = vec![Shares::default(); items.len()];
        let mut all = sharing::shares(&needs, |own, bundled, units| {
            let (service, funding) = self.service(places[own].1);
            service.price_range(&needs[own], bundled, units, &funding)
        });
        if needs.iter().any(|need| need.pace.is_some()) {
            // A service that comes back without a grant is the one that the others were reclaimed for.
            let all_held = places.iter().all(|(place, _)| items[*place].held);
            self.align(&needs, &places, &mut all, all_held);
        }
        places.iter().zip(all).for_each(|((place, _), share)| shares[*place][0] = Some(share));
        self.share_resellers(&needs, &places, &mut shares);
        Ok(shares)
    }

    fn share_resellers(
        &mut self,
        needs: &[Need],
        places: &[(usize, usize)],
        shares: &mut [Shares],
    ) {
        let (places, needs): (Vec<_>, Vec<_>) = (places.iter().zip(needs))
            .filter_map(|(&(place, index), need)| {
                let (service, mut funding) = self.service(index);
                Some(((place, index), service.wholesale_need(need.units, &mut funding)?))
            })
            .unzip();
        let all = sharing::shares(&needs, |own, bundled, units| {
            let (service, mut funding) = self.service(places[own].1);
            let side = service.wholesale(&mut funding);
            side.map(|(side, funding)| side.price_range(&needs[own], bundled, units, &funding))
                .unwrap_or_default()
        });
        places.iter().zip(all).for_each(|((place, _), share)| shares[*place][1] = Some(share));
    }

    /// Gives the services with TICA one interval. `places` are those of the `needs` in the request
    /// and in the session.
    fn align(
        &mut self,
        needs: &[Need],
        places: &[(usize, usize)],
        shares: &mut [Share],
        all_held: bool,
    ) {
        let (usual, shortfall) =
            (self.holdings.funds.usual.clone(), self.session.demands.shortfall.clone());
        let spare = match &shortfall {
            _ if self.prompted != Some(Demand::Reclaim) => Spare::Nothing,
            Some(shortfall) => Spare::For(shortfall),
            None if all_held => Spare::Half,
            None => Spare::Nothing,
        };
        interval::align(needs, shares, (&usual, spare), |own, bundled, units| {
            let (service, funding) = self.service(places[own].1);
            service.price_range(&needs[own], bundled, units, &funding)
        });
    }

    /// Whether TICA has split the funds between the time and the volume of an item's service. What
    /// one of them leaves can pay for a further interval, so such a grant is never the last.
    fn is_split(&self, items: &[Item<'_>], item: &Item<'_>, index: usize) -> bool {
        let (services, prices) = (&self.session.services, self.context.prices);
        if !services[index].meter.tariff(prices).tica {
            return false;
        }
        let parts: Vec<&ServiceUse> = (items.iter())
            .filter(|other| std::ptr::eq(other.request, item.request))
            .filter_map(|other| other.place.ok().map(|own| &services[own]))
            .collect();
        let may_cost = |part: &&ServiceUse| {
            let all = Usage { units: part.meter.tariff(prices).max_grant, ..Usage::default() };
            !part.meter.is_free(prices, all)
        };
        // A last grant is valid for all its time, which volume with bands cannot be.
        parts.iter().any(|part| part.part() == Part::Volume)
            && (parts.iter().all(may_cost)
                || parts.iter().any(|part| part.has_volume_bands(prices)))
    }

    /// A service that has begun in money stays in money, and one in units in units.
    fn mixes_money_and_units(&self, index: usize, asks: Quantities) -> bool {
        match self.session.services[index].unit(self.context.prices) {
            Unit::Money => asks.money.is_zero() && !asks.is_empty(),
            _ => asks.special_unit() == Some(Unit::Money),
        }
    }

    fn grant_one(&mut self, item: &Item<'_>, shares: Shares) -> Asked<Granted> {
        Ok(match item.asks {
            _ if item.request.is_unrated => Err(Refusal::NoTariff),
            Some(asks) => match self.admit(item.place)? {
                // The rest of a step that was not covered would let the client overshoot again.
                Ok(_) if item.reported.is_beyond_funds => Err(Refusal::NoCredit),
                Ok(index) if self.mixes_money_and_units(index, asks) => Err(Refusal::NoTariff),
                Ok(index) => {
                    let wish = self.wish(item, shares);
                    let (service, mut funding) = self.service(index);
                    service.grant(wish, &mut funding)?.map(Some)
                }
                Err(refusal) => Err(refusal),
            },
            None if item.reported.is_beyond_funds && !self.terminates => Err(Refusal::NoCredit),
            None if self.session.client.offline || has_usage(item.request.used) => {
                item.place.map(|_| None)
            }
            None => Ok(None),
        })
    }

    /// One reply for each service of the request.
    pub(super) fn grant(&mut self, items: &[Item<'_>]) -> Asked<Vec<ServiceReply>> {
        let (mut shares, mut results) =
            (self.shares(items)?.into_iter(), smallvec::SmallVec::<[_; 2]>::new());
        for parts in items.chunk_by(is_further) {
            let first = results.len();
            for item in parts {
                results.push(self.grant_one(item, shares.next().unwrap_or_default())?);
            }
            // A service cannot be used in part.
            let Some(refusal) = refusal(&results[first..]) else { continue };
            for (item, result) in parts.iter().zip(&mut results[first..]) {
                if let (Ok(index), Ok(Some(_))) = (item.place, *result) {
                    let (service, mut funding) = self.service(index);
                    service.release(&mut funding);
                    service.grant.unused = Default::default();
                    if !item.held && service.meter.used().is_zero() {
                        service.grant.size = Default::default();
                    }
                    *result = Err(refusal);
                }
            }
        }
        // Only now is it known what the grants have left for each other.
        let is_told = !self.session.client.dialect().no_final_units;
        for (result, item) in results.iter_mut().zip(items) {
            if let (Ok(Some(grant)), Ok(index)) = (result, item.place)
                && (items.len() == 1 || !self.is_split(items, item, index))
            {
                self.session.report_to(self.holdings, Some(index));
                let (service, mut funding) = self.service(index);
                service.note_if_last(grant, is_told, &mut funding)?;
            }
        }
        self.holdings.funds.confirm(&self.session.lines)?;
        let (mut replies, mut results) = (Vec::with_capacity(items.len()), &results[..]);
        let pools = self.pool(items, results);
        for parts in items.chunk_by(is_further) {
            let own = results.split_off(..parts.len()).unwrap_or_default();
            replies.push(self.reply(parts, own, &pools));
        }
        Ok(replies)
    }

    fn reply(&mut self, parts: &[Item<'_>], results: &[Granted], pooled: &[usize]) -> ServiceReply {
        let (main, mut reply) =
            (&parts[0], ServiceReply::bare(&parts[0].request.key, refusal(results)));
        if reply.refusal == Some(Refusal::NotCharged) && self.session.client.dialect().free_grants {
            return self.free_grant(main);
        }
        for (item, grant) in
            parts.iter().zip(results).filter_map(|(item, result)| Some((item, (*result).ok()??)))
        {
            let whole = reply.grant.get_or_insert(grant);
            whole.last |= grant.last;
            whole.tariff_change = whole.tariff_change.or(grant.tariff_change);
            match item.part {
                // The second change of a band ends a grant of volume, however long the time lasts.
                Part::Volume if grant.tariff_change.is_some() || !whole.last => {
                    whole.validity_seconds = whole.validity_seconds.min(grant.validity_seconds);
                }
                Part::Volume => {}
                _ => whole.units = whole.units.min(grant.units),
            }
            reply.volume =
                (item.part == Part::Volume).then_some((grant.units, None)).or(reply.volume);
        }
        if let Some(grant) = &mut reply.grant {
            let asked = main.request.asked.unwrap_or_default();
            grant.units = Part::in_all(grant.unit, grant.units, asked, &self.session.conditions);
            if let Some(own) = main.place.ok().filter(|own| pooled.contains(own)) {
                let own = &self.session.services[own].grant;
                (grant.units, reply.pool) = (own.unused, own.pool);
            }
        }
        if !self.terminates && main.asks.or(main.request.used).is_some() {
            self.advise(parts, &mut reply);
        }
        reply
    }

    /// For a client that takes 4011 for a refusal. It holds nothing.
    fn free_grant(&mut self, item: &Item<'_>) -> ServiceReply {
        let reply = ServiceReply::bare(&item.request.key, None);
        let Some(asked) = item.request.asked.filter(|_| !self.terminates) else { return reply };
        let free = self.session.client.free.get_or_insert_default();
        if free.len() >= limits::SERVICES {
            return ServiceReply { refusal: Some(Refusal::TooMany), ..reply };
        }
        free.push(item.request.key.clone());
        ServiceReply::unlimited(&item.request.key, asked, self.context.policy.validity)
    }

    /// Says when to report, and what is to happen after the last grant.
    fn advise(&mut self, parts: &[Item<'_>], reply: &mut ServiceReply) {
        let places = parts.iter().filter_map(|item| item.place.ok());
        let Some(index) = places.clone().next() else { return };
        let (is_told, asked) =
            (!self.session.client.dialect().no_final_units, parts[0].asks.is_some());
        let (service, lines) = (&mut self.session.services[index], &mut self.session.lines);
        let rules = &service.meter.service(self.context.prices).quota;
        let action = rules.final_action.as_ref().filter(|_| is_told);
        let refused = reply.refusal == Some(Refusal::NoCredit);
        // A client that has come to the end of a last grant reports it without asking, and acts by
        // itself. Its last packet may not have fitted.
        let is_spent = service.grant.unused.is_zero() || action.is_some();
        let ran_out = refused || (!asked && lines[service.line].short && is_spent);
        service.redirected = ran_out && action.is_some();
        let short = ran_out || reply.grant.is_some_and(|grant| grant.last);
        reply.retry_seconds =
            self.context.policy.validity.as_secs().try_into().ok().filter(|_| service.redirected);
        reply.final_action = action.filter(|_| refused || (asked && short)).cloned();
        if let Some(grant) = &mut reply.grant {
            reply.advice = rules.advice(grant);
            if let Some((units, threshold)) = &mut reply.volume {
                *threshold =
                    rules.advice(&Grant { units: *units, ..*grant }).and_then(|own| own.threshold);
            }
            grant.last &= is_told;
        }
        for index in places {
            self.session.lines[self.session.services[index].line].short = short;
        }
    }
}
