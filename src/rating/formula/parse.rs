//! The grammar of formulas.

use nom::branch::alt;
use nom::bytes::complete::{tag, take_while1};
use nom::character::complete::{char, one_of, space0};
use nom::combinator::{cut, eof, opt, value};
use nom::error::{ErrorKind, ParseError};
use nom::multi::{many0, separated_list1};
use nom::sequence::{delimited, preceded, terminated};
use nom::{IResult, Parser};
use rust_decimal::Decimal;

use super::{Binary, Tree, Unary};
use crate::model::{Invalid, Unit};

const LENGTH: usize = 1000;
const DEPTH: usize = 24;

/// Each name for usage, its unit, and how many of that unit it is.
pub(super) const NAMES: [(&str, Option<Unit>, u32); 11] = [
    ("units", None, 1),
    ("seconds", Some(Unit::Second), 1),
    ("minutes", Some(Unit::Second), 60),
    ("hours", Some(Unit::Second), 3600),
    ("duration", Some(Unit::Second), 1),
    ("octets", Some(Unit::Octet), 1),
    ("bytes", Some(Unit::Octet), 1),
    ("kilobytes", Some(Unit::Octet), 1000),
    ("megabytes", Some(Unit::Octet), 1_000_000),
    ("gigabytes", Some(Unit::Octet), 1_000_000_000),
    ("events", Some(Unit::Event), 1),
];

pub(super) fn names_for(unit: Unit) -> String {
    NAMES
        .iter()
        .filter(|(_, named, _)| *named == Some(unit))
        .map(|(name, ..)| *name)
        .collect::<Vec<_>>()
        .join(", ")
}

/// The text that is left where reading stopped, and why if more can be said.
struct Stuck<'a>(&'a str, Option<String>);

impl<'a> ParseError<&'a str> for Stuck<'a> {
    fn from_error_kind(rest: &'a str, _: ErrorKind) -> Self {
        Self(rest, None)
    }

    fn append(_: &'a str, _: ErrorKind, first: Self) -> Self {
        first
    }
}

type Parsed<'a, T = Tree> = IResult<&'a str, T, Stuck<'a>>;

fn refuse<T>(at: &str, cause: String) -> Parsed<'_, T> {
    Err(nom::Err::Failure(Stuck(at, Some(cause))))
}

pub(super) fn parse(text: &str) -> Result<Tree, Invalid> {
    if text.len() > LENGTH {
        return Err(Invalid(format!("a formula has at most {LENGTH} characters")));
    }
    let cause = match terminated(|input| sum(input, 0), (space0, eof)).parse(text) {
        Ok((_, tree)) => return Ok(tree),
        Err(nom::Err::Error(stuck) | nom::Err::Failure(stuck)) => match stuck {
            Stuck(_, Some(cause)) => cause,
            Stuck("", None) => "ends too early".into(),
            Stuck(rest, None) => format!("cannot be read from {rest:?} on"),
        },
        Err(nom::Err::Incomplete(_)) => "ends too early".into(),
    };
    Err(Invalid(format!("the formula {cause}")))
}

pub(super) fn binary(operation: Binary, left: Tree, right: Tree) -> Tree {
    Tree::Binary(operation, Box::new([left, right]))
}

fn symbol<'a>(symbol: char) -> impl Parser<&'a str, Output = char, Error = Stuck<'a>> {
    preceded(space0, char(symbol))
}

/// Operands joined from the left by one of two operators.
fn chain<'a>(
    input: &'a str,
    operand: impl Fn(&'a str) -> Parsed<'a>,
    symbols: &str,
    operations: [Binary; 2],
) -> Parsed<'a> {
    let (rest, (first, others)) =
        (&operand, many0((preceded(space0, one_of(symbols)), cut(&operand)))).parse(input)?;
    let join = |left, (symbol, right)| {
        binary(operations[usize::from(!symbols.starts_with(symbol))], left, right)
    };
    Ok((rest, others.into_iter().fold(first, join)))
}

