//! Prices before they are rounded.

use minicbor::{Decode, Encode};
use rust_decimal::Decimal;

use super::{Amount, Percent, Units, wide};

/// A fraction of millionths. Arithmetic gives `None` where a result would not fit.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(crate) struct Exact {
    #[cbor(n(0), with = "wide")]
    numerator: i128,
    #[cbor(n(1), with = "wide")]
    denominator: i128,
}

impl Exact {
    pub(crate) const ZERO: Self = Self { numerator: 0, denominator: 1 };

    pub(super) fn fraction(numerator: i128, denominator: i128) -> Self {
        Self { numerator, denominator }
    }

    /// A number of VU, to a millionth of a millionth of a millionth.
    pub(crate) fn of_decimal(value: Decimal) -> Option<Self> {
        let value = value.round_dp(18).normalize();
        let numerator =
            value.mantissa().checked_mul(10_i128.pow(6_u32.saturating_sub(value.scale())))?;
        Some(Self { numerator, denominator: 10_i128.pow(value.scale().saturating_sub(6)) })
    }

    pub(crate) fn is_zero(self) -> bool {
        self.numerator == 0
    }

    /// Equal fractions in other terms are not.
    pub(crate) fn is_same(self, other: Self) -> bool {
        (self.numerator, self.denominator) == (other.numerator, other.denominator)
    }

    /// Whether it could be a price. What a partner sends is checked by this.
    pub(super) fn is_sound(self) -> bool {
        self.numerator >= 0 && self.denominator > 0
    }

    /// `part` in `whole` of it.
    pub(super) fn part(self, part: Units, whole: Units) -> Option<Self> {
        if part >= whole || part.is_zero() {
            return Some(if part.is_zero() { Self::ZERO } else { self });
        }
        let common = gcd(self.numerator, whole.0.into());
        Some(Self {
            numerator: (self.numerator / common).checked_mul(part.0.into())?,
            denominator: self.denominator.checked_mul(i128::from(whole.0) / common)?,
        })
    }

    pub(crate) fn minus(self, other: Self) -> Option<Self> {
        self.plus(Self { numerator: other.numerator.checked_neg()?, ..other })
    }

    /// How much this is more than `other`; zero if it is less.
    pub(crate) fn excess_over(self, other: Self) -> Option<Self> {
        self.minus(other)
            .map(|difference| if difference.numerator > 0 { difference } else { Self::ZERO })
    }

    /// What is left after a discount.
    pub(crate) fn less(self, discount: Percent) -> Option<Self> {
        let (share, whole) = discount.remainder();
        if share == whole {
            return Some(self);
        }
        let common = gcd(share.into(), whole.into());
        Some(Self {
            numerator: self.numerator.checked_mul(i128::from(share) / common)?,
            denominator: self.denominator.checked_mul(i128::from(whole) / common)?,
        })
    }

    pub(crate) fn plus(self, other: Self) -> Option<Self> {
        // Dividing 128 bits is slow, and most sums need none of it.
        if self.is_zero() || other.is_zero() {
            return Some(if self.is_zero() { other } else { self });
        }
        if self.denominator == other.denominator {
            return Some(Self { numerator: self.numerator.checked_add(other.numerator)?, ..self });
        }
        let (ours, theirs) = if self.denominator == 1 || other.denominator == 1 {
            (other.denominator, self.denominator)
        } else {
            let common = gcd(self.denominator, other.denominator);
            (quotient(other.denominator, common)?, quotient(self.denominator, common)?)
        };
        Some(Self {
            numerator: self
                .numerator
                .checked_mul(ours)?
                .checked_add(other.numerator.checked_mul(theirs)?)?,
            denominator: self.denominator.checked_mul(ours)?,
        })
    }

    /// To the nearest millionth, half up, if that is a price that can be charged.
    pub(crate) fn round(self) -> Option<Amount> {
        self.round_wide().filter(|price| *price <= Amount::MAX)
    }

    /// Rounds what may be far larger, such as a price before its cap.
    pub(crate) fn round_wide(self) -> Option<Amount> {
        if self.denominator == 1 || self.is_zero() {
            return Some(Amount::unbounded(self.numerator));
        }
        let doubled = self.numerator.checked_mul(2)?.checked_add(self.denominator)?;
        Amount::unbounded(quotient(doubled, self.denominator.checked_mul(2)?)?).into()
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

/// Rounded down. Most numbers fit the processor's own division, which is many times faster.
fn quotient(dividend: i128, divisor: i128) -> Option<i128> {
    match (u64::try_from(dividend), u64::try_from(divisor)) {
        (Ok(dividend), Ok(divisor)) => dividend.checked_div(divisor).map(i128::from),
        _ => dividend.checked_div_euclid(divisor),
    }
}

fn gcd(mut a: i128, mut b: i128) -> i128 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
