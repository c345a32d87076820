//! A user's account: the papers' user virtual funds account.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::{AccountId, Amount, Identity, Invalid, Time, limits};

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
        }
    }

    pub(crate) fn balance(&self) -> Amount {
        self.balance
    }

    pub(crate) fn reserved(&self) -> Amount {
        self.reserved
    }

    /// What new grants may cost. Negative after usage past a grant.
    pub(crate) fn available(&self) -> Amount {
        self.balance + self.profile.credit_limit - self.reserved
    }
}
