//! Currencies as headings and cells name them, and what an amount in one is in VU.

use iso_currency::Currency as Iso;
use rust_decimal::Decimal;

use crate::model::Currency;

/// Signs and words, each with the currency that it means unless the node's own has that sign.
const SIGNS: [(&str, Iso); 22] = [
    ("s$", Iso::SGD),
    ("zł", Iso::PLN),
    ("kč", Iso::CZK),
    ("kr", Iso::SEK),
    ("us$", Iso::USD),
    ("a$", Iso::AUD),
    ("c$", Iso::CAD),
    ("nz$", Iso::NZD),
    ("hk$", Iso::HKD),
    ("r$", Iso::BRL),
    ("$", Iso::USD),
    ("dollar", Iso::USD),
    ("€", Iso::EUR),
    ("euro", Iso::EUR),
    ("£", Iso::GBP),
    ("pence", Iso::GBP),
    ("¥", Iso::JPY),
    ("₹", Iso::INR),
    ("franc", Iso::CHF),
    ("franken", Iso::CHF),
    ("fr", Iso::CHF),
    ("rappen", Iso::CHF),
];
const HUNDREDTHS: &str =
    "cent ct ¢ centime céntimo centesimi centavo pence gbx rappen rp öre øre paise grosz";
/// Codes of currencies that are also words in headings.
const WORDS: &str =
    "all top try cup pen sos mad gel bob mop rub ron ern amd std cop nad tnd bam sek xxx";
/// Wherever their codes stand, they mean the currency.
pub(super) const COMMON: [Iso; 6] = [Iso::USD, Iso::EUR, Iso::GBP, Iso::CHF, Iso::CAD, Iso::AUD];

/// What the numbers of a file count. The default is that it does not say.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Denomination {
    pub(super) currency: Option<Iso>,
    pub(super) is_hundredths: bool,
    pub(super) is_vu: bool,
}

/// A cell's number, and the sign or code before or after it.
pub(super) fn split(cell: &str) -> (&str, &str) {
    let start = cell.find(|letter: char| letter.is_ascii_digit()).unwrap_or(0);
    let end = cell.rfind(|letter: char| letter.is_ascii_digit()).map_or(cell.len(), |at| at + 1);
    let is_sign = |text: &str| !text.is_empty() && !text.starts_with(['-', '\u{2212}', '(']);
    let before = cell[..start].trim_end_matches(['-', '+', '\u{2212}']);
    let before =
        before.strip_suffix(['.', ',']).filter(|own| !own.ends_with('r')).unwrap_or(before);
    match cell[end..].trim_start_matches(['.', ',']) {
        "" if is_sign(before) => (&cell[before.len()..], before.trim()),
        after if is_sign(after) && before.is_empty() => (&cell[..end], after.trim()),
        _ => (cell, ""),
    }
}

impl Denomination {
    /// What the words of a heading, a title or a cell name. `own` is the node's currency.
    pub(super) fn named_by(text: &str, own: Currency) -> Self {
        let is_sign = |letter: char| "$€£¥₹¢".contains(letter);
        let spaced: String = (text.chars())
            .flat_map(|letter| [Some(letter), is_sign(letter).then_some(' ')])
            .flatten()
            .collect();
        let lower = text.trim().to_lowercase();
        // A lone letter is pence or cents only where a unit would stand.
        let has_letter = |letter: &str| {
            lower == letter
                || [format!("({letter})"), format!("({letter}/")]
                    .iter()
                    .any(|own| lower.contains(own))
        };
        let is_sterling = own.real() == Some(Iso::GBP);
        let is_copyright = lower.contains("(c) ");
        let is_hundredths = (has_letter("c") && !is_copyright)
            || has_letter("p")
            || lower.contains("c€")
            || text.contains("GBp")
            || (is_sterling && lower.contains(" p/"));
        let words = spaced.split(|letter: char| !letter.is_alphabetic() && !is_sign(letter));
        let all = words.filter(|word| !word.is_empty()).map(|word| Self::of_word(word, own)).fold(
            Self::default(),
            |all, word| Self {
                is_hundredths: all.is_hundredths || word.is_hundredths,
                ..all.or(word)
            },
        );
        Self {
            is_hundredths: all.is_hundredths || is_hundredths,
            currency: all.currency.or(has_letter("p").then_some(Iso::GBP)),
            ..all
        }
    }

