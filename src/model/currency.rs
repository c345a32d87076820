//! What a virtual unit is worth in real money.

use serde::Deserialize;

use super::{Amount, Invalid};

/// ISO 4217's number for "no currency", under which plain VU are reported.
const NO_CURRENCY: u16 = 999;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub(crate) struct Currency {
    /// The ISO 4217 number.
    pub(crate) number: u16,
    pub(crate) per_unit: Amount,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    code: String,
    per_unit: Amount,
}

impl Currency {
    /// Cost-Information in words, like "0.16 CHF".
    pub(crate) fn in_words((digits, exponent, currency): (i64, i32, u32)) -> String {
        let currency = u16::try_from(currency).ok().and_then(iso_currency::Currency::from_numeric);
        let name =
            currency.map(|currency| currency.code()).filter(|code| *code != "XXX").unwrap_or("VU");
        match usize::try_from(-i64::from(exponent)) {
            Ok(0) => format!("{digits} {name}"),
            Ok(places @ ..=18) => {
                let padded = format!("{:0width$}", digits.unsigned_abs(), width = places + 1);
                let (whole, fraction) = padded.split_at(padded.len() - places);
                format!("{}{whole}.{fraction} {name}", if digits < 0 { "-" } else { "" })
            }
            _ => format!("{digits}e{exponent} {name}"),
        }
    }

    /// `None` if a VU has been given no worth.
    pub(crate) fn real(self) -> Option<iso_currency::Currency> {
        iso_currency::Currency::from_numeric(self.number).filter(|_| self.number != NO_CURRENCY)
    }

    /// Those of its smallest coin. VU have six.
    pub(crate) fn decimals(self) -> u32 {
        self.real().map_or(6, |own| own.exponent().unwrap_or(0).min(6).into())
    }

    /// VU as money, rounded to the smallest coin.
    pub(crate) fn rounded(self, amount: Amount) -> Amount {
        let coin = 10_i128.pow(6 - self.decimals());
        Amount::unbounded(
            amount.times(self.per_unit.millionths(), coin * Amount::ONE.millionths()).millionths()
                * coin,
        )
    }

    /// Money as VU, to the millionth.
    pub(crate) fn in_units(self, money: Amount) -> Amount {
        money.times(Amount::ONE.millionths(), self.per_unit.millionths())
    }

    /// Like "0.01 CHF". `None` if a VU has been given no worth.
    pub(crate) fn worth(self) -> Option<String> {
        self.real().map(|_| self.describe(Amount::ONE))
    }

    pub(crate) fn describe(self, amount: Amount) -> String {
        let (digits, exponent) = self.convert(amount);
        Self::in_words((digits, exponent, self.number.into()))
    }

    /// Like "CHF", or "VU" if a VU has been given no worth.
    pub(crate) fn name(self) -> &'static str {
        self.real().map_or("VU", |own| own.code())
    }

    /// The number alone, with at least the currency's usual decimals.
    pub(crate) fn figure(self, amount: Amount) -> String {
        let (words, least) =
            (self.describe(amount), self.real().and_then(|own| own.exponent()).unwrap_or(0).into());
        let number = words.split(' ').next().unwrap_or_default();
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        format!("{whole}.{fraction:0<least$}").trim_end_matches('.').into()
    }

    /// `amount` in this currency, as digits and a power of ten. Exact up to 18 digits.
    pub(crate) fn convert(self, amount: Amount) -> (i64, i32) {
        // A factor of a million would only make the product too large for 64 bits.
        let (factor, mut exponent) =
            if self.per_unit == Amount::ONE { (1, -6) } else { (self.per_unit.millionths(), -12) };
        let (mut millionths, mut product) = (amount.millionths(), None);
        let mut digits = loop {
            product = product.or_else(|| millionths.checked_mul(factor));
            match product.map(i64::try_from) {
                Some(Ok(fits)) => break fits,
                Some(Err(_)) => product = product.map(|product| product / 10),
                None => millionths /= 10,
            }
            exponent += 1;
        };
        while exponent < 0 && digits % 10 == 0 {
            (digits, exponent) = (digits / 10, exponent + 1);
        }
        (digits, exponent)
    }

    /// Digits and a power of ten in the currency with that `number`, as VU. `None` for another
    /// currency, or for what is negative or too large.
    pub(crate) fn to_units(
        self,
        digits: i64,
        exponent: i32,
        number: Option<u32>,
    ) -> Option<Amount> {
        let per_unit = match number {
            Some(number) if number == u32::from(NO_CURRENCY) => Amount::ONE,
            Some(number) if number != u32::from(self.number) => return None,
            _ => self.per_unit,
        };
        let (shift, mut fraction) = (
            exponent.checked_add(12)?,
            (i128::from(u64::try_from(digits).ok()?), per_unit.millionths()),
        );
        let side = if shift >= 0 { &mut fraction.0 } else { &mut fraction.1 };
        *side = side.checked_mul(10_i128.checked_pow(shift.unsigned_abs())?)?;
        Amount::from_millionths(fraction.0.checked_add(fraction.1 / 2)? / fraction.1)
    }
}

impl Default for Currency {
    fn default() -> Self {
        Self { number: NO_CURRENCY, per_unit: Amount::ONE }
    }
}

impl TryFrom<Written> for Currency {
    type Error = Invalid;

    fn try_from(Written { code, per_unit }: Written) -> Result<Self, Invalid> {
        let currency = iso_currency::Currency::from_code(&code.to_ascii_uppercase())
            .ok_or_else(|| Invalid(format!("{code:?} is not an ISO 4217 code, like \"CHF\"")))?;
        if per_unit <= Amount::ZERO {
            return Err(Invalid("per_unit must be more than 0".into()));
        }
        Ok(Self { number: currency.numeric(), per_unit })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conversion_keeps_every_digit() {
        let written = Written { code: "CHF".into(), per_unit: "0.01".parse().unwrap() };
        let francs = Currency::try_from(written).unwrap();
        assert_eq!(francs.number, 756);
        assert_eq!(francs.convert("16".parse().unwrap()), (16, -2));
        assert_eq!(francs.convert("0.013333".parse().unwrap()), (13333, -8));
        assert_eq!(francs.convert("3000".parse().unwrap()), (30, 0));
        assert_eq!(francs.convert(Amount::ZERO), (0, 0));
        let back = [
            (165, -3, None),
            (165, -3, Some(999)),
            (1, 0, Some(978)),
            (-1, 0, None),
            (1, i32::MAX, None),
        ];
        let back = back.map(|(digits, exponent, number)| {
            francs.to_units(digits, exponent, number).map(|amount| amount.to_string())
        });
        assert_eq!(back, [Some("16.5".into()), Some("0.165".into()), None, None, None]);
    }
}
