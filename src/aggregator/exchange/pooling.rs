//! Credit pools (RFC 8506, section 5.1.2): services that share short funds draw on each other's grants.
//!
//! Each service keeps its own hold, and is told a little less than that buys. The rest pays for
//! its fees and for the step that it may have begun when the pool is empty.

use super::{Exchange, Item};
use crate::aggregator::part::Part;
use crate::aggregator::service::ServiceUse;
use crate::balance::{Asked, Source};
use crate::model::{Amount, Grant, Pool, Refusal, Units};
use crate::rating::{PriceList, Usage};

/// A pool's units in a millionth of a VU.
const SCALE: i128 = 1_000_000;

fn price(service: &ServiceUse, units: Units, prices: &PriceList) -> Option<Amount> {
    service.meter.cost_of(prices, Usage { units, ..Usage::default() }).map(|cost| cost.net)
}

/// What a service's hold must have beyond its worth in the pool.
fn margin(service: &ServiceUse, prices: &PriceList) -> Option<Amount> {
    price(service, service.meter.next_step(prices) + Units::ONE, prices)
}

fn worth(units: Units, pool: Pool) -> i128 {
    i128::from(units.0) * i128::from(pool.multiplier)
}

fn bought(worth: i128, pool: Pool) -> Units {
    Units((worth.max(0) / i128::from(pool.multiplier)).try_into().unwrap_or(u64::MAX))
}

impl Exchange<'_, '_> {
    /// Who pays for a service and how far, its place in a pool and its quota there, if its price allows one.
    fn pool_terms(&self, index: usize) -> Option<((&Source, Amount), Pool, Units)> {
        let (service, prices) = (&self.session.services[index], self.context.prices);
        let (line, first) = (&self.session.lines[service.line], service.meter.next_step(prices));
        let held = line.held();
        // Anything else is not the same to all services of the pool.
        let is_plain = line.source.subscriber().partner().is_none()
            && line.reserved() == held.net
            && held.bundled.is_zero()
            && service.standing.is_none()
            && service.wholesale.is_none()
            && service.meter.is_flat(prices);
        let more = price(service, first + held.used, prices)? - price(service, first, prices)?;
        // One millionth more makes up for the rounding of the two prices.
        let each =
            ((more.millionths() + 1) * SCALE).unsigned_abs().div_ceil(held.used.0.max(1).into());
        let pool = Pool { id: self.request.number, multiplier: each.try_into().ok()? };
        let quota = bought((held.net - margin(service, prices)?).millionths() * SCALE, pool);
        let funds =
            (&line.source, self.holdings.funds.plain_depth(&self.session.lines, service.line)?);
        (is_plain && !more.is_zero() && !quota.is_zero()).then_some((funds, pool, quota))
    }

    /// Pools the new grants if funds are short, and gives the places of their services.
    pub(super) fn pool(
        &mut self,
        items: &[Item<'_>],
        results: &[Result<Option<Grant>, Refusal>],
    ) -> Vec<usize> {
        if !self.session.client.dialect().pools || !self.request.multiple {
            return Vec::new();
        }
        let is_alone = |item: &Item<'_>| {
            let is_other = |other: &&Item<'_>| {
                other.place == item.place || std::ptr::eq(other.request, item.request)
            };
            item.part == Part::Main && items.iter().filter(is_other).count() == 1
        };
        let is_last =
            |result: &Result<Option<Grant>, _>| matches!(result, Ok(Some(grant)) if grant.last);
        let last =
            items.iter().zip(results).filter(|(item, result)| is_last(result) && is_alone(item));
        let terms: Vec<_> = (last.filter_map(|(item, _)| item.place.ok()))
            .filter_map(|index| Some((index, self.pool_terms(index)?)))
            .collect();
        let members = terms.iter().filter(|(_, (source, ..))| *source == terms[0].1.0);
        let mut members: Vec<_> =
            members.map(|&(index, (_, pool, quota))| (index, pool, quota)).collect();
        members.truncate(if members.len() > 1 { members.len() } else { 0 });
        for &(index, pool, quota) in &members {
            let grant = &mut self.session.services[index].grant;
            (grant.pool, grant.unused) = (Some(pool), quota);
        }
        members.into_iter().map(|(index, ..)| index).collect()
    }

    /// Frees the holds of each pool that a request reports on, so that any of its services can have
    /// used them. Gives the services that stay in such a pool, each with its part of what is left.
    pub(super) fn draw_on_pools(&mut self, items: &[Item<'_>]) -> Vec<(usize, i128)> {
        let (mut staying, mut done) = (Vec::new(), Vec::new());
        let reporting = || {
            let reporting = items.iter().filter(|item| item.used.or(item.asks).is_some());
            reporting.filter_map(|item| Some((item.place.ok()?, item.used.unwrap_or_default())))
        };
        for (first, _) in reporting() {
            let Some(Pool { id, .. }) = self.session.services[first].grant.pool else { continue };
            if done.contains(&id) {
                continue;
            }
            done.push(id);
            let members: Vec<_> = (self.session.services.iter().enumerate())
                .filter_map(|(index, own)| {
                    Some((index, own.grant.pool.filter(|pool| pool.id == id)?))
                })
                .collect();
            let services = &mut self.session.services;
            let mut left: i128 =
                members.iter().map(|&(own, pool)| worth(services[own].grant.unused, pool)).sum();
            let mut others = Vec::new();
            for (index, pool) in members {
                let service = &mut services[index];
                self.holdings.funds.release(&mut self.session.lines, service.line);
                let mut own = reporting().filter(|(own, _)| *own == index).peekable();
                others.extend(own.peek().is_none().then_some(index));
                let used: Units =
                    own.map(|(_, used)| used.of(service.unit(self.context.prices))).sum();
                service.grant.unused = used.min(bought(left, pool));
                service.grant.size = service.grant.size.max(service.grant.unused);
                left -= worth(service.grant.unused, pool);
            }
            let each = left / i128::try_from(others.len().max(1)).unwrap_or(1);
            staying.extend(others.into_iter().map(|index| (index, each)));
        }
        staying.retain(|_| !self.terminates && self.session.is_open());
        staying
    }

    pub(super) fn refill_pools(&mut self, staying: Vec<(usize, i128)>) -> Asked<()> {
        for (index, left) in staying {
            let (service, mut funding) = self.service(index);
            let margin = margin(service, funding.context.prices).unwrap_or_default();
            service.hold_worth(Amount::unbounded(left / SCALE) + margin, &mut funding)?;
            service.grant.unused =
                service.grant.pool.map(|pool| bought(left, pool)).unwrap_or_default();
        }
        Ok(())
    }
}
