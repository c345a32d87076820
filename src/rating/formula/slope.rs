//! Bounds on a formula and its slope over a whole range of usage, by interval arithmetic.
//!
//! This only says where the check need not look. No price comes from it, so floats will do.
#![expect(clippy::float_arithmetic, reason = "bounds, not money")]

use std::ops::{Add, Mul, Neg, Sub};

use rust_decimal::prelude::ToPrimitive;

use super::{Binary, Tree, Unary};

#[derive(Debug, Clone, Copy, PartialEq)]
struct Interval(f64, f64);

impl Interval {
    const ZERO: Self = Self(0.0, 0.0);
    const ALL: Self = Self(f64::NEG_INFINITY, f64::INFINITY);

    fn around(values: [f64; 4]) -> Self {
        let bound = |pick: fn(f64, f64) -> f64| values.into_iter().reduce(pick).unwrap_or(0.0);
        if values.iter().any(|value| value.is_nan()) {
            Self::ALL
        } else {
            Self(bound(f64::min), bound(f64::max))
        }
    }

    /// Through a function that is monotonic on it.
    fn map(self, function: impl Fn(f64) -> f64) -> Self {
        let ends = [function(self.0), function(self.1)];
        Self::around([ends[0], ends[1], ends[0], ends[1]])
    }

    fn hull(self, other: Self) -> Self {
        Self(self.0.min(other.0), self.1.max(other.1))
    }

    fn times(self, other: Self) -> Self {
        // A bound of zero times an unbounded one is zero.
        let product = |x: f64, y: f64| if x == 0.0 || y == 0.0 { 0.0 } else { x * y };
        Self::around([
            product(self.0, other.0),
            product(self.0, other.1),
            product(self.1, other.0),
            product(self.1, other.1),
        ])
    }
}

/// `gain` times the way into the range, plus something in `rest`. Keeping the straight part
/// apart lets it cancel, as it does in the slope of `x / (x + 60)`.
#[derive(Debug, Clone, Copy)]
struct Form {
    gain: f64,
    width: f64,
    rest: Interval,
}

impl Form {
    fn range(self) -> Interval {
        let rise = self.gain * self.width;
        Interval(self.rest.0 + rise.min(0.0), self.rest.1 + rise.max(0.0))
    }

    fn constant(self) -> Option<f64> {
        (self.gain == 0.0 && self.rest.0 == self.rest.1).then_some(self.rest.0)
    }

    fn map(self, function: impl Fn(f64) -> f64) -> Self {
        self.range().map(function).into()
    }
}

impl From<Interval> for Form {
    fn from(rest: Interval) -> Self {
        Self { gain: 0.0, width: 0.0, rest }
    }
}

impl From<f64> for Form {
    fn from(number: f64) -> Self {
        Interval(number, number).into()
    }
}

impl Add for Form {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let (low, high) = (self.rest.0 + other.rest.0, self.rest.1 + other.rest.1);
        Self {
            gain: self.gain + other.gain,
            width: self.width.max(other.width),
            rest: Interval::around([low, high, low, high]),
        }
    }
}

impl Neg for Form {
    type Output = Self;
    fn neg(self) -> Self {
        self * Self::from(-1.0)
    }
}

impl Sub for Form {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl Mul for Form {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        match (self.constant(), other.constant()) {
            (_, Some(factor)) if factor.is_finite() => {
                Self { gain: self.gain * factor, rest: self.rest.times(other.rest), ..self }
            }
            (Some(factor), _) if factor.is_finite() => other * self,
            _ => self.range().times(other.range()).into(),
        }
    }
}

/// A value and its slope. A jump is an unbounded slope.
#[derive(Debug, Clone, Copy)]
struct Bounds {
    value: Form,
    slope: Form,
}

/// Whether the formula is certain to be defined, and not to fall, from `from` to `to`.
pub(super) fn rises(tree: &Tree, from: u64, to: u64) -> bool {
    let usage =
        Form { gain: 1.0, width: (to - from) as f64, rest: Interval(from as f64, from as f64) };
    bounds(tree, usage).is_some_and(|bounds| bounds.slope.range().0 >= 0.0)
}

