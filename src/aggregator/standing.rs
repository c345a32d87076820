//! What prices a service and who pays for it, as the subscriber's composites stand.

use minicbor::{Decode, Encode};

use super::composite::Composite;
use super::part::Part;
use super::subscriber::Subscriber;
use super::wholesale::{self, Wholesale};
use crate::balance::{Funds, Home, Measure, Purpose, Scope, ServiceName, Source};
use crate::model::{Composed, Conditions, Refusal, SessionId, Setting, Text, Unit, limits};
use crate::rating::{Choice, Component, Facts, PriceList, Service};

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
    /// Who delivers the component, if the composite says.
    #[n(3)]
    operator: Option<String>,
    /// The composite runs at the roamer's home.
    #[cbor(n(4), default)]
    pub(super) is_at_home: bool,
}

/// How a service would be charged from now on.
pub(super) struct Placement {
    pub(super) choice: Choice,
    pub(super) standing: Option<Standing>,
    pub(super) source: Source,
    pub(super) purpose: Purpose,
    /// The composite of a roamer, as the home knows it.
    pub(super) at_home: Option<Box<SessionId>>,
    pub(super) wholesale: Option<Wholesale>,
    /// What has made the choice, once that is wanted.
    pub(super) setting: Option<Box<Setting>>,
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
        if let Some(realm) = &facts.conditions.partner {
            let choice = prices.roaming(facts)?;
            let (visited, provider) = (Some(realm.to_string()), Some(realm.clone()));
            let purpose = purpose(&choice, scope, facts.conditions.called.as_deref(), prices);
            let (source, purpose) = (funds.usual.clone(), Purpose { visited, provider, ..purpose });
            let wholesale = wholesale::find(&choice, facts, funds, prices)?;
            return Ok(Self {
                choice,
                standing: None,
                source,
                purpose,
                at_home: None,
                wholesale,
                setting: None,
            });
        }
        let service = prices.service_for(facts)?;
        let own = prices.service(service);
        let standing = Standing::find(&own.id, current, facts.conditions, composites, prices)
            .or_else(|| Standing::at_home(&own.id, current, funds.home.as_ref()?, prices));
        let tariff = standing
            .as_ref()
            .and_then(|standing| standing.tariff)
            .or_else(|| prices.reseller(funds.reseller())?.retail.of(own))
            .unwrap_or_else(|| own.tariff_for(facts));
        let tariff = match (part, prices.tariffs[tariff].volume) {
            (Part::Volume, volume) => volume.ok_or(Refusal::NotCharged)?,
            // A client that names its service counts in one unit.
            (_, Some(_)) if conditions.service.is_some() => return Err(Refusal::NoTariff),
            _ => tariff,
        };
        let choice = prices.choose_terms(service, tariff, facts, || {
            funds.accounts.get(funds.usual.subscriber()).number()
        })?;
        let mut purpose = purpose(&choice, scope, facts.conditions.called.as_deref(), prices);
        let (mut source, mut at_home) = (funds.usual.clone(), None);
        if let Some(standing) = &standing {
            let provider = standing.operator.as_ref().unwrap_or(&own.provider);
            let is_shared = standing.component(composites).is_some_and(|own| !own.is_unshared)
                && !provider.eq_ignore_ascii_case(&prices.realm);
            purpose.provider = is_shared.then(|| provider.as_str().into());
            source = standing.source(composites, funds);
            at_home = match standing.place(composites) {
                Some(place) => composites[place].name_at_home(&prices.realm),
                None => Some(standing.composite.clone()),
            };
        }
        // What a sponsor pays for, no reseller has sold.
        let wholesale = if source == funds.usual {
            wholesale::find(&choice, facts, funds, prices)?
        } else {
            None
        };
        Ok(Self {
            choice,
            standing,
            source,
            purpose,
            at_home: at_home.map(Box::new),
            wholesale,
            setting: None,
        })
    }

    /// Adds the setting, unless no catalog has a price for it or no re-rating may change that.
    pub(super) fn explained(self, facts: Facts<'_>, funds: &Funds<'_>, prices: &PriceList) -> Self {
        if self.purpose.unit == Unit::Money || !matches!(funds.usual, Source::Account { .. }) {
            return self;
        }
        let (all, own) = (facts.conditions, facts.own.unwrap_or(facts.conditions));
        let conditions = Conditions {
            context: all.context.clone(),
            called: self.purpose.called.clone(),
            calling: all
                .calling
                .clone()
                .or_else(|| funds.accounts.get(funds.usual.subscriber()).number()),
            qos_class: own.qos_class.or(all.qos_class),
            access: own.access.or(all.access),
            location: all.location.clone(),
            visited_network: all.visited_network.clone(),
            direction: all.direction,
            trunk_group: all.trunk_group.clone(),
            avps: all.avps.clone().into_iter().chain(own.avps.clone()).collect(),
            ..Conditions::default()
        };
        let setting = Setting {
            service: self.purpose.service.id.clone(),
            key: facts.key.clone(),
            started: facts.started,
            unit: self.purpose.unit,
            conditions,
            plan: facts.plan.map(Text::from),
            has_bundle: funds
                .usual
                .accounts()
                .iter()
                .flat_map(|id| funds.accounts.get(id).bundles())
                .any(|own| {
                    own.cover.measure == Measure::Usage(self.purpose.unit)
                        && own.is_live(facts.started)
                        && !own.left.is_zero()
                }),
            reseller: funds.reseller().map(Text::from),
            tariff: self
                .standing
                .as_ref()
                .and_then(|own| own.tariff)
                .map(|own| prices.tariffs[own].id.as_str().into()),
        };
        Self { setting: Some(setting.into()), ..self }
    }

    /// Refuses a service that needs a ticket which `conditions` lack. Money needs none.
    pub(super) fn check_ticket(
        service: &Service,
        conditions: &Conditions,
        subscriber: &Subscriber,
    ) -> Result<(), Refusal> {
        let is_shown =
            || conditions.ticket.as_deref() == Some(&service.id) || subscriber.is_bearer();
        if !service.needs_ticket || is_shown() { Ok(()) } else { Err(Refusal::NoTicket) }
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
    Purpose { service, unit, scope, called: called.map(Text::from), visited: None, provider: None }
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
        let name = conditions.composite.as_deref().or(conditions.charging_id.as_deref());
        let is_named = |composite: &Composite| name.is_some_and(|name| composite.is_named(name));
        let any_named = composites.iter().any(is_named);
        let composite = (composites.iter())
            .filter(|composite| composite.visited.is_none())
            .filter(|composite| composite.takes(service) && is_named(composite) == any_named)
            .min_by_key(|composite| {
                (!is_current(composite), is_full(composite), composite.started, &composite.id)
            })?;
        Some(Self::in_composite(composite, service, prices))
    }

    /// The composite must take the service.
    pub(super) fn in_composite(composite: &Composite, service: &str, prices: &PriceList) -> Self {
        let composed = composite.composed(service);
        let is_ours = composite.visited.is_none();
        let rule =
            component(&composed, prices).filter(|_| is_ours).and_then(|own| own.rule(&composed));
        let name = composite.composition.component(service).map_or(service, |own| &own.service);
        Self {
            composite: composed.id.clone(),
            service: name.into(),
            tariff: rule.map(|rule| rule.tariff),
            operator: composed.operator,
            is_at_home: false,
        }
    }

    /// A roamer's place in a composite at home, if our catalog has that too.
    fn at_home(
        service: &str,
        current: Option<&Self>,
        home: &Home<'_>,
        prices: &PriceList,
    ) -> Option<Self> {
        let Some(composed) = home.composed(service) else {
            return current.filter(|own| own.is_at_home).cloned();
        };
        let (composed, component) = (composed?, component(composed?, prices)?);
        Some(Self {
            composite: composed.id.clone(),
            service: component.service.clone(),
            tariff: component.rule(composed).map(|rule| rule.tariff),
            operator: None,
            is_at_home: true,
        })
    }

    pub(super) fn place(&self, composites: &[Composite]) -> Option<usize> {
        composites.iter().position(|composite| composite.id == self.composite && !self.is_at_home)
    }

    pub(super) fn bar(&self, composites: &[Composite]) -> Option<Refusal> {
        composites[self.place(composites)?].bars(&self.service)
    }

    fn component<'a>(&self, composites: &'a [Composite]) -> Option<&'a Component> {
        composites[self.place(composites)?].composition.component(&self.service)
    }

    /// The sponsor, or else whoever usually pays.
    pub(super) fn source(&self, composites: &[Composite], funds: &Funds<'_>) -> Source {
        let sponsor = self.component(composites).and_then(|own| own.sponsor.as_ref());
        let sponsor = sponsor.filter(|id| *id != funds.usual.subscriber());
        sponsor.map_or_else(|| funds.usual.clone(), |id| Source::Sponsor(id.clone()))
    }
}

fn component<'a>(composed: &Composed, prices: &'a PriceList) -> Option<&'a Component> {
    prices.compositions.iter().find(|own| own.id == composed.name)?.component(&composed.service)
}
