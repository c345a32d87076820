//! A formula as text that reads as the same formula again.

use std::fmt;

use rust_decimal::Decimal;

use super::parse::NAMES;
use super::{Binary, Tree, Unary};
use crate::model::Unit;

/// How tightly an expression holds together.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Binding {
    Sum,
    Product,
    Power,
    Whole,
}

/// The name for `size` of a unit.
fn name(unit: Option<Unit>, size: Decimal) -> Option<&'static str> {
    let found = NAMES.iter().find(|(_, named, own)| *named == unit && Decimal::from(*own) == size);
    found.map(|(name, ..)| *name)
}

impl Tree {
    /// In brackets if it binds less than `least`.
    fn operand(&self, least: Binding) -> String {
        match self.written() {
            (text, binding) if binding < least => format!("({text})"),
            (text, _) => text,
        }
    }

    fn written(&self) -> (String, Binding) {
        let text = match self {
            Self::Number(number) if *number < Decimal::ZERO => format!("({})", number.normalize()),
            Self::Number(number) => number.normalize().to_string(),
            Self::Usage(unit) => name(*unit, Decimal::ONE).unwrap_or("units").to_owned(),
            Self::Unary(operation, inner) => {
                let function = match operation {
                    Unary::Abs => "abs",
                    Unary::Ceil => "ceil",
                    Unary::Floor => "floor",
                    Unary::Sqrt => "sqrt",
                    Unary::Ln => "ln",
                    Unary::Exp => "exp",
                };
                format!("{function}({inner})")
            }
            Self::Binary(operation, inner) => return joined(*operation, &inner[0], &inner[1]),
            Self::If(or_zero, inner) => {
                let sign = if *or_zero { ">=" } else { ">" };
                let test = match &inner[0] {
                    Self::Binary(Binary::Subtract, sides) => {
                        format!("{} {sign} {}", sides[0], sides[1])
                    }
                    margin => format!("{margin} {sign} 0"),
                };
                format!("if({test}, {}, {})", inner[1], inner[2])
            }
        };
        (text, Binding::Whole)
    }
}

fn joined(operation: Binary, left: &Tree, right: &Tree) -> (String, Binding) {
    if let (Binary::Divide, Tree::Usage(unit), Tree::Number(size)) = (operation, left, right)
        && let Some(name) = name(*unit, *size)
    {
        return (name.to_owned(), Binding::Whole);
    }
    let (sign, own, before, after) = match operation {
        Binary::Add => ('+', Binding::Sum, Binding::Sum, Binding::Product),
        Binary::Subtract => ('-', Binding::Sum, Binding::Sum, Binding::Product),
        Binary::Multiply => ('*', Binding::Product, Binding::Product, Binding::Power),
        Binary::Divide => ('/', Binding::Product, Binding::Product, Binding::Power),
        Binary::Power => ('^', Binding::Power, Binding::Whole, Binding::Whole),
        Binary::Min => return (format!("min({left}, {right})"), Binding::Whole),
        Binary::Max => return (format!("max({left}, {right})"), Binding::Whole),
    };
    (format!("{} {sign} {}", left.operand(before), right.operand(after)), own)
}

impl fmt::Display for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written().0)
    }
}
