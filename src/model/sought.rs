//! What somebody has typed or pasted, to find a number or a name by.

use std::cmp::Reverse;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::{Identity, Invalid, Numbering, limits};

/// In lower case and without accents, with a space for each control character.
pub(crate) fn fold(text: &str) -> String {
    if text.bytes().all(|own| matches!(own, b' '..=b'~')) {
        return text.to_ascii_lowercase();
    }
    // Pasted numbers come with marks for the direction of writing, and with all kinds of dashes.
    let plain = |own: char| match own {
        '\u{200b}'..='\u{200f}'
        | '\u{202a}'..='\u{202e}'
        | '\u{2066}'..='\u{2069}'
        | '\u{feff}' => None,
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some('-'),
        '’' => Some('\''),
        'ς' => Some('σ'),
        'ø' => Some('o'),
        'ł' => Some('l'),
        'ı' => Some('i'),
        _ if own.is_control() => Some(' '),
        _ => Some(own).filter(|own| !is_combining_mark(*own)),
    };
    text.nfkd()
        .flat_map(char::to_lowercase)
        .filter_map(plain)
        .collect::<String>()
        .replace('ß', "ss")
}

/// Its readings, of which a text must fit one. A reading is words that it must all contain, the longest first.
#[derive(Debug, Clone)]
pub(crate) struct Sought(Vec<Vec<String>>);

impl Sought {
    pub(crate) fn new(typed: &str, numbering: &Numbering) -> Result<Self, Invalid> {
        let text = fold(typed);
        let text = text.trim().trim_matches(['<', '>', '"']);
        if text.trim().is_empty() || text.len() > limits::TEXT_BYTES {
            return Err(Invalid(format!("search for a text of 1 to {} bytes", limits::TEXT_BYTES)));
        }
        // An identity is kept without its kind, and without the parameters of a URI.
        let identity = text.parse::<Identity>().ok().filter(|_| text.contains(':'));
        let dialled = text.replace('/', " ");
        let is_number = dialled.contains(|own: char| own.is_ascii_digit())
            && dialled.chars().all(|own| own.is_ascii_digit() || " +-.()".contains(own));
        let mut all = vec![if is_number {
            vec![text.into()]
        } else {
            text.split_whitespace().map(String::from).collect()
        }];
        let spelt =
            fold(&typed.to_lowercase().replace('ä', "ae").replace('ö', "oe").replace('ü', "ue"));
        let others = [spelt, text.replace("ae", "a").replace("oe", "o").replace("ue", "u")];
        let is_name = |own: &&String| {
            !is_number && *own != text && own.trim().len() > 3 && !own.contains(['@', ':', '<'])
        };
        all.extend(
            others
                .iter()
                .filter(is_name)
                .map(|own| own.split_whitespace().map(String::from).collect()),
        );
        all.extend(identity.map(|own| vec![own.parts().1.into()]));
        let number = numbering.international(&dialled);
        if (is_number || text.contains(':'))
            && !number.is_empty()
            && number.bytes().all(|own| own.is_ascii_digit())
        {
            let digits = is_number.then(|| dialled.chars().filter(char::is_ascii_digit).collect());
            // Without a country code, the national prefix is all that stands in the way. What
            // follows a prefix says little unless it is long.
            let whole =
                Some(number.strip_prefix('0').unwrap_or(&number)).filter(|own| own.len() > 3);
            all.extend(digits.into_iter().chain(whole.map(String::from)).map(|own| vec![own]));
        }
        all.iter_mut()
            .for_each(|words: &mut Vec<String>| words.sort_by_key(|own| Reverse(own.len())));
        all.sort();
        all.dedup();
        let others = all.clone();
        all.retain(|own| {
            !others
                .iter()
                .any(|other| other != own && other.len() == 1 && own[0].contains(&other[0]))
        });
        Ok(Self(all))
    }

    /// Whatever fits has one of these.
    pub(crate) fn needles(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|words| words[0].as_str())
    }

    /// Whether having one of the needles is not enough.
    pub(crate) fn has_words(&self) -> bool {
        self.0.iter().any(|words| words.len() > 1)
    }

    pub(crate) fn is_in(&self, text: &str) -> bool {
        let text = fold(text);
        self.0.iter().any(|words| words.iter().all(|own| text.contains(own)))
    }
}
