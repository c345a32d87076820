//! An identity provider that we trust: until when, and for which users.

use std::sync::Arc;

use regex_lite::{Regex, RegexBuilder};

use super::require;
use crate::model::{AnyOf, Invalid, Pattern, Time, limits};
use crate::payment::signature::Certificates;
use crate::payment::xml::Result;

/// The memory of a scope that is a regular expression.
const COMPILED_BYTES: usize = 64 * 1024;

/// Domains whose users are a provider's own, as `shibmd:Scope` gives them.
pub(super) enum Scope {
    /// Without its subdomains.
    Domain(String),
    Expression(Regex),
}

impl Scope {
    pub(super) fn new(text: String, is_expression: bool) -> Result<Self> {
        let most = limits::PATTERN_BYTES;
        if text.is_empty() || text.len() > most {
            return Err(Invalid(format!("a Scope must have 1 to {most} bytes")));
        }
        if !is_expression {
            return Ok(Self::Domain(text));
        }
        RegexBuilder::new(&format!("^(?:{text})$"))
            .case_insensitive(true)
            .size_limit(COMPILED_BYTES)
            .build()
            .map(Self::Expression)
            .map_err(|error| Invalid(format!("the Scope {text:?} cannot be used: {error}")))
    }

    fn covers(&self, domain: &str) -> bool {
        match self {
            Self::Domain(own) => own.eq_ignore_ascii_case(domain),
            Self::Expression(expression) => expression.is_match(domain),
        }
    }
}

pub(crate) struct IdentityProvider {
    pub(crate) id: String,
    /// For people.
    pub(crate) name: String,
    pub(super) url: String,
    pub(super) certificates: Certificates,
    pub(super) valid_until: Time,
    /// With none, `users` alone decides.
    pub(super) scopes: Vec<Scope>,
    /// The operator's word on it, which all providers of a file share.
    pub(super) users: Arc<AnyOf<Pattern>>,
    /// Whether names without a domain are its own too, in spite of its scopes.
    pub(super) has_bare_names: bool,
}

impl IdentityProvider {
    pub(crate) fn is_valid(&self, now: Time) -> bool {
        now < self.valid_until
    }

    pub(super) fn check_speaks_for(&self, user: &str) -> Result<()> {
        let is_in_scope = match user.rsplit_once('@') {
            Some((_, domain)) => self.scopes.iter().any(|scope| scope.covers(domain)),
            None => self.has_bare_names,
        };
        require(
            (self.scopes.is_empty() || is_in_scope) && self.users.matches(Some(user)),
            "the identity provider may not speak for this user",
        )
    }
}
