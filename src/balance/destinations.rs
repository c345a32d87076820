//! The numbers that a bundle covers. A long list is stored once, and accounts have only its digest.

use std::sync::Arc;

use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_128;

use crate::model::{AnyOf, Pattern};

/// Up to so many patterns stay in the account.
const FEW: usize = 8;

#[derive(Debug, Clone)]
pub(crate) enum Destinations {
    Few(AnyOf<Pattern>),
    /// As the catalog has them.
    Many(DestinationList),
    /// By the list's digest. The ledger reads the list when it loads the account.
    Apart([u8; 16], Option<DestinationList>),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct DestinationList(Arc<Indexed>);

#[derive(Debug, Default)]
struct Indexed {
    patterns: AnyOf<Pattern>,
    digest: [u8; 16],
    /// Of the patterns that are digits and a star.
    prefixes: FxHashSet<String>,
    others: AnyOf<Pattern>,
}

impl DestinationList {
    fn new(patterns: AnyOf<Pattern>) -> Self {
        let encoded = minicbor::to_vec(&patterns).expect("writing to memory cannot fail");
        let mut list = Indexed { digest: xxh3_128(&encoded).to_be_bytes(), ..Indexed::default() };
        for pattern in &patterns.0 {
            let is_number = |text: &&str| text.bytes().all(|byte| byte.is_ascii_digit());
            match pattern.to_string().strip_suffix('*').filter(is_number) {
                Some(prefix) => _ = list.prefixes.insert(prefix.into()),
                None => list.others.0.push(pattern.clone()),
            }
        }
        Self(Indexed { patterns, ..list }.into())
    }

    fn has(&self, called: &str) -> bool {
        let Indexed { prefixes, others, .. } = &*self.0;
        let digits = called.bytes().take_while(u8::is_ascii_digit).count();
        (0..=digits).any(|length| prefixes.contains(&called[..length]))
            || (!others.0.is_empty() && others.matches(Some(called)))
    }
}

impl From<AnyOf<Pattern>> for Destinations {
    fn from(patterns: AnyOf<Pattern>) -> Self {
        match patterns.0.len() {
            ..=FEW => Self::Few(patterns),
            _ => Self::Many(DestinationList::new(patterns)),
        }
    }
}

impl Destinations {
    pub(super) fn matches(&self, called: Option<&str>) -> bool {
        match self {
            Self::Few(patterns) => patterns.matches(called),
            Self::Many(list) | Self::Apart(_, Some(list)) => called.is_some_and(|to| list.has(to)),
            Self::Apart(_, None) => unreachable!("an account is loaded with its destinations"),
        }
    }

    fn digest(&self) -> Option<[u8; 16]> {
        match self {
            Self::Few(_) => None,
            Self::Many(list) => Some(list.0.digest),
            Self::Apart(digest, _) => Some(*digest),
        }
    }

    /// The digest of the list that has yet to be read.
    pub(crate) fn unread(&self) -> Option<[u8; 16]> {
        self.digest().filter(|_| matches!(self, Self::Apart(_, None)))
    }

    pub(crate) fn read(&mut self, list: DestinationList) {
        if let Self::Apart(_, place) = self {
            *place = Some(list);
        }
    }

    /// Has a long list encoded as its digest from now on. Gives what must be stored under that.
    pub(crate) fn set_apart(&mut self) -> Option<([u8; 16], &DestinationList)> {
        if let Self::Many(list) = self {
            *self = Self::Apart(list.0.digest, Some(list.clone()));
        }
        if let Self::Apart(digest, Some(list)) = self { Some((*digest, list)) } else { None }
    }
}

impl PartialEq for Destinations {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Few(own), Self::Few(other)) => own == other,
            _ => self.digest() == other.digest(),
        }
    }
}

type Encoded<W> = Result<(), encode::Error<<W as encode::Write>::Error>>;

impl<C> Encode<C> for DestinationList {
    fn encode<W: encode::Write>(&self, to: &mut Encoder<W>, context: &mut C) -> Encoded<W> {
        self.0.patterns.encode(to, context)
    }
}

impl<C> Decode<'_, C> for DestinationList {
    fn decode(from: &mut Decoder<'_>, context: &mut C) -> Result<Self, decode::Error> {
        from.decode_with(context).map(Self::new)
    }
}

impl<C> Encode<C> for Destinations {
    fn encode<W: encode::Write>(&self, to: &mut Encoder<W>, context: &mut C) -> Encoded<W> {
        match self {
            Self::Few(patterns) => patterns.encode(to, context),
            Self::Many(list) => list.encode(to, context),
            Self::Apart(digest, _) => to.bytes(digest)?.ok(),
        }
    }
}

impl<C> Decode<'_, C> for Destinations {
    fn decode(from: &mut Decoder<'_>, context: &mut C) -> Result<Self, decode::Error> {
        if from.datatype()? != Type::Bytes {
            return from.decode_with::<_, AnyOf<Pattern>>(context).map(Self::from);
        }
        Ok(Self::Apart(from.bytes()?.try_into().map_err(decode::Error::custom)?, None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_fits_what_its_patterns_fit() {
        let texts = ["41*", "+4917*", "1?5", "*@A.example", "33", "0*", "7*7", "88*", "881*"];
        let patterns: AnyOf<_> = texts.into_iter().map(Pattern::new).collect();
        let list = Destinations::from(patterns.clone());
        assert!(matches!(list, Destinations::Many(_)));
        for called in "41,4,410,4917é,491,125,1255,x@a.example,33,331,,0,707,70,8,x41".split(',') {
            assert_eq!(list.matches(Some(called)), patterns.matches(Some(called)), "{called}");
        }
        assert!(!list.matches(None));
    }
}
