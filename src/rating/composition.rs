//! A composite service as the catalog defines it.

use minicbor::{Decode, Encode};

use crate::model::{AccountId, Amount, Composed, Percent, limits};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Composition {
    #[n(0)]
    pub(crate) id: String,
    /// Needed to start, and held for the components.
    #[n(1)]
    pub(crate) estimate: Amount,
    /// How long the broker may be silent, if not as long as a session.
    #[n(2)]
    pub(crate) timeout_seconds: Option<u64>,
    #[n(3)]
    pub(crate) components: Vec<Component>,
    /// The services that give way when credit is low, in that order, each with the credit that
    /// it leaves to the others.
    #[n(4)]
    pub(crate) degrade: Vec<(String, Amount)>,
    /// The balance at which its broker is warned, in place of the usual thresholds.
    #[n(5)]
    pub(crate) low_balance: Option<Amount>,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Component {
    #[n(0)]
    pub(crate) service: String,
    /// Takes the place of the service's own. A broker may choose another of `operators`.
    #[n(1)]
    pub(crate) provider: Option<String>,
    /// The first that holds decides the tariff.
    #[n(2)]
    pub(crate) rules: Vec<Rule>,
    /// The others are stopped when it ends.
    #[n(3)]
    pub(crate) required: bool,
    #[n(4)]
    pub(crate) sponsor: Option<AccountId>,
    /// The services that differ from its own only by quality, access or plan.
    #[cbor(n(5), default)]
    pub(crate) kin: Vec<String>,
    /// What a broker may name.
    #[cbor(n(6), default)]
    pub(crate) operators: Vec<String>,
    #[cbor(n(7), default)]
    pub(crate) keys: Vec<String>,
    /// The one of `keys` that a broker has named.
    #[n(8)]
    pub(crate) key: Option<String>,
    /// Its price is not passed on to its provider.
    #[cbor(n(9), default)]
    pub(crate) is_unshared: bool,
}

/// A tariff, and what must hold for it. What is empty asks nothing.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Rule {
    /// Of the other components, any of these is active, all of these, and none of these.
    #[n(0)]
    pub(crate) any: Vec<String>,
    #[n(1)]
    pub(crate) all: Vec<String>,
    #[n(2)]
    pub(crate) none: Vec<String>,
    /// An index into the tariffs of the price list that has the rule.
    #[n(3)]
    pub(crate) tariff: usize,
    /// The service that is used, the operator and the charging key.
    #[cbor(n(4), default)]
    pub(crate) names: [Option<String>; 3],
    /// In a running composite: what the tariff takes off the service's own.
    #[cbor(n(5), default)]
    pub(crate) reduction: Percent,
}

impl Rule {
    pub(crate) fn holds(&self, is_active: impl Fn(&String) -> bool) -> bool {
        (self.any.is_empty() || self.any.iter().any(&is_active))
            && self.all.iter().all(&is_active)
            && !self.none.iter().any(&is_active)
    }

    pub(crate) fn is_for(&self, names: [Option<&str>; 3]) -> bool {
        self.names.iter().zip(names).all(|(own, named)| own.is_none() || own.as_deref() == named)
    }
}

impl Component {
    pub(crate) fn has(&self, service: &str) -> bool {
        self.service == service || self.kin.iter().any(|own| own == service)
    }

    /// The first that holds.
    pub(crate) fn rule(&self, composed: &Composed) -> Option<&Rule> {
        let Composed { service, operator, key, active, .. } = composed;
        let names = [Some(service.as_str()), operator.as_deref(), key.as_deref()];
        self.rules.iter().find(|rule| rule.is_for(names) && rule.holds(|own| active.contains(own)))
    }
}

impl Composition {
    pub(crate) fn component(&self, service: &str) -> Option<&Component> {
        self.components.iter().find(|component| component.has(service))
    }

    /// What a roamer's home needs of it to hold the estimate. Prices and payers are not its matter.
    pub(crate) fn outline(&self) -> Self {
        let outline = |Component { service, kin, .. }: &Component| Component {
            service: service.clone(),
            kin: kin.clone(),
            ..Component::default()
        };
        Self { components: self.components.iter().map(outline).collect(), ..self.clone() }
    }

    /// Whether all of it is within the limits, as what a partner sends must be.
    pub(crate) fn is_sound(&self) -> bool {
        let names = self.components.iter().flat_map(|own| own.kin.iter().chain([&own.service]));
        let mut names = names.chain(self.degrade.iter().map(|(name, _)| name)).chain([&self.id]);
        let mut amounts = self.degrade.iter().map(|(_, below)| below).chain([&self.estimate]);
        self.components.len().max(self.degrade.len()) <= limits::COMPONENTS
            && names.all(|name| name.len() <= limits::TEXT_BYTES)
            && amounts.all(|amount| (Amount::ZERO..=Amount::MAX).contains(amount))
            && self.timeout_seconds.is_none_or(|seconds| seconds <= u32::MAX.into())
    }
}
