//! Dialled numbers, brought to the international form that decks and matches use.

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::Text;
use super::identity::{digits, uri_number};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Numbering {
    /// Takes the place of the national prefix. Without it, national numbers stay as they are.
    country_code: Option<Digits>,
    national_prefix: Digits,
    international_prefix: Digits,
    /// Tried before the two prefixes; the first that fits gives the international number.
    rewrite: Vec<Rewrite>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rewrite {
    prefix: Digits,
    to: Digits,
    /// Only numbers of this many digits.
    length: Option<usize>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Digits(String);

impl TryFrom<String> for Digits {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        digits(&text)
            .map(|digits| Self(digits.into()))
            .ok_or_else(|| format!("{text:?} is not a string of digits, like \"41\""))
    }
}

impl Default for Numbering {
    fn default() -> Self {
        Self {
            country_code: None,
            national_prefix: Digits("0".into()),
            international_prefix: Digits("00".into()),
            rewrite: Vec::new(),
        }
    }
}

impl Numbering {
    /// The number in a URI or a dialled string. What is no number comes back as it is.
    pub(crate) fn international(&self, called: &str) -> Text {
        let written = percent_decode_str(uri_number(called.trim())).decode_utf8_lossy();
        let Some(number) = digits(&written).filter(|number| !number.is_empty()) else {
            return Text::from(&*written);
        };
        if written.starts_with('+') {
            return Text::from(&*number);
        }
        let own = self
            .rewrite
            .iter()
            .filter(|rule| rule.length.is_none_or(|length| length == number.len()));
        let rewritten = (own.map(|rule| (&rule.prefix, rule.to.0.as_str())))
            .chain(
                [(&self.international_prefix, "")]
                    .into_iter()
                    .filter(|(prefix, _)| !prefix.0.is_empty()),
            )
            .chain(
                self.country_code.iter().map(|country| (&self.national_prefix, country.0.as_str())),
            )
            .find_map(|(prefix, to)| Some(Text::from_iter([to, number.strip_prefix(&prefix.0)?])));
        rewritten.unwrap_or_else(|| Text::from(&*number))
    }
}
