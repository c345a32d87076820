//! A price in a rate, which may have more decimals than money has.

use std::fmt;

use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use rust_decimal::Decimal;

use super::{Amount, Exact, Units};

/// The parts of a millionth that are kept.
const PARTS: i128 = 1_000_000_000_000;

/// VU with up to 18 decimals. It is never negative, and at most [`Amount::MAX`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct UnitPrice {
    millionths: i64,
    parts: u64,
}

impl UnitPrice {
    pub(crate) fn of_decimal(value: Decimal) -> Option<Self> {
        let value = value.round_dp(18);
        let all = value.mantissa().checked_mul(10_i128.pow(18 - value.scale()))?;
        let whole = Self::from(Amount::from_millionths(all / PARTS).filter(|_| all >= 0)?);
        Some(Self { parts: (all % PARTS).try_into().ok()?, ..whole })
    }

    pub(crate) fn is_zero(self) -> bool {
        self == Self::default()
    }

    /// What `units` cost at this price for every `per` of them.
    pub(crate) fn share(self, units: Units, per: Units) -> Option<Exact> {
        let (mut parts, mut scale) = (self.parts, if self.parts == 0 { 1 } else { PARTS });
        while parts != 0 && parts % 10 == 0 {
            (parts, scale) = (parts / 10, scale / 10);
        }
        let price = i128::from(self.millionths) * scale + i128::from(parts);
        Some(Exact::fraction(price.checked_mul(units.0.into())?, scale * i128::from(per.0)))
    }

    pub(crate) fn exact(self) -> Exact {
        self.share(Units::ONE, Units::ONE).unwrap_or_default()
    }

    /// The price for `to` units, if this is for `from`.
    pub(crate) fn rescaled(self, from: Units, to: Units) -> Option<Self> {
        let own =
            Decimal::new(self.millionths, 6) + Decimal::from(self.parts) * Decimal::new(1, 18);
        Self::of_decimal(own.checked_mul(to.0.into())?.checked_div(from.0.into())?)
    }

    /// To the nearest millionth.
    pub(crate) fn rounded(self) -> Amount {
        self.exact().round_wide().unwrap_or_default()
    }
}

impl From<Amount> for UnitPrice {
    fn from(amount: Amount) -> Self {
        Self { millionths: amount.millionths().try_into().unwrap_or(i64::MAX), parts: 0 }
    }
}

impl fmt::Display for UnitPrice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { millionths, parts } = *self;
        let text = format!("{}.{:06}{parts:012}", millionths / 1_000_000, millionths % 1_000_000);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// One with six decimals is stored as an [`Amount`] is.
impl<C> Encode<C> for UnitPrice {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        match self.parts {
            0 => self.millionths.encode(to, context),
            parts => (self.millionths, parts).encode(to, context),
        }
    }
}

impl<C> Decode<'_, C> for UnitPrice {
    fn decode(from: &mut Decoder<'_>, context: &mut C) -> Result<Self, decode::Error> {
        let (millionths, parts) = match from.datatype()? {
            Type::Array => from.decode_with(context)?,
            _ => (from.i64()?, 0),
        };
        Ok(Self { millionths, parts })
    }
}
