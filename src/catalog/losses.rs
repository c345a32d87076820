//! Finding what is sold below its cost.

use std::collections::BTreeSet;

use super::Catalog;
use crate::model::{Conditions, ServiceKey, Time, Unit, Units};
use crate::rating::{Facts, PriceList};

/// Prefixes that a warning names.
const NAMED: usize = 10;

/// The uses that are tried: a short one, for fees and first steps, and a long one.
fn samples(unit: Unit) -> [u64; 2] {
    match unit {
        Unit::Second => [60, 600],
        Unit::Octet => [1_000_000, 1_000_000_000],
        Unit::Event | Unit::Money => [1, 1],
    }
}

fn compare(
    prices: &PriceList,
    place: usize,
    [sold, bought]: [usize; 2],
    now: Time,
) -> Option<String> {
    let (service, unit, key) =
        (&prices.services[place], prices.tariffs[sold].unit, &ServiceKey::default());
    let rows = [sold, bought]
        .into_iter()
        .flat_map(|own| prices.decks_of(own))
        .flat_map(|deck| deck.in_force(now));
    let mut prefixes: BTreeSet<_> = rows.map(|row| row.prefix.to_string()).collect();
    prefixes.extend(prefixes.is_empty().then(|| "*".into()));
    let (mut losses, mut unknown) = (Vec::new(), Vec::new());
    for prefix in prefixes {
        let conditions =
            &Conditions { called: Some(prefix.trim_matches('*').into()), ..Conditions::default() };
        let facts = Facts { key, conditions, own: None, plan: None, started: now, counts: None };
        let is_served = prefix == "*" || service.when.called.matches(Some(&prefix));
        let is_usual = sold != service.tariff || service.tariff_for(facts) == sold;
        let price = |tariff, units| {
            prices.plain_price((place, tariff), facts, (unit, now), [Units::ZERO, Units(units)])
        };
        let mut both = samples(unit)
            .into_iter()
            .filter(|_| is_served && is_usual)
            .filter_map(|units| Some((units, price(sold, units)?, price(bought, units))));
        match both.find(|(_, price, cost)| cost.is_none_or(|cost| *price < cost)) {
            Some((units, price, Some(cost))) => losses.push(format!(
                "{prefix} ({} for {price}, at a cost of {cost})",
                unit.count(Units(units))
            )),
            Some(_) => unknown.push(prefix),
            None => {}
        }
    }
    let [sold, bought] = [sold, bought].map(|own| &prices.tariffs[own].id);
    let list = |what: String, all: Vec<String>| {
        let more = all.len().checked_sub(NAMED + 1).map(|more| format!(", and {} more", more + 1));
        (!all.is_empty()).then(|| {
            format!(
                "{what} for {}{}",
                all[..all.len().min(NAMED)].join(", "),
                more.unwrap_or_default()
            )
        })
    };
    let causes = [
        list(format!("is sold below cost by {bought:?}"), losses),
        list(format!("has no cost in {bought:?}"), unknown),
    ];
    let causes: Vec<_> = causes.into_iter().flatten().collect();
    (!causes.is_empty()).then(|| {
        format!(
            "the service {:?}, with the tariff {sold:?}, {}",
            service.id,
            causes.join("; and it ")
        )
    })
}

impl Catalog {
    /// A warning for each tariff of a service, wholesale ones too, that a carrier's price is above.
    pub(crate) fn losses(&self, now: Time) -> Vec<String> {
        let (prices, mut all) = (&self.prices, Vec::new());
        for (place, service) in prices.services.iter().enumerate() {
            let wholesale = prices.resellers.iter().filter_map(|own| own.wholesale.of(service));
            let bought: BTreeSet<_> = service.costs.iter().flatten().map(|(_, own)| *own).collect();
            for sold in BTreeSet::from_iter(service.tariffs().chain(wholesale)) {
                all.extend(
                    bought.iter().filter_map(|own| compare(prices, place, [sold, *own], now)),
                );
            }
        }
        all
    }
}
