//! Requests in which an assertion stands in for an account.
//!
//! They are charged to the visitors' account, within the assertion's amount. When the use is over,
//! the assertion makes that good, and the rest of it goes back to its payer.

use super::ledger::Ledger;
use crate::aggregator::Session;
use crate::balance::{Account, Budget, Payment, PaymentState, Wallet};
use crate::model::{AccountId, Action, Amount, CreditRequest, Refusal, RequestKind, Time};
use crate::store::Result;

impl Ledger {
    /// It is stored once something is charged to it.
    pub(super) fn visitors(&mut self, now: Time) -> Result<Account> {
        let id = AccountId::visitors(self.share.number);
        let mut account = self.account(&id)?.unwrap_or_else(|| Account::new(id, now));
        (account.profile.credit_limit, account.profile.thresholds) =
            (Amount::MAX, Some(Vec::new()));
        Ok(account)
    }

    /// The payment of a session that has one. Its payer is read now, so that redeeming cannot fail.
    pub(super) fn payment_of(&mut self, session: &Session) -> Result<Option<Payment>> {
        let payment =
            session.payment.as_ref().and_then(|id| self.payments.in_flight.held(id)).cloned();
        payment.iter().try_for_each(|payment| self.known_account(&payment.payer).map(drop))?;
        Ok(payment)
    }

    /// Limits the visitors' wallet to the payment that the request may use, and gives that.
    pub(super) fn admit_visitor(
        &mut self,
        request: &CreditRequest,
        session: &Session,
        wallet: &mut Wallet,
        now: Time,
    ) -> Result<std::result::Result<Option<Payment>, Refusal>> {
        if !wallet.user.account.id.is_visitors() {
            return Ok(Ok(None));
        }
        let is_new = matches!(request.kind, RequestKind::Event(_)) || !session.has_begun();
        let payment = match &request.payment {
            _ if request.kind == RequestKind::Event(Action::Refund) => {
                return Ok(Err(Refusal::NotRefundable));
            }
            _ if !is_new => self.payment_of(session)?,
            None if request.kind == RequestKind::Termination => None,
            named => {
                let payment = named.as_ref().and_then(|id| self.payments.in_flight.held(id));
                // One session has one payment, and an event in an open session would be a second.
                let Some(payment) = payment
                    .filter(|payment| payment.can_be_spent(now) && !session.is_open())
                    .cloned()
                else {
                    return Ok(Err(Refusal::PaymentRefused));
                };
                self.known_account(&payment.payer)?;
                Some(payment)
            }
        };
        let limit = payment.as_ref().map(|payment| payment.amount).unwrap_or_default();
        wallet.budget = Some(Budget { limit, wanted: Amount::ZERO, service: None });
        Ok(Ok(payment))
    }

    /// Follows a command that may have used the payment, once its wallet is stored. `cost` is
    /// `None` while the session goes on. A payment that has bought nothing yet stays good.
    pub(super) fn redeem(
        &mut self,
        payment: Payment,
        cost: Option<Amount>,
        now: Time,
    ) -> Result<()> {
        let Some(cost) = cost.map(|cost| cost.min(payment.amount)) else {
            self.payments.put(Payment { state: PaymentState::InUse, ..payment }, now);
            return Ok(());
        };
        if payment.state == PaymentState::Open && cost.is_zero() {
            return Ok(());
        }
        let (visitors, payer) = (self.visitors(now)?, self.known_account(&payment.payer)?);
        self.move_payment(visitors, cost, format!("assertion {}", payment.id), now);
        self.move_payment(
            payer,
            payment.amount - cost,
            format!("what assertion {} left", payment.id),
            now,
        );
        self.payments.put(Payment { state: PaymentState::Used, ..payment }, now);
        Ok(())
    }
}
