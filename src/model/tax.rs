//! The `[statements]` of the configuration: tax, and how long statements are kept.

use jiff::civil::Date;
use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Amount, Invalid, Lifetime, Percent};

#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Encode,
    Decode,
    Serialize,
    Deserialize,
    ToSchema,
    clap::ValueEnum,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TaxMode {
    /// Prices have it in them
    #[n(0)]
    #[default]
    Included,
    /// It is taken from the balance when the month is closed
    #[n(1)]
    Added,
    /// None is due
    #[n(2)]
    Exempt,
}

impl TaxMode {
    /// The tax on prices that come to `base`, to the millionth.
    pub(crate) fn on(self, base: Amount, percent: Percent) -> Amount {
        let (rest, whole) = percent.remainder();
        let (rate, whole) = (i128::from(whole - rest), i128::from(whole));
        match self {
            Self::Included => base.times(rate, whole + rate),
            Self::Added => base.times(rate, whole),
            Self::Exempt => Amount::ZERO,
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "WrittenRate")]
struct TaxRate(Date, Percent);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRate {
    from: String,
    percent: String,
}

impl TryFrom<WrittenRate> for TaxRate {
    type Error = Invalid;

    fn try_from(WrittenRate { from, percent }: WrittenRate) -> Result<Self, Invalid> {
        let day = from
            .parse()
            .map_err(|_| Invalid(format!("{from:?} is not a day, like \"2024-01-01\"")))?;
        Ok(Self(day, percent.parse()?))
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Invoicing {
    /// The operator's name, address and tax number, as a statement shows them.
    pub(crate) issuer: Option<String>,
    pub(crate) tax: TaxMode,
    tax_rates: Vec<TaxRate>,
    pub(crate) retention: Lifetime,
}

impl Default for Invoicing {
    fn default() -> Self {
        Self {
            issuer: None,
            tax: TaxMode::default(),
            tax_rates: Vec::new(),
            retention: Lifetime::years(10),
        }
    }
}

impl Invoicing {
    pub(crate) fn rate_on(&self, day: Date) -> Percent {
        self.tax_rates
            .iter()
            .filter(|own| own.0 <= day)
            .max_by_key(|own| own.0)
            .map(|own| own.1)
            .unwrap_or_default()
    }
}
