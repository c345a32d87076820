//! Money: virtual units with six decimals.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Neg, Sub, SubAssign};
use std::str::FromStr;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Invalid, schema_as_text};

const DECIMALS: usize = 6;
const MILLION: i128 = 1_000_000;

/// A number of millionths of a virtual unit.
///
/// Every amount that comes from outside or from a tariff is at most [`Amount::MAX`], so sums have
/// room for 10^20 of them. The operators check all the same: an overflow is our own mistake.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Amount(#[cbor(n(0), with = "super::wide")] i128);

impl Amount {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const ONE: Self = Self(MILLION);
    /// The largest price, top-up or limit: just under 10^12 VU.
    pub(crate) const MAX: Self = Self(MILLION * MILLION * MILLION - 1);

    /// `None` if that is more than [`Amount::MAX`] either side of zero.
    pub(crate) fn from_millionths(millionths: i128) -> Option<Self> {
        (-Self::MAX.0..=Self::MAX.0).contains(&millionths).then_some(Self(millionths))
    }

    /// For a figure that is shown, and checked against [`Amount::MAX`] before it is booked.
    pub(crate) const fn unbounded(millionths: i128) -> Self {
        Self(millionths)
    }

    pub(crate) fn millionths(self) -> i128 {
        self.0
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.0 == 0
    }

    pub(crate) fn at_least_zero(self) -> Self {
        self.max(Self::ZERO)
    }

    /// Rounded to the nearest millionth, and a half away from zero.
    pub(crate) fn times(self, factor: i128, over: i128) -> Self {
        let product = self.millionths().saturating_mul(factor);
        Self::unbounded(product.saturating_add(product.signum() * (over / 2)) / over)
    }

    /// `part` in `whole` of it, rounded towards zero. All of it if `part` is no less than `whole`.
    pub(crate) fn share(self, part: u64, whole: u64) -> Self {
        if part >= whole {
            return self;
        }
        let (part, whole) = (i128::from(part), i128::from(whole));
        Self(self.0 / whole * part + (self.0 % whole).saturating_mul(part) / whole)
    }
}

impl Add for Amount {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.checked_add(other.0).expect("sums of bounded amounts fit"))
    }
}

impl Sub for Amount {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.checked_sub(other.0).expect("sums of bounded amounts fit"))
    }
}

impl Neg for Amount {
    type Output = Self;
    fn neg(self) -> Self {
        Self::ZERO - self
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Amount {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

impl FromStr for Amount {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (sign, digits) = match text.strip_prefix('-') {
            Some(digits) => (-1, digits),
            None => (1, text.strip_prefix('+').unwrap_or(text)),
        };
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let mut all_digits = whole.bytes().chain(fraction.bytes()).peekable();
        if all_digits.peek().is_none() || !all_digits.all(|byte| byte.is_ascii_digit()) {
            return Err(Invalid(format!("{text:?} is not a number; write it like 0.125")));
        }
        let fraction = fraction.trim_end_matches('0');
        if fraction.len() > DECIMALS {
            return Err(Invalid(format!("{text:?} has more than six decimals")));
        }
        let padding = std::iter::repeat_n(b'0', DECIMALS - fraction.len());
        (whole.bytes().chain(fraction.bytes()).chain(padding))
            .try_fold(0_i128, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))
            .and_then(|millionths| Self::from_millionths(sign * millionths))
            .ok_or_else(|| Invalid(format!("{text:?} is over the limit of {}", Self::MAX)))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let (all, million) = (self.0.unsigned_abs(), MILLION.unsigned_abs());
        let whole = all / million;
        let mut fraction = u32::try_from(all - whole * million).unwrap_or(0);
        if fraction == 0 {
            return write!(f, "{sign}{whole}");
        }
        let mut width = DECIMALS;
        while fraction % 10 == 0 {
            fraction /= 10;
            width -= 1;
        }
        write!(f, "{sign}{whole}.{fraction:0width$}")
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Quoted;

        impl de::Visitor<'_> for Quoted {
            type Value = Amount;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an amount in quotes, like \"0.125\"")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Amount, E> {
                text.parse().map_err(E::custom)
            }
        }

        from.deserialize_str(Quoted)
    }
}

schema_as_text!(Amount, "Virtual units, with up to six decimals", "22.5");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_read_and_print_exactly() {
        for (text, millionths, printed) in [
            ("22", 22_000_000, "22"),
            ("0.000001", 1, "0.000001"),
            ("-0.50", -500_000, "-0.5"),
            ("+.25", 250_000, "0.25"),
            ("1.05000000", 1_050_000, "1.05"),
            ("999999999999.999999", Amount::MAX.0, "999999999999.999999"),
        ] {
            let amount: Amount = text.parse().unwrap();
            assert_eq!((amount.0, amount.to_string().as_str()), (millionths, printed));
        }
    }

    #[test]
    fn what_is_not_an_exact_amount_is_refused() {
        let long = "9".repeat(60);
        for text in
            ["", ".", "-", "1e3", "0.12.5", "1,5", " 1", "--1", "0.0000001", "1000000000000", &long]
        {
            assert!(text.parse::<Amount>().is_err(), "{text}");
        }
    }

    #[test]
    fn sums_beyond_64_bits_are_stored_whole() {
        let sum: Amount = std::iter::repeat_n(Amount::MAX, 1000).sum();
        for amount in [sum, -sum, Amount::ONE] {
            let stored = minicbor::to_vec(amount).unwrap();
            assert_eq!(minicbor::decode::<Amount>(&stored).unwrap(), amount);
        }
    }
}
