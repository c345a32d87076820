//! A tariff function's formula, which may also name `hour` and `quality`, and add time and volume.
//! For one hour and one quality it comes to an ordinary formula for each unit.

use rust_decimal::Decimal;

use super::parse::{NAMES, binary};
use super::{Binary, Formula, Tree};
use crate::model::{Amount, Invalid, Unit, UnitPrice, Units};

const ZERO: Tree = Tree::Number(Decimal::ZERO);
const ONE: Tree = Tree::Number(Decimal::ONE);
const MEGABYTE: Units = Units(1_000_000);
/// A constant with more decimals than these may have been rounded, and stays as it is written.
const DECIMALS: u32 = 18;

/// The text of such a formula.
#[derive(Clone, Copy)]
pub(crate) struct Combined<'a>(pub(crate) &'a str);

fn ends_word(letter: char) -> bool {
    !letter.is_ascii_alphabetic()
}

impl Combined<'_> {
    fn names(self, name: &str) -> bool {
        self.0.split(ends_word).any(|word| word == name)
    }

    pub(crate) fn names_hour(self) -> bool {
        self.names("hour")
    }

    pub(crate) fn names_quality(self) -> bool {
        self.names("quality")
    }

    pub(crate) fn counts(self, unit: Unit) -> bool {
        NAMES.iter().any(|(name, named, _)| *named == Some(unit) && self.names(name))
    }

    /// Whether it is an ordinary formula for a service that counts `unit`.
    pub(crate) fn is_plain(self, unit: Unit) -> bool {
        !(self.names_hour()
            || self.names_quality()
            || (unit == Unit::Second && self.counts(Unit::Octet)))
    }

    /// The formula for `unit`, and that for the octets which it adds to seconds. Each is `None` if
    /// it is free, and has yet to be [checked](Formula::checked).
    pub(crate) fn at(
        self,
        hour: i32,
        quality: Amount,
        unit: Unit,
    ) -> Result<[Option<Formula>; 2], Invalid> {
        let filled = self.0.split_inclusive(ends_word).map(|piece| {
            let word = piece.trim_end_matches(ends_word);
            let rest = &piece[word.len()..];
            match word {
                "hour" => format!("({hour}){rest}"),
                "quality" => format!("({quality}){rest}"),
                _ => piece.to_owned(),
            }
        });
        let tree = filled.collect::<String>().parse::<Formula>()?.tree.simplified();
        let trees = if unit == Unit::Second { time_and_volume(tree)? } else { [tree, ZERO] };
        Ok(trees.map(|tree| (tree != ZERO).then(|| Formula { text: tree.to_string(), tree })))
    }
}

/// What is owed without any octet belongs to the time.
fn time_and_volume(tree: Tree) -> Result<[Tree; 2], Invalid> {
    let [time, volume] = tree.separated().ok_or_else(|| {
        Invalid(
            "the formula may only add a price for time and a price for volume, like \
             0.1 * minutes + 2 * sqrt(megabytes); one that multiplies or compares the two \
             would depend on when they are reported"
                .into(),
        )
    })?;
    let fixed = Tree::Number(volume.at(0).unwrap_or_default());
    let trees = [binary(Binary::Add, time, fixed.clone()), binary(Binary::Subtract, volume, fixed)];
    Ok(trees.map(Tree::simplified))
}

impl Formula {
    /// Its price, and for how many octets that is, if each octet costs the same.
    pub(crate) fn as_volume_rate(&self) -> Option<(UnitPrice, Units)> {
        let is_rate = self.tree.is_linear()
            && self.tree.counts_only(Unit::Octet)
            && self.tree.at(0) == Ok(Decimal::ZERO);
        let price = self.tree.at(MEGABYTE.0).ok().filter(|_| is_rate)?;
        Some((UnitPrice::of_decimal(price)?, MEGABYTE))
    }
}

impl Tree {
    fn has_usage(&self, is_it: fn(Option<Unit>) -> bool) -> bool {
        match self {
            Self::Number(_) => false,
            Self::Usage(unit) => is_it(*unit),
            Self::Unary(_, inner) => inner.has_usage(is_it),
            Self::Binary(_, inner) => inner.iter().any(|tree| tree.has_usage(is_it)),
            Self::If(_, inner) => inner.iter().any(|tree| tree.has_usage(is_it)),
        }
    }

    fn is_constant(&self) -> bool {
        !self.has_usage(|_| true)
    }

