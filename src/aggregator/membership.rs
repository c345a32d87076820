//! How the services of sessions belong to composites.
//!
//! A service joins or leaves only between grants, so usage keeps the price that it was granted
//! at. Its charges so far are then cut off, and go to the composite or stay with the session.

use minicbor::{Decode, Encode};

use super::composite::{Composite, Member};
use super::service::ServiceUse;
use super::{Demand, Session};
use crate::balance::Wallet;
use crate::model::{AccountId, Amount, Conditions, CreditRequest, Refusal, SessionId, limits};
use crate::rating::{Choice, Facts, PriceList};

/// A service's place in a composite.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(super) struct Standing {
    #[n(0)]
    composite: SessionId,
    #[n(1)]
    service: String,
    /// What a rule puts in the place of the service's own tariff.
    #[n(2)]
    tariff: Option<usize>,
}

impl Standing {
    /// Where a service belongs now: to the composite that the request names, or else to the one
    /// that it is in, or else to the oldest that takes it.
    fn find(
        service: &str,
        current: Option<&Self>,
        conditions: &Conditions,
        composites: &[Composite],
        prices: &PriceList,
    ) -> Option<Self> {
        let is_current = |composite: &Composite| {
            current.is_some_and(|current| current.composite == composite.id)
        };
        let is_named = |composite: &Composite| {
            conditions.charging_id.as_ref().is_some_and(|id| {
                id.as_bytes() == composite.id.as_ref() || composite.charging_id.as_ref() == Some(id)
            })
        };
        if conditions.visit.is_some() {
            return None;
        }
        let any_named = composites.iter().any(is_named);
        let composite = (composites.iter())
            .filter(|composite| composite.takes(service) && is_named(composite) == any_named)
            .filter(|composite| is_current(composite) || composite.members.len() < limits::MEMBERS)
            .min_by_key(|composite| (!is_current(composite), composite.started, &composite.id))?;
        let composition = prices
            .compositions
            .iter()
            .find(|composition| composition.id == composite.composition.id);
        let rules = composition
            .and_then(|composition| composition.component(service))
            .map_or(&[][..], |component| &component.rules);
        let tariff = rules
            .iter()
            .find(|rule| rule.holds(|other| composite.is_active(other)))
            .map(|rule| rule.tariff);
        Some(Self { composite: composite.id.clone(), service: service.into(), tariff })
    }

    pub(super) fn place(&self, composites: &[Composite]) -> Option<usize> {
        composites.iter().position(|composite| composite.id == self.composite)
    }

    pub(super) fn bar(&self, composites: &[Composite]) -> Option<Refusal> {
        composites[self.place(composites)?].bars(&self.service)
    }

    pub(super) fn sponsor<'a>(&self, composites: &'a [Composite]) -> Option<&'a AccountId> {
        let composite = &composites[self.place(composites)?];
        composite
            .composition
            .component(&self.service)?
            .sponsor
            .as_ref()
            .filter(|sponsor| **sponsor != composite.account)
    }
}

/// What prices a service, and where it belongs.
pub(super) fn choose(
    facts: Facts<'_>,
    current: Option<&Standing>,
    composites: &[Composite],
    prices: &PriceList,
) -> Result<(Choice, Option<Standing>), Refusal> {
    let service = prices.service_for(facts)?;
    let own = prices.service(service);
    let standing = Standing::find(&own.id, current, facts.conditions, composites, prices);
    let tariff = standing.as_ref().and_then(|standing| standing.tariff).unwrap_or(own.tariff);
    Ok((prices.choose_terms(service, tariff, facts)?, standing))
}

/// Who pays for a new session or an event in the user's place: the sponsor of all its services.
pub(crate) fn sponsor_for(
    request: &CreditRequest,
    wallet: &Wallet,
    composites: &[Composite],
    prices: &PriceList,
) -> Option<AccountId> {
    let mut sponsors = request.services.iter().map(|service| {
        let facts = Facts {
            key: &service.key,
            conditions: &request.conditions,
            qos_class: service.qos_class,
            plan: wallet.plan(),
            started: Default::default(),
            counts: None,
        };
        let own = prices.service(prices.service_for(facts).ok()?);
        Standing::find(&own.id, None, &request.conditions, composites, prices)?.sponsor(composites)
    });
    let first = sponsors.next()??;
    sponsors.all(|other| other == Some(first)).then(|| first.clone())
}

