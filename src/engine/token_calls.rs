//! Token calls: opening one, taking its tokens, and dividing them when it ends.

use std::collections::BTreeSet;
use std::time::Duration;

use super::cache::{Cache, Pending};
use super::editions::Editions;
use super::ledger::Ledger;
use super::payments::REMEMBERED;
use super::{EngineError, Result, keys};
use crate::aggregator::{CallOrder, CallView, TokenCall};
use crate::balance::{Payment, PaymentState};
use crate::model::{Invalid, PaymentId, Refusal, SessionId, Time, Unit, Units, limits};
use crate::store::{self, Expiring, Read, Table};

/// Calls that time out in one batch.
const AT_ONCE: usize = 64;
const CHANGE_LIFETIME: Duration = Duration::from_secs(3600);

pub(super) struct TokenCalls {
    running: Cache<SessionId, TokenCall>,
    ended: Cache<SessionId, Expiring<TokenCall>>,
    paid_until: BTreeSet<(Time, SessionId)>,
}

impl TokenCalls {
    pub(super) fn open(store: &dyn Read, editions: &mut Editions) -> store::Result<Self> {
        let mut paid_until = BTreeSet::new();
        let running = Cache::whole(store, Table::TokenCalls, |call: &TokenCall| {
            editions.count_sessions(call.version, 1);
            paid_until.insert((call.paid_until(), call.order.id.clone()));
            call.order.id.clone()
        })?;
        Ok(Self {
            running,
            ended: Cache::new(Table::Memory, keys::ENDED_TOKEN_CALL, 0),
            paid_until,
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 2] {
        [&mut self.running, &mut self.ended]
    }
}

impl Ledger {
    fn find_call(&mut self, id: &SessionId, now: Time) -> store::Result<Option<TokenCall>> {
        match self.token_calls.running.held(id) {
            Some(call) => Ok(Some(call.clone())),
            None => {
                Ok(self.token_calls.ended.get(&*self.store, id)?.and_then(|ended| ended.at(now)))
            }
        }
    }

    pub(super) fn token_call(&mut self, id: &SessionId, now: Time) -> Result<TokenCall> {
        self.find_call(id, now)?.ok_or_else(|| {
            EngineError::NotFound(format!("there is no token call {:?}", id.to_string()))
        })
    }

    pub(super) fn view_call(&mut self, call: &TokenCall, now: Time) -> Result<CallView> {
        let edition = call
            .ending
            .is_none()
            .then(|| self.editions.get(&*self.store, call.version, now))
            .transpose()?;
        Ok(call.view(edition.as_ref().map(|edition| &edition.prices)))
    }

    fn keep_call(&mut self, call: TokenCall, now: Time) {
        let (calls, id) = (&mut self.token_calls, call.order.id.clone());
        if let Some(old) = calls.running.held(&id) {
            calls.paid_until.remove(&(old.paid_until(), id.clone()));
            self.editions.count_sessions(call.version, -1);
        }
        if call.ending.is_some() {
            calls.running.delete(id.clone());
            return calls.ended.put(id, Expiring { until: now + REMEMBERED, value: call });
        }
        self.editions.count_sessions(call.version, 1);
        calls.paid_until.insert((call.paid_until(), id.clone()));
        calls.running.put(id, call);
    }

    pub(super) fn open_call(&mut self, order: CallOrder, now: Time) -> Result<CallView> {
        match self.find_call(&order.id, now)? {
            Some(known) if known.order == order => return self.view_call(&known, now),
            Some(_) => return Err(EngineError::Conflict("the id is that of another call".into())),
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
        if self.token_calls.running.len() >= limits::PAYMENTS {
            return Err(EngineError::Refused(
                Refusal::TooMany,
                "too many token calls are open".into(),
            ));
        }

        let (version, edition) = (self.editions.latest(), self.latest_edition(now)?);
        let call = TokenCall::open(order, version, &edition.prices, now).map_err(|refusal| {
            EngineError::Refused(
                refusal,
                "both services must be in the catalog, and have a price in seconds for that number"
                    .into(),
            )
        })?;
        self.keep_call(call.clone(), now);
        Ok(call.view(Some(&edition.prices)))
    }

    pub(super) fn add_token(
        &mut self,
        id: &SessionId,
        token: &PaymentId,
        now: Time,
    ) -> Result<CallView> {
        let call = self.token_call(id, now)?;
        if call.has_token(token) {
            return self.view_call(&call, now);
        }
        if call.ending.is_some() {
            return Err(EngineError::Conflict("the call has ended".into()));
        }
        let token = self.spendable(token, None, now)?;
        if token.payer != call.order.payer {
            return Err(Invalid("the token is not from the call's payer".into()).into());
        }
        let edition = self.editions.get(&*self.store, call.version, now)?;
        let call = call.with_token(&token, &edition.prices, now).ok_or_else(|| {
            EngineError::NoCredit(format!(
                "the token buys no further second, or the call has {} already; it is not spent",
                TokenCall::TOKENS
            ))
        })?;
        self.payments.put(Payment { state: PaymentState::Used, ..token }, now);
        self.keep_call(call.clone(), now);
        Ok(call.view(Some(&edition.prices)))
    }

    pub(super) fn end_call(
        &mut self,
        mut call: TokenCall,
        used: Option<Units>,
        now: Time,
    ) -> store::Result<CallView> {
        if call.ending.is_some() {
            return Ok(call.view(None));
        }
        let mut ending =
            call.end(&self.editions.get(&*self.store, call.version, now)?.prices, used);
        let (payer, payees) =
            (&call.order.payer, [&call.order.home.account, &call.order.foreign.account]);
        payees.iter().try_for_each(|payee| self.account(payee).map(drop))?;

        let serial = self.next_serial(now);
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
                self.pay_out(part(purpose, share), payee, now)?;
            }
        }
        let left = call.paid() - ending.shares.into_iter().sum();
        ending.change = (!left.is_zero()).then(|| part("change", left));
        ending.change.iter().for_each(|change| self.payments.put(change.clone(), now));
        call.ending = Some(ending);
        let view = call.view(None);
        self.keep_call(call, now);
        Ok(view)
    }

    /// A call for which no token comes has lasted for as long as it was paid.
    pub(super) fn time_token_calls_out(&mut self, now: Time) -> store::Result<()> {
        let patience = self.policy.call_grace;
        let is_due = |paid_until: Time| now >= paid_until.max(self.opened) + patience;
        let due = self
            .token_calls
            .paid_until
            .iter()
            .take_while(|(paid_until, _)| is_due(*paid_until))
            .take(AT_ONCE);
        let due: Vec<_> =
            due.filter_map(|(_, id)| self.token_calls.running.held(id).cloned()).collect();
        due.into_iter().try_for_each(|call| self.end_call(call, None, now).map(drop))
    }
}
