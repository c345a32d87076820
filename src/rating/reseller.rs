//! A reseller: who pays wholesale for its customers' usage, and by which tariffs.

use minicbor::{Decode, Encode};

use super::{PriceList, Service};
use crate::model::{AccountId, Unit};

/// Services by their ids or types, each with an index into the price list's tariffs.
#[derive(Debug, Clone, Default, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct ServiceTariffs(#[n(0)] pub(crate) Vec<(String, usize)>);

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Reseller {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) account: AccountId,
    #[n(2)]
    pub(crate) wholesale: ServiceTariffs,
    /// What its customers pay in place of the services' own tariffs.
    #[n(3)]
    pub(crate) retail: ServiceTariffs,
}

impl ServiceTariffs {
    /// The id goes before the type.
    pub(crate) fn of(&self, service: &Service) -> Option<usize> {
        let named =
            |name: &String| self.0.iter().find(|(own, _)| own == name).map(|(_, tariff)| *tariff);
        named(&service.id).or_else(|| named(service.kind.as_ref()?))
    }
}

impl PriceList {
    pub(crate) fn reseller(&self, id: Option<&str>) -> Option<&Reseller> {
        let id = id?;
        self.resellers.iter().find(|own| own.id == id)
    }

    /// A tariff and those that it has for volume and for events, each with its unit.
    pub(crate) fn by_unit(&self, tariff: usize) -> impl Iterator<Item = (Unit, usize)> {
        let own = &self.tariffs[tariff];
        [tariff]
            .into_iter()
            .chain(own.volume)
            .chain(own.for_events)
            .map(|own| (self.tariffs[own].unit, own))
    }
}
