//! A price as any non-decreasing function of usage, in decimal arithmetic.

mod combined;
mod evaluate;
mod parse;
mod slope;
#[cfg(test)]
mod tests;
mod verify;
mod write;

use std::fmt;
use std::str::FromStr;

use rust_decimal::Decimal;

use crate::model::{Exact, Invalid, Unit, Units, cbor_as_text};

pub(crate) use combined::Combined;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Formula {
    text: String,
    tree: Tree,
}

#[derive(Debug, Clone, PartialEq)]
enum Tree {
    Number(Decimal),
    /// The usage, under a name that is for this unit, or for any.
    Usage(Option<Unit>),
    Unary(Unary, Box<Tree>),
    Binary(Binary, Box<[Tree; 2]>),
    /// The second if the first is above zero (or is zero, if the flag says so); else the third.
    If(bool, Box<[Tree; 3]>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Unary {
    Abs,
    Ceil,
    Floor,
    Sqrt,
    Ln,
    Exp,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Min,
    Max,
}

impl Formula {
    /// Reads a formula, and refuses one that is anywhere undefined, negative or falling. The flag
    /// is false if that could only be tried at many points, and not shown for all.
    pub(crate) fn checked(text: &str, unit: Unit) -> Result<(Self, bool), Invalid> {
        let formula: Self = text.parse()?;
        if !formula.tree.counts_only(unit) {
            return Err(Invalid(format!(
                "the formula must name the tariff's own unit: {}",
                parse::names_for(unit)
            )));
        }
        let proven = verify::verify(&formula.tree, unit)?;
        Ok((formula, proven))
    }

    /// `None` if it is too large. No usage costs nothing, whatever the formula says.
    pub(super) fn price(&self, used: Units) -> Option<Exact> {
        if used.is_zero() {
            Some(Exact::ZERO)
        } else {
            Exact::of_decimal(self.tree.at(used.0).ok()?)
        }
    }
}

impl Tree {
    fn counts_only(&self, unit: Unit) -> bool {
        match self {
            Self::Number(_) => true,
            Self::Usage(named) => named.is_none_or(|named| named == unit),
            Self::Unary(_, inner) => inner.counts_only(unit),
            Self::Binary(_, inner) => inner.iter().all(|tree| tree.counts_only(unit)),
            Self::If(_, inner) => inner.iter().all(|tree| tree.counts_only(unit)),
        }
    }
}

impl FromStr for Formula {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        Ok(Self { tree: parse::parse(&text)?, text })
    }
}

impl fmt::Display for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

cbor_as_text!(Formula);
