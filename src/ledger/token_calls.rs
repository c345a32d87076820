//! Token calls: opening one, taking its tokens, and dividing them when it ends.

use std::collections::BTreeSet;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::base::Base;
use super::cache::{Cache, Pending};
use super::error::{LedgerError, Result};
use super::partners::{Entry, Side};
use super::payments::{REMEMBERED, Withdrawal};
use super::state::State;
use super::{keys, shares};
use crate::aggregator::{
    CallOrder, CallView, Confirmation, Foreign, Subscriber, TokenCall, price_call,
};
use crate::balance::{Assertion, Payment, PaymentState, Scope, ServiceName, TransactionKind};
use crate::model::{
    AccountId, Amount, Invalid, PaymentId, Refusal, Reserved, SessionId, Time, Unit, Units, limits,
};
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

/// What pays for more of a call.
#[derive(Clone, Encode, Decode)]
pub(crate) enum Token {
    #[n(0)]
    Assertion(#[n(0)] PaymentId),
    /// The payer's account, for a switch's request: its number, what it reports, and what it asks
    /// for beyond that. 0 asks for an interval.
    #[n(1)]
    Drawn(#[n(0)] u32, #[n(1)] Units, #[n(2)] Option<Units>),
}

#[derive(Encode, Decode)]
pub(crate) enum Extension {
    #[n(0)]
    Done(#[n(0)] Box<CallView>),
    /// The token is not taken until the server of that realm has agreed, for the call of that id.
    #[n(1)]
    Needs(#[n(0)] String, #[n(1)] SessionId, #[n(2)] Confirmation),
}

pub(super) fn view(base: &mut Base, call: &TokenCall) -> Result<CallView> {
    let pricing = call.ending.is_none().then(|| base.pricing(Some(call.version))).transpose()?;
    Ok(call.view(pricing.as_ref().map(|pricing| pricing.prices())))
}

fn check_not_barred(base: &mut Base, order: &CallOrder) -> Result<()> {
    let own = base.any_account(&order.payer)?;
    let firm =
        own.as_ref().and_then(|own| own.profile.payer.as_ref()).map(|id| base.any_account(id));
    match own
        .iter()
        .chain(firm.transpose()?.flatten().iter())
        .any(|own| own.profile.bars_number(&order.called))
    {
        true => Err(LedgerError::Refused(Refusal::Barred, "the destination is barred".into())),
        false => Ok(()),
    }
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

    pub(super) fn running(&self, id: &SessionId) -> Option<TokenCall> {
        self.running.held(id).cloned()
    }

    pub(super) fn find(&mut self, base: &Base, id: &SessionId) -> store::Result<Option<TokenCall>> {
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

    pub(super) fn remove(&mut self, base: &mut Base, id: &SessionId) {
        if let Some(old) = self.running.held(id) {
            self.paid_until.remove(&(old.paid_until(), id.clone()));
            base.catalogs.count_users(Some(old.version), -1);
            self.running.delete(id.clone());
        }
    }

    pub(super) fn keep(&mut self, base: &mut Base, call: TokenCall) {
        let id = call.order.id.clone();
        self.remove(base, &id);
        if call.ending.is_some() {
            return self.ended.put(id, Expiring { until: base.now + REMEMBERED, value: call });
        }
        base.catalogs.count_users(Some(call.version), 1);
        self.paid_until.insert((call.paid_until(), id.clone()));
        self.running.put(id, call);
    }

    pub(super) fn check_room(&self, called: &str, seconds: Units) -> Result<()> {
        let most = Unit::Second.most_granted();
        if seconds.is_zero() || seconds > most || called.len() > limits::TEXT_BYTES {
            let cause = format!(
                "interval is 1 to {most} seconds, and called has at most {} bytes",
                limits::TEXT_BYTES
            );
            return Err(Invalid(cause).into());
        }
        match self.running.len() < limits::PAYMENTS {
            true => Ok(()),
            false => {
                Err(LedgerError::Refused(Refusal::TooMany, "too many token calls are open".into()))
            }
        }
    }

    /// Sees that the home provider can price a call, before a partner is asked to hold anything.
    pub(super) fn check(&self, base: &mut Base, order: &CallOrder, is_drawn: bool) -> Result<()> {
        self.check_room(&order.called, order.interval)?;
        let (pricing, name) = (base.pricing(None)?, &order.home.service);
        let prices = pricing.prices();
        let refused = |refusal, cause| LedgerError::Refused(refusal, format!("{name:?} {cause}"));
        let service = prices.services.iter().find(|own| own.id == *name);
        let service =
            service.ok_or_else(|| refused(Refusal::NoTariff, "is no service of the catalog"))?;
        if service.needs_ticket && is_drawn {
            return Err(refused(
                Refusal::NoTicket,
                "needs a ticket, which a token call cannot have",
            ));
        }
        price_call(prices, Some(name), &order.called, base.now, order.interval)
            .map(drop)
            .map_err(|own| refused(own, "has no price in seconds for that number"))
    }

    /// The same order again gets the same call, with the `foreign` server that it has.
    pub(super) fn begin(
        &mut self,
        base: &mut Base,
        order: CallOrder,
        foreign: Option<Foreign>,
        is_drawn: bool,
    ) -> Result<CallView> {
        if let Some(known) = self.find(base, &order.id)? {
            let chosen =
                known.foreign.as_ref().map_or(&order.foreign, |_| &known.order.foreign).clone();
            return match known.order == (CallOrder { foreign: chosen, ..order }) {
                true => view(base, &known),
                false => Err(LedgerError::Conflict("the id is that of another call".into())),
            };
        }
        self.check_room(&order.called, order.interval)?;
        check_not_barred(base, &order)?;
        let (pricing, started) =
            (base.pricing(None)?, foreign.as_ref().map_or(base.now, |own| own.started));
        let mut call = TokenCall::new(order, pricing.version, started, base.now);
        (call.foreign, call.reported) = (foreign.map(Box::new), is_drawn.then(Default::default));
        let call = call.open(pricing.prices(), base.now).map_err(|refusal| {
            LedgerError::Refused(
                refusal,
                "the foreign service must be in the catalog, and have a price in seconds for that number"
                    .into(),
            )
        })?;
        self.keep(base, call.clone());
        Ok(call.view(Some(pricing.prices())))
    }

    /// Takes a token, unless it buys more than the seconds that a foreign server has `confirmed`.
    pub(super) fn extend(
        &mut self,
        state: &mut State,
        id: &SessionId,
        token: Token,
        confirmed: Units,
    ) -> Result<Extension> {
        let State { base, payments, .. } = state;
        let mut call = self.known(base, id)?;
        let done =
            |base: &mut Base, call: &TokenCall| Ok(Extension::Done(view(base, call)?.into()));
        if matches!(&token, Token::Assertion(token) if call.has_token(token)) {
            return done(base, &call);
        }
        if call.ending.is_some() {
            return Err(LedgerError::Conflict("the call has ended".into()));
        }
        let pricing = base.pricing(Some(call.version))?;
        let (prices, payer) = (pricing.prices(), call.order.payer.clone());
        let (payment, withdrawal) = match token {
            Token::Assertion(token) => (payments.spendable(base, &token, None)?, None),
            Token::Drawn(number, more, asked) => {
                let asked = asked.map(|own| if own.is_zero() { call.order.interval } else { own });
                let wanted = call.report(number, more, base.now) + asked.unwrap_or_default();
                let wanted = wanted.min(Unit::Second.most_granted());
                self.keep(base, call.clone());
                if wanted <= call.seconds {
                    return done(base, &call);
                }
                let home = prices.services.iter().find(|own| own.id == call.order.home.service);
                let service = ServiceName::new(
                    &call.order.home.service,
                    home.and_then(|own| own.kind.as_deref()),
                );
                let withdrawal = Withdrawal::new(
                    base,
                    &payer,
                    Some((service, &[Scope::Session], call.paid())),
                    &pricing,
                )?;
                let amount = call
                    .ask(prices, wanted)
                    .unwrap_or_default()
                    .min(withdrawal.available())
                    .min(withdrawal.room());
                let id = PaymentId::own("token", base.serial());
                (Payment::open(id, payer.clone(), amount, base.now, base.now), Some(withdrawal))
            }
        };
        if payment.payer != payer {
            return Err(Invalid("the token is not from the call's payer".into()).into());
        }
        let mut call = call
            .with_token((payment.id.clone(), payment.amount), prices, base.now)
            .ok_or_else(|| {
                LedgerError::NoCredit(format!(
                    "the token buys no further second, or the call has {} already; it is not spent",
                    TokenCall::TOKENS
                ))
            })?;
        if let Some(foreign) = call.foreign.as_ref().filter(|_| call.seconds > confirmed) {
            let wanted =
                call.confirmation(prices).ok_or(Invalid("the call has no price".into()))?;
            return Ok(Extension::Needs(foreign.realm.clone(), foreign.id.clone(), wanted));
        }
        match withdrawal {
            Some(_) if payment.amount.is_zero() => {}
            Some(own) => {
                let left = own.available().min(own.room()) - payment.amount;
                call.is_last = call.ask(prices, call.seconds + Units::ONE) > Some(left);
                call.counted = own.make(base, payment.amount, format!("token for {id}"))
            }
            None => {
                call.counted.clone_from(&payment.counted);
                payments.put(base, Payment { state: PaymentState::Used, ..payment });
            }
        }
        self.keep(base, call.clone());
        done(base, &call)
    }

    /// `used` are the seconds beyond those that its switch has reported, if anybody says.
    pub(super) fn end(
        &mut self,
        state: &mut State,
        mut call: TokenCall,
        used: Option<Units>,
    ) -> store::Result<CallView> {
        if call.ending.is_some() {
            return Ok(call.view(None));
        }
        let pricing = state.base.pricing(Some(call.version))?;
        let mut ending =
            call.end(pricing.prices(), used.map(|more| more + call.reported.unwrap_or_default().1));
        let (serial, now, cost) =
            (state.base.serial(), state.base.now, ending.shares.into_iter().sum());
        let part = |purpose, amount| {
            Payment::open(
                PaymentId::own(purpose, serial),
                call.order.payer.clone(),
                amount,
                now,
                now + CHANGE_LIFETIME,
            )
        };

        // The tokens pay like an assertion. The providers' shares then leave the revenue again.
        let visitors = AccountId::visitors(state.base.share.number);
        let Payment { id, amount, payer: issuer, counted, .. } = part("call", cost);
        let tokens = Assertion { id, amount, issuer, account: visitors.clone(), counted };
        let mut holdings = state.load(Subscriber::Bearer(tokens.into()), &[], &pricing)?;
        let partner = call.foreign.as_ref().map(|_| &call.order.foreign.account);
        state.base.load(&mut holdings.funds.accounts, partner)?;
        call.write_record(
            (ending.seconds, used.is_none()),
            &mut holdings,
            state.base.context(&pricing),
        );
        state.load_earners(&mut holdings)?;
        let accounts = [&call.order.home.account, &call.order.foreign.account];
        let payees = ["home", "foreign"].into_iter().zip(accounts).zip(ending.shares);
        let payees: Vec<_> = payees
            .filter(|((_, id), share)| {
                **id != AccountId::nobody() && Some(*id) != partner && !share.is_zero()
            })
            .collect();
        let paid_out: Amount = payees.iter().map(|(_, share)| *share).sum();
        for (kind, amount) in
            [(TransactionKind::Payment, cost - paid_out), (TransactionKind::Roaming, paid_out)]
        {
            if !amount.is_zero() {
                let reason = format!("token call {}", call.order.id);
                state.base.book(
                    &mut holdings.funds.accounts,
                    (&visitors, kind, amount),
                    Some(reason),
                );
            }
        }
        if let Some(foreign) = &call.foreign {
            let (State { base, partners, .. }, share) = (&mut *state, ending.shares[1]);
            shares::book(base, &mut holdings.funds.accounts, (&foreign.realm, share), &foreign.id);
            let service = call.order.foreign.service.clone();
            let mut entry =
                Entry::new(foreign.id.clone(), Reserved::Share.identity(), service, -share, now);
            entry.itemised = call.itemised(ending.seconds, base.context(&pricing));
            partners.write_entry(base, &foreign.realm, Side::Guests, entry);
        }
        state.keep(holdings, None, &pricing)?;
        let State { base, payments, .. } = state;
        for ((purpose, payee), share) in payees {
            payments.pay_out(base, part(purpose, share), payee)?;
        }

        let change =
            Payment { counted: call.counted.clone(), ..part("change", call.paid() - cost) };
        match call.reported {
            _ if change.amount.is_zero() => {}
            Some(_) => _ = payments.pay_out(base, change, &call.order.payer)?,
            None => payments.put(base, ending.change.insert(change).clone()),
        }
        call.ending = Some(ending);
        let view = call.view(None);
        self.keep(base, call);
        Ok(view)
    }

    /// Those that have had no news since their last paid second.
    pub(super) fn overdue(&self, base: &Base) -> Vec<TokenCall> {
        let is_due =
            |paid_until: Time| base.now >= paid_until.max(self.opened) + base.policy.call_grace;
        let due =
            self.paid_until.iter().take_while(|(paid_until, _)| is_due(*paid_until)).take(AT_ONCE);
        due.filter_map(|(_, id)| self.running.held(id).cloned()).collect()
    }
}
