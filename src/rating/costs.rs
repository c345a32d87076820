//! What the operator pays for usage, and what a called number is reported under.

use super::{Deck, Facts, Meter, PriceList, Service, Source, Usage};
use crate::model::{Amount, Percent, Time, Unit, Units};

/// The digits of the country code that an international number starts with (E.164).
fn country_code(number: &str) -> Option<&str> {
    const OF_TWO: [u8; 44] = [
        20, 27, 30, 31, 32, 33, 34, 36, 39, 40, 41, 43, 44, 45, 46, 47, 48, 49, 51, 52, 53, 54, 55,
        56, 57, 58, 60, 61, 62, 63, 64, 65, 66, 81, 82, 84, 86, 90, 91, 92, 93, 94, 95, 98,
    ];
    let is_number = number.len() > 6 && number.bytes().all(|own| own.is_ascii_digit());
    match number.get(..2).filter(|_| is_number)?.parse::<u8>().ok()? {
        ..10 => None,
        10..20 | 70..80 => number.get(..1),
        two => number.get(..if OF_TWO.contains(&two) { 2 } else { 3 }),
    }
}

impl Service {
    /// The tariff that the operator pays for a use by this trunk group.
    pub(crate) fn cost_for(&self, trunk_group: Option<&str>) -> Option<usize> {
        let named = |name: &str| {
            self.costs.iter().flatten().find(|(own, _)| own == name).map(|(_, tariff)| *tariff)
        };
        trunk_group.and_then(named).or_else(|| named("*"))
    }
}

impl PriceList {
    /// The decks that a tariff has outside its bands.
    pub(crate) fn decks_of(&self, tariff: usize) -> impl Iterator<Item = &Deck> {
        let cases = self.tariffs[tariff].parts.iter().flat_map(|part| &part.cases);
        cases.filter_map(|case| match self.terms[case.term].source {
            Source::Deck(deck) => Some(&*self.decks[deck]),
            _ => None,
        })
    }

    /// What the first deck of these tariffs that names it calls a number, or else its country code.
    pub(crate) fn destination<'a>(
        &'a self,
        tariffs: impl Iterator<Item = usize>,
        called: &'a str,
        at: Time,
    ) -> &'a str {
        let mut names = tariffs
            .flat_map(|own| self.decks_of(own))
            .filter_map(|deck| Some(deck.destination(deck.find(called, None, at)?)));
        names.find(|own| !own.is_empty()).or_else(|| country_code(called)).unwrap_or_default()
    }

    /// What `units` cost by a tariff after `earlier` ones, with no bundle or discount. `None` if it has no price for them.
    pub(crate) fn plain_price(
        &self,
        (service, tariff): (usize, usize),
        facts: Facts<'_>,
        (unit, at): (Unit, Time),
        [earlier, units]: [Units; 2],
    ) -> Option<Amount> {
        let (_, tariff) = self.by_unit(tariff).find(|(own, _)| *own == unit)?;
        let mut meter = Meter::new(
            self.choose_terms(service, tariff, facts, || None).ok()?,
            Percent::default(),
            at,
        );
        if !earlier.is_zero() {
            meter.add(self, Usage { units: earlier, ..Usage::default() }, Vec::new())?;
        }
        meter.cost_of(self, Usage { units, ..Usage::default() }).map(|own| own.gross)
    }
}