    fn is_linear(&self) -> bool {
        match self {
            Self::Usage(_) => true,
            Self::Binary(Binary::Add | Binary::Subtract, inner) => {
                inner.iter().all(Self::is_linear)
            }
            Self::Binary(Binary::Multiply | Binary::Divide, inner) if inner[1].is_constant() => {
                inner[0].is_linear()
            }
            Self::Binary(Binary::Multiply, inner) if inner[0].is_constant() => inner[1].is_linear(),
            other => other.is_constant(),
        }
    }

    /// As a sum of what names no octets, and what names nothing else.
    fn separated(self) -> Option<[Self; 2]> {
        if !self.has_usage(|unit| unit == Some(Unit::Octet)) {
            return Some([self, ZERO]);
        }
        match self {
            Self::Binary(operation @ (Binary::Add | Binary::Subtract), inner) => {
                let [left, right] = *inner;
                let [time, volume] = left.separated()?;
                let [more_time, more_volume] = right.separated()?;
                Some([binary(operation, time, more_time), binary(operation, volume, more_volume)])
            }
            Self::Binary(operation @ (Binary::Multiply | Binary::Divide), inner)
                if inner[1].is_constant() =>
            {
                let [sum, factor] = *inner;
                Some(sum.separated()?.map(|part| binary(operation, part, factor.clone())))
            }
            Self::Binary(Binary::Multiply, inner) if inner[0].is_constant() => {
                let [factor, sum] = *inner;
                Some(sum.separated()?.map(|part| binary(Binary::Multiply, factor.clone(), part)))
            }
            other if other.has_usage(|unit| unit != Some(Unit::Octet)) => None,
            other => Some([ZERO, other]),
        }
    }

    /// With its constants worked out, so that hours of the same price have the same formula.
    fn simplified(self) -> Self {
        let tree = match self {
            Self::Unary(operation, inner) => {
                Self::Unary(operation, Box::new(Self::simplified(*inner)))
            }
            Self::Binary(operation, inner) => {
                let [left, right] = (*inner).map(Self::simplified);
                match operation {
                    Binary::Add if left == ZERO => right,
                    Binary::Add | Binary::Subtract if right == ZERO => left,
                    Binary::Multiply if left == ZERO || right == ZERO => ZERO,
                    Binary::Multiply if left == ONE => right,
                    Binary::Multiply | Binary::Divide if right == ONE => left,
                    _ => binary(operation, left, right),
                }
            }
            Self::If(or_zero, inner) => {
                let [margin, then, otherwise] = (*inner).map(Self::simplified);
                match margin.is_constant().then(|| margin.at(0)) {
                    Some(Ok(by)) if by > Decimal::ZERO || (or_zero && by.is_zero()) => then,
                    Some(Ok(_)) => otherwise,
                    _ => Self::If(or_zero, Box::new([margin, then, otherwise])),
                }
            }
            leaf => leaf,
        };
        match tree.is_constant().then(|| tree.value(Decimal::ZERO)) {
            Some(Ok(value)) if value.normalize().scale() <= DECIMALS => Self::Number(value),
            _ => tree,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str, hour: i32) -> [String; 2] {
        let formulas = Combined(text).at(hour, "1.5".parse().unwrap(), Unit::Second).unwrap();
        formulas.map(|formula| formula.map(|own| own.to_string()).unwrap_or_default())
    }

    #[test]
    fn a_formula_comes_to_one_for_time_and_one_for_volume() {
        let by_hour = "if(hour < 8, 0, 2) * (minutes + quality * megabytes)";
        assert_eq!(at(by_hour, 7), ["", ""]);
        assert_eq!(at(by_hour, 8), ["2 * minutes", "2 * (1.5 * megabytes)"]);
        assert_eq!(at("megabytes + 1 + hours * hour", 3), ["1 + hours * 3", "megabytes"]);
        assert_eq!(at("max(2, megabytes)", 0), ["2", "max(2, megabytes) - 2"]);
        assert_eq!(
            at("if(seconds <= 60, 0, (minutes - 1) / 3) + sqrt(kilobytes)", 0),
            ["if(60 >= seconds, 0, (minutes - 1) / 3)", "sqrt(kilobytes)"]
        );
    }

    #[test]
    fn time_and_volume_can_only_be_added() {
        for text in ["seconds * megabytes", "max(minutes, megabytes)", "octets / (1 + units)"] {
            let error = Combined(text).at(0, Amount::ONE, Unit::Second).unwrap_err();
            assert!(error.0.contains("may only add"), "{text}: {error}");
        }
    }
}
