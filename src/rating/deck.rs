//! A rate deck: prices by the longest prefix of the called number.

use std::fmt;

use minicbor::{Decode, Decoder, Encode, Encoder};
use rustc_hash::FxHashMap;

use super::Rate;
use crate::model::{Time, UnitPrice, Units};

/// The most digits that fit, behind a leading 1, into 64 bits.
const PREFIX_DIGITS: usize = 18;

/// The digits of a prefix behind a 1, which keeps their leading zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Prefix(#[n(0)] u64);

impl Prefix {
    /// `None` unless `digits` is up to 18 digits. The empty prefix fits every number.
    pub(crate) fn new(digits: &str) -> Option<Self> {
        (digits.len() <= PREFIX_DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| Self(digits.bytes().fold(1, |sum, digit| sum * 10 + u64::from(digit - b'0'))))
    }

    /// The digits at the start of a number.
    fn of(number: &str) -> Self {
        let digits = number.bytes().take(PREFIX_DIGITS).take_while(u8::is_ascii_digit).count();
        Self::new(&number[..digits]).unwrap_or(Self(1))
    }

    fn length(self) -> u32 {
        self.0.ilog10()
    }

    /// Itself, and then each shorter one that it starts with.
    fn and_shorter(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |prefix| (prefix.0 >= 10).then_some(Self(prefix.0 / 10)))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0 == 1 { "*" } else { "" })?;
        f.write_str(&self.0.to_string()[1..])
    }
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct DeckRow {
    #[n(0)]
    pub(crate) prefix: Prefix,
    /// `None` bars the destination.
    #[n(1)]
    pub(crate) price: Option<UnitPrice>,
    #[n(2)]
    pub(crate) first: Units,
    #[n(3)]
    pub(crate) step: Units,
    /// An index into the deck's destinations.
    #[n(4)]
    pub(crate) destination: u32,
    /// In place of the tariff's.
    #[n(5)]
    pub(crate) startup: Option<UnitPrice>,
    #[n(6)]
    pub(crate) from: Option<Time>,
    #[n(7)]
    pub(crate) until: Option<Time>,
    /// For the first block, if that has another price.
    #[n(8)]
    pub(crate) first_price: Option<UnitPrice>,
    /// An index into the deck's origins, if it is only for those callers.
    #[n(9)]
    pub(crate) origin: Option<u32>,
    /// It is an earlier deck's, and ends only because this one begins.
    #[n(10)]
    pub(crate) is_held: Option<bool>,
}

impl DeckRow {
    pub(crate) fn is_in_force(&self, time: Time) -> bool {
        self.from.is_none_or(|from| from <= time) && self.until.is_none_or(|until| time < until)
    }
}

/// The prefixes of some callers' numbers, in rising order.
pub(crate) type Origin = Vec<Prefix>;

#[derive(Debug)]
pub(crate) struct Deck {
    /// How many units a row's price is for.
    per: Units,
    /// By prefix, and among those of one prefix the latest first.
    rows: Vec<DeckRow>,
    destinations: Vec<String>,
    origins: Vec<Origin>,
    /// The first row of each prefix.
    index: FxHashMap<Prefix, usize>,
    /// Bit n is set if there is a prefix of n digits.
    lengths: u32,
}

impl Deck {
    pub(crate) fn new(
        per: Units,
        mut rows: Vec<DeckRow>,
        destinations: Vec<String>,
        origins: Vec<Origin>,
    ) -> Self {
        rows.sort_unstable_by_key(|row| (row.prefix, std::cmp::Reverse(row.from), row.origin));
        rows.shrink_to_fit();
        let index = rows.iter().enumerate().rev().map(|(place, row)| (row.prefix, place)).collect();
        let lengths = rows.iter().fold(0, |lengths, row| lengths | 1 << row.prefix.length());
        Self { per, rows, destinations, origins, index, lengths }
    }

