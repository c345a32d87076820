//! What a column is, by the words of its heading together with the look of its cells.

use super::codes;
use super::options::Role;
use super::status::Status;
use crate::catalog::currencies::{self, Denomination};
use crate::catalog::dates::{self, DateOrder};
use crate::model::{Currency, Unit, Units, Zone};

macro_rules! meanings {
    ($($name:ident: $words:literal,)*) => {
        /// What a word in a heading can stand for.
        #[derive(Clone, Copy, PartialEq)]
        pub(super) enum Meaning { $($name),* }
        const WORDS: &[(Meaning, &str)] = &[$((Meaning::$name, $words)),*];
    };
}

meanings! {
    Code: "prefix prefixes code codes digits 164 pattern number numbers numbering breakout vorwahl \
        vorwahlen indicatif préfixe prefixe prefijo prefixo prefisso código codigo numero cc npanxx",
    Country: "country cc land pays país pais paese",
    Area: "area city ndc",
    Npa: "npa npanxx",
    Nxx: "nxx npanxx",
    Name: "destination destinations dest dst description desc name zone region location network \
        operator ziel destino destinazione",
    Price: "rate rates price prices pricing cost costs tariff charge charges fee fees ppm cpm ppc preis \
        tarif prix precio tarifa preço preco prezzo costo gebühr",
    Rate: "rate",
    Sum: "cost costs charge charges fee fees",
    Connection: "connect connection conn setup startup surcharge flagfall establishment ppc verbindung \
        establecimiento risposta",
    Call: "call calls",
    Per: "per each every pro par por",
    First: "first initial init 1st",
    Next: "next subsequent following additional thereafter",
    Minimum: "minimum minimal mcd",
    Step: "step steps increment increments incr inc interval intervals block blocks pulse billing \
        rounding resolution period takt taktung",
    Length: "duration time length",
    Minute: "minute minutes minuten minuto mins ppm cpm",
    Second: "second seconds sec secs s sekunde",
    Message: "sms message messages msg mms",
    Date: "date datetime datum fecha",
    From: "effective eff start starts from activation since begin begins valid validity gültig",
    Until: "until till to thru through end ends stop expires expiry expiration expire bis",
    Status: "status change changes action indicator",
    Barred: "barred blocked forbidden reject rejected disabled closed inactive",
    Withdrawn: "deleted delete discontinued withdrawn removed",
    Enabled: "enabled active allowed",
    Origin: "origin origins origination originating orig caller source src ani",
    Interstate: "interstate inter",
    Intrastate: "intrastate intra",
    Indeterminate: "indeterminate indeterm indet ij undetermined nonjurisdictional",
    Old: "old previous prev prior current last",
    New: "new",
    Currency: "currency währung devise moneda",
    Condition: "peak offpeak off weekend night evening intralata local buy internal wholesale disconnect \
        grace included free nocharge vat tax discount markup margin multiplier addition max maximum \
        mobile fixed landline inbound incoming monthly unit",
    Trivia: "id iso mcc mnc mccmnc asr acd pdd quality created modified updated difference diff delta variance",
    Exchange: "lata ocn",
    Filler: "dial dialing dialling dialed dialled calling called target for of in the voice outbound \
        up set a e sell sale selling retail termination",
}

fn meanings(word: &str) -> u64 {
    let has_it = WORDS.iter().filter(|(_, words)| words.split_whitespace().any(|own| own == word));
    has_it.fold(0, |all, (meaning, _)| all | 1 << *meaning as u8)
}

/// The known words that one like "dialprefix" is made of.
fn parts(word: &str) -> Option<Vec<&str>> {
    if meanings(word) != 0 || word == "min" {
        return Some(vec![word]);
    }
    (3..word.len().saturating_sub(2)).rev().find_map(|at| {
        let (head, rest) =
            word.split_at_checked(at).filter(|own| meanings(own.0) != 0 || own.0 == "min")?;
        Some([vec![head], parts(rest)?].concat())
    })
}

fn words(heading: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for letter in heading.chars().take(200) {
        let is_break = (last.is_lowercase() && letter.is_uppercase())
            || (last.is_ascii_digit() != letter.is_ascii_digit() && (last, letter) != ('1', 's'));
        spaced += if letter == '/' {
            " per "
        } else if is_break {
            " "
        } else {
            ""
        };
        spaced.extend(letter.to_lowercase());
        last = letter;
    }
    let spaced =
        spaced.replace("set-up", "setup").replace("set up", "setup").replace("start-up", "startup");
    let all =
        spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty());
    let split = |word| Some(word).filter(|own: &&str| own.len() <= 30).and_then(parts);
    all.flat_map(|word| split(word).unwrap_or(vec![word])).map(String::from).collect()
}

