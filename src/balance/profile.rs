//! What the operator says about an account: its settings, its identities and its suspension.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Purpose, ServiceLimits};
use crate::model::{AccountId, Amount, Identity, Invalid, Password, Pattern, Time, Unit, limits};

/// What the operator says about an account. None of it is money.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Profile {
    /// By which the network names the user. Each belongs to one account.
    #[n(0)]
    #[serde(default)]
    pub(crate) identities: Vec<Identity>,
    /// How far the balance may go below zero. More than 0 makes the account postpaid.
    #[n(1)]
    #[serde(default)]
    pub(crate) credit_limit: Amount,
    /// Whose usage limits apply while the account has none of its own.
    #[n(2)]
    pub(crate) group: Option<AccountId>,
    /// The account that pays for this one's usage and plan, and shares its bundles.
    #[n(3)]
    pub(crate) payer: Option<AccountId>,
    /// The most that this user may spend on usage in a calendar month.
    #[n(4)]
    pub(crate) monthly_limit: Option<Amount>,
    /// Balances at which the webhook is called, in place of those in the configuration.
    #[n(5)]
    pub(crate) thresholds: Option<Vec<Amount>>,
    /// In PEM, one or more: whose keys may sign this account's requests for payment assertions.
    #[n(6)]
    pub(crate) payer_certificate: Option<String>,
    /// The subscriber's, for people to read.
    #[n(7)]
    pub(crate) name: Option<Box<str>>,
    /// Sets of limits by name, each for its own services. They hold beside any SUCL documents.
    #[n(8)]
    pub(crate) limits: Option<BTreeMap<String, ServiceLimits>>,
    /// Whose customer it is, and so are its lines. If the catalog has that reseller, it pays wholesale.
    #[n(9)]
    pub(crate) reseller: Option<Box<str>>,
    /// The most that the account and all its lines together may spend on usage in a calendar month.
    #[n(10)]
    pub(crate) shared_monthly_limit: Option<Amount>,
    /// The most sessions that the account and all its lines may have at once.
    #[n(11)]
    pub(crate) max_sessions: Option<u32>,
    /// Destinations that neither the account nor its lines may call, like `882*`. `!` makes an exception.
    #[n(12)]
    #[schema(value_type = Option<Vec<String>>)]
    pub(crate) barred: Option<Vec<Pattern>>,
    /// Its lines have its plan's prices and its discounts, where they have none of their own.
    #[n(13)]
    pub(crate) shared_terms: Option<bool>,
    /// For RADIUS. It is never shown again. If it is left out, the account keeps the one that it has; "" takes that away.
    #[n(14)]
    #[serde(skip_serializing_if = "Password::is_unsaid")]
    #[schema(value_type = Option<String>, write_only)]
    pub(crate) password: Option<Box<Password>>,
}

impl Profile {
    /// Drops identities that are named twice, and checks the limits.
    pub(crate) fn checked(mut self) -> Result<Self, Invalid> {
        if self.identities.len() > limits::IDENTITIES {
            return Err(Invalid(format!(
                "an account has at most {} identities",
                limits::IDENTITIES
            )));
        }
        let in_ranges = self.identities.iter().filter(|own| own.is_range()).map(Identity::size);
        if in_ranges.sum::<usize>() > limits::NUMBERS {
            return Err(Invalid(format!(
                "an account's ranges have at most {} numbers",
                limits::NUMBERS
            )));
        }
        if self.shared_monthly_limit.is_some_and(|limit| limit < Amount::ZERO) {
            return Err(Invalid("shared_monthly_limit must not be negative".into()));
        }
        if self.reseller.as_ref().is_some_and(|id| !(1..=limits::TEXT_BYTES).contains(&id.len())) {
            return Err(Invalid(format!("a reseller's id has 1 to {} bytes", limits::TEXT_BYTES)));
        }
        self.check_barred()?;
        self.barred.take_if(|patterns| patterns.is_empty());
        self.shared_terms.take_if(|is_shared| !*is_shared);
        if self.credit_limit < Amount::ZERO {
            return Err(Invalid(
                "credit_limit must not be negative: 100 lets the balance go to -100".into(),
            ));
        }
        if self.monthly_limit.is_some_and(|limit| limit < Amount::ZERO) {
            return Err(Invalid("monthly_limit must not be negative".into()));
        }
        if self.thresholds.as_ref().is_some_and(|thresholds| thresholds.len() > limits::THRESHOLDS)
        {
            return Err(Invalid(format!(
                "an account has at most {} thresholds",
                limits::THRESHOLDS
            )));
        }
        if self.payer_certificate.as_ref().is_some_and(|pem| pem.len() > limits::CERTIFICATE_BYTES)
        {
            return Err(Invalid(format!(
                "payer_certificate has at most {} bytes",
                limits::CERTIFICATE_BYTES
            )));
        }
        if self.name.as_ref().is_some_and(|name| name.len() > limits::TEXT_BYTES) {
            return Err(Invalid(format!("a name has at most {} bytes", limits::TEXT_BYTES)));
        }
        self.limits.take_if(|sets| sets.is_empty());
        self.limits.iter().try_for_each(ServiceLimits::check_all)?;
        let mut seen = std::collections::HashSet::new();
        self.identities.retain(|identity| seen.insert(identity.clone()));
        Ok(self)
    }