    fn of_word(word: &str, own: Currency) -> Self {
        let lower = word.to_lowercase();
        let lower = lower.strip_suffix('s').filter(|rest| rest.len() > 1).unwrap_or(&lower);
        let (lower, is_joined) =
            match lower.strip_suffix("cent").filter(|rest| rest.starts_with("eur")) {
                Some(_) => ("euro", true),
                None => (lower, false),
            };
        let by_code = Iso::from_code(&word.to_ascii_uppercase()).filter(|code| {
            let is_word = WORDS.split(' ').any(|own| own.eq_ignore_ascii_case(word));
            !is_word
                || own.real() == Some(*code)
                || (word == code.code() && !["ALL", "TOP", "XXX"].contains(&word))
        });
        let by_symbol = own
            .real()
            .filter(|own| word.len() < 5 && own.symbol().symbol.trim_end_matches('.') == word);
        // "Price$" has a dollar too.
        let last = lower.char_indices().last().map_or("", |(at, _)| &lower[at..]);
        let sign =
            [lower, last].into_iter().find_map(|own| SIGNS.iter().find(|sign| sign.0 == own));
        let by_sign = sign.map(|(sign, usual)| {
            let sign = if *sign == "dollar" { "$" } else { sign };
            let has_it =
                |own: &Iso| sign.chars().count() == 1 && own.symbol().symbol.contains(sign);
            own.real().filter(has_it).unwrap_or(*usual)
        });
        Self {
            currency: by_code.or(by_symbol).or(by_sign),
            is_hundredths: is_joined
                || HUNDREDTHS.split(' ').any(|own| own == lower)
                || last == "¢",
            is_vu: lower == "vu",
        }
    }

    pub(super) fn is_named(self) -> bool {
        self != Self::default()
    }

    /// This one, with the currency of `other` if it names none.
    pub(super) fn or(self, other: Self) -> Self {
        match self.is_named() {
            true if self.is_vu => self,
            true => Self { currency: self.currency.or(other.currency), ..self },
            false => other,
        }
    }

    /// What one of it is in VU, as a numerator and a denominator. `exchange` gives the worth of a
    /// foreign currency in the node's.
    pub(super) fn in_vu(
        self,
        own: Currency,
        exchange: impl Fn(Iso) -> Option<Decimal>,
    ) -> Result<(Decimal, Decimal), Unconverted> {
        if self.is_vu || !self.is_named() {
            return Ok((Decimal::ONE, Decimal::ONE));
        }
        let foreign = self.currency.filter(|currency| own.real() != Some(*currency));
        let worth = match (foreign.map(|foreign| (foreign, exchange(foreign))), own.real()) {
            (Some((_, Some(worth))), _) => worth,
            (_, None) => return Err(Unconverted::NoCurrency),
            (Some((foreign, None)), _) => return Err(Unconverted::Foreign(foreign)),
            (None, _) => Decimal::ONE,
        };
        let per_unit = Decimal::from_i128_with_scale(own.per_unit.millionths(), 6);
        Ok((worth, per_unit * Decimal::from(if self.is_hundredths { 100 } else { 1 })))
    }
}

impl std::fmt::Display for Denomination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.currency, self.is_hundredths) {
            (Some(currency), true) => write!(f, "{} cent", currency.code()),
            (Some(currency), false) => f.write_str(currency.code()),
            (None, is_hundredths) => f.write_str(if is_hundredths { "cent" } else { "VU" }),
        }
    }
}

pub(super) enum Unconverted {
    /// A VU has been given no worth.
    NoCurrency,
    Foreign(Iso),
}
