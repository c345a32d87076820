//! Text with wildcards, and lists of alternatives, as operators write them in the catalog.

use std::convert::Infallible;
use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use minicbor::{Decode, Encode};
use serde::de::value::SeqAccessDeserializer;
use serde::de::{self, IntoDeserializer};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use wildmatch::WildMatch;

use super::{cbor_as_text, limits};

/// `*` stands for any text and `?` for one character. Case does not matter, nor does the plus
/// before a number. In a list, one that starts with `!` takes what it fits out of the list.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Pattern {
    wildcards: WildMatch,
    pub(crate) excludes: bool,
}

impl Pattern {
    pub(crate) fn new(text: &str) -> Self {
        let (excludes, text) = text.strip_prefix('!').map_or((false, text), |rest| (true, rest));
        let wildcards = WildMatch::new_case_insensitive(text.strip_prefix('+').unwrap_or(text));
        Self { wildcards, excludes }
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        self.wildcards.matches(text)
    }

    /// What was not said fits no pattern, not even `*`.
    pub(crate) fn list_has(list: &[Self], text: Option<&str>) -> bool {
        let fits = |pattern: &Self| text.is_some_and(|text| pattern.matches(text));
        let mut wanted = list.iter().filter(|pattern| !pattern.excludes).peekable();
        (wanted.peek().is_none() || wanted.any(fits))
            && !list.iter().any(|pattern| pattern.excludes && fits(pattern))
    }

    /// Without the `!`.
    pub(crate) fn text(&self) -> String {
        self.wildcards.to_string()
    }
}

impl FromStr for Pattern {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self::new(text))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.excludes { "!" } else { "" }, self.wildcards)
    }
}

impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (text, most) = (String::deserialize(from)?, limits::PATTERN_BYTES);
        let too_long = || de::Error::custom(format!("a pattern has at most {most} bytes"));
        (text.len() <= most).then(|| Self::new(&text)).ok_or_else(too_long)
    }
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

cbor_as_text!(Pattern);

/// Alternatives, written as one value or as a list. With none, anything fits.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct AnyOf<T>(#[n(0)] pub Vec<T>);

impl<T> AnyOf<T> {
    pub(crate) fn fits(&self, is_it: impl FnMut(&T) -> bool) -> bool {
        self.0.is_empty() || self.0.iter().any(is_it)
    }

    pub(crate) fn has(&self, value: Option<&T>) -> bool
    where
        T: PartialEq,
    {
        self.fits(|wanted| Some(wanted) == value)
    }
}

impl AnyOf<Pattern> {
    pub(crate) fn matches(&self, text: Option<&str>) -> bool {
        Pattern::list_has(&self.0, text)
    }
}

impl<T> Default for AnyOf<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> FromIterator<T> for AnyOf<T> {
    fn from_iter<I: IntoIterator<Item = T>>(alternatives: I) -> Self {
        Self(alternatives.into_iter().collect())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for AnyOf<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct OneOrMany<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> de::Visitor<'de> for OneOrMany<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a value or a list of values")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(text.into_deserializer())?])
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(number.into_deserializer())?])
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(number.into_deserializer())?])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
                let list = Vec::deserialize(SeqAccessDeserializer::new(list))?;
                if list.is_empty() {
                    Err(de::Error::custom(
                        "an empty list would fit nothing; leave the key out to fit all",
                    ))
                } else if list.len() > limits::ALTERNATIVES {
                    let most = limits::ALTERNATIVES;
                    Err(de::Error::custom(format!("a list has at most {most} values")))
                } else {
                    Ok(list)
                }
            }
        }

        from.deserialize_any(OneOrMany(PhantomData)).map(Self)
    }
}