#[derive(Clone, Default)]
pub(super) struct Heading {
    pub(super) text: String,
    meanings: u64,
    has_unknown_words: bool,
    /// The usage that a price is for.
    pub(super) per: Option<(Unit, Units)>,
    pub(super) denomination: Denomination,
}

impl Heading {
    pub(super) fn new(text: &str, currency: Currency) -> Self {
        let denomination = Denomination::named_by(text, currency);
        let (mut heading, words) =
            (Self { text: text.into(), denomination, ..Self::default() }, words(text));
        for (place, word) in words.iter().enumerate() {
            let before = place.checked_sub(1).map_or("", |place| &words[place]);
            let is_unit = heading.has(&[Meaning::Price, Meaning::Per])
                || before.parse::<u64>().is_ok()
                || text.to_lowercase().contains("(min)");
            let own = match word.as_str() {
                "min" if is_unit => meanings("minute"),
                "min" => meanings("minimum"),
                "1" if place + 1 == words.len() => meanings("first"),
                "n" => meanings("next"),
                word => meanings(word),
            };
            let size = match word.as_str() {
                _ if own & 1 << Meaning::Minute as u8 != 0 => Some((Unit::Second, 60)),
                _ if own & 1 << Meaning::Second as u8 != 0 => Some((Unit::Second, 1)),
                _ if own & 1 << Meaning::Message as u8 != 0 => Some((Unit::Event, 1)),
                "hour" => Some((Unit::Second, 3600)),
                "kb" => Some((Unit::Octet, 1000)),
                "mb" => Some((Unit::Octet, 1_000_000)),
                "gb" => Some((Unit::Octet, 1_000_000_000)),
                _ => None,
            };
            let count =
                before.parse::<u16>().ok().filter(|count| (1..=1000).contains(count)).unwrap_or(1);
            heading.per =
                size.map(|(unit, size)| (unit, Units(size * u64::from(count)))).or(heading.per);
            heading.meanings |= own;
            heading.has_unknown_words |= own == 0
                && size.is_none()
                && word.parse::<u64>().is_err()
                && !Denomination::named_by(&word.to_uppercase(), currency).is_named();
        }
        heading
    }

    /// Whether it has any of them.
    pub(super) fn has(&self, meanings: &[Meaning]) -> bool {
        meanings.iter().any(|meaning| self.meanings & 1 << *meaning as u8 != 0)
    }

    /// Whether it only informs, whatever its cells look like.
    pub(super) fn is_trivia(&self) -> bool {
        self.has(&[Meaning::Trivia, Meaning::Exchange])
    }

    /// Whether numbers under it would bear on prices.
    pub(super) fn names_terms(&self) -> bool {
        use Meaning::*;
        let terms = [
            Price, Connection, First, Next, Minimum, Step, Length, Minute, Second, Date, From,
            Until,
        ];
        self.has(&terms)
            || self.has(&[
                Code,
                Origin,
                Interstate,
                Intrastate,
                Indeterminate,
                Condition,
                Barred,
                Withdrawn,
            ])
            || self.denomination.is_named()
    }

    /// What it would be read as, and how much doubt there is about that. The least doubt wins.
    pub(super) fn role(&self, look: Look, unit: Unit) -> Option<(Role, u8)> {
        use Meaning::*;
        let has = |meanings: &[Meaning]| self.has(meanings);
        let fits = |shape| look.has(shape) || look.has(Shape::Empty);
        let is_price = has(&[Price, Connection, Interstate, Intrastate, Indeterminate]);
        let role = match () {
            () if self.is_trivia() => return None,
            () if has(&[Currency]) && !look.has(Shape::Number) => Role::Currency,
            () if has(&[Origin]) && !is_price => Role::Origin,
            () if has(&[Date]) || (has(&[From, Until]) && fits(Shape::Date) && !has(&[Code])) => {
                if has(&[Until]) {
                    Role::Until
                } else {
                    Role::Effective
                }
            }
            () if has(&[Barred]) => Role::Barred,
            () if has(&[Withdrawn]) => Role::Withdrawn,
            () if has(&[Enabled]) && !is_price => Role::Enabled,
            () if has(&[Status]) => {
                return (!look.has(Shape::Fraction)).then_some((Role::Status, 0));
            }
            () if look.has(Shape::Status) && !is_price && !has(&[Name, Country]) => {
                return Some((Role::Status, 1));
            }
            () => return self.steps(look).or(self.money(look, unit)).or(self.code_or_name(look)),
        };
        Some((role, self.has_unknown_words.into()))
    }

