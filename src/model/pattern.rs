//! Text with wildcards, as operators write it in the catalog.

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use serde::Deserialize;
use wildmatch::WildMatch;

/// `*` stands for any text and `?` for one character. Case does not matter.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(from = "String")]
pub(crate) struct Pattern(WildMatch);

impl Pattern {
    pub(crate) fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }
}

impl<T: AsRef<str>> From<T> for Pattern {
    fn from(text: T) -> Self {
        Self(WildMatch::new_case_insensitive(text.as_ref()))
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl<C> Encode<C> for Pattern {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        to.str(&self.to_string())?.ok()
    }
}

impl<C> Decode<'_, C> for Pattern {
    fn decode(from: &mut Decoder<'_>, _: &mut C) -> Result<Self, decode::Error> {
        from.str().map(Self::from)
    }
}
