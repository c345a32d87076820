//! Numbers as spreadsheets write them.

use rust_decimal::Decimal;
use serde::Deserialize;

use crate::model::{Amount, Invalid};

/// Marks that group digits and never start the decimals.
const GROUPING: [char; 5] = [' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}'];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DecimalMark {
    Point,
    Comma,
}

impl DecimalMark {
    /// This mark, and the one that may group thousands beside it.
    fn marks(self) -> (char, char) {
        match self {
            Self::Point => ('.', ','),
            Self::Comma => (',', '.'),
        }
    }

    /// The mark that `number` proves its file to use. `1.234` proves nothing.
    pub(super) fn proven_by(number: &str) -> Option<Self> {
        let at = number.rfind(['.', ','])?;
        let mark = if number[at..].starts_with('.') { Self::Point } else { Self::Comma };
        (!is_grouped(number, mark.marks().0) && mark.read(number).is_ok()).then_some(mark)
    }

    fn read(self, number: &str) -> Result<Decimal, String> {
        let (decimal, thousands) = self.marks();
        let (whole, fraction) = number
            .split_once(decimal)
            .map_or((number, None), |(whole, fraction)| (whole, Some(fraction)));
        let grouping =
            GROUPING.into_iter().chain([thousands]).find(|&mark| is_grouped(whole, mark));
        let whole = match grouping {
            // One such mark and no decimals could as well be a row from another source.
            Some(mark)
                if mark == thousands && fraction.is_none() && whole.matches(mark).count() == 1 =>
            {
                None
            }
            Some(mark) => Some(whole.replace(mark, "")),
            None => (!whole.contains(thousands)).then(|| whole.to_owned()),
        };
        let whole = whole.ok_or_else(|| {
            format!("{number:?} has a '{thousands}', but this file's decimal mark is '{decimal}'")
        })?;
        let (whole, fraction) = (whole.replace('\u{2212}', "-"), fraction.unwrap_or(""));
        let digits = whole.strip_prefix(['-', '+']).unwrap_or(&whole);
        let mut all = digits.bytes().chain(fraction.bytes()).peekable();
        if all.peek().is_none() || !all.all(|byte| byte.is_ascii_digit()) {
            return Err(format!("{number:?} is not a number; write it like 0.125"));
        }
        let sign = if whole.starts_with('-') { "-" } else { "" };
        let value = format!("{sign}0{digits}.{fraction}0").parse::<Decimal>().ok();
        value.ok_or_else(|| format!("{number:?} is over the limit of {}", Amount::MAX))
    }
}

/// Whether `mark` stands between groups of thousands, as in `1,234,567`.
fn is_grouped(number: &str, mark: char) -> bool {
    let mut groups = number.trim_start_matches(['-', '+', '\u{2212}']).split(mark);
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    number.contains(mark)
        && groups.next().is_some_and(|first| {
            (1..=3).contains(&first.len()) && digits(first) && !first.starts_with('0')
        })
        && groups.all(|group| group.len() == 3 && digits(group))
}

/// Refuses what a spreadsheet has turned into a float, since digits are lost by then.
pub(super) fn check_not_scientific(cell: &str) -> Result<(), String> {
    let is_number = |part: &str| {
        !part.is_empty()
            && part.bytes().all(|byte| byte.is_ascii_digit() || b"+-.,".contains(&byte))
    };
    match cell.split_once(['e', 'E']) {
        Some((digits, exponent)) if is_number(digits) && is_number(exponent) => Err(format!(
            "{cell:?} has been shortened by a spreadsheet; format the column as text and enter it again"
        )),
        _ => Ok(()),
    }
}

pub(super) fn amount(
    cell: &str,
    mark: Option<DecimalMark>,
    delimiter: u8,
) -> Result<Amount, String> {
    let plain = decimal(cell, mark, delimiter)?.normalize().to_string();
    plain
        .parse()
        .map_err(|Invalid(cause)| cause.replace(&format!("{plain:?}"), &format!("{cell:?}")))
}

/// Reads a number. `mark` is `None` if nothing in the file shows which it uses.
pub(super) fn decimal(
    cell: &str,
    mark: Option<DecimalMark>,
    delimiter: u8,
) -> Result<Decimal, String> {
    let is_plain = cell.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    if is_plain
        && mark == Some(DecimalMark::Point)
        && let Ok(value) = Decimal::from_str_exact(cell)
    {
        return Ok(value);
    }
    // Spreadsheets write 0.00005 as 5E-05, and lose nothing by it.
    if let Some((digits, places)) = cell.split_once("E-").or(cell.split_once("e-"))
        && let (Ok(digits), Ok(places @ 1..=18)) =
            (DecimalMark::Point.read(&digits.replace(',', ".")), places.parse::<u32>())
    {
        return Ok(digits * Decimal::new(1, places));
    }
    if let Some(digits) = cell.strip_suffix("E+00") {
        return DecimalMark::Point.read(&digits.replace(',', "."));
    }
    check_not_scientific(cell)?;
    let usual = if delimiter == b';' { DecimalMark::Comma } else { DecimalMark::Point };
    if mark.is_none() && is_grouped(cell, usual.marks().1) {
        return Err(format!(
            "{cell:?} could have decimals or thousands; set the option \"decimal\" to point or comma"
        ));
    }
    mark.unwrap_or(if cell.contains('.') { DecimalMark::Point } else { usual }).read(cell)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(cell: &str, delimiter: u8) -> Result<String, String> {
        amount(cell, DecimalMark::proven_by(cell), delimiter).map(|amount| amount.to_string())
    }

    #[test]
    fn numbers_are_read_in_any_usual_spelling() {
        for (cell, delimiter, value) in [
            ("0,125", b',', "0.125"),
            ("0.125", b';', "0.125"),
            ("1.234,5", b';', "1234.5"),
            ("1,234.5", b',', "1234.5"),
            ("1'234.50", b';', "1234.5"),
            ("1\u{a0}234", b';', "1234"),
            ("1.234", b',', "1.234"),
            ("1,234", b';', "1.234"),
            ("\u{2212}7", b',', "-7"),
            ("5,5E-05", b';', "0.000055"),
        ] {
            assert_eq!(read(cell, delimiter).as_deref(), Ok(value), "{cell}");
        }
    }

    #[test]
    fn doubt_and_damage_are_named() {
        for (cell, delimiter, cause) in [
            ("1,234", b',', "decimals or thousands"),
            ("1.234", b';', "decimals or thousands"),
            ("4.179E+10", b',', "shortened"),
            ("0.12.5", b',', "\"0.12.5\" is not a number"),
            ("12 5", b',', "\"12 5\" is not a number"),
        ] {
            assert!(read(cell, delimiter).unwrap_err().contains(cause), "{cell}");
        }
        assert!(
            amount("1.250", Some(DecimalMark::Comma), b';')
                .unwrap_err()
                .contains("decimal mark is ','")
        );
    }
}
