//! Price lists for the tests of other modules.

use super::{Part, PriceList, Rate, Service, Source, Tariff, Term};
use crate::model::{Amount, Unit, Units};

/// One service for everything, by the second, with a quota of 60 s.
pub(crate) fn one_rate(rate: Rate, startup: Amount, minbalance: Amount) -> PriceList {
    PriceList {
        services: vec![Service::new("s", "p", 0)],
        tariffs: vec![Tariff {
            minbalance,
            quota: Units(60),
            parts: vec![Part::always(0)],
            ..Tariff::new("t", Unit::Second)
        }],
        terms: vec![Term { startup, ..Term::new("t", Source::Rate(rate)) }],
        ..PriceList::default()
    }
}
