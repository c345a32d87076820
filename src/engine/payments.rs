//! The life of a payment: issued, then spent and reimbursed, or returned when it expires.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::cache::{Cache, Pending};
use super::ledger::Ledger;
use super::{EngineError, Result, keys};
use crate::balance::{Account, MovementKind, Payment, PaymentState, Wallet};
use crate::model::{AccountId, Amount, PaymentId, Refusal, Time, limits};
use crate::store::{self, Expiring, Read, Table};

/// How long a payment is remembered once it is over and has expired. One that is forgotten is
/// refused like any other that is unknown.
pub(super) const REMEMBERED: Duration = Duration::from_secs(30 * 86_400);
/// Payments that are returned in one batch.
const AT_ONCE: usize = 256;

pub(super) struct Payments {
    pub(super) in_flight: Cache<PaymentId, Payment>,
    closed: Cache<PaymentId, Expiring<Payment>>,
    /// The open ones.
    expiries: BTreeSet<(Time, PaymentId)>,
    /// Those for a payee in another partition.
    pub(super) owed: BTreeSet<PaymentId>,
    /// Those from a payer in another partition, with their payees.
    received: Cache<PaymentId, Expiring<AccountId>>,
    of_payer: HashMap<AccountId, usize>,
}

impl Payments {
    pub(super) fn open(store: &dyn Read) -> store::Result<Self> {
        let (mut expiries, mut of_payer) = (BTreeSet::new(), HashMap::new());
        let in_flight = Cache::whole(store, Table::Payments, |payment: &Payment| {
            if payment.state == PaymentState::Open {
                expiries.insert((payment.expires, payment.id.clone()));
            }
            *of_payer.entry(payment.payer.clone()).or_default() += 1;
            payment.id.clone()
        })?;
        let owed = in_flight.values().filter(|payment| payment.state == PaymentState::Owed);
        Ok(Self {
            owed: owed.map(|payment| payment.id.clone()).collect(),
            received: Cache::new(Table::Memory, keys::RECEIVED_PAYMENT, 0),
            in_flight,
            closed: Cache::new(Table::Memory, keys::CLOSED_PAYMENT, 0),
            expiries,
            of_payer,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 3] {
        [&mut self.in_flight, &mut self.closed, &mut self.received]
    }

    pub(super) fn put(&mut self, payment: Payment, now: Time) {
        let (id, expiry) = (payment.id.clone(), (payment.expires, payment.id.clone()));
        if payment.state == PaymentState::Open {
            self.expiries.insert(expiry);
        } else {
            self.expiries.remove(&expiry);
        }
        if payment.state == PaymentState::Owed {
            self.owed.insert(id.clone());
        } else {
            self.owed.remove(&id);
        }
        let count = self.of_payer.entry(payment.payer.clone()).or_default();
        *count = *count + usize::from(payment.is_in_flight())
            - usize::from(self.in_flight.held(&id).is_some());
        if *count == 0 {
            self.of_payer.remove(&payment.payer);
        }
        if payment.is_in_flight() {
            return self.in_flight.put(id, payment);
        }
        self.in_flight.delete(id.clone());
        self.closed
            .put(id, Expiring { until: payment.expires.max(now) + REMEMBERED, value: payment });
    }
}

impl Ledger {
    fn find_payment(&mut self, id: &PaymentId, now: Time) -> store::Result<Option<Payment>> {
        match self.payments.in_flight.held(id) {
            Some(payment) => Ok(Some(payment.clone())),
            None => {
                Ok(self.payments.closed.get(&*self.store, id)?.and_then(|closed| closed.at(now)))
            }
        }
    }

    fn payment(&mut self, id: &PaymentId, now: Time) -> Result<Payment> {
        self.find_payment(id, now)?.ok_or_else(|| {
            EngineError::NotFound("this provider does not know the assertion, or no longer".into())
        })
    }

    pub(super) fn spendable(
        &mut self,
        id: &PaymentId,
        payee: Option<&AccountId>,
        now: Time,
    ) -> Result<Payment> {
        let payment = self.payment(id, now)?;
        match payment.state {
            _ if payment.can_be_spent(now) => Ok(payment),
            PaymentState::Open | PaymentState::Returned => Err(EngineError::Refused(
                Refusal::PaymentRefused,
                format!("the assertion expired at {}", payment.expires),
            )),
            _ if payee.is_some() && payment.payee.as_ref() == payee => {
                Err(EngineError::Conflict("the assertion is already spent, for this payee".into()))
            }
            _ => Err(EngineError::Conflict("the assertion is already spent".into())),
        }
    }

    /// Moves money between an account and the payments in flight.
    pub(super) fn move_payment(
        &mut self,
        account: Account,
        amount: Amount,
        reason: String,
        now: Time,
    ) {
        if amount.is_zero() {
            return;
        }
        let (id, mut wallet) = (account.id.clone(), Wallet::of(account, now));
        self.book(&mut wallet, MovementKind::Payment, amount, Some(reason), now);
        self.put_wallet(wallet, now);
        self.share_funds(&id, None, amount > Amount::ZERO, false, now);
    }

    /// Says whether it is new. The same request again gets the same payment.
    pub(super) fn issue_payment(&mut self, new: Payment, now: Time) -> Result<(Payment, bool)> {
        match self.find_payment(&new.id, now)? {
            Some(first) if (first.amount, first.expires) == (new.amount, new.expires) => {
                return Ok((first, false));
            }
            Some(_) => {
                return Err(EngineError::Conflict(
                    "the request's ID was used for another request; use a new one".into(),
                ));
            }
            None => {}
        }
        let payer = self.existing(&new.payer)?;
        if payer.suspended {
            return Err(EngineError::Refused(
                Refusal::Suspended,
                "the account is suspended".into(),
            ));
        }
        if payer.available() < new.amount {
            return Err(EngineError::NoCredit(format!("the funds do not cover {}", new.amount)));
        }
        if self.payments.in_flight.len() >= limits::PAYMENTS
            || self
                .payments
                .of_payer
                .get(&new.payer)
                .is_some_and(|count| *count >= limits::PAYMENTS_OF_PAYER)
        {
            return Err(EngineError::Refused(
                Refusal::TooMany,
                "too many payments are in flight".into(),
            ));
        }
        self.move_payment(payer, -new.amount, format!("assertion {}", new.id), now);
        self.payments.put(new.clone(), now);
        Ok((new, true))
    }

    pub(super) fn spend_payment(
        &mut self,
        id: &PaymentId,
        payee: AccountId,
        now: Time,
    ) -> Result<Payment> {
        let payment = self.spendable(id, Some(&payee), now)?;
        let payment = Payment { state: PaymentState::Spent, payee: Some(payee), ..payment };
        self.payments.put(payment.clone(), now);
        Ok(payment)
    }

    pub(super) fn reimburse(
        &mut self,
        id: &PaymentId,
        payee: &AccountId,
        now: Time,
    ) -> Result<Payment> {
        let payment = self.payment(id, now)?;
        if payment.payee.as_ref() != Some(payee) {
            return Err(EngineError::Conflict(
                "the assertion has not been validated for this payee".into(),
            ));
        }
        if matches!(payment.state, PaymentState::Reimbursed | PaymentState::Owed) {
            return Ok(payment);
        }
        Ok(self.pay_out(payment, payee, now)?)
    }

    pub(super) fn pay_out(
        &mut self,
        mut payment: Payment,
        payee: &AccountId,
        now: Time,
    ) -> store::Result<Payment> {
        (payment.state, payment.payee) = (PaymentState::Owed, Some(payee.clone()));
        if let Some(account) = self.account(payee)? {
            self.move_payment(account, payment.amount, format!("assertion {}", payment.id), now);
            payment.state = PaymentState::Reimbursed;
        }
        self.payments.put(payment.clone(), now);
        Ok(payment)
    }

    pub(super) fn owed(&self) -> Vec<Payment> {
        self.payments
            .owed
            .iter()
            .take(AT_ONCE)
            .filter_map(|id| self.payments.in_flight.held(id).cloned())
            .collect()
    }

    /// Credits the payee with what another partition owes, once however often it is asked.
    pub(super) fn receive(&mut self, payment: &Payment, payee: AccountId, now: Time) -> Result<()> {
        if self.payments.received.get(&*self.store, &payment.id)?.is_none() {
            let account = self.existing(&payee)?;
            self.move_payment(account, payment.amount, format!("assertion {}", payment.id), now);
            self.share_mut().handed_over -= payment.amount;
            self.payments
                .received
                .put(payment.id.clone(), Expiring { until: now + REMEMBERED, value: payee });
        }
        Ok(())
    }

    /// The payee's partition has received it.
    pub(super) fn handed_over(&mut self, id: &PaymentId, now: Time) {
        if let Some(payment) = self
            .payments
            .in_flight
            .held(id)
            .filter(|payment| payment.state == PaymentState::Owed)
            .cloned()
        {
            self.share_mut().handed_over += payment.amount;
            self.payments.put(Payment { state: PaymentState::Reimbursed, ..payment }, now);
        }
    }

    pub(super) fn return_expired_payments(&mut self, now: Time) -> store::Result<()> {
        let due =
            self.payments.expiries.iter().take_while(|(expires, _)| *expires <= now).take(AT_ONCE);
        let due: Vec<_> =
            due.filter_map(|(_, id)| self.payments.in_flight.held(id).cloned()).collect();
        for payment in due {
            let payer = self.known_account(&payment.payer)?;
            self.move_payment(
                payer,
                payment.amount,
                format!("assertion {} expired", payment.id),
                now,
            );
            self.payments.put(Payment { state: PaymentState::Returned, ..payment }, now);
        }
        Ok(())
    }
}
