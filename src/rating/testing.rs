//! Price lists for the tests of other modules.

use super::{Part, PriceList, Rate, Service, Source, Tariff, Term};
use crate::model::{Amount, Unit, Units};

/// One service for everything, by the second, with a quota of 60 s.
pub(crate) fn one_rate(rate: Rate, startup: Amount, minbalance: Amount) -> PriceList {
    PriceList {
        services: vec![Service::new("s", "p", 0).into()],
        tariffs: vec![
            Tariff {
                minbalance,
                quota: Units(60),
                parts: vec![Part::always(0)],
                ..Tariff::new("t", Unit::Second)
            }
            .into(),
        ],
        terms: vec![Term { startup, ..Term::new("t", Source::Rate(rate)) }.into()],
        ..PriceList::default()
    }
}
