//! A composite service as the catalog defines it.

use minicbor::{Decode, Encode};

use crate::model::{AccountId, Amount};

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
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Component {
    #[n(0)]
    pub(crate) service: String,
    /// Takes the place of the service's own.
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
}

/// A tariff, and which other components must be active for it. An empty list asks nothing.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Rule {
    #[n(0)]
    pub(crate) any: Vec<String>,
    #[n(1)]
    pub(crate) all: Vec<String>,
    #[n(2)]
    pub(crate) none: Vec<String>,
    /// An index into the tariffs of the price list that has the rule.
    #[n(3)]
    pub(crate) tariff: usize,
}

impl Rule {
    pub(crate) fn holds(&self, is_active: impl Fn(&String) -> bool) -> bool {
        (self.any.is_empty() || self.any.iter().any(&is_active))
            && self.all.iter().all(&is_active)
            && !self.none.iter().any(&is_active)
    }
}

impl Composition {
    pub(crate) fn component(&self, service: &str) -> Option<&Component> {
        self.components.iter().find(|component| component.service == service)
    }
}
