//! A `[[bundle]]` and a `[[plan]]` as they are written.

use serde::Deserialize;
use toml::Spanned;

use super::values::{Count, Price};
use crate::balance::{BundleOffer, Cover, Measure, Plan};
use crate::files::{Ids, Result, TomlFile};
use crate::model::{AnyOf, Lifetime, Pattern, Unit, Units};

/// The bundles of one plan.
const BUNDLES: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenBundle {
    pub(super) id: Spanned<String>,
    seconds: Option<Count>,
    minutes: Option<Count>,
    octets: Option<Count>,
    events: Option<Count>,
    money: Option<Price>,
    #[serde(default)]
    pub(super) services: Vec<Spanned<String>>,
    #[serde(default)]
    destinations: AnyOf<Pattern>,
    #[serde(default)]
    priority: i32,
    validity: Option<Lifetime>,
    #[serde(default)]
    price: Price,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenPlan {
    pub(super) id: Spanned<String>,
    #[serde(default)]
    fee: Price,
    period: Option<Lifetime>,
    #[serde(default)]
    bundles: Vec<Spanned<String>>,
}

impl WrittenBundle {
    pub(super) fn build(&self, file: &TomlFile) -> Result<BundleOffer> {
        let usage = |unit, count: Option<Count>, factor| {
            count.map(|count| (Measure::Usage(unit), count.0.times(factor)))
        };
        let sizes = [
            usage(Unit::Second, self.seconds, 1),
            usage(Unit::Second, self.minutes, 60),
            usage(Unit::Octet, self.octets, 1),
            usage(Unit::Event, self.events, 1),
            self.money.map(|money| (Measure::Money, Units::of_amount(money.0))),
        ];
        let [(measure, size)] = sizes.into_iter().flatten().collect::<Vec<_>>()[..] else {
            return Err(file.error(
                &self.id,
                "a bundle needs exactly one of seconds, minutes, octets, events and money",
            ));
        };
        let services = self.services.iter().map(|service| service.get_ref().clone()).collect();
        let cover = Cover {
            measure,
            services,
            destinations: self.destinations.clone().into(),
            priority: self.priority,
        };
        Ok(BundleOffer {
            id: self.id.get_ref().clone(),
            cover,
            size,
            validity: self.validity,
            price: self.price.0,
        })
    }
}

impl WrittenPlan {
    pub(super) fn build(&self, file: &TomlFile, bundles: &Ids<'_>) -> Result<Plan> {
        if self.bundles.len() > BUNDLES {
            return Err(file.error(&self.id, format!("a plan has at most {BUNDLES} bundles")));
        }
        Ok(Plan {
            id: self.id.get_ref().clone(),
            fee: self.fee.0,
            period: self.period.unwrap_or_else(Lifetime::month),
            bundles: self.bundles.iter().map(|id| bundles.find(file, id)).collect::<Result<_>>()?,
        })
    }
}
