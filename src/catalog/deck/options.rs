//! `deck = { file = "…", … }`: what an operator says about a file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::status::Status;
use crate::catalog::dates::DateOrder;
use crate::catalog::numbers::DecimalMark;
use crate::catalog::values::Count;
use crate::model::{Unit, Units};

#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::catalog) struct Options {
    pub(in crate::catalog) file: PathBuf,
    pub(super) per: Option<Count>,
    /// For the rows that have none of their own.
    pub(super) first: Option<Count>,
    pub(super) step: Option<Count>,
    pub(super) decimal: Option<DecimalMark>,
    pub(super) dates: Option<DateOrder>,
    pub(super) sheet: Option<String>,
    #[serde(default)]
    pub(super) columns: BTreeMap<Role, Named>,
    #[serde(default)]
    pub(super) ignore: Vec<Named>,
    pub(super) markup: Option<Markup>,
    pub(super) currency: Option<String>,
    /// What one of each foreign currency is worth in the node's.
    #[serde(default)]
    pub(super) exchange: BTreeMap<String, Worth>,
    /// Digits to take off the start of each prefix, and those to put there.
    pub(super) strip: Option<String>,
    pub(super) country_code: Option<String>,
    /// The callers' prefixes for each name in the column of origins.
    #[serde(default)]
    pub(super) origins: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    pub(super) statuses: BTreeMap<String, Status>,
    pub(super) timezone: Option<String>,
}

impl From<&str> for Options {
    fn from(file: &str) -> Self {
        Self { file: file.into(), ..Self::default() }
    }
}

impl Options {
    /// How many units the deck's prices are for.
    pub(super) fn per(&self, unit: Unit) -> Units {
        let usual = match unit {
            Unit::Second => 60,
            Unit::Octet => 1_000_000,
            Unit::Event | Unit::Money => 1,
        };
        self.per.map_or(Units(usual), |per| per.0)
    }

    /// Tells apart the ways in which files are read. No tariff has such an id.
    pub(in crate::catalog) fn key(&self) -> String {
        let (name, markup) =
            (self.file.file_name().unwrap_or_default().display(), self.markup.map(|own| own.0));
        let rate = self.columns.get(&Role::Rate).map(Named::to_string);
        format!("\0{name} {:?} {rate:?} {markup:?}", self.sheet)
    }

    /// Whether release 0.1 knew all of its keys.
    pub(super) fn has_only_first_keys(&self) -> bool {
        let Self { per, first, step, decimal, dates, .. } = *self;
        *self
            == Self { file: self.file.clone(), per, first, step, decimal, dates, ..Self::default() }
    }
}

/// What a column is read as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    Prefix,
    /// The digits before the prefix.
    Country,
    Destination,
    Rate,
    FirstRate,
    /// The rate before the effective date.
    PreviousRate,
    Interstate,
    Intrastate,
    Startup,
    Currency,
    First,
    Step,
    Effective,
    Until,
    Origin,
    Status,
    Barred,
    Withdrawn,
    Enabled,
}

impl Role {
    pub(super) const COUNT: usize = Self::Enabled as usize + 1;

    pub(super) fn is_money(self) -> bool {
        (Self::Rate..=Self::Startup).contains(&self)
    }

    /// Its key in `columns`.
    pub(super) fn name(self) -> String {
        serde_json::to_string(&self).unwrap_or_default().replace('"', "")
    }
}

/// A column, by its heading or by its number from 1.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(untagged, expecting = "a column is named by its heading in quotes, or by its number")]
pub(super) enum Named {
    Number(usize),
    Heading(String),
}

impl std::fmt::Display for Named {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Heading(heading) => {
                toml::Value::from(heading.replace(char::is_control, " ")).fmt(f)
            }
        }
    }
}

/// The factor for each price and fee.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Markup(pub(super) Decimal);

impl TryFrom<String> for Markup {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let percent = text.strip_suffix('%').and_then(|own| own.trim().parse::<Decimal>().ok());
        let percent = percent.filter(|own| *own > Decimal::from(-100) && *own <= 100_000.into());
        let factor = percent.map(|own| Self(Decimal::ONE + own / Decimal::ONE_HUNDRED));
        factor.ok_or_else(|| format!("{text:?} is not a markup, like \"20%\""))
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Worth(pub(super) Decimal);

impl TryFrom<String> for Worth {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let worth = text.parse::<Decimal>().ok().filter(|own| *own > Decimal::ZERO);
        (worth.filter(|own| *own <= 1_000_000_000.into()).map(Self))
            .ok_or_else(|| format!("{text:?} is not an exchange rate, like \"0.94\""))
    }
}
