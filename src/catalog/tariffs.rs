//! A `[[tariff]]` as it is written.

use serde::Deserialize;
use toml::Spanned;

use super::Result;
use super::toml_file::TomlFile;
use crate::model::{Amount, Unit, Units};
use crate::rating::{Rate, Tariff};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Written {
    pub(super) id: Spanned<String>,
    unit: Unit,
    #[serde(default)]
    startup: Price,
    #[serde(default)]
    termination: Price,
    #[serde(default)]
    minbalance: Price,
    quota: Option<Spanned<Count>>,
    max_grant: Option<Spanned<Count>>,
    rate: WrittenRate,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRate {
    price: Price,
    per: Option<Count>,
    first: Option<Count>,
    step: Option<Count>,
}

/// An amount that is not negative.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Amount")]
struct Price(Amount);

impl TryFrom<Amount> for Price {
    type Error = String;

    fn try_from(amount: Amount) -> std::result::Result<Self, String> {
        if amount < Amount::ZERO {
            Err(format!("{amount} is negative, and no price can be"))
        } else {
            Ok(Self(amount))
        }
    }
}

/// A number of units that is not zero.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "u64")]
struct Count(Units);

impl TryFrom<u64> for Count {
    type Error = String;

    fn try_from(count: u64) -> std::result::Result<Self, String> {
        let most = Unit::Octet.most_granted().0;
        if (1..=most).contains(&count) {
            Ok(Self(Units(count)))
        } else {
            Err(format!("{count} must be from 1 to {most}"))
        }
    }
}

impl WrittenRate {
    fn build(&self) -> Rate {
        let per = self.per.map_or(Units::ONE, |per| per.0);
        let step = self.step.map_or(per, |step| step.0);
        Rate { price: self.price.0, per, first: self.first.map_or(step, |first| first.0), step }
    }
}

pub(super) fn build(file: &TomlFile, written: &Spanned<Written>) -> Result<Tariff> {
    let tariff = written.get_ref();
    let unit = tariff.unit;
    let (quota, max_grant) = match unit {
        Unit::Second => (300, 3600),
        Unit::Octet => (10_000_000, 1_000_000_000),
        Unit::Event => (1, 1000),
    };
    let size = |written: &Option<Spanned<Count>>, default| match written {
        Some(size) if size.get_ref().0 > unit.most_granted() => Err(file.error(
            size,
            format!("no grant can be larger than {}", unit.count(unit.most_granted())),
        )),
        Some(size) => Ok(size.get_ref().0),
        None => Ok(Units(default)),
    };
    Ok(Tariff {
        id: tariff.id.get_ref().clone(),
        unit,
        minbalance: tariff.minbalance.0,
        quota: size(&tariff.quota, quota)?,
        max_grant: size(&tariff.max_grant, max_grant)?,
        startup: tariff.startup.0,
        termination: tariff.termination.0,
        rate: tariff.rate.build(),
    })
}
