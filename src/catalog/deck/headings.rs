//! What a column is, by the words of its heading together with the look of its cells.

use super::looks::{Look, Shape, both_steps};
use super::options::Role;
use crate::catalog::currencies::Denomination;
use crate::model::{Currency, Unit, Units};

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
        vorwahlen indicatif préfixe prefixe prefijo prefixo prefisso código codigo numero cc npanxx dial",
    Country: "country cc land pays país pais paese",
    Area: "area city ndc",
    Npa: "npa npanxx",
    Nxx: "nxx npanxx",
    Name: "destination destinations dest dst description desc name zone region location network \
        operator ziel destino destinazione",
    Price: "rate rates price prices pricing cost costs tariff charge charges fee fees surcharge tarief pris ppm cpm ppc preis \
        tarif prix precio tarifa preço preco prezzo costo gebühr",
    Rate: "rate",
    Sum: "cost costs charge charges fee fees",
    Connection: "connect connection conn setup startup flagfall establishment ppc verbindung \
        establecimiento risposta",
    Surcharge: "surcharge",
    Call: "call calls",
    Per: "per each every pro par por",
    First: "first initial init 1st",
    Next: "next sub subsequent following additional thereafter",
    Minimum: "minimum minimal mcd mindestdauer",
    Step: "step steps increment increments incr inc interval intervals block blocks pulse billing \
        rounding resolution period takt taktung",
    Length: "duration time length",
    Minute: "minute minutes minuten minuto mins ppm cpm",
    Second: "second seconds sec secs sek sekunde sekunden seconde segundo secondo",
    Message: "sms message messages msg mms",
    Date: "date datetime datum fecha",
    From: "effective eff start starts from activation since begin begins valid validity gültig implementation effet wef début debut inicio",
    Until: "until till to thru through end ends stop expires expiry expiration expire bis",
    Ending: "exp termination closing deactivation delete deletion disconnect cease last fin",
    Status: "status change changes action indicator",
    Change: "change changes",
    Barred: "barred blocked forbidden reject rejected disabled closed inactive",
    Withdrawn: "deleted delete discontinued withdrawn removed",
    Enabled: "enabled active allowed available supported",
    Origin: "origin origins origination originating orig caller source src ani",
    Calling: "calling cli a from",
    Interstate: "interstate inter",
    Intrastate: "intrastate intra",
    Indeterminate: "indeterminate indeterm indet ij undetermined nonjurisdictional jurisdictional",
    Old: "old previous prev prior current last",
    Current: "current",
    New: "new",
    Currency: "currency ccy cur curr währung devise moneda",
    Condition: "peak offpeak off weekend night evening intralata local buy internal wholesale disconnect \
        grace included free nocharge vat tax discount markup margin multiplier addition max maximum \
        mobile fixed landline inbound incoming monthly unit",
    Trivia: "id iso mcc mnc mccmnc asr acd pdd quality created modified updated difference diff delta variance",
    Exchange: "lata ocn",
    Filler: "state string voice dialing dialling dialed dialled called b target for of in the outbound \
        up set e u d m dd mm yyyy utc gmt sell sale selling retail termination",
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
    let spaced = spaced
        .replace(" ,000", "000")
        .replace(" , 000", "000")
        .replace("set-up", "setup")
        .replace("set up", "setup")
        .replace("start-up", "startup")
        .replace("flag fall", "flagfall")
        .replace("w.e.f", "wef");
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
    /// The first block and the step, if it names them.
    pub(super) steps: Option<(u64, u64)>,
    pub(super) denomination: Denomination,
}

/// The usage that a word stands for. A lone "s" is one only after "per" or a number.
fn size_of(word: &str, own: u64, is_counted: bool) -> Option<(Unit, u64)> {
    let means = |meaning| own & 1 << meaning as u8 != 0;
    match word {
        _ if means(Meaning::Minute) => Some((Unit::Second, 60)),
        _ if means(Meaning::Second) || (word == "s" && is_counted) => Some((Unit::Second, 1)),
        _ if means(Meaning::Message) => Some((Unit::Event, 1)),
        "hour" | "hr" => Some((Unit::Second, 3600)),
        "kb" => Some((Unit::Octet, 1000)),
        "mb" => Some((Unit::Octet, 1_000_000)),
        "gb" => Some((Unit::Octet, 1_000_000_000)),
        _ => None,
    }
}

/// The first block and the step in a text like "Rate (30/6)".
pub(super) fn steps_in(text: &str) -> Option<(u64, u64)> {
    let mut words = text.split([' ', '(', ')', ':', ',']).filter(|word| word.contains(['/', '+']));
    words.find_map(|word| {
        both_steps(word.trim_end_matches('.'))
            .filter(|(first, step)| (1..=*first).contains(step) && *first <= 600)
    })
}

