//! Numbers as spreadsheets write them.

use serde::Deserialize;

use crate::model::Amount;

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

    fn read(self, number: &str) -> Result<Amount, String> {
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
        let plain = format!("{whole}.{}", fraction.unwrap_or("")).replace('\u{2212}', "-");
        plain.parse().map_err(|cause: crate::model::Invalid| {
            cause.0.replace(&format!("{plain:?}"), &format!("{number:?}"))
        })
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

/// Reads an amount. `mark` is `None` if nothing in the file shows which it uses.
pub(super) fn amount(
    cell: &str,
    mark: Option<DecimalMark>,
    delimiter: u8,
) -> Result<Amount, String> {
    // Spreadsheets write 0.00005 as 5E-05, and lose nothing by it.
    if let Some((digits, places)) = cell.split_once("E-").or(cell.split_once("e-"))
        && let (Ok(digits), Ok(places @ 1..=6)) =
            (digits.replace(',', ".").parse::<Amount>(), places.parse::<u32>())
    {
        let (millionths, divisor) = (digits.millionths(), 10_i128.pow(places));
        let exact =
            Amount::from_millionths(millionths / divisor).filter(|_| millionths % divisor == 0);
        return exact.ok_or_else(|| format!("{cell:?} has more than six decimals"));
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
