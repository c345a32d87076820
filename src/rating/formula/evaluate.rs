//! A formula's value, to 28 digits.

use rust_decimal::{Decimal, MathematicalOps};

use super::{Binary, Tree, Unary};

/// The decimals that are trusted. Cutting to them keeps `2 / 3 * 3` from being more than 2.
const TRUSTED: u32 = 18;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum NoValue {
    /// What the formula tries to do.
    Undefined(&'static str),
    TooLarge,
}

type Value = Result<Decimal, NoValue>;

impl Tree {
    pub(super) fn at(&self, used: u64) -> Value {
        self.value(used.into()).map(|value| value.round_dp(TRUSTED))
    }

    pub(super) fn value(&self, used: Decimal) -> Value {
        match self {
            Self::Number(number) => Ok(*number),
            Self::Usage(_) => Ok(used),
            Self::Unary(operation, inner) => operation.apply(inner.value(used)?),
            Self::Binary(operation, inner) => {
                operation.apply(inner[0].value(used)?, inner[1].value(used)?)
            }
            Self::If(or_zero, inner) => {
                let margin = inner[0].value(used)?.round_dp(TRUSTED);
                inner[if margin > Decimal::ZERO || (*or_zero && margin.is_zero()) { 1 } else { 2 }]
                    .value(used)
            }
        }
    }
}

impl Unary {
    fn apply(self, x: Decimal) -> Value {
        match self {
            Self::Abs => Ok(x.abs()),
            Self::Ceil => Ok(x.round_dp(TRUSTED).ceil()),
            Self::Floor => Ok(x.round_dp(TRUSTED).floor()),
            Self::Sqrt => sqrt(x),
            Self::Ln => x
                .checked_ln()
                .ok_or(NoValue::Undefined("takes the logarithm of what is not above 0")),
            Self::Exp if x < Decimal::from(-60) => Ok(Decimal::ZERO),
            Self::Exp => x.checked_exp_with_tolerance(Decimal::new(1, 27)).ok_or(NoValue::TooLarge),
        }
    }
}

impl Binary {
    fn apply(self, x: Decimal, y: Decimal) -> Value {
        let by_zero = Err(NoValue::Undefined("divides by zero"));
        match self {
            Self::Add => x.checked_add(y),
            Self::Subtract => x.checked_sub(y),
            Self::Multiply => x.checked_mul(y),
            Self::Divide if y.is_zero() => return by_zero,
            Self::Divide => x.checked_div(y),
            Self::Min => Some(x.min(y)),
            Self::Max => Some(x.max(y)),
            Self::Power if x.is_zero() && y < Decimal::ZERO => return by_zero,
            Self::Power if x.is_zero() => Some(u8::from(y.is_zero()).into()),
            Self::Power if y.is_integer() && y.abs() <= Decimal::from(64) => {
                i64::try_from(y).ok().and_then(|y| x.checked_powi(y))
            }
            Self::Power if x < Decimal::ZERO => {
                return Err(NoValue::Undefined("takes a power of a negative number"));
            }
            Self::Power => return Unary::Exp.apply(Self::Multiply.apply(Unary::Ln.apply(x)?, y)?),
        }
        .ok_or(NoValue::TooLarge)
    }
}

/// The whole root of as many digits as fit, which is exact for squares, and one step of Newton's.
fn sqrt(x: Decimal) -> Value {
    let mut digits = u128::try_from(x.mantissa())
        .map_err(|_| NoValue::Undefined("takes the root of a negative number"))?;
    let mut scale = x.scale();
    if digits == 0 {
        return Ok(Decimal::ZERO);
    }
    while scale % 2 == 1 || (digits < 10_u128.pow(36) && scale < 56) {
        (digits, scale) = (digits * 10, scale + 1);
    }
    let root = Decimal::try_from_i128_with_scale(digits.isqrt().cast_signed(), scale / 2)
        .map_err(|_| NoValue::TooLarge)?;
    Binary::Divide.apply(Binary::Add.apply(root, Binary::Divide.apply(x, root)?)?, Decimal::TWO)
}