/// `None` if it may be undefined somewhere in the range.
fn bounds(tree: &Tree, usage: Form) -> Option<Bounds> {
    match tree {
        Tree::Number(number) => Some(Bounds { value: number.to_f64()?.into(), slope: 0.0.into() }),
        Tree::Usage(_) => Some(Bounds { value: usage, slope: 1.0.into() }),
        Tree::Unary(operation, inner) => unary(*operation, bounds(inner, usage)?),
        Tree::Binary(operation, inner) => {
            binary(*operation, bounds(&inner[0], usage)?, bounds(&inner[1], usage)?)
        }
        Tree::If(_, inner) => match bounds(&inner[0], usage)?.value.range() {
            margin if margin.0 > 0.0 => bounds(&inner[1], usage),
            margin if margin.1 < 0.0 => bounds(&inner[2], usage),
            _ => None,
        },
    }
}

fn unary(operation: Unary, x: Bounds) -> Option<Bounds> {
    let range = x.value.range();
    let through = |function: fn(f64) -> f64, derivative: fn(f64) -> f64| Bounds {
        value: x.value.map(function),
        slope: x.slope * x.value.map(derivative),
    };
    let stairs = |function: fn(f64) -> f64| {
        let value = x.value.map(function);
        Bounds {
            value,
            slope: x.slope
                * if value.constant().is_some() {
                    Interval::ZERO
                } else {
                    Interval(0.0, f64::INFINITY)
                }
                .into(),
        }
    };
    match operation {
        Unary::Abs => binary(Binary::Max, x, Bounds { value: -x.value, slope: -x.slope }),
        Unary::Ceil => Some(stairs(f64::ceil)),
        Unary::Floor => Some(stairs(f64::floor)),
        Unary::Sqrt => (range.0 >= 0.0).then(|| through(f64::sqrt, |x| 0.5 / x.abs().sqrt())),
        Unary::Ln => (range.0 > 0.0).then(|| through(f64::ln, f64::recip)),
        Unary::Exp => Some(through(f64::exp, f64::exp)),
    }
}

fn binary(operation: Binary, x: Bounds, y: Bounds) -> Option<Bounds> {
    Some(match operation {
        Binary::Add => Bounds { value: x.value + y.value, slope: x.slope + y.slope },
        Binary::Subtract => Bounds { value: x.value - y.value, slope: x.slope - y.slope },
        Binary::Multiply => {
            Bounds { value: x.value * y.value, slope: x.slope * y.value + x.value * y.slope }
        }
        Binary::Divide => {
            let divisor = y.value.range();
            let inverse = (divisor.0 > 0.0 || divisor.1 < 0.0).then(|| y.value.map(f64::recip))?;
            let slope = if y.value.constant().is_some() {
                x.slope * inverse
            } else {
                (x.slope * y.value - x.value * y.slope) * inverse * inverse
            };
            Bounds { value: x.value * inverse, slope }
        }
        Binary::Min | Binary::Max => {
            let (lead, is_max) = ((x.value - y.value).range(), operation == Binary::Max);
            if lead.0 >= 0.0 || lead.1 <= 0.0 {
                return Some(if (lead.0 >= 0.0) == is_max { x } else { y });
            }
            let (a, b, pick) =
                (x.value.range(), y.value.range(), if is_max { f64::max } else { f64::min });
            Bounds {
                value: Interval(pick(a.0, b.0), pick(a.1, b.1)).into(),
                slope: x.slope.range().hull(y.slope.range()).into(),
            }
        }
        Binary::Power => return power(x, y),
    })
}

fn power(x: Bounds, y: Bounds) -> Option<Bounds> {
    let base = x.value.range();
    match y.value.constant() {
        Some(exponent)
            if base.0 > 0.0
                || (base.0 == 0.0 && exponent > 0.0)
                || (base.1 < 0.0 && exponent.fract() == 0.0) =>
        {
            Some(Bounds {
                value: x.value.map(|x| x.powf(exponent)),
                slope: x.slope * x.value.map(|x| exponent * x.powf(exponent - 1.0)),
            })
        }
        _ => unary(Unary::Exp, binary(Binary::Multiply, y, unary(Unary::Ln, x)?)?),
    }
}
