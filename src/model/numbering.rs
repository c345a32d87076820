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
    pub(crate) fn national_prefix(&self) -> &str {
        &self.national_prefix.0
    }

    pub(crate) fn international_prefix(&self) -> &str {
        &self.international_prefix.0
    }

    pub(crate) fn country_code(&self) -> Option<&str> {
        self.country_code.as_ref().map(|code| code.0.as_str())
    }

    /// What gives numbers that no deck or match would know.
    pub(crate) fn warning(&self) -> Option<&'static str> {
        let mut starts = self.rewrite.iter().map(|rule| &rule.to).chain(&self.country_code);
        starts.any(|digits| digits.0.starts_with('0')).then_some(
            "in [numbering], country_code or a rewrite's to starts with 0; write it like \"41\"",
        )
    }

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
