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
    covers_fees: bool,
    pub(super) rollover: Option<u8>,
    #[serde(default)]
    pub(super) destinations: AnyOf<Pattern>,
    #[serde(default)]
    priority: i32,
    pub(super) validity: Option<Spanned<Lifetime>>,
    #[serde(default)]
    price: Price,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenPlan {
    pub(super) id: Spanned<String>,
    #[serde(default)]
    fee: Price,
    pub(super) period: Option<Spanned<Lifetime>>,
    #[serde(default)]
    pub(super) bundles: Vec<Spanned<String>>,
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
        let cause = match self.rollover.unwrap_or(0) {
            _ if self.covers_fees && measure == Measure::Money => {
                "bonus money pays fees anyway; leave covers_fees out"
            }
            1.. if self.validity.is_some() => "a bundle cannot have both rollover and validity",
            25.. => "rollover is at most 24 periods",
            _ => "",
        };
        if !cause.is_empty() {
            return Err(file.error(&self.id, cause));
        }
        let services = self.services.iter().map(|service| service.get_ref().clone()).collect();
        let cover = Cover {
            measure,
            services,
            destinations: self.destinations.clone().into(),
            priority: self.priority,
            covers_fees: self.covers_fees.then_some(true),
        };
        Ok(BundleOffer {
            id: self.id.get_ref().clone(),
            cover,
            size,
            validity: self.validity.as_ref().map(|own| *own.get_ref()),
            rollover: self.rollover,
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
            period: self.period.as_ref().map_or_else(Lifetime::month, |own| *own.get_ref()),
            bundles: self.bundles.iter().map(|id| bundles.find(file, id)).collect::<Result<_>>()?,
        })
    }
}
