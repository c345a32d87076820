//! A discount.

use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Encode};

use super::{Amount, Invalid};

/// From 0 to 100, in hundredths.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Percent(#[n(0)] u16);

impl Percent {
    const WHOLE: u16 = 10_000;

    /// The share of a price that is left to pay, as a numerator and a denominator.
    pub(crate) fn remainder(self) -> (u16, u16) {
        (Self::WHOLE.saturating_sub(self.0), Self::WHOLE)
    }

    /// What takes `price` down to `lower`, to the nearest hundredth.
    pub(crate) fn between(price: Amount, lower: Amount) -> Self {
        let (saved, price) = ((price - lower).at_least_zero().millionths(), price.millionths());
        let hundredths = (saved * i128::from(Self::WHOLE) + price / 2).checked_div(price);
        Self(hundredths.and_then(|own| own.try_into().ok()).unwrap_or(0))
    }

    /// Both, one after the other.
    pub(crate) fn and(self, other: Self) -> Self {
        Self::between(Amount::ONE, other.off(self.off(Amount::ONE)))
    }

    /// What is left of `price` after this discount, rounded half up.
    pub(crate) fn off(self, price: Amount) -> Amount {
        let (share, whole) = (i128::from(self.remainder().0), i128::from(Self::WHOLE));
        Amount::unbounded((price.millionths() * share + whole / 2) / whole)
    }
}

impl FromStr for Percent {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let millionths = text.trim_end_matches(['%', ' ']).parse().ok().map(Amount::millionths);
        let hundredths = millionths
            .filter(|millionths| millionths % 10_000 == 0)
            .and_then(|millionths| u16::try_from(millionths / 10_000).ok());
        (hundredths.filter(|&hundredths| hundredths <= Self::WHOLE).map(Self)).ok_or_else(|| {
            Invalid(format!("{text:?} is not a percentage from 0 to 100 with at most two decimals"))
        })
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Amount::from_millionths(i128::from(self.0) * 10_000).unwrap_or_default().fmt(f)
    }
}