/// Has each composite hold its due, or lend it to the service that is about to be granted.
pub(super) fn hold(composites: &mut [Composite], wallet: &mut Wallet, lent_to: Option<&Standing>) {
    let lender = lent_to.and_then(|standing| standing.place(composites));
    // All hold first, so that no other takes what the lender gives up.
    composites.iter_mut().for_each(|composite| composite.hold(wallet, None));
    if let Some((place, standing)) = lender.zip(lent_to) {
        composites[place].hold(wallet, Some(&standing.service));
    }
}

impl ServiceUse {
    fn is_in(&self, composite: &Composite) -> bool {
        self.standing.as_ref().is_some_and(|standing| standing.composite == composite.id)
    }
}

impl Session {
    /// Puts a service, which holds no grant, where it belongs now.
    pub(super) fn rehome(
        &mut self,
        index: usize,
        standing: Option<Standing>,
        composites: &mut [Composite],
        wallet: &Wallet,
        prices: &PriceList,
    ) {
        let service = &mut self.services[index];
        let home = |standing: &Option<Standing>| {
            standing.as_ref().map(|standing| (standing.composite.clone(), standing.service.clone()))
        };
        if home(&service.standing) != home(&standing) {
            let charges = service.cut(prices);
            match service.standing.as_ref().and_then(|old| old.place(composites)) {
                Some(place) => composites[place].take(charges, &wallet.payer().id),
                None => self.tab.add(charges),
            }
        }
        self.composed |= standing.is_some();
        service.standing = standing;
    }

    /// Tells the composites what its services have now, and has them hold or lend accordingly.
    pub(super) fn report_to(
        &self,
        composites: &mut [Composite],
        wallet: &mut Wallet,
        lent_to: Option<usize>,
    ) {
        for composite in composites.iter_mut() {
            let member = |service: &ServiceUse| {
                let claimed = if wallet.payer().id == composite.payer {
                    service.paid() + service.reserved()
                } else {
                    Amount::ZERO
                };
                Some(Member {
                    session: self.id.clone(),
                    service: service.standing.as_ref()?.service.clone(),
                    paid: service.paid(),
                    claimed,
                })
            };
            let members = self
                .services
                .iter()
                .filter(|service| service.is_in(composite) && !service.is_blank())
                .filter_map(member)
                .collect();
            composite.seat(&self.id, members);
        }
        hold(composites, wallet, lent_to.and_then(|index| self.services[index].standing.as_ref()));
    }

    /// Lets composites degrade for those of the services at `places` that are short.
    pub(super) fn warn(
        &self,
        places: impl Iterator<Item = usize>,
        composites: &mut [Composite],
        wallet: &Wallet,
    ) {
        for service in places.map(|place| &self.services[place]).filter(|service| service.short) {
            let Some((standing, place)) = service
                .standing
                .as_ref()
                .and_then(|standing| Some((standing, standing.place(composites)?)))
            else {
                continue;
            };
            if composites[place].payer == wallet.payer().id {
                composites[place].runs_low(&standing.service, !service.holds_grant());
            }
        }
    }

    /// Ends a request. Services leave that have nothing more to do in their composite: all, if
    /// the session is over.
    pub(super) fn part_from(
        &mut self,
        composites: &mut [Composite],
        wallet: &mut Wallet,
        prices: &PriceList,
    ) {
        if composites.is_empty() {
            return;
        }
        // Even a service that starts and ends in one request has run.
        self.report_to(composites, wallet, None);
        for index in 0..self.services.len() {
            let service = &self.services[index];
            let Some(standing) = &service.standing else { continue };
            let is_taken = standing
                .place(composites)
                .is_some_and(|place| composites[place].takes(&standing.service));
            if !self.is_open() || !(is_taken || self.stopped || service.holds_grant()) {
                self.rehome(index, None, composites, wallet, prices);
            }
        }
        self.report_to(composites, wallet, None);
    }

    /// What must be asked of its client, now that the account's composites are as they are.
    pub(crate) fn demand_for(
        &self,
        composites: &[Composite],
        prices: &PriceList,
    ) -> Option<Demand> {
        let (mut is_stale, mut goes_on) = (false, false);
        for service in self
            .services
            .iter()
            .filter(|service| service.holds_grant() || service.standing.is_some())
        {
            let (old, name) = (service.standing.as_ref(), &service.meter.service(prices).id);
            let new = Standing::find(name, old, &self.conditions, composites, prices);
            let is_unsponsored = self.sponsored
                && new.as_ref().and_then(|new| new.sponsor(composites)) != self.sponsor.as_ref();
            let is_barred = is_unsponsored || old.is_some_and(|old| old.bar(composites).is_some());
            is_stale |= (is_barred && service.holds_grant()) || old != new.as_ref();
            goes_on |= !is_barred;
        }
        is_stale.then_some(if goes_on { Demand::Report } else { Demand::Stop })
    }
}
