//! A user's account: the papers' user virtual funds account.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::spending::Spending;
use super::{Bundle, BundleOffer, PeriodLimit, Subscription, UsageLimits};
use crate::model::{AccountId, Amount, Identity, Invalid, Time, Units, limits};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Account {
    #[n(0)]
    pub(crate) id: AccountId,
    #[n(1)]
    pub(crate) profile: Profile,
    #[n(2)]
    pub(super) balance: Amount,
    #[n(3)]
    pub(super) reserved: Amount,
    #[n(4)]
    pub(crate) suspended: bool,
    #[n(5)]
    pub(crate) created: Time,
    #[n(6)]
    pub(crate) limits: Option<UsageLimits>,
    #[n(7)]
    pub(super) bundles: Vec<Bundle>,
    #[n(8)]
    bundles_given: u64,
    #[n(9)]
    pub(crate) subscription: Option<Subscription>,
    #[n(10)]
    pub(super) spending: Spending,
    /// How many accounts name this one as their payer.
    #[n(11)]
    pub(crate) dependants: u64,
}

/// What the operator says about an account. None of it is money.
#[derive(
    Debug, Clone, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema,
)]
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
        let mut seen = std::collections::HashSet::new();
        self.identities.retain(|identity| seen.insert(identity.clone()));
        Ok(self)
    }
}

impl Account {
    pub(crate) fn new(id: AccountId, now: Time) -> Self {
        Self {
            id,
            profile: Profile::default(),
            balance: Amount::ZERO,
            reserved: Amount::ZERO,
            suspended: false,
            created: now,
            limits: None,
            bundles: Vec::new(),
            bundles_given: 0,
            subscription: None,
            spending: Spending::default(),
            dependants: 0,
        }
    }

    pub(crate) fn balance(&self) -> Amount {
        self.balance
    }

    pub(crate) fn reserved(&self) -> Amount {
        self.reserved
    }

    pub(crate) fn bundles(&self) -> &[Bundle] {
        &self.bundles
    }

    pub(crate) fn spent_in_month(&self, now: Time) -> Amount {
        self.spending.in_month(now)
    }

    pub(crate) fn spent_in_period(&self, limit: &PeriodLimit, now: Time) -> Amount {
        self.spending.in_period(limit, now)
    }

    /// One that is used up stays, for refunds, until the account is given another.
    pub(super) fn drop_expired_bundles(&mut self, now: Time) {
        self.bundles.retain(|bundle| !bundle.has_expired(now) || !bundle.held.is_zero());
    }

    /// Gives the account a bundle. One that holds as many as it can has the units added to its
    /// last of that kind; `None` if it has none.
    pub(crate) fn add_bundle(
        &mut self,
        offer: &BundleOffer,
        expires: Option<Time>,
        now: Time,
    ) -> Option<&Bundle> {
        self.bundles.retain(|bundle| bundle.is_live(now) || !bundle.held.is_zero());
        let BundleOffer { id, cover, size, .. } = offer;
        if self.bundles.len() >= limits::BUNDLES {
            let alike = self
                .bundles
                .iter_mut()
                .rfind(|bundle| bundle.name == *id && bundle.cover == *cover)?;
            (alike.size, alike.left) = (alike.size + *size, alike.left + *size);
            alike.expires = alike.expires.zip(expires).map(|(old, new)| old.max(new));
            return Some(alike);
        }
        self.bundles_given += 1;
        self.bundles.push(Bundle {
            number: self.bundles_given,
            name: id.clone(),
            cover: cover.clone(),
            size: *size,
            left: *size,
            held: Units::ZERO,
            expires,
        });
        self.bundles.last()
    }

    /// What new grants may cost. Negative after usage past a grant.
    pub(crate) fn available(&self) -> Amount {
        self.balance + self.profile.credit_limit - self.reserved
    }
}
