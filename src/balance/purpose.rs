//! What money is wanted for. Bundles, discounts and limits go by it.

use minicbor::{Decode, Encode};

use crate::model::{Text, Unit};

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct ServiceName {
    #[n(0)]
    pub(crate) id: Text,
    /// Its type of service.
    #[n(1)]
    pub(crate) kind: Option<Text>,
}

impl ServiceName {
    pub(crate) fn new(id: &str, kind: Option<&str>) -> Self {
        Self { id: id.into(), kind: kind.map(Text::from) }
    }

    /// Whether `names` has its id or its type. No names stand for all services.
    pub(super) fn is_among(&self, names: &[String]) -> bool {
        names.is_empty()
            || names.iter().any(|name| self.id == **name || self.kind.as_deref() == Some(name))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Purpose {
    #[n(0)]
    pub(crate) service: ServiceName,
    #[n(1)]
    pub(crate) unit: Unit,
    #[n(2)]
    pub(crate) scope: Scope,
    #[n(3)]
    pub(crate) called: Option<Text>,
    /// The partner that delivers the service. `None` if we do.
    #[n(4)]
    pub(crate) visited: Option<String>,
    /// Another organisation that has earned the price. If it is a partner, that is passed on.
    #[n(5)]
    pub(crate) provider: Option<Box<str>>,
}

/// Which of the subscriber's limits and means apply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Scope {
    /// Usage in a session. If it counts events, the limit for an event applies too.
    #[n(0)]
    Session,
    /// An immediate event.
    #[n(1)]
    Event,
    /// A composite's estimate, which no usage limit counts.
    #[n(2)]
    Estimate,
    /// A plan's fee or a bundle's price. Only the balance and the credit limit pay for it.
    #[n(3)]
    Fee,
}

impl Purpose {
    /// For an amount that no tariff has priced.
    pub(crate) fn money(service: ServiceName, scope: Scope) -> Self {
        Self { service, unit: Unit::Money, scope, called: None, visited: None, provider: None }
    }

    /// Whether the two differ in nothing but their providers.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        let Self { service, unit, scope, called, visited, provider: _ } = self;
        (service, unit, scope, called, visited)
            == (&other.service, &other.unit, &other.scope, &other.called, &other.visited)
    }

    pub(crate) fn is_usage(&self) -> bool {
        matches!(self.scope, Scope::Session | Scope::Event)
    }

    pub(super) fn is_event(&self) -> bool {
        self.scope == Scope::Event || self.unit == Unit::Event
    }

    /// A `domain` of `None` is everywhere. `own_realm` is the subscriber's.
    pub(super) fn is_in(&self, domain: Option<&str>, own_realm: &str) -> bool {
        let is = |name: &str| domain.is_none_or(|domain| domain.eq_ignore_ascii_case(name));
        self.visited.as_deref().map_or_else(|| is(own_realm) || is("home"), is)
    }

    /// Under what its charges are found again by a refund that names none.
    pub(crate) fn debit_key(&self) -> Text {
        match &self.visited {
            Some(realm) => format!("{}\0{realm}", self.service.id).into(),
            None => self.service.id.clone(),
        }
    }
}
