//! What somebody has typed or pasted, to find a number or a name by.

use super::{Invalid, Numbering, limits};

/// The spellings of which a text must contain one.
#[derive(Debug, Clone)]
pub(crate) struct Sought(Vec<String>);

impl Sought {
    pub(crate) fn new(typed: &str, numbering: &Numbering) -> Result<Self, Invalid> {
        // Pasted numbers come with marks for the direction of writing, and with all kinds of dashes.
        let is_seen = |own: &char| !matches!(own, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}');
        let typed: String = typed.chars().filter(is_seen).collect();
        let text = typed.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
        if text.is_empty() || text.len() > limits::TEXT_BYTES {
            return Err(Invalid(format!("search for a text of 1 to {} bytes", limits::TEXT_BYTES)));
        }
        let dialled =
            text.replace(['/', '\u{2010}', '\u{2011}', '\u{2012}', '\u{2013}', '\u{2212}'], " ");
        let dialled = dialled
            .strip_prefix("e164:")
            .map_or(dialled.clone(), |own| format!("+{}", own.trim_start_matches('+')));
        let (number, mut all) = (numbering.international(&dialled), vec![text.clone()]);
        if !text.contains('@')
            && !number.is_empty()
            && number.bytes().all(|own| own.is_ascii_digit())
        {
            let digits: String = dialled.chars().filter(char::is_ascii_digit).collect();
            // Without a country code, the national prefix is all that stands in the way.
            let national = number.strip_prefix('0').filter(|own| own.len() > 3);
            all.extend(national.map(String::from));
            all.extend([digits].into_iter().filter(|_| !dialled.contains(char::is_alphabetic)));
            // What follows a prefix like 00 says little unless it is long.
            all.extend([number.into()].into_iter().filter(|own: &String| own.len() > 3));
        }
        all.sort();
        all.dedup();
        Ok(Self(all))
    }

    pub(crate) fn is_in(&self, text: &str) -> bool {
        let text = text.to_lowercase();
        self.0.iter().any(|own| text.contains(own))
    }
}
