//! The most money that a token may move in one act, and in one day.

use super::Api;
use super::problem::Problem;
use super::secrets::{random_bytes, sha256};
use super::sight::forbidden;
use crate::balance::Profile;
use crate::ledger::{LedgerError, Operator, PlanChange, commands};
use crate::model::{AccountId, Amount};

impl Operator {
    pub(super) fn has_ceiling(&self) -> bool {
        self.max_amount.or(self.max_per_day).is_some()
    }
}

/// By how much a new profile lets an account spend more than it has paid.
pub(super) fn added_credit(old: Option<&Profile>, new: &Profile) -> Amount {
    (new.credit_limit - old.map(|own| own.credit_limit).unwrap_or_default()).at_least_zero()
}

impl Api {
    /// The balance that a change of plan would leave, and what it would give back beyond its fees.
    pub(super) async fn try_plan(
        &self,
        id: AccountId,
        change: PlanChange,
    ) -> Result<(Amount, Amount), Problem> {
        let (account, fees) = self.engine.run(commands::change_plan(id, change, true)).await?;
        let booked: Amount = fees.iter().map(|(.., amount)| *amount).sum();
        Ok((account.balance(), (-booked).at_least_zero()))
    }

    /// Runs an `act` that moves `amount` either way, if the operator's ceilings allow it. One with
    /// the same `name`, which should have its Idempotency-Key, counts once.
    pub(super) async fn within_ceilings<T>(
        &self,
        operator: &Operator,
        (amount, name): (Amount, Option<String>),
        act: impl Future<Output = Result<T, LedgerError>>,
    ) -> Result<T, Problem> {
        let amount = amount.max(-amount);
        if let Some(most) = operator.max_amount.filter(|most| amount > *most) {
            return Err(forbidden(format!(
                "this token may move at most {most} VU at once, and this is {amount} VU; ask an admin"
            )));
        }
        let Some(most) = operator.max_per_day.filter(|_| !amount.is_zero()) else {
            return Ok(act.await?);
        };
        let name = name.map_or_else(
            || random_bytes().map(hex::encode),
            |own| Ok(sha256(format!("{amount} {own}").as_bytes())),
        )?;
        let is_new = match self
            .engine
            .run(commands::draw_allowance(operator.name.clone(), name.clone(), amount, most))
            .await
        {
            Err(LedgerError::NoCredit(cause)) => return Err(forbidden(cause)),
            drawn => drawn?,
        };
        let outcome = act.await.map_err(Problem::from);
        // After a failure of the server the act may have been done.
        if is_new && outcome.as_ref().is_err_and(|own| own.status().is_client_error()) {
            let _ =
                self.engine.run(commands::put_back_allowance(operator.name.clone(), name)).await;
        }
        outcome
    }
}
