//! What the cells of a column look like.

use super::codes;
use super::status::Status;
use crate::catalog::currencies::{self, Denomination};
use crate::catalog::dates::{self, DateOrder};
use crate::model::{Currency, Zone};

#[derive(Clone, Copy)]
pub(super) enum Shape {
    Empty,
    Code,
    Number,
    Whole,
    Fraction,
    Steps,
    Date,
    Status,
}

/// The shapes that a cell has, or most cells of a column.
#[derive(Clone, Copy, Default)]
pub(super) struct Look(u8);

/// A number of seconds or other units, with or without its word.
pub(super) fn whole(cell: &str) -> Option<u64> {
    let lower = cell.trim().to_ascii_lowercase();
    let lower = lower.strip_prefix("per ").map_or(lower.clone(), |unit| format!("1{unit}"));
    let (digits, unit) = lower.split_at(lower.bytes().take_while(u8::is_ascii_digit).count());
    let factor = match unit.trim() {
        "" | ".0" | ",0" | ".00" | ",00" | ".000" | "s" | "sec" | "secs" | "second" | "seconds" => {
            1
        }
        "min" | "minute" | "minutes" => 60,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(factor)
}

/// The first block and the step in a cell like 30/6.
pub(super) fn both_steps(cell: &str) -> Option<(u64, u64)> {
    let (first, step) = cell.split_once(['/', '+', '-', 'x'])?;
    whole(first).zip(whole(step))
}

impl Look {
    pub(super) fn of(cell: &str) -> Self {
        let has_digits = cell.contains(|letter: char| letter.is_ascii_digit());
        if !has_digits {
            let status = Status::of_words(cell).map(|_| Shape::Status);
            let shapes =
                [status, whole(cell).map(|_| Shape::Whole), (cell == "*").then_some(Shape::Code)];
            return Self(shapes.into_iter().flatten().fold(0, |all, shape| all | 1 << shape as u8));
        }
        let (number, sign) = currencies::split(cell);
        let is_signed = Denomination::named_by(sign, Currency::default()).is_named();
        let digits = number.trim().trim_start_matches('-').replace("E-", "").replace("e-", "");
        let is_number = (sign.is_empty() || is_signed)
            && digits.chars().all(|own| own.is_ascii_digit() || ".,'’\u{a0}".contains(own));
        let is_date = cell.len() >= 6
            && !cell.bytes().all(|byte| byte.is_ascii_digit())
            && [DateOrder::Dmy, DateOrder::Mdy].into_iter().any(|order| {
                dates::is_none(cell) && cell.len() >= 10 && !is_number && cell.contains("12")
                    || dates::read(cell, Some(order), &Zone::default()).is_ok()
            });
        let is_fraction = is_number
            && !is_date
            && (is_signed
                || digits.contains('.')
                || digits.split_once(',').is_some_and(|own| own.0.len() <= 2));
        let is_steps =
            both_steps(cell).is_some_and(|(first, step)| first <= 600 && step <= first.max(1));
        let shapes = [
            (
                Shape::Code,
                codes::look_like(cell) && !is_date && (!is_fraction || cell.ends_with(".0")),
            ),
            (Shape::Number, is_number && !is_date),
            (Shape::Whole, whole(cell).is_some()),
            (Shape::Fraction, is_fraction),
            (Shape::Steps, is_steps),
            (Shape::Date, is_date),
        ];
        Self(shapes.into_iter().fold(0, |all, (shape, has)| all | u8::from(has) << shape as u8))
    }

    /// Of a column, by the looks of those of its cells that say something.
    pub(super) fn of_most(cells: &[Self]) -> Self {
        let count = |shape| cells.iter().filter(|cell| cell.has(shape)).count();
        // A rate can be a word like "blocked", and many rates are whole.
        let (all, words) = (cells.len(), count(Shape::Status));
        let shapes = [
            (Shape::Empty, all == 0),
            (Shape::Code, count(Shape::Code) * 2 > all),
            (Shape::Number, count(Shape::Number) * 2 > all - words),
            (
                Shape::Whole,
                count(Shape::Whole) * 2 > all && count(Shape::Whole) > count(Shape::Fraction),
            ),
            (Shape::Fraction, count(Shape::Fraction) > 0 && count(Shape::Number) * 2 > all - words),
            (
                Shape::Steps,
                count(Shape::Steps) > 0 && (count(Shape::Steps) + count(Shape::Whole)) * 2 > all,
            ),
            (Shape::Date, count(Shape::Date) * 2 > all),
            (Shape::Status, words * 2 > all),
        ];
        Self(shapes.into_iter().fold(0, |all, (shape, has)| all | u8::from(has) << shape as u8))
    }

    pub(super) fn has(self, shape: Shape) -> bool {
        self.0 & 1 << shape as u8 != 0
    }
}

/// What stands in a cell that has nothing to say.
pub(super) fn is_blank(cell: &str) -> bool {
    cell.len() <= 4
        && ["", "-", "n/a", "null", "\\n"].iter().any(|own| cell.eq_ignore_ascii_case(own))
}
