//! A `[[bundle]]` and a `[[plan]]` as they are written.

use serde::Deserialize;
use toml::Spanned;

use super::values::{Count, Price};
use crate::balance::{Bundle, BundleOffer, Cover, Measure, Plan, PlanTerms};
use crate::files::{Ids, Result, TomlFile};
use crate::model::{Amount, AnyOf, Invalid, Lifetime, Pattern, Time, Unit, Units, Zone};

/// The bundles of one plan.
const BUNDLES: usize = 16;

/// A count, or the word `unlimited`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Size(Units);

impl TryFrom<toml::Value> for Size {
    type Error = Invalid;

    fn try_from(value: toml::Value) -> std::result::Result<Self, Invalid> {
        match value {
            toml::Value::String(word) if word == "unlimited" => Ok(Self(Bundle::UNLIMITED)),
            toml::Value::Integer(count) => {
                count.to_string().parse().map(|Count(units)| Self(units))
            }
            other => Err(Invalid(format!("{other} is neither a whole number nor \"unlimited\""))),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenBundle {
    pub(super) id: Spanned<String>,
    seconds: Option<Size>,
    minutes: Option<Size>,
    octets: Option<Size>,
    events: Option<Size>,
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
    #[serde(default)]
    postpaid: bool,
    #[serde(default)]
    renews: Renewal,
    #[serde(default)]
    prorate: bool,
    #[serde(default)]
    setup_fee: Price,
    #[serde(default)]
    closed: bool,
    new_fee: Option<NewFee>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Renewal {
    #[default]
    Anniversary,
    Calendar,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a fee and its date, like { fee = \"35\", from = 2027-07-01 }"
)]
struct NewFee {
    fee: Price,
    /// A date or a time, in quotes or not.
    from: Spanned<toml::Value>,
}

impl NewFee {
    fn build(&self, file: &TomlFile, zone: &Zone) -> Result<(Time, Amount)> {
        let written = self.from.get_ref();
        let text = written.as_str().map_or_else(|| written.to_string(), String::from);
        let unread =
            |_| file.error(&self.from, format!("{text:?} is not a date; write it like 2027-03-01"));
        Ok((zone.parse(&text).map_err(unread)?, self.fee.0))
    }
}

impl WrittenBundle {
    pub(super) fn build(&self, file: &TomlFile) -> Result<BundleOffer> {
        let usage = |unit, count: Option<Size>, factor| {
            count.map(|count| (Measure::Usage(unit), count.0.times(factor).min(Bundle::UNLIMITED)))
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
    pub(super) fn build(&self, file: &TomlFile, bundles: &Ids<'_>, zone: &Zone) -> Result<Plan> {
        if self.bundles.len() > BUNDLES {
            return Err(file.error(&self.id, format!("a plan has at most {BUNDLES} bundles")));
        }
        let is_by_calendar = self.renews == Renewal::Calendar;
        if let Some(period) =
            self.period.as_ref().filter(|own| is_by_calendar && !own.get_ref().is_in_months())
        {
            return Err(file.error(
                period,
                "a plan that renews by the calendar needs a period of whole months",
            ));
        }
        let terms = PlanTerms {
            is_postpaid: self.postpaid,
            is_by_calendar,
            prorates: self.prorate,
            setup_fee: self.setup_fee.0,
            is_closed: self.closed,
            new_fee: self.new_fee.as_ref().map(|own| own.build(file, zone)).transpose()?,
        };
        Ok(Plan {
            terms,
            id: self.id.get_ref().clone(),
            fee: self.fee.0,
            period: self.period.as_ref().map_or_else(Lifetime::month, |own| *own.get_ref()),
            bundles: self.bundles.iter().map(|id| bundles.find(file, id)).collect::<Result<_>>()?,
        })
    }
}