    fn steps(&self, look: Look) -> Option<(Role, u8)> {
        use Meaning::*;
        let has = |meanings: &[Meaning]| self.has(meanings);
        let is_counted =
            [Shape::Whole, Shape::Steps, Shape::Empty].into_iter().any(|own| look.has(own));
        let is_length = has(&[Step, Length]) || (has(&[Minimum]) && has(&[Rate]));
        if !is_counted || has(&[Condition, Connection]) || (has(&[Price]) && !is_length) {
            return None;
        }
        let has_both = look.has(Shape::Steps) && !look.has(Shape::Whole);
        match () {
            () if has(&[Price]) && has(&[Per]) => None,
            () if has(&[First, Minimum]) && !has_both => Some((Role::First, 0)),
            () if has(&[Step, Next]) || (has_both && has(&[First, Minimum])) => {
                Some((Role::Step, 0))
            }
            () if has_both && !has(&[Code, Country, Area, Name]) => Some((Role::Step, 1)),
            () => None,
        }
    }

    fn money(&self, look: Look, unit: Unit) -> Option<(Role, u8)> {
        use Meaning::*;
        let has = |meanings: &[Meaning]| self.has(meanings);
        let is_price = has(&[Price, Connection, Interstate, Intrastate, Indeterminate])
            || self.denomination.is_named()
            || (has(&[Per]) && (self.per.is_some() || has(&[Call])));
        if !is_price || !(look.has(Shape::Number) || look.has(Shape::Empty)) {
            return None;
        }
        let is_per_call = has(&[Call]) && has(&[Per]) && self.per.is_none() && unit == Unit::Second;
        let role = match () {
            () if has(&[Minimum]) => return None,
            () if has(&[Connection]) || is_per_call => Role::Startup,
            () if has(&[Old]) => Role::PreviousRate,
            () if has(&[Interstate]) => Role::Interstate,
            () if has(&[Intrastate]) => Role::Intrastate,
            () if has(&[First]) => Role::FirstRate,
            () => Role::Rate,
        };
        let is_for_others = self.per.is_some_and(|(own, _)| own != unit);
        // Only a rate can be one of several. An "initial charge" may be a fee, or for the whole block.
        if role != Role::Rate && (has(&[Condition]) || (role == Role::FirstRate && has(&[Sum]))) {
            return None;
        }
        let doubts = [self.has_unknown_words, has(&[Condition]), is_for_others];
        Some((role, doubts.into_iter().zip([1, 2, 4]).map(|(is, much)| u8::from(is) * much).sum()))
    }

    fn code_or_name(&self, look: Look) -> Option<(Role, u8)> {
        use Meaning::*;
        let has = |meanings: &[Meaning]| self.has(meanings);
        let is_code = look.has(Shape::Code) || (look.has(Shape::Empty) && has(&[Code, Area]));
        match () {
            () if !is_code && has(&[Name]) => Some((Role::Destination, 0)),
            () if !is_code => (has(&[Country]) && !has(&[Code])).then_some((Role::Destination, 1)),
            () if has(&[Until]) && has(&[Code]) => None,
            () if has(&[Country]) && !has(&[Area]) || (has(&[Npa]) && !has(&[Nxx])) => {
                Some((Role::Country, 0))
            }
            () if has(&[Code, Area, Nxx]) => Some((Role::Prefix, self.has_unknown_words.into())),
            () => has(&[Name]).then_some((Role::Prefix, 2)),
        }
    }
}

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
        "" | ".0" | ",0" | "s" | "sec" | "secs" | "second" | "seconds" => 1,
        "min" | "minute" | "minutes" => 60,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(factor)
}

/// The first block and the step in a cell like 30/6.
pub(super) fn both_steps(cell: &str) -> Option<(u64, u64)> {
    let (first, step) = cell.split_once(['/', '+', '-'])?;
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
