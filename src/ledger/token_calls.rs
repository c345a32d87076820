//! Token calls: opening one, taking its tokens, and dividing them when it ends.

use std::collections::BTreeSet;
use std::time::Duration;

use super::base::Base;
use super::cache::{Cache, Pending};
use super::error::{LedgerError, Result};
use super::keys;
use super::payments::{Payments, REMEMBERED};
use crate::aggregator::{CallOrder, CallView, TokenCall};
use crate::balance::{Payment, PaymentState};
use crate::model::{Invalid, PaymentId, Refusal, SessionId, Time, Unit, Units, limits};
use crate::store::{self, Expiring, Table};

/// Calls that time out in one batch.
const AT_ONCE: usize = 64;
const CHANGE_LIFETIME: Duration = Duration::from_secs(3600);

pub(super) struct TokenCalls {
    running: Cache<SessionId, TokenCall>,
    ended: Cache<SessionId, Expiring<TokenCall>>,
    paid_until: BTreeSet<(Time, SessionId)>,
    /// No token could be taken before this.
    opened: Time,
}

pub(super) fn view(base: &mut Base, call: &TokenCall) -> Result<CallView> {
    let pricing = call.ending.is_none().then(|| base.pricing(Some(call.version))).transpose()?;
    Ok(call.view(pricing.as_ref().map(|pricing| pricing.prices())))
}

impl TokenCalls {
    pub(super) fn open(base: &mut Base) -> store::Result<Self> {
        let mut paid_until = BTreeSet::new();
        let running = Cache::whole(&*base.store, Table::TokenCalls, |call: &TokenCall| {
            base.catalogs.count_users(Some(call.version), 1);
            paid_until.insert((call.paid_until(), call.order.id.clone()));
            call.order.id.clone()
        })?;
        Ok(Self {
            running,
            ended: Cache::new(Table::Memory, keys::ENDED_TOKEN_CALL, 0),
            paid_until,
            opened: base.now,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 2] {
        [&mut self.running, &mut self.ended]
    }

    fn find(&mut self, base: &Base, id: &SessionId) -> store::Result<Option<TokenCall>> {
        match self.running.held(id) {
            Some(call) => Ok(Some(call.clone())),
            None => Ok(self.ended.get(&*base.store, id)?.and_then(|ended| ended.at(base.now))),
        }
    }

    pub(super) fn known(&mut self, base: &Base, id: &SessionId) -> Result<TokenCall> {
        self.find(base, id)?.ok_or_else(|| {
            LedgerError::NotFound(format!("there is no token call {:?}", id.to_string()))
        })
    }

    fn keep(&mut self, base: &mut Base, call: TokenCall) {
        let id = call.order.id.clone();
        if let Some(old) = self.running.held(&id) {
            self.paid_until.remove(&(old.paid_until(), id.clone()));
            base.catalogs.count_users(Some(call.version), -1);
        }
        if call.ending.is_some() {
            self.running.delete(id.clone());
            return self.ended.put(id, Expiring { until: base.now + REMEMBERED, value: call });
        }
        base.catalogs.count_users(Some(call.version), 1);
        self.paid_until.insert((call.paid_until(), id.clone()));
        self.running.put(id, call);
    }

    pub(super) fn begin(&mut self, base: &mut Base, order: CallOrder) -> Result<CallView> {
        match self.find(base, &order.id)? {
            Some(known) if known.order == order => return view(base, &known),
            Some(_) => return Err(LedgerError::Conflict("the id is that of another call".into())),
            None => {}
        }
        let most = Unit::Second.most_granted();
        if order.interval.is_zero()
            || order.interval > most
            || order.called.len() > limits::TEXT_BYTES
        {
            return Err(Invalid(format!(
                "interval is 1 to {most} seconds, and called has at most {} bytes",
                limits::TEXT_BYTES
            ))
            .into());
        }
        if self.running.len() >= limits::PAYMENTS {
            return Err(LedgerError::Refused(
                Refusal::TooMany,
                "too many token calls are open".into(),
            ));
        }
        let pricing = base.pricing(None)?;
        let call = TokenCall::open(order, pricing.version, pricing.prices(), base.now).map_err(|refusal| {
            LedgerError::Refused(refusal, "both services must be in the catalog, and have a price in seconds for that number".into())
        })?;
        self.keep(base, call.clone());
        Ok(call.view(Some(pricing.prices())))
    }

    pub(super) fn add_token(
        &mut self,
        base: &mut Base,
        payments: &mut Payments,
        id: &SessionId,
        token: &PaymentId,
    ) -> Result<CallView> {
        let call = self.known(base, id)?;
        if call.has_token(token) {
            return view(base, &call);
        }
        if call.ending.is_some() {
            return Err(LedgerError::Conflict("the call has ended".into()));
        }
        let token = payments.spendable(base, token, None)?;
        if token.payer != call.order.payer {
            return Err(Invalid("the token is not from the call's payer".into()).into());
        }
        let pricing = base.pricing(Some(call.version))?;
        let call = call.with_token(&token, pricing.prices(), base.now).ok_or_else(|| {
            LedgerError::NoCredit(format!(
                "the token buys no further second, or the call has {} already; it is not spent",
                TokenCall::TOKENS
            ))
        })?;
        payments.put(base, Payment { state: PaymentState::Used, ..token });
        self.keep(base, call.clone());
        Ok(call.view(Some(pricing.prices())))
    }

    pub(super) fn end(
        &mut self,
        base: &mut Base,
        payments: &mut Payments,
        mut call: TokenCall,
        used: Option<Units>,
    ) -> store::Result<CallView> {
        if call.ending.is_some() {
            return Ok(call.view(None));
        }
        let mut ending = call.end(base.pricing(Some(call.version))?.prices(), used);
        let (payer, payees) =
            (&call.order.payer, [&call.order.home.account, &call.order.foreign.account]);
        let (serial, now) = (base.serial(), base.now);
        let part = |purpose, amount| {
            Payment::open(
                PaymentId::own(purpose, serial),
                payer.clone(),
                amount,
                now,
                now + CHANGE_LIFETIME,
            )
        };
        for ((purpose, payee), share) in
            ["home", "foreign"].into_iter().zip(payees).zip(ending.shares)
        {
            if !share.is_zero() {
                payments.pay_out(base, part(purpose, share), payee)?;
            }
        }
        let left = call.paid() - ending.shares.into_iter().sum();
        ending.change = (!left.is_zero()).then(|| part("change", left));
        ending.change.iter().for_each(|change| payments.put(base, change.clone()));
        call.ending = Some(ending);
        let view = call.view(None);
        self.keep(base, call);
        Ok(view)
    }

    /// A call for which no token comes has lasted for as long as it was paid.
    pub(super) fn time_out(
        &mut self,
        base: &mut Base,
        payments: &mut Payments,
    ) -> store::Result<()> {
        let is_due =
            |paid_until: Time| base.now >= paid_until.max(self.opened) + base.policy.call_grace;
        let due =
            self.paid_until.iter().take_while(|(paid_until, _)| is_due(*paid_until)).take(AT_ONCE);
        let due: Vec<_> = due.filter_map(|(_, id)| self.running.held(id).cloned()).collect();
        due.into_iter().try_for_each(|call| self.end(base, payments, call, None).map(drop))
    }
}
