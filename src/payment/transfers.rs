//! Payments and token calls, whose payer and payee may be in different partitions.

use std::time::Duration;

use crate::aggregator::CallView;
use crate::balance::{Payment, PaymentState};
use crate::engine::Engine;
use crate::ledger::{Result, Topic, check_ours, commands};
use crate::model::{AccountId, PaymentId, SessionId, Units};

/// The pause before a transfer that failed is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// No account is ever deleted, so this holds for a later command too.
pub(crate) async fn check_account(engine: &Engine, id: &AccountId) -> Result<()> {
    let id = check_ours(id).map(|()| id.clone())?;
    engine.read(move |reader| reader.account(&id).map(drop)).await
}

pub(super) async fn reimburse(engine: &Engine, id: PaymentId, payee: AccountId) -> Result<Payment> {
    check_ours(&payee)?;
    let payment = engine.run(commands::reimburse(id, payee)).await?;
    hand_over(engine, vec![payment.clone()]).await?;
    Ok(Payment { state: PaymentState::Reimbursed, ..payment })
}

pub(crate) async fn end_call(engine: &Engine, id: SessionId, used: Units) -> Result<CallView> {
    let (view, owed) = engine.run(commands::end_call(id, used)).await?;
    // The call has ended, and what cannot be handed over now is handed over later.
    let _ = hand_over(engine, owed).await;
    Ok(view)
}

/// Tries all that are owed, and says whether there were any.
async fn hand_over(engine: &Engine, payments: Vec<Payment>) -> Result<bool> {
    let mut outcome = Ok(false);
    for payment in payments.into_iter().filter(|payment| payment.state == PaymentState::Owed) {
        let (id, Some(payee)) = (payment.id.clone(), payment.payee.clone()) else { continue };
        let handed = match engine.run(commands::receive(payment, payee)).await {
            Ok(()) => engine.run(commands::handed_over(id)).await,
            failure => failure,
        };
        outcome = outcome.and(handed.map(|()| true));
    }
    outcome
}

async fn pay_debts_of(engine: &Engine, partition: u8) -> Result<()> {
    while hand_over(engine, engine.run(commands::owed(partition)).await?).await? {}
    Ok(())
}

/// Hands over what this node's partitions owe to others. It never returns.
pub(crate) async fn pay_debts(engine: Engine) {
    let mut wakes = engine.wakes(Topic::Transfers);
    loop {
        let mut has_failed = false;
        for partition in engine.own_partitions() {
            if let Err(error) = pay_debts_of(&engine, partition).await {
                tracing::warn!(%error, partition, "payments may not have reached their payees; they will be tried again");
                has_failed = true;
            }
        }
        if has_failed || wakes.changed().await.is_err() {
            tokio::time::sleep(RETRY).await;
        }
    }
}
