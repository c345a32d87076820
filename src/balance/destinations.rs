//! The numbers that a bundle covers. A long list is stored once, and accounts have only its digest.

use std::sync::Arc;

use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use xxhash_rust::xxh3::xxh3_128;

use crate::model::{AnyOf, Pattern, Patterns};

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
pub(crate) struct DestinationList(Arc<Digested>);

#[derive(Debug, Default)]
struct Digested {
    patterns: Patterns,
    digest: [u8; 16],
}

impl DestinationList {
    fn new(patterns: AnyOf<Pattern>) -> Self {
        let encoded = minicbor::to_vec(&patterns).expect("writing to memory cannot fail");
        Self(
            Digested { patterns: patterns.into(), digest: xxh3_128(&encoded).to_be_bytes() }.into(),
        )
    }

    /// An empty one, which stands for a list that is lost, has none.
    fn has(&self, called: Option<&str>) -> bool {
        !self.0.patterns.0.is_empty() && self.0.patterns.matches(called)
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
            Self::Many(list) | Self::Apart(_, Some(list)) => list.has(called),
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
