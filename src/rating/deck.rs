//! A rate deck: prices by the longest prefix of the called number.

use std::fmt;

use minicbor::{Decode, Decoder, Encode, Encoder};
use rustc_hash::FxHashMap;

use super::Rate;
use crate::model::{Amount, Time, Units};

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

    fn length(self) -> u32 {
        self.0.ilog10()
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
    pub(crate) price: Option<Amount>,
    #[n(2)]
    pub(crate) first: Units,
    #[n(3)]
    pub(crate) step: Units,
    /// An index into the deck's destinations.
    #[n(4)]
    pub(crate) destination: u32,
    /// In place of the tariff's.
    #[n(5)]
    pub(crate) startup: Option<Amount>,
    #[n(6)]
    pub(crate) from: Option<Time>,
    #[n(7)]
    pub(crate) until: Option<Time>,
}

impl DeckRow {
    fn is_in_force(&self, time: Time) -> bool {
        self.from.is_none_or(|from| from <= time) && self.until.is_none_or(|until| time < until)
    }
}

#[derive(Debug)]
pub(crate) struct Deck {
    /// How many units a row's price is for.
    per: Units,
    /// By prefix, and among those of one prefix the latest first.
    rows: Vec<DeckRow>,
    destinations: Vec<String>,
    /// The first row of each prefix.
    index: FxHashMap<Prefix, usize>,
    /// Bit n is set if there is a prefix of n digits.
    lengths: u32,
}

impl Deck {
    pub(crate) fn new(per: Units, mut rows: Vec<DeckRow>, destinations: Vec<String>) -> Self {
        rows.sort_unstable_by_key(|row| (row.prefix, std::cmp::Reverse(row.from)));
        rows.shrink_to_fit();
        let index = rows.iter().enumerate().rev().map(|(place, row)| (row.prefix, place)).collect();
        let lengths = rows.iter().fold(0, |lengths, row| lengths | 1 << row.prefix.length());
        Self { per, rows, destinations, index, lengths }
    }

    /// The row in force at `time` with the longest prefix of `number`.
    pub(crate) fn find(&self, number: &str, time: Time) -> Option<&DeckRow> {
        let digits = number.bytes().take(PREFIX_DIGITS).take_while(u8::is_ascii_digit).count();
        let longest = Prefix::new(&number[..digits])?;
        let prefixes = std::iter::successors(Some(longest), |prefix| {
            (prefix.0 >= 10).then_some(Prefix(prefix.0 / 10))
        });
        prefixes.filter(|prefix| self.lengths & 1 << prefix.length() != 0).find_map(|prefix| {
            let mut rows = self.rows[*self.index.get(&prefix)?..]
                .iter()
                .take_while(|row| row.prefix == prefix);
            rows.find(|row| row.is_in_force(time))
        })
    }

    /// For each prefix the row that [`Deck::find`] would take, the longest prefixes first.
    pub(crate) fn in_force(&self, time: Time) -> impl Iterator<Item = &DeckRow> {
        let prefixes = self.rows.chunk_by(|first, second| first.prefix == second.prefix).rev();
        prefixes.filter_map(move |rows| rows.iter().find(|row| row.is_in_force(time)))
    }

    /// `None` if the row is barred.
    pub(crate) fn rate(&self, row: &DeckRow) -> Option<Rate> {
        Some(Rate { price: row.price?, per: self.per, first: row.first, step: row.step })
    }

    /// All, by their prefixes.
    pub(crate) fn rows(&self) -> &[DeckRow] {
        &self.rows
    }

    pub(crate) fn destination(&self, row: &DeckRow) -> &str {
        self.destinations.get(row.destination as usize).map_or("", String::as_str)
    }
}

impl<C> Encode<C> for Deck {
    fn encode<W: minicbor::encode::Write>(
        &self,
        to: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        (self.per, &self.rows, &self.destinations).encode(to, context)
    }
}

impl<C> Decode<'_, C> for Deck {
    fn decode(from: &mut Decoder<'_>, context: &mut C) -> Result<Self, minicbor::decode::Error> {
        from.decode_with(context)
            .map(|(per, rows, destinations)| Self::new(per, rows, destinations))
    }
}
