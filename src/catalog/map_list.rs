//! The tariffs of our services as Service Tariff Maps, as partners see them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::stm::write_tariff_map;
use crate::model::{
    Amount, Conditions, Pattern, Patterns, ServiceKey, Time, Unit, UnitPrice, Units,
};
use crate::rating::{Facts, Match, PriceList, Rate, Service, Source, Tariff, TariffMap, Variant};

/// One tariff of a service. It has either a map or a reason.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct ListedMap {
    service: String,
    r#type: Option<String>,
    /// Patterns of the destinations that it is for; all if there are none.
    called: Vec<String>,
    /// The same for sites.
    site: Vec<String>,
    /// Other keys of a match on which it depends, such as `qos_class`.
    other_conditions: Vec<String>,
    unit: Unit,
    /// The Service Tariff Map, in VU.
    stm: Option<String>,
    /// Why no map can express the tariff.
    reason: Option<String>,
}

/// The tariffs of all charged services, from the place `first` on. Those of one service are in the
/// order in which they are tried.
pub(crate) fn list_maps(prices: &PriceList, first: usize, most: usize) -> Vec<ListedMap> {
    let mut all: Vec<(&Service, Option<&Variant>)> = Vec::new();
    for service in prices.services.iter().filter(|service| service.charged) {
        // A partner's subscriber has no plan of ours.
        let variants = service.variants().iter().filter(|own| own.when.plan.0.is_empty());
        all.extend(variants.map(Some).chain([None]).map(|variant| (&**service, variant)));
    }
    let wanted = all.into_iter().skip(first).take(most);
    wanted.map(|(service, variant)| listed(prices, service, variant)).collect()
}

/// The tariff that a charged service has under these conditions, for a subscriber without a plan.
pub(crate) fn find_map(prices: &PriceList, id: &str, conditions: &Conditions) -> Option<ListedMap> {
    let service = prices.services.iter().find(|service| service.id == id && service.charged)?;
    let (key, started) = (&ServiceKey::default(), Time::default());
    let facts = Facts { key, conditions, own: None, plan: None, started, counts: None };
    Some(listed(prices, service, service.variant_for(facts)))
}

fn texts(patterns: &Patterns) -> Vec<String> {
    patterns.0.iter().map(Pattern::to_string).collect()
}

fn listed(prices: &PriceList, service: &Service, variant: Option<&Variant>) -> ListedMap {
    let always = Match::default();
    let (when, tariff) = variant.map_or((&always, service.tariff), |own| (&own.when, own.tariff));
    let unused = [
        ("context", when.context.0.is_empty()),
        ("rating_group", when.rating_group.0.is_empty()),
        ("service_identifier", when.service_identifier.0.is_empty()),
        ("qos_class", when.qos_class.0.is_empty()),
        ("access", when.access.0.is_empty()),
        ("visited_network", when.visited_network.0.is_empty()),
        ("direction", when.direction.0.is_empty()),
        ("avp", when.avp.is_empty()),
    ];
    let others = unused.into_iter().filter(|(_, is_unused)| !is_unused);
    let map = as_map(prices, &prices.tariffs[tariff]);
    ListedMap {
        service: service.id.clone(),
        r#type: service.kind.clone(),
        called: texts(&when.called),
        site: texts(&when.location),
        other_conditions: others.map(|(key, _)| key.to_owned()).collect(),
        unit: prices.tariffs[tariff].unit,
        stm: map.as_ref().ok().map(write_tariff_map),
        reason: map.err().map(String::from),
    }
}

/// The map that gives the same prices, or why there is none.
fn as_map(prices: &PriceList, tariff: &Tariff) -> Result<TariffMap, &'static str> {
    let (fees, price, step) = flat(prices, tariff)?;
    let ([startup, termination], minbalance) = (fees, tariff.minbalance);
    let (event, rate) = match (tariff.unit, tariff.for_events) {
        (Unit::Event, _) if step == Units::ONE => (price, None),
        (Unit::Event, _) => return Err("it sells events in blocks"),
        (unit, None) => (Amount::ZERO, Some((unit, Rate::each(price, step)))),
        (unit, Some(for_events)) => {
            let (own_fees, event, _) = flat(prices, &prices.tariffs[for_events])?;
            // A map has one set of fees, and reads a price of 0 beside another as none.
            if own_fees != fees || event.is_zero() || price.is_zero() {
                return Err("its events have other fees than its rate, or one of the two is free");
            }
            (event, Some((unit, Rate::each(price, step))))
        }
    };
    Ok(TariffMap { startup, termination, minbalance, event, rate })
}

/// The two fees, the price of a step and its size, if that is all there is to the tariff.
fn flat(prices: &PriceList, tariff: &Tariff) -> Result<([Amount; 2], Amount, Units), &'static str> {
    let ([part], None) = (&tariff.parts[..], tariff.volume) else { return Err("it is a sum") };
    let term = match &part.cases[..] {
        [case] if case.when == Match::default() => &prices.terms[case.term],
        _ => return Err("it is a tariff function"),
    };
    let rate = match &term.source {
        Source::Rate(rate) => rate,
        Source::Deck(_) => return Err("it has a rate deck"),
        Source::Formula(..) => return Err("it has a formula"),
    };
    let obstacles = [
        (!term.bands.is_empty(), "it has time bands"),
        (!term.tiers.is_empty(), "it has tiers"),
        (tariff.cap.or(part.cap).is_some(), "it has a cap"),
        (rate.first != rate.step || rate.first_price.is_some(), "its first block is not a step"),
    ];
    if let Some((_, reason)) = obstacles.into_iter().find(|(applies, _)| *applies) {
        return Err(reason);
    }
    let price = (rate.price.rescaled(rate.per, rate.step))
        .filter(|price| UnitPrice::from(price.rounded()) == *price)
        .ok_or("the price of a step has more than six decimals")?;
    Ok(([term.startup, term.termination], price.rounded(), rate.step))
}
