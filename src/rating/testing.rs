//! Price lists for the tests of other modules.

use super::{Match, PriceList, Rate, Service, Tariff};
use crate::model::{Amount, Unit, Units};

/// One service for everything, by the second, with a quota of 60 s.
pub(crate) fn one_rate(rate: Rate, startup: Amount, minbalance: Amount) -> PriceList {
    let tariff = Tariff {
        id: "t".into(),
        unit: Unit::Second,
        minbalance,
        quota: Units(60),
        max_grant: Units(3600),
        startup,
        termination: Amount::ZERO,
        rate,
    };
    PriceList {
        services: vec![Service {
            id: "s".into(),
            provider: "p".into(),
            when: Match::default(),
            tariff: 0,
        }],
        tariffs: vec![tariff],
    }
}
