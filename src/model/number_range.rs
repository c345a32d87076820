//! An identity that stands for a block of phone numbers, like `e164:41445550100..41445550199`.

use super::identity::digits;
use super::{Identity, IdentityKind, Invalid, limits};

/// E.164 allows no more digits.
const DIGITS: usize = 15;

/// Numbers of one length, from the first to the last.
#[derive(Clone, Copy)]
struct Block {
    length: usize,
    first: u64,
    last: u64,
}

impl Block {
    fn identity(self) -> Identity {
        let Self { length, first, last } = self;
        match first == last {
            true => Identity::number(&format!("{first:0length$}")),
            false => Identity::number(&format!("{first:0length$}..{last:0length$}")),
        }
    }
}

impl Identity {
    pub(super) fn range(first: &str, last: &str) -> Result<Self, Invalid> {
        let number = |text| {
            let own = digits(text).filter(|own| own.len() <= DIGITS)?;
            Some((own.len(), own.parse::<u64>().ok()?))
        };
        let cause = match (number(first.trim()), number(last.trim())) {
            (Some((length, first)), Some((other, last))) if length == other && first <= last => {
                if last - first < limits::NUMBERS as u64 {
                    return Ok(Block { length, first, last }.identity());
                }
                format!("has more than {} numbers", limits::NUMBERS)
            }
            _ => "needs two whole numbers of one length, the lower first, like 41445550100..41445550199".into(),
        };
        Err(Invalid(format!("the range \"{first}..{last}\" {cause}")))
    }

    pub(crate) fn is_range(&self) -> bool {
        matches!(self.parts(), (IdentityKind::E164, value) if value.contains('.'))
    }

    fn block(&self) -> Option<Block> {
        let (IdentityKind::E164, value) = self.parts() else { return None };
        let (first, last) = value.split_once("..").unwrap_or((value, value));
        Some(Block { length: first.len(), first: first.parse().ok()?, last: last.parse().ok()? })
    }

    /// The identities by which requests can name it: itself, or each number of its range.
    pub(crate) fn members(&self) -> impl Iterator<Item = Self> + use<> {
        let block = self.is_range().then(|| self.block()).flatten();
        let numbers = block.into_iter().flat_map(|own| {
            (own.first..=own.last)
                .map(move |number| Block { first: number, last: number, ..own }.identity())
        });
        block.is_none().then(|| self.clone()).into_iter().chain(numbers)
    }

    /// How many members it has.
    pub(crate) fn size(&self) -> usize {
        self.block().map_or(1, |own| usize::try_from(own.last - own.first).unwrap_or(0) + 1)
    }

    /// Whether the two have a member in common.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let meet = |(ours, theirs): (Block, Block)| {
            ours.length == theirs.length && ours.first <= theirs.last && theirs.first <= ours.last
        };
        self == other
            || ((self.is_range() || other.is_range())
                && self.block().zip(other.block()).is_some_and(meet))
    }

    /// What is left of it without the members of `others`.
    pub(crate) fn without(&self, others: &[Self]) -> Vec<Self> {
        let cut = |own: Self, other: &Self| match own.block().zip(other.block()) {
            _ if !own.overlaps(other) => vec![own],
            Some((ours, theirs)) => {
                let below =
                    (ours.first < theirs.first).then(|| Block { last: theirs.first - 1, ..ours });
                let above =
                    (theirs.last < ours.last).then(|| Block { first: theirs.last + 1, ..ours });
                below.into_iter().chain(above).map(Block::identity).collect()
            }
            None => Vec::new(),
        };
        others.iter().fold(vec![self.clone()], |left, other| {
            left.into_iter().flat_map(|own| cut(own, other)).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Identity {
        text.parse().unwrap()
    }

    #[test]
    fn a_range_has_its_numbers_with_their_leading_zeros() {
        let members: Vec<_> = read("0098..0100").members().collect();
        assert_eq!(members, ["0098", "0099", "0100"].map(read));
        assert_eq!(read("+41 44 100 .. +41 44 199"), read("e164:4144100..4144199"));
        assert_eq!(read("4144100..4144100"), read("4144100"));
    }

    #[test]
    fn a_number_splits_the_range_that_it_is_taken_from() {
        let range = read("100..199");
        assert_eq!(
            range.without(&[read("150"), read("190..299")]),
            ["100..149", "151..189"].map(read)
        );
        assert_eq!(range.without(&[read("0150"), read("imsi:150")]), [range]);
    }

    #[test]
    fn a_range_is_refused_unless_its_ends_fit() {
        for text in ["41445550100..99", "200..100", "100000..110000", "..100", "1..2..3a"] {
            assert!(text.parse::<Identity>().unwrap_err().0.starts_with("the range"), "{text}");
        }
    }
}