impl Heading {
    pub(super) fn new(text: &str, currency: Currency) -> Self {
        let denomination = Denomination::named_by(text, currency);
        let (mut heading, words) =
            (Self { text: text.into(), denomination, ..Self::default() }, words(text));
        let mut sizes = Vec::new();
        for (place, word) in words.iter().enumerate() {
            let before = |back| place.checked_sub(back).map_or("", |place| &words[place]);
            let count = before(1).parse::<u16>().ok().filter(|count| *count > 0);
            let follows_per =
                meanings(before(1 + usize::from(count.is_some()))) & 1 << Meaning::Per as u8 != 0;
            let is_unit = heading.has(&[Meaning::Price, Meaning::Per])
                || count.is_some()
                || text.to_lowercase().contains("(min)");
            let own = match word.as_str() {
                "min" if is_unit => meanings("minute"),
                "min" => meanings("minimum"),
                "1" if place + 1 == words.len()
                    && place > 0
                    && meanings(before(1)) & 1 << Meaning::Per as u8 == 0
                    && before(1).len() > 1 =>
                {
                    meanings("first")
                }
                "n" => meanings("next"),
                "second" if place == 0 => meanings("next"),
                word => meanings(word),
            };
            let size = size_of(word, own, follows_per || count.is_some());
            // In "6 sec increments" and "billed per second", the seconds are the steps.
            let is_step = words
                .get(place + 1)
                .is_some_and(|next| meanings(next) & 1 << Meaning::Step as u8 != 0)
                || [before(2), before(3)]
                    .iter()
                    .any(|own| ["billed", "billing", "charged"].contains(own));
            let usage =
                size.map(|(unit, size)| (unit, Units(size * u64::from(count.unwrap_or(1)))));
            match usage {
                Some((_, step)) if is_step && heading.has(&[Meaning::Price]) => {
                    heading.steps = Some((step.0, step.0))
                }
                usage => sizes.extend(usage.map(|usage| (!follows_per, usage))),
            }
            heading.meanings |= own;
            heading.has_unknown_words |= own == 0
                && size.is_none()
                && word.parse::<u64>().is_err()
                && !Denomination::named_by(&word.to_uppercase(), currency).is_named();
        }
        heading.per =
            sizes.into_iter().min_by_key(|(is_loose, _)| *is_loose).map(|(_, usage)| usage);
        heading.steps = steps_in(text).or(heading.steps);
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
            Price, Per, Connection, First, Next, Minimum, Step, Length, Minute, Second, Date, From,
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
            () if has(&[Currency]) && !look.has(Shape::Number) => Role::Currency,
            () if self.is_trivia() => return None,
            () if has(&[Calling])
                && has(&[Code])
                && !self.text.to_lowercase().contains("code")
                && !has(&[From]) =>
            {
                Role::Origin
            }
            () if has(&[Date]) && has(&[Ending]) => Role::Until,
            () if has(&[Date]) && self.has_unknown_words && !has(&[From, Until]) => return None,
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
                return (!look.has(Shape::Fraction)
                    && (!has(&[Change]) || look.has(Shape::Status) || look.has(Shape::Empty)))
                .then_some((Role::Status, 0));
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
        let is_length = has(&[Step, Length]) || (has(&[Minimum]) && has(&[Rate, Second]));
        if !is_counted || has(&[Condition, Connection]) || (has(&[Price]) && !is_length) {
            return None;
        }
        let is_about_steps = has(&[First, Minimum, Step]);
        let has_both = look.has(Shape::Steps) && !look.has(Shape::Whole);
        match () {
            () if has(&[Price]) && has(&[Per]) => None,
            () if has(&[First, Minimum, From]) && is_about_steps && !has_both => {
                Some((Role::First, 0))
            }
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
            || (has(&[First, Next]) && self.per.is_some() && look.has(Shape::Fraction))
            || (has(&[Per]) && (self.per.is_some() || has(&[Call])));
        if !is_price || !(look.has(Shape::Number) || look.has(Shape::Empty)) {
            return None;
        }
        let is_per_call =
            has(&[Call]) && has(&[Per, Sum]) && self.per.is_none() && unit == Unit::Second;
        // It may be for each minute, or for some callers.
        let is_unclear = has(&[Surcharge])
            && (self.has_unknown_words || has(&[Origin]) || self.per.is_some())
            || (has(&[Connection]) && self.per.is_some() && has(&[Per]))
            || (has(&[Interstate, Intrastate]) && self.has_unknown_words);
        let role = match () {
            () if has(&[Minimum]) || is_unclear => return None,
            () if has(&[Connection, Surcharge]) || is_per_call => Role::Startup,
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
        let is_vague = self.per.is_none() && unit != Unit::Second;
        let doubts = [is_vague, self.has_unknown_words, has(&[Condition]), is_for_others];
        Some((
            role,
            doubts.into_iter().zip([1, 2, 4, 8]).map(|(is, much)| u8::from(is) * much).sum(),
        ))
    }

    fn code_or_name(&self, look: Look) -> Option<(Role, u8)> {
        use Meaning::*;
        let has = |meanings: &[Meaning]| self.has(meanings);
        let is_code = look.has(Shape::Code) || (look.has(Shape::Empty) && has(&[Code, Area]));
        match () {
            () if !is_code && has(&[Name]) && !has(&[Length]) => Some((Role::Destination, 0)),
            () if !is_code => (has(&[Country]) && !has(&[Code])).then_some((Role::Destination, 1)),
            () if has(&[Until]) && has(&[Code]) => None,
            () if has(&[Country]) && !has(&[Area]) || (has(&[Npa]) && !has(&[Nxx])) => {
                Some((Role::Country, 0))
            }
            () if has(&[Code, Area, Nxx]) => Some((Role::Prefix, self.has_unknown_words.into())),
            () => has(&[Name, Until]).then_some((Role::Prefix, 2)),
        }
    }
}
