//! The alerts that fraud rules raise, and what an operator does about them.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::error::{LedgerError, Result};
use crate::balance::AccountEvent;
use crate::model::{AccountId, Bound, FraudAction, Serial, Time};
use crate::store::{Batch, Expiring, Read, Table};

const KEPT: Duration = Duration::from_secs(90 * 86_400);

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Alert {
    #[n(0)]
    pub(super) id: Serial,
    #[n(1)]
    time: Time,
    #[n(2)]
    rule: String,
    /// The payer, and the account whose call has tripped the rule.
    #[n(3)]
    pub(crate) account: AccountId,
    #[n(4)]
    pub(super) line: AccountId,
    #[n(5)]
    bound: Bound,
    #[n(6)]
    action: FraudAction,
    /// The name of the token, once one has.
    #[n(7)]
    acknowledged_by: Option<String>,
    #[n(8)]
    pub(super) acknowledged: Option<Time>,
}

impl Alert {
    pub(super) fn of(event: &AccountEvent, id: impl FnOnce() -> Serial) -> Option<Self> {
        let AccountEvent::Fraud { account, line, rule, bound, action } = event else { return None };
        let (id, account, line, rule) = (id(), account.clone(), line.clone(), rule.clone());
        Some(Self {
            id,
            time: id.time(),
            rule,
            account,
            line,
            bound: *bound,
            action: *action,
            acknowledged_by: None,
            acknowledged: None,
        })
    }

    pub(super) fn has_suspended(&self) -> bool {
        self.action == FraudAction::Suspend
    }

    pub(super) fn write(&self, batch: &mut Batch) {
        batch.put(
            Table::Alerts,
            &self.id.to_bytes(),
            &Expiring { until: self.time + KEPT, value: self },
        );
    }

    /// The alert as it is once `by` has acknowledged it, unless somebody has before.
    pub(super) fn acknowledged(
        stored: &dyn Read,
        id: Serial,
        by: String,
        now: Time,
    ) -> Result<Self> {
        let found = stored.load::<Expiring<Self>>(Table::Alerts, &id.to_bytes())?;
        let own =
            found.ok_or_else(|| LedgerError::NotFound(format!("there is no alert {id}")))?.value;
        Ok(Self {
            acknowledged: own.acknowledged.or(Some(now)),
            acknowledged_by: own.acknowledged_by.or(Some(by)),
            ..own
        })
    }
}
