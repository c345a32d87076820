//! The services on offer, and the choice among them.

use minicbor::{Decode, Encode};
use serde::Deserialize;

use super::Tariff;
use crate::model::{Conditions, Pattern, ServiceKey};

/// One version of the operator's services and tariffs. It is stored, so that a session keeps it.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct PriceList {
    #[n(0)]
    pub(crate) services: Vec<Service>,
    #[n(1)]
    pub(crate) tariffs: Vec<Tariff>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Service {
    #[n(0)]
    pub(crate) id: String,
    /// Who delivers it: an inter-operator identifier.
    #[n(1)]
    pub(crate) provider: String,
    #[n(2)]
    pub(crate) when: Match,
    /// An index into the price list's tariffs.
    #[n(3)]
    pub(crate) tariff: usize,
}

/// What a request must say to be for a service. What is left out fits all.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Match {
    #[n(0)]
    pub(crate) context: Option<Pattern>,
    #[n(1)]
    pub(crate) rating_group: Option<u32>,
    #[n(2)]
    pub(crate) service_identifier: Option<u32>,
    #[n(3)]
    pub(crate) called: Option<Pattern>,
}

/// A service and its tariff, as indexes into one version of the price list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Choice {
    #[n(0)]
    pub(crate) service: usize,
    #[n(1)]
    pub(crate) tariff: usize,
}

impl PriceList {
    /// The first service that matches.
    pub(crate) fn choose(&self, key: &ServiceKey, conditions: &Conditions) -> Option<Choice> {
        let service =
            self.services.iter().position(|service| service.when.fits(key, conditions))?;
        Some(Choice { service, tariff: self.services[service].tariff })
    }
}

impl Match {
    fn fits(&self, key: &ServiceKey, conditions: &Conditions) -> bool {
        fn like(pattern: Option<&Pattern>, text: Option<&str>) -> bool {
            pattern.is_none_or(|pattern| pattern.matches(text.unwrap_or("")))
        }
        self.rating_group.is_none_or(|group| key.rating_group == Some(group))
            && self.service_identifier.is_none_or(|id| key.identifiers.contains(&id))
            && like(self.context.as_ref(), conditions.context.as_deref())
            && like(self.called.as_ref(), conditions.called.as_deref())
    }
}
