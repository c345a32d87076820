//! The life of a payment: issued, then spent and reimbursed, or used up, or returned when it expires.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::base::Base;
use super::cache::{Cache, Pending};
use super::catalogs::Pricing;
use super::effects::Topic;
use super::error::{LedgerError, Result};
use super::keys;
use crate::balance::{
    Accounts, Assertion, Book, Funds, Line, Payment, PaymentState, Purpose, Scope, ServiceName,
    Source, TransactionKind,
};
use crate::model::{AccountId, Amount, PaymentId, Refusal, Time, limits};
use crate::store::{self, Expiring, Table};

/// How long a payment is remembered once it is over and has expired. One that is forgotten is
/// refused like any other that is unknown.
pub(super) const REMEMBERED: Duration = Duration::from_secs(30 * 86_400);
/// Payments that are returned in one batch.
const AT_ONCE: usize = 256;
/// What usage limits take a payment for.
const SERVICE: &str = "payments";

pub(super) struct Payments {
    in_flight: Cache<PaymentId, Payment>,
    closed: Cache<PaymentId, Expiring<Payment>>,
    /// The open ones.
    expiries: BTreeSet<(Time, PaymentId)>,
    /// Those for a payee in another partition.
    owed: BTreeSet<PaymentId>,
    /// Those from a payer in another partition, with their payees.
    received: Cache<PaymentId, Expiring<AccountId>>,
    of_payer: HashMap<AccountId, usize>,
}

/// How far the use is that an assertion pays for.
#[derive(Clone, Copy)]
pub(super) enum Stage {
    Running,
    Ending,
    /// A late report or a refund. The payment may be another use's by now.
    Afterwards,
}

/// What the lines of one source have been charged.
pub(super) fn paid(lines: &[Line], source: &Source) -> Amount {
    lines.iter().filter(|line| line.source == *source).map(|line| line.paid).sum()
}

/// Moves a payment's money into an account. What its payer has back no longer counts as spent.
fn transfer(
    base: &mut Base,
    account: &AccountId,
    payment: &Payment,
    reason: String,
) -> store::Result<()> {
    let counted = if *account == payment.payer { &payment.counted[..] } else { &[] };
    base.transfer_counted((account, TransactionKind::Payment, payment.amount), counted, reason)
}

/// Money that is about to leave an account for a payment or a token.
pub(super) struct Withdrawal<'a> {
    funds: Funds<'a>,
    /// One for each kind of limit that it must stay within.
    lines: Vec<Line>,
}

impl<'a> Withdrawal<'a> {
    /// With `limited` it counts as that service, which has had so much in its session.
    pub(super) fn new(
        base: &mut Base,
        payer: &AccountId,
        limited: Option<(ServiceName, &[Scope], Amount)>,
        pricing: &'a Pricing,
    ) -> Result<Self> {
        let own = base.account(payer)?.ok_or_else(|| LedgerError::NoAccount(payer.clone()))?;
        let (is_suspended, shared) = (own.suspended, own.profile.payer.clone());
        let shared = shared.map(|id| base.any_account(&id)).transpose()?.flatten();
        if is_suspended || shared.is_some_and(|own| own.suspended) {
            return Err(LedgerError::Refused(
                Refusal::Suspended,
                "the account is suspended".into(),
            ));
        }
        let mut accounts = base.no_accounts(pricing);
        base.load(&mut accounts, [payer])?;
        let lines = limited.iter().flat_map(|(service, scopes, paid)| {
            let purpose = |scope: &Scope| Purpose::money(service.clone(), *scope);
            scopes.iter().map(move |scope| Line {
                paid: *paid,
                ..Line::new(Source::own(payer), purpose(scope))
            })
        });
        Ok(Self { lines: lines.collect(), funds: Funds::new(accounts, Source::own(payer)) })
    }

    pub(super) fn available(&self) -> Amount {
        self.funds.accounts.get(self.funds.usual.payer()).available().at_least_zero()
    }

    /// What the limits leave.
    pub(super) fn room(&self) -> Amount {
        self.lines.iter().map(|line| self.funds.room_for(line)).fold(Amount::MAX, Amount::min)
    }

