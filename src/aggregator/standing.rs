//! What prices a service and who pays for it, as the subscriber's composites stand.

use minicbor::{Decode, Encode};

use super::composite::Composite;
use super::part::Part;
use crate::balance::{Funds, Purpose, Scope, ServiceName, Source};
use crate::model::{AccountId, Conditions, Refusal, SessionId, Text, limits};
use crate::rating::{Choice, Facts, PriceList};

/// A service's place in a composite.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(super) struct Standing {
    #[n(0)]
    pub(super) composite: SessionId,
    #[n(1)]
    pub(super) service: String,
    /// What a rule puts in the place of the service's own tariff.
    #[n(2)]
    tariff: Option<usize>,
}

/// How a service would be charged from now on.
pub(super) struct Placement {
    pub(super) choice: Choice,
    pub(super) standing: Option<Standing>,
    pub(super) source: Source,
    pub(super) purpose: Purpose,
}

impl Placement {
    pub(super) fn find(
        facts: Facts<'_>,
        (scope, part): (Scope, Part),
        current: Option<&Standing>,
        (funds, composites): (&Funds<'_>, &[Composite]),
        prices: &PriceList,
    ) -> Result<Self, Refusal> {
        let conditions = part.conditions(facts.conditions);
        let facts = Facts { conditions: &conditions, ..facts };
        let service = prices.service_for(facts)?;
        let own = prices.service(service);
        let standing = Standing::find(&own.id, current, facts.conditions, composites, prices);
        let tariff = standing.as_ref().and_then(|standing| standing.tariff).unwrap_or(own.tariff);
        let tariff = match (part, prices.tariffs[tariff].volume) {
            (Part::Volume, volume) => volume.ok_or(Refusal::NotCharged)?,
            // A client that names its service counts in one unit.
            (_, Some(_)) if conditions.service.is_some() => return Err(Refusal::NoTariff),
            _ => tariff,
        };
        let choice = prices.choose_terms(service, tariff, facts, || {
            funds.accounts.get(funds.usual.subscriber()).number()
        })?;
        let sponsor = standing.as_ref().and_then(|standing| standing.sponsor(composites));
        Ok(Self {
            source: sponsor.map_or_else(|| funds.usual.clone(), |id| Source::Sponsor(id.clone())),
            purpose: purpose(&choice, scope, facts.conditions.called.as_deref(), prices),
            choice,
            standing,
        })
    }

    /// Refuses a service that would join a composite which is full. Outside, it would cost otherwise.
    pub(super) fn check_room(
        &self,
        current: Option<&Standing>,
        composites: &[Composite],
    ) -> Result<(), Refusal> {
        let is_new = |new: &&Standing| current.is_none_or(|old| old.composite != new.composite);
        match self.standing.as_ref().filter(is_new).and_then(|new| new.place(composites)) {
            Some(place) if is_full(&composites[place]) => Err(Refusal::TooMany),
            _ => Ok(()),
        }
    }
}

fn is_full(composite: &Composite) -> bool {
    composite.members.len() >= limits::MEMBERS
}

pub(super) fn purpose(
    choice: &Choice,
    scope: Scope,
    called: Option<&str>,
    prices: &PriceList,
) -> Purpose {
    let (service, unit) = (prices.service(choice.service), prices.tariffs[choice.tariff].unit);
    let service = ServiceName::new(&service.id, service.kind.as_deref());
    Purpose { service, unit, scope, called: called.map(Text::from), visited: None }
}

impl Standing {
    /// Where a service belongs now: to the composite that the request names, or else to the one
    /// that it is in, or else to the oldest that takes it.
    pub(super) fn find(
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
        let any_named = composites.iter().any(is_named);
        let composite = (composites.iter())
            .filter(|composite| composite.takes(service) && is_named(composite) == any_named)
            .min_by_key(|composite| {
                (!is_current(composite), is_full(composite), composite.started, &composite.id)
            })?;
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

    fn sponsor<'a>(&self, composites: &'a [Composite]) -> Option<&'a AccountId> {
        let composite = &composites[self.place(composites)?];
        composite
            .composition
            .component(&self.service)?
            .sponsor
            .as_ref()
            .filter(|sponsor| **sponsor != composite.subscriber.account())
    }
}
