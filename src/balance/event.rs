//! News about an account, for the operator's webhook or the service broker's.

use minicbor::{Decode, Encode};
use serde::Serialize;

use super::Account;
use crate::model::{AccountId, Amount, Bound, FraudAction, SessionId};

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode, Serialize)]
#[serde(tag = "type", content = "data")]
pub(crate) enum AccountEvent {
    /// The balance has fallen to a threshold, or below it.
    #[n(0)]
    #[serde(rename = "balance.low")]
    Low {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        threshold: Amount,
        #[n(2)]
        balance: Amount,
    },
    /// It has risen above one.
    #[n(1)]
    #[serde(rename = "balance.restored")]
    Restored {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        threshold: Amount,
        #[n(2)]
        balance: Amount,
    },
    #[n(2)]
    #[serde(rename = "plan.unpaid")]
    Unpaid {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        plan: String,
    },
    /// A component has given way, since credit is low.
    #[n(3)]
    #[serde(rename = "composite.degraded")]
    Degraded {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        composite: SessionId,
        #[n(2)]
        component: String,
    },
    /// A composite has its charge record.
    #[n(4)]
    #[serde(rename = "composite.ended")]
    Ended {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        composite: SessionId,
        #[n(2)]
        cost: Amount,
    },
    /// The credit behind a composite has become low.
    #[n(5)]
    #[serde(rename = "composite.low_balance")]
    RunsLow {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        composite: SessionId,
        /// What it has cost so far.
        #[n(2)]
        cost: Amount,
    },
    /// 80 or 100 percent of a bundle are used.
    #[n(6)]
    #[serde(rename = "bundle.used")]
    BundleUsed {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        bundle: String,
        #[n(2)]
        percent: u8,
    },
    /// The same for a limit in its period, or for the credit limit.
    #[n(7)]
    #[serde(rename = "limit.used")]
    LimitUsed {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        limit: String,
        #[n(2)]
        percent: u8,
        #[n(3)]
        amount: Amount,
        #[n(4)]
        spent: Amount,
    },
    /// A fraud rule has tripped for a payer, by a call of that line.
    #[n(8)]
    #[serde(rename = "fraud.alert")]
    Fraud {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        line: AccountId,
        #[n(2)]
        rule: String,
        #[n(3)]
        bound: Bound,
        #[n(4)]
        action: FraudAction,
    },
}

impl AccountEvent {
    /// The thresholds that an account's balance has passed since it was `before`.
    pub(crate) fn crossings(account: &Account, before: Amount, usual: &[Amount]) -> Vec<Self> {
        let (balance, id) = (account.balance, &account.id);
        let crossing = |&threshold: &Amount| match (before > threshold, balance > threshold) {
            (true, false) => Some(Self::Low { account: id.clone(), threshold, balance }),
            (false, true) => Some(Self::Restored { account: id.clone(), threshold, balance }),
            _ => None,
        };
        account.profile.thresholds.as_deref().unwrap_or(usual).iter().filter_map(crossing).collect()
    }

    pub(crate) fn is_for_broker(&self) -> bool {
        matches!(self, Self::Degraded { .. } | Self::Ended { .. } | Self::RunsLow { .. })
    }

    /// Events about one subject are delivered in order.
    pub(crate) fn subject(&self) -> &AccountId {
        match self {
            Self::Low { account, .. }
            | Self::Restored { account, .. }
            | Self::Degraded { account, .. }
            | Self::Ended { account, .. }
            | Self::RunsLow { account, .. }
            | Self::BundleUsed { account, .. }
            | Self::LimitUsed { account, .. }
            | Self::Fraud { account, .. }
            | Self::Unpaid { account, .. } => account,
        }
    }
}