    /// Gives the limits that count it.
    pub(super) fn make(mut self, base: &mut Base, amount: Amount, reason: String) -> Vec<Book> {
        let counted =
            self.lines.first().map(|line| self.funds.counters_of(line)).unwrap_or_default();
        let Funds { mut accounts, usual, .. } = self.funds;
        base.book_counted(
            &mut accounts,
            (usual.payer(), TransactionKind::Payment, -amount),
            &counted,
            Some(reason),
        );
        base.keep(accounts, None);
        counted
    }
}

impl Payments {
    pub(super) fn open(base: &mut Base) -> store::Result<Self> {
        let (mut expiries, mut of_payer, mut owed) =
            (BTreeSet::new(), HashMap::new(), BTreeSet::new());
        let in_flight = Cache::whole(&*base.store, Table::Payments, |payment: &Payment| {
            expiries.extend(
                (payment.state == PaymentState::Open)
                    .then(|| (payment.expires, payment.id.clone())),
            );
            owed.extend((payment.state == PaymentState::Owed).then(|| payment.id.clone()));
            *of_payer.entry(payment.payer.clone()).or_default() += 1;
            payment.id.clone()
        })?;
        if !owed.is_empty() {
            base.wake(Topic::Transfers);
        }
        Ok(Self {
            received: Cache::new(Table::Memory, keys::RECEIVED_PAYMENT, 0),
            closed: Cache::new(Table::Memory, keys::CLOSED_PAYMENT, 0),
            in_flight,
            expiries,
            owed,
            of_payer,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 3] {
        [&mut self.in_flight, &mut self.closed, &mut self.received]
    }

    pub(super) fn put(&mut self, base: &mut Base, payment: Payment) {
        let (id, expiry) = (payment.id.clone(), (payment.expires, payment.id.clone()));
        if payment.state == PaymentState::Open {
            self.expiries.insert(expiry);
        } else {
            self.expiries.remove(&expiry);
        }
        if payment.state == PaymentState::Owed {
            self.owed.insert(id.clone());
            base.wake(Topic::Transfers);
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
        self.closed.put(
            id,
            Expiring { until: payment.expires.max(base.now) + REMEMBERED, value: payment },
        );
    }

    pub(super) fn find(&mut self, base: &Base, id: &PaymentId) -> store::Result<Option<Payment>> {
        match self.in_flight.held(id) {
            Some(payment) => Ok(Some(payment.clone())),
            None => Ok(self.closed.get(&*base.store, id)?.and_then(|closed| closed.at(base.now))),
        }
    }

    fn known(&mut self, base: &Base, id: &PaymentId) -> Result<Payment> {
        self.find(base, id)?.ok_or_else(|| {
            LedgerError::NotFound("this provider does not know the assertion, or no longer".into())
        })
    }

    pub(super) fn spendable(
        &mut self,
        base: &Base,
        id: &PaymentId,
        payee: Option<&AccountId>,
    ) -> Result<Payment> {
        let payment = self.known(base, id)?;
        match payment.state {
            _ if payment.can_be_spent(base.now) => Ok(payment),
            PaymentState::Open | PaymentState::Returned => Err(LedgerError::Refused(
                Refusal::PaymentRefused,
                format!("the assertion expired at {}", payment.expires),
            )),
            _ if payee.is_some() && payment.payee.as_ref() == payee => {
                Err(LedgerError::Conflict("the assertion is already spent, for this payee".into()))
            }
            _ => Err(LedgerError::Conflict("the assertion is already spent".into())),
        }
    }

    /// Says whether it is new. The same request again gets the same payment.
    pub(super) fn issue(&mut self, base: &mut Base, new: Payment) -> Result<(Payment, bool)> {
        match self.find(base, &new.id)? {
            Some(first) if (first.amount, first.expires) == (new.amount, new.expires) => {
                return Ok((first, false));
            }
            Some(_) => {
                return Err(LedgerError::Conflict(
                    "the request's ID was used for another request; use a new one".into(),
                ));
            }
            None => {}
        }
        let (pricing, service) = (base.pricing(None)?, ServiceName::new(SERVICE, None));
        let limited = (service, &[Scope::Event, Scope::Session][..], Amount::ZERO);
        let limited = base.policy.limits_payments.then_some(limited);
        let withdrawal = Withdrawal::new(base, &new.payer, limited, &pricing)?;
        if withdrawal.available() < new.amount {
            return Err(LedgerError::NoCredit(format!("the funds do not cover {}", new.amount)));
        }
        if withdrawal.room() < new.amount {
            return Err(LedgerError::NoCredit(format!(
                "the usage limits leave only {}",
                withdrawal.room()
            )));
        }
        let of_payer = self.of_payer.get(&new.payer).copied().unwrap_or(0);
        if self.in_flight.len() >= limits::PAYMENTS || of_payer >= limits::PAYMENTS_OF_PAYER {
            return Err(LedgerError::Refused(
                Refusal::TooMany,
                "too many payments are in flight".into(),
            ));
        }
        let new = Payment {
            counted: withdrawal.make(base, new.amount, format!("assertion {}", new.id)),
            ..new
        };
        self.put(base, new.clone());
        Ok((new, true))
    }

    pub(super) fn spend(
        &mut self,
        base: &mut Base,
        id: &PaymentId,
        (payee, price): (AccountId, Amount),
    ) -> Result<Payment> {
        let payment = self.spendable(base, id, Some(&payee))?;
        if payment.amount < price {
            return Err(LedgerError::NoCredit(format!(
                "the assertion is for {}, and is not spent",
                payment.amount
            )));
        }
        let payment = Payment { state: PaymentState::Spent, payee: Some(payee), ..payment };
        self.put(base, payment.clone());
        Ok(payment)
    }

    pub(super) fn validated_for(
        &mut self,
        base: &Base,
        id: &PaymentId,
        payee: &AccountId,
    ) -> Result<Payment> {
        let payment = self.known(base, id)?;
        if payment.payee.as_ref() != Some(payee) {
            return Err(LedgerError::Conflict(
                "the assertion has not been validated for this payee".into(),
            ));
        }
        Ok(payment)
    }

    /// Gives a partner the payment that it has reimbursed to one of its payees, and says how much
    /// that is. It is still open only if we have been restored from a backup.
    pub(super) fn pay_partner(
        &mut self,
        base: &mut Base,
        id: &PaymentId,
        realm: &str,
    ) -> store::Result<Amount> {
        let is_theirs = |payee: &AccountId| {
            payee.partner().and_then(|own| own.split_once(' ')).is_some_and(|(own, _)| own == realm)
        };
        let is_due = |own: &&Payment| match own.state {
            PaymentState::Spent => own.payee.as_ref().is_some_and(is_theirs),
            state => state == PaymentState::Open,
        };
        let Some(payment) = self.in_flight.held(id).filter(is_due).cloned() else {
            return Ok(Amount::ZERO);
        };
        transfer(base, &AccountId::of_partner(realm), &payment, format!("assertion {id}"))?;
        self.put(base, Payment { state: PaymentState::Reimbursed, ..payment.clone() });
        Ok(payment.amount)
    }

    pub(super) fn reimburse(
        &mut self,
        base: &mut Base,
        id: &PaymentId,
        payee: &AccountId,
    ) -> Result<Payment> {
        let payment = self.validated_for(base, id, payee)?;
        if matches!(payment.state, PaymentState::Reimbursed | PaymentState::Owed) {
            return Ok(payment);
        }
        Ok(self.pay_out(base, payment, payee)?)
    }

    pub(super) fn pay_out(
        &mut self,
        base: &mut Base,
        mut payment: Payment,
        payee: &AccountId,
    ) -> store::Result<Payment> {
        (payment.state, payment.payee) = (PaymentState::Owed, Some(payee.clone()));
        if base.is_at_hand(payee)? {
            transfer(base, payee, &payment, format!("assertion {}", payment.id))?;
            payment.state = PaymentState::Reimbursed;
        }
        self.put(base, payment.clone());
        Ok(payment)
    }

    pub(super) fn owed(&self) -> Vec<Payment> {
        self.owed.iter().take(AT_ONCE).filter_map(|id| self.in_flight.held(id).cloned()).collect()
    }

    /// Credits the payee with what another partition owes, once however often it is asked.
    pub(super) fn receive(
        &mut self,
        base: &mut Base,
        payment: &Payment,
        payee: AccountId,
    ) -> Result<()> {
        if self.received.get(&*base.store, &payment.id)?.is_none() {
            base.account(&payee)?.ok_or_else(|| LedgerError::NoAccount(payee.clone()))?;
            transfer(base, &payee, payment, format!("assertion {}", payment.id))?;
            base.share.handed_over -= payment.amount;
            self.received
                .put(payment.id.clone(), Expiring { until: base.now + REMEMBERED, value: payee });
        }
        Ok(())
    }

    /// The payee's partition has received it.
    pub(super) fn handed_over(&mut self, base: &mut Base, id: &PaymentId) {
        if let Some(payment) =
            self.in_flight.held(id).filter(|payment| payment.state == PaymentState::Owed).cloned()
        {
            base.share.handed_over += payment.amount;
            self.put(base, Payment { state: PaymentState::Reimbursed, ..payment });
        }
    }

    pub(super) fn expired(&self, now: Time) -> Vec<Payment> {
        let due = self.expiries.iter().take_while(|(expires, _)| *expires <= now).take(AT_ONCE);
        due.filter_map(|(_, id)| self.in_flight.held(id).cloned()).collect()
    }

    pub(super) fn give_back(&mut self, base: &mut Base, payment: Payment) -> store::Result<()> {
        transfer(base, &payment.payer, &payment, format!("assertion {} expired", payment.id))?;
        self.put(base, Payment { state: PaymentState::Returned, ..payment });
        Ok(())
    }

    /// A payment as a funding source, if it can still be spent.
    pub(super) fn assertion(&self, base: &Base, id: &PaymentId) -> Option<Assertion> {
        let payment = self.in_flight.held(id).filter(|payment| payment.can_be_spent(base.now))?;
        let account = AccountId::visitors(base.share.number);
        Some(Assertion {
            id: id.clone(),
            amount: payment.amount,
            issuer: payment.payer.clone(),
            counted: payment.counted.clone(),
            account,
        })
    }

    /// Follows a command that has brought an assertion's charges from `before` to `after`. When its
    /// use ends, the visitors' account is made good and the issuer has the rest; later charges and
    /// refunds move between those two. One that has bought nothing stays good.
    pub(super) fn redeem(
        &mut self,
        base: &mut Base,
        accounts: &mut Accounts<'_>,
        assertion: &Assertion,
        [before, after]: [Amount; 2],
        stage: Stage,
    ) {
        let Assertion { id, amount, issuer, account, counted } = assertion;
        let [before, after] = [before, after].map(|paid| paid.min(*amount));
        let (due, left) = match (self.in_flight.held(id).cloned(), stage) {
            (None, _) | (_, Stage::Afterwards) => (after - before, before - after),
            (Some(payment), Stage::Running) => {
                return self.put(base, Payment { state: PaymentState::InUse, ..payment });
            }
            (Some(payment), Stage::Ending)
                if payment.state == PaymentState::Open && after.is_zero() =>
            {
                return;
            }
            (Some(payment), Stage::Ending) => {
                self.put(base, Payment { state: PaymentState::Used, ..payment });
                (after, *amount - after)
            }
        };
        let moves = [
            (account, due, &[][..], format!("assertion {id}")),
            (issuer, left, counted, format!("what assertion {id} left")),
        ];
        for (account, amount, counted, reason) in moves.into_iter().filter(|own| !own.1.is_zero()) {
            base.book_counted(
                accounts,
                (account, TransactionKind::Payment, amount),
                counted,
                Some(reason),
            );
        }
    }

    /// Lets an assertion be spent again that a partner has held for an event, and not charged.
    pub(super) fn reopen(&mut self, base: &mut Base, id: &PaymentId) {
        if let Some(payment) =
            self.in_flight.held(id).filter(|own| own.state == PaymentState::InUse)
        {
            self.put(base, Payment { state: PaymentState::Open, ..payment.clone() });
        }
    }
}