    fn check_barred(&self) -> Result<(), Invalid> {
        let all = self.barred.as_deref().unwrap_or_default();
        if all.len() > limits::BARS {
            return Err(Invalid(format!("barred has at most {} patterns", limits::BARS)));
        }
        // Called numbers have only digits, so this would bar nothing.
        let is_spaced = |text: &String| {
            text.contains([' ', '-', '(', ',']) && !text.contains(char::is_alphabetic)
        };
        match all.iter().map(Pattern::text).find(|own| own.is_empty() || is_spaced(own)) {
            Some(text) => Err(Invalid(format!(
                "no number fits {text:?} in barred; write each pattern by itself, like \"882*\""
            ))),
            None => Ok(()),
        }
    }

    /// All by which requests can name it.
    pub(crate) fn members(&self) -> impl Iterator<Item = Identity> {
        self.identities.iter().flat_map(Identity::members)
    }

    /// How many those are.
    pub(crate) fn size(&self) -> usize {
        self.identities.iter().map(Identity::size).sum()
    }

    /// Whether it has an identity, or any number of a range.
    pub(crate) fn has(&self, identity: &Identity) -> bool {
        self.identities.iter().any(|own| own.overlaps(identity))
    }

    /// Volume has an access point for its called party, which is no destination.
    pub(super) fn bars(&self, purpose: &Purpose) -> bool {
        purpose.unit != Unit::Octet
            && purpose.called.as_ref().is_some_and(|own| self.bars_number(own))
    }

    pub(crate) fn bars_number(&self, called: &str) -> bool {
        self.barred.as_deref().is_some_and(|list| Pattern::list_has(list, Some(called)))
    }

    /// Whether open sessions would be granted otherwise than by `other`.
    pub(crate) fn has_other_terms(&self, other: &Self) -> bool {
        let terms = |own: &Self| Self {
            identities: Vec::new(),
            thresholds: None,
            payer_certificate: None,
            name: None,
            password: None,
            ..own.clone()
        };
        terms(self) != terms(other)
    }
}

/// A time during which an account has had an identity.
#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Tenure {
    #[n(0)]
    pub(crate) identity: Identity,
    #[n(1)]
    pub(crate) account: AccountId,
    #[n(2)]
    pub(crate) from: Time,
    /// Null while it has it.
    #[n(3)]
    pub(crate) until: Option<Time>,
}

/// Why an account is suspended, and from what.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Suspension {
    #[n(0)]
    #[serde(default)]
    pub(crate) kind: SuspensionKind,
    #[n(1)]
    pub(crate) reason: Option<String>,
    /// A fraud rule has made it, so a release ends it.
    #[cbor(n(2), default)]
    #[serde(skip)]
    pub(crate) is_for_fraud: bool,
}

#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Encode,
    Decode,
    Serialize,
    Deserialize,
    ToSchema,
    clap::ValueEnum,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SuspensionKind {
    /// Everything but emergency services
    #[default]
    #[n(0)]
    All,
    /// Only what costs money or takes from a bundle, so that incoming calls still arrive
    #[n(1)]
    Chargeable,
}

impl Suspension {
    pub(crate) fn checked(self) -> Result<Self, Invalid> {
        match self.reason.as_ref().is_some_and(|own| own.len() > limits::TEXT_BYTES) {
            true => Err(Invalid(format!("a reason has at most {} bytes", limits::TEXT_BYTES))),
            false => Ok(self),
        }
    }
}
