//! The destinations and sites that one of a service's registered maps is for.

use std::fmt;

use minicbor::{Decode, Encode};

use super::Match;
use crate::model::{AnyOf, Invalid, Pattern, Patterns, limits};

/// Each is a pattern, in one spelling. With neither, it is the service's usual map.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Coverage {
    #[n(0)]
    pub(crate) called: Option<String>,
    #[n(1)]
    pub(crate) site: Option<String>,
}

fn spelled(key: &str, written: &str) -> Result<String, Invalid> {
    // A plus in a URL arrives as a space.
    let text = written.trim().trim_start_matches('+').to_lowercase();
    let most = limits::MAP_PATTERN_BYTES;
    if !(1..=most).contains(&text.len()) || text.contains(char::is_control) {
        return Err(Invalid(format!("{key} is a pattern of 1 to {most} bytes, like 41*")));
    }
    if text.starts_with('!') || text.contains(',') {
        return Err(Invalid(format!(
            "{key} is one pattern, and excludes nothing; register a map for each, and one without {key} for the rest"
        )));
    }
    Ok(Pattern::new(&text).text())
}

/// Greater for a pattern that fits less.
fn narrowness(pattern: Option<&str>) -> Option<(usize, bool, usize)> {
    let text = pattern?;
    let fixed = text.chars().filter(|own| !['*', '?'].contains(own)).count();
    Some((fixed, !text.contains('*'), text.matches('?').count()))
}

impl Coverage {
    pub(crate) fn new(called: Option<&str>, site: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self {
            called: called.map(|text| spelled("called", text)).transpose()?,
            site: site.map(|text| spelled("site", text)).transpose()?,
        })
    }

    pub(crate) fn is_all(&self) -> bool {
        self.called.is_none() && self.site.is_none()
    }

    pub(crate) fn as_match(&self) -> Match {
        let patterns =
            |text: Option<&str>| Patterns::from(AnyOf::from_iter(text.map(Pattern::new)));
        Match {
            called: patterns(self.called.as_deref()),
            location: patterns(self.site.as_deref()),
            ..Match::default()
        }
    }

    /// Of two that fit a use, the greater wins: by destination, then by site, then by spelling.
    pub(crate) fn rank(&self) -> impl Ord + use<> {
        let (called, site) = (narrowness(self.called.as_deref()), narrowness(self.site.as_deref()));
        (called, site, self.called.clone(), self.site.clone())
    }

    /// Under what a service's map is stored.
    pub(crate) fn key(&self, service: &str) -> String {
        if self.is_all() {
            return service.into();
        }
        let (called, site) = (self.called.as_deref(), self.site.as_deref());
        [service, called.unwrap_or(""), site.unwrap_or("")].join("\0")
    }
}

/// What follows the service's id in the name of the map's tariff.
impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.called, &self.site) {
            (None, None) => Ok(()),
            (Some(called), None) => write!(f, " to {called}"),
            (None, Some(site)) => write!(f, " at {site}"),
            (Some(called), Some(site)) => write!(f, " to {called} at {site}"),
        }
    }
}