fn sum(input: &str, depth: usize) -> Parsed<'_> {
    let product =
        |input| chain(input, |input| power(input, depth), "*/", [Binary::Multiply, Binary::Divide]);
    chain(input, product, "+-", [Binary::Add, Binary::Subtract])
}

fn power(input: &str, depth: usize) -> Parsed<'_> {
    if depth > DEPTH {
        return refuse(input, format!("is nested more than {DEPTH} deep"));
    }
    let deeper = |input| power(input, depth + 1);
    let negated = preceded(symbol('-'), cut(deeper))
        .map(|inner| binary(Binary::Subtract, Tree::Number(Decimal::ZERO), inner));
    let bracketed =
        preceded(symbol('('), cut(terminated(|input| sum(input, depth + 1), symbol(')'))));
    let base = preceded(space0, alt((bracketed, |input| named(input, depth + 1), number)));
    let raised =
        (base, opt(preceded(symbol('^'), cut(deeper)))).map(|(base, exponent)| match exponent {
            Some(exponent) => binary(Binary::Power, base, exponent),
            None => base,
        });
    alt((negated, raised)).parse(input)
}

fn number(input: &str) -> Parsed<'_> {
    let (rest, digits) =
        take_while1(|letter: char| letter.is_ascii_digit() || letter == '.' || letter == '_')
            .parse(input)?;
    match Decimal::from_str_exact(digits) {
        Ok(number) => Ok((rest, Tree::Number(number))),
        Err(_) => refuse(input, format!("has {digits:?}, which is not a number")),
    }
}

fn named(input: &str, depth: usize) -> Parsed<'_> {
    let (rest, name) = take_while1(|letter: char| letter.is_ascii_alphabetic()).parse(input)?;
    if let Some(&(_, unit, size)) = NAMES.iter().find(|(known, ..)| *known == name) {
        let usage = Tree::Usage(unit);
        return Ok((
            rest,
            if size == 1 {
                usage
            } else {
                binary(Binary::Divide, usage, Tree::Number(size.into()))
            },
        ));
    }
    let inner = |input| sum(input, depth);
    let arguments = |rest| {
        cut(delimited(symbol('('), separated_list1(symbol(','), cut(inner)), symbol(')')))
            .parse(rest)
    };
    let unary = match name {
        "if" => return conditional(rest, depth),
        "min" | "max" => {
            let (rest, mut trees) = arguments(rest)?;
            let (first, operation) =
                (trees.remove(0), if name == "min" { Binary::Min } else { Binary::Max });
            return Ok((
                rest,
                trees.into_iter().fold(first, |left, right| binary(operation, left, right)),
            ));
        }
        "abs" => Unary::Abs,
        "ceil" => Unary::Ceil,
        "floor" => Unary::Floor,
        "sqrt" => Unary::Sqrt,
        "ln" => Unary::Ln,
        "exp" => Unary::Exp,
        _ => {
            return refuse(
                input,
                format!(
                    "has {name:?}, which is no unit and none of abs, ceil, exp, floor, if, ln, max, min and sqrt"
                ),
            );
        }
    };
    match arguments(rest)? {
        (rest, mut trees) if trees.len() == 1 => {
            Ok((rest, Tree::Unary(unary, Box::new(trees.remove(0)))))
        }
        _ => refuse(input, format!("gives {name} more than one value")),
    }
}

/// `(a < b, then, otherwise)`.
fn conditional(input: &str, depth: usize) -> Parsed<'_> {
    let inner = |input| sum(input, depth);
    let comparison =
        preceded(space0, (alt((value(true, char('<')), value(false, char('>')))), opt(tag("="))));
    let parts =
        (inner, comparison, inner, preceded(symbol(','), inner), preceded(symbol(','), inner));
    let (rest, (left, (less, equal), right, then, otherwise)) =
        cut(delimited(symbol('('), parts, symbol(')'))).parse(input)?;
    let margin = if less {
        binary(Binary::Subtract, right, left)
    } else {
        binary(Binary::Subtract, left, right)
    };
    Ok((rest, Tree::If(equal.is_some(), Box::new([margin, then, otherwise]))))
}
