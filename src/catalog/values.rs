//! Values that several kinds of file have, each with what it may not be.

use std::str::FromStr;

use serde::Deserialize;

use crate::model::{Amount, Invalid, Unit, Units};
use crate::rating::{Days, Rate};

/// An amount that is not negative.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Amount")]
pub(super) struct Price(pub(super) Amount);

impl TryFrom<Amount> for Price {
    type Error = Invalid;

    fn try_from(amount: Amount) -> Result<Self, Invalid> {
        if amount < Amount::ZERO {
            Err(Invalid(format!("{amount} is negative, and must not be")))
        } else {
            Ok(Self(amount))
        }
    }
}

impl FromStr for Price {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.parse::<Amount>()?.try_into()
    }
}

/// A number of units that is not zero.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "u64")]
pub(super) struct Count(pub(super) Units);

impl TryFrom<u64> for Count {
    type Error = Invalid;

    fn try_from(count: u64) -> Result<Self, Invalid> {
        let most = Unit::Octet.most_usage().0;
        if (1..=most).contains(&count) {
            Ok(Self(Units(count)))
        } else {
            Err(Invalid(format!("{count} must be from 1 to {most}")))
        }
    }
}

impl FromStr for Count {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.parse::<u64>()
            .map_err(|_| Invalid(format!("{text:?} is not a whole number")))?
            .try_into()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenRate {
    pub(super) price: Price,
    pub(super) per: Option<Count>,
    pub(super) first: Option<Count>,
    pub(super) step: Option<Count>,
}

impl WrittenRate {
    pub(super) fn build(&self) -> Rate {
        let per = self.per.map_or(Units::ONE, |per| per.0);
        let step = self.step.map_or(per, |step| step.0);
        Rate {
            first: self.first.map_or(step, |first| first.0),
            step,
            ..Rate::each(self.price.0, per)
        }
    }
}

/// Seconds from midnight.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct TimeOfDay(pub(super) i32);

impl FromStr for TimeOfDay {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts: Option<Vec<i32>> =
            text.split(':').map(|part| part.parse::<u8>().ok().map(i32::from)).collect();
        match parts.as_deref() {
            Some([24, 0] | [24, 0, 0]) => Ok(Self(0)),
            Some(&[hour @ ..24, minute @ ..60]) => Ok(Self(hour * 3600 + minute * 60)),
            Some(&[hour @ ..24, minute @ ..60, second @ ..60]) => {
                Ok(Self(hour * 3600 + minute * 60 + second))
            }
            _ => Err(Invalid(format!("{text:?} is not a time of day, like \"18:00\""))),
        }
    }
}

impl TryFrom<String> for TimeOfDay {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

/// One or more of "mon", "sat-sun" and "holiday", with spaces or commas between them.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct DayNames(pub(super) Days);

impl FromStr for DayNames {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        const NAMES: [&str; 7] =
            ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
        let number =
            |word: &str| NAMES.iter().position(|name| word.len() >= 3 && name.starts_with(word));
        let days = |word: &str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            match number(first).zip(number(last)) {
                Some((first, last)) => Some(
                    (first..=first + (last + 7 - first) % 7)
                        .fold(0, |days, day| days | 1 << (day % 7)),
                ),
                None => matches!(word, "holiday" | "holidays").then_some(Days::HOLIDAY.0),
            }
        };
        let all = text
            .to_lowercase()
            .split([' ', ','])
            .filter(|word| !word.is_empty())
            .try_fold(0, |all, word| Some(all | days(word)?));
        (all.filter(|&all| all != 0).map(|all| Self(Days(all)))).ok_or_else(|| {
            Invalid(format!("{text:?} is not a day, like \"mon\", \"mon-fri\" or \"holiday\""))
        })
    }
}

impl TryFrom<String> for DayNames {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}
