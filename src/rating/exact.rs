//! Prices before they are rounded.

use minicbor::{Decode, Encode};

use crate::model::{Amount, Units, wide};

/// A fraction of millionths. Arithmetic gives `None` where a result would not fit.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(super) struct Exact {
    #[cbor(n(0), with = "wide")]
    numerator: i128,
    #[cbor(n(1), with = "wide")]
    denominator: i128,
}

impl Exact {
    pub(super) const ZERO: Self = Self { numerator: 0, denominator: 1 };

    /// What `units` cost at `price` for every `per` of them.
    pub(super) fn share(price: Amount, units: Units, per: Units) -> Option<Self> {
        Some(Self {
            numerator: price.millionths().checked_mul(units.0.into())?,
            denominator: per.0.into(),
        })
    }

    pub(super) fn plus(self, other: Self) -> Option<Self> {
        let common = gcd(self.denominator, other.denominator);
        let (ours, theirs) = (other.denominator / common, self.denominator / common);
        Some(Self {
            numerator: self
                .numerator
                .checked_mul(ours)?
                .checked_add(other.numerator.checked_mul(theirs)?)?,
            denominator: self.denominator.checked_mul(ours)?,
        })
    }

    /// To the nearest millionth, half up.
    pub(super) fn round(self) -> Option<Amount> {
        let doubled = self.numerator.checked_mul(2)?.checked_add(self.denominator)?;
        Amount::from_millionths(doubled.checked_div_euclid(self.denominator.checked_mul(2)?)?)
    }
}

impl Default for Exact {
    fn default() -> Self {
        Self::ZERO
    }
}

impl From<Amount> for Exact {
    fn from(amount: Amount) -> Self {
        Self { numerator: amount.millionths(), denominator: 1 }
    }
}

fn gcd(mut a: i128, mut b: i128) -> i128 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
