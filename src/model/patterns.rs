//! A list of patterns that takes no longer to search when it is long.

use std::ops::Deref;
use std::sync::Arc;

use minicbor::{Decode, Decoder, Encode, decode};
use rustc_hash::FxHashSet;
use serde::Deserialize;

use super::{AnyOf, Pattern};

/// A list up to this long is searched one by one.
const SHORT: usize = 8;

#[derive(Debug, Clone, Default, PartialEq, Encode, Deserialize)]
#[serde(from = "AnyOf<Pattern>")]
#[cbor(transparent)]
pub(crate) struct Patterns {
    #[n(0)]
    all: AnyOf<Pattern>,
    /// Of those that include, and of those that exclude.
    #[cbor(skip)]
    index: Option<Arc<[Option<Index>; 2]>>,
}

/// Its sets are of ASCII text, in lower case.
#[derive(Debug, Default, PartialEq)]
struct Index {
    whole: FxHashSet<String>,
    /// Of the patterns whose only wildcard is a star at the end.
    prefixes: FxHashSet<String>,
    others: Vec<Pattern>,
}

impl Index {
    fn of(patterns: &[Pattern], excludes: bool) -> Option<Self> {
        let mut index = Self::default();
        for pattern in patterns.iter().filter(|pattern| pattern.excludes == excludes) {
            let text = pattern.text().to_ascii_lowercase();
            let (stem, set) = match text.strip_suffix('*') {
                Some(stem) => (stem, &mut index.prefixes),
                None => (text.as_str(), &mut index.whole),
            };
            match stem.is_ascii() && !stem.contains(['*', '?']) {
                true => _ = set.insert(stem.into()),
                false => index.others.push(pattern.clone()),
            }
        }
        (index != Self::default()).then_some(index)
    }

    fn has(&self, text: &str) -> bool {
        // The Kelvin sign is the only other character that an ASCII letter fits.
        let lower = text.replace('\u{212a}', "k").to_ascii_lowercase();
        self.whole.contains(&lower)
            || (0..=lower.len())
                .filter_map(|end| lower.get(..end))
                .any(|own| self.prefixes.contains(own))
            || self.others.iter().any(|pattern| pattern.matches(text))
    }
}

impl Patterns {
    pub(crate) fn matches(&self, text: Option<&str>) -> bool {
        let has = |index: &Index| text.is_some_and(|text| index.has(text));
        match self.index.as_deref() {
            Some([wanted, excluded]) => {
                wanted.as_ref().is_none_or(has) && !excluded.as_ref().is_some_and(has)
            }
            None => self.all.matches(text),
        }
    }
}

impl From<AnyOf<Pattern>> for Patterns {
    fn from(all: AnyOf<Pattern>) -> Self {
        let index = || [false, true].map(|excludes| Index::of(&all.0, excludes)).into();
        Self { index: (all.0.len() > SHORT).then(index), all }
    }
}

impl Deref for Patterns {
    type Target = AnyOf<Pattern>;

    fn deref(&self) -> &AnyOf<Pattern> {
        &self.all
    }
}

impl<C> Decode<'_, C> for Patterns {
    fn decode(from: &mut Decoder<'_>, context: &mut C) -> Result<Self, decode::Error> {
        from.decode_with::<_, AnyOf<Pattern>>(context).map(Self::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_fits_what_its_patterns_fit() {
        let texts = "41*,+4917*,1?5,*@A.example,33,0*,7*7,88*,881*,Ab,cD*,É*,k,i*,!+410,!7?7";
        let patterns: AnyOf<_> = texts.split(',').map(Pattern::new).collect();
        let list = Patterns::from(patterns.clone());
        assert!(list.index.is_some());
        let tried = "41,4,410,4917é,491,125,1255,x@a.example,33,331,,0,707,70,8,x41,aB,abc,Cde,é1";
        for text in tried.split(',').chain(["\u{212a}", "İ1", "4é1"]) {
            assert_eq!(list.matches(Some(text)), patterns.matches(Some(text)), "{text}");
        }
        assert!(!list.matches(None));
        assert_eq!(minicbor::to_vec(&list).unwrap(), minicbor::to_vec(&patterns).unwrap());
    }
}
