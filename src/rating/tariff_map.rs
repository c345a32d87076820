//! A Service Tariff Map: the tariff in which a service provider states its own prices.

use minicbor::{Decode, Encode};

use super::{Coverage, Match, Part, PriceList, Rate, Service, Source, Tariff, Term, Variant};
use crate::model::{Amount, Unit, Units};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct TariffMap {
    #[n(0)]
    pub(crate) startup: Amount,
    #[n(1)]
    pub(crate) termination: Amount,
    #[n(2)]
    pub(crate) minbalance: Amount,
    /// The price of an event.
    #[n(3)]
    pub(crate) event: Amount,
    #[n(4)]
    pub(crate) rate: Option<(Unit, Rate)>,
}

/// A map that a service has sent through the API.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Registration {
    #[n(0)]
    pub(crate) service: String,
    /// `None` for a service of the catalog, which keeps its place and its match.
    #[n(1)]
    pub(crate) when: Option<Match>,
    #[n(2)]
    pub(crate) map: TariffMap,
    /// The document as it was sent.
    #[n(3)]
    pub(crate) document: String,
    #[cbor(n(4), default)]
    pub(crate) coverage: Coverage,
}

impl Registration {
    pub(crate) fn key(&self) -> String {
        self.coverage.key(&self.service)
    }

    /// The service that a [key](Self::key) is of.
    pub(crate) fn service_of(key: &str) -> &str {
        key.split_once('\0').map_or(key, |(service, _)| service)
    }
}

impl PriceList {
    /// Adds the map's tariff, and beside it one for events if it has both prices.
    pub(crate) fn add_map(&mut self, id: &str, map: &TariffMap) -> usize {
        let mut add = |(unit, rate)| {
            let term = self.add_term(Term {
                startup: map.startup,
                termination: map.termination,
                ..Term::new(id, Source::Rate(rate))
            });
            self.add_tariff(Tariff {
                minbalance: map.minbalance,
                parts: vec![Part::always(term)],
                ..Tariff::new(id, unit)
            })
        };
        let by_event = (Unit::Event, Rate::each(map.event, Units::ONE));
        // A map for events may still list a rate, of nothing.
        let rate = map.rate.filter(|(_, rate)| map.event.is_zero() || !rate.price.is_zero());
        let tariff = add(rate.unwrap_or(by_event));
        if rate.is_some() && !map.event.is_zero() {
            self.tariffs[tariff].for_events = Some(add(by_event));
        }
        tariff
    }

    /// Gives services their own maps, with the same result in any order.
    pub(crate) fn register(&mut self, registrations: &[Registration]) {
        let (mut usual, mut narrower): (Vec<&Registration>, Vec<&Registration>) =
            registrations.iter().partition(|own| own.coverage.is_all());
        // Each new service or variant goes to the front, so the one to try first comes last.
        usual.sort_by(|first, second| second.service.cmp(&first.service));
        narrower.sort_by_cached_key(|own| (own.coverage.rank(), own.service.clone()));
        usual.into_iter().for_each(|own| self.register_usual(own));
        narrower.into_iter().for_each(|own| self.register_variant(own));
    }

    fn register_variant(&mut self, Registration { service: id, map, coverage, .. }: &Registration) {
        let Some(place) = self.services.iter().position(|own| own.id == *id) else { return };
        let (tariff, when) = (self.add_map(&format!("{id}{coverage}"), map), coverage.as_match());
        let service: &mut Service = &mut self.services[place];
        // A gateway must report at once whatever could change the price.
        service.quota.triggers.extend(when.triggers());
        service.quota.triggers.sort();
        service.quota.triggers.dedup();
        service.variants.get_or_insert_default().insert(0, Variant { when, tariff });
    }

    /// One with a match of its own adds a service before the catalog's.
    fn register_usual(&mut self, registration: &Registration) {
        let tariff = self.add_map(&registration.service, &registration.map);
        match (
            self.services.iter_mut().find(|service| service.id == registration.service),
            &registration.when,
        ) {
            (Some(service), _) => service.tariff = tariff,
            (None, Some(when)) => {
                let service = Service {
                    when: when.clone(),
                    ..Service::new(&registration.service, &self.realm, tariff)
                };
                self.services.insert(0, service.into());
            }
            (None, None) => {}
        }
    }
}