    pub(crate) fn rows_of(&self, prefix: Prefix) -> &[DeckRow] {
        let rows = self.index.get(&prefix).map_or(&[][..], |first| &self.rows[*first..]);
        &rows[..rows.iter().take_while(|row| row.prefix == prefix).count()]
    }

    /// The rows of each prefix that `number` starts with, the longest first.
    pub(crate) fn along(&self, number: Prefix) -> impl Iterator<Item = &[DeckRow]> {
        let prefixes = number.and_shorter().filter(|own| self.lengths & 1 << own.length() != 0);
        prefixes.map(|prefix| self.rows_of(prefix)).filter(|rows| !rows.is_empty())
    }

    pub(crate) fn find(&self, number: &str, caller: Option<&str>, time: Time) -> Option<&DeckRow> {
        self.row_for(Prefix::of(number), caller.map(Prefix::of), time)
    }

    /// Among the rows in force for that caller: the longest prefix, and then the nearest origin.
    pub(crate) fn row_for(
        &self,
        number: Prefix,
        caller: Option<Prefix>,
        time: Time,
    ) -> Option<&DeckRow> {
        let nearness = |row: &DeckRow| match self.origin(row) {
            [] => Some(0),
            origin => {
                caller?.and_shorter().find(|own| origin.binary_search(own).is_ok()).map(|own| own.0)
            }
        };
        self.along(number).find_map(|rows| {
            let fitting = rows.iter().filter(|row| row.is_in_force(time));
            let near = fitting.filter_map(|row| Some((nearness(row)?, row)));
            near.min_by_key(|(nearness, _)| std::cmp::Reverse(*nearness)).map(|(_, row)| row)
        })
    }

    /// For each prefix the row that any caller would get, the longest prefixes first.
    pub(crate) fn in_force(&self, time: Time) -> impl Iterator<Item = &DeckRow> {
        let prefixes = self.rows.chunk_by(|first, second| first.prefix == second.prefix).rev();
        prefixes.filter_map(move |rows| {
            rows.iter().find(|row| row.is_in_force(time) && row.origin.is_none())
        })
    }

    /// `None` if the row is barred.
    pub(crate) fn rate(&self, row: &DeckRow) -> Option<Rate> {
        let DeckRow { first, step, first_price, .. } = *row;
        Some(Rate { price: row.price?, per: self.per, first, step, first_price })
    }

    pub(crate) fn per(&self) -> Units {
        self.per
    }

    /// All, by their prefixes.
    pub(crate) fn rows(&self) -> &[DeckRow] {
        &self.rows
    }

    pub(crate) fn destination(&self, row: &DeckRow) -> &str {
        self.destinations.get(row.destination as usize).map_or("", String::as_str)
    }

    /// Empty if the row is for any caller.
    pub(crate) fn origin(&self, row: &DeckRow) -> &[Prefix] {
        row.origin.and_then(|origin| self.origins.get(origin as usize)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn has_origins(&self) -> bool {
        !self.origins.is_empty()
    }
}

impl<C> Encode<C> for Deck {
    fn encode<W: minicbor::encode::Write>(
        &self,
        to: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        match self.has_origins() {
            true => (self.per, &self.rows, &self.destinations, &self.origins).encode(to, context),
            false => (self.per, &self.rows, &self.destinations).encode(to, context),
        }
    }
}

#[derive(Decode)]
struct Stored(
    #[n(0)] Units,
    #[n(1)] Vec<DeckRow>,
    #[n(2)] Vec<String>,
    #[n(3)] Option<Vec<Origin>>,
);

impl<C> Decode<'_, C> for Deck {
    fn decode(from: &mut Decoder<'_>, context: &mut C) -> Result<Self, minicbor::decode::Error> {
        let Stored(per, rows, destinations, origins) = from.decode_with(context)?;
        Ok(Self::new(per, rows, destinations, origins.unwrap_or_default()))
    }
}
