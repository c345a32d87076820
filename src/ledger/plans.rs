//! Plans, bundles and fees: the operator's commands, and the timer that renews plans.

use std::ops::ControlFlow;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::accounts::{check_ours, existing};
use super::catalogs::Pricing;
use super::error::{LedgerError, Result};
use super::keys;
use super::news::News;
use super::receipts::{Purchase, Receipt, key_reused};
use super::state::State;
use crate::aggregator::{self, Holdings, Record, Subscriber, Unsold};
use crate::balance::{Account, Bundle, Offers, Plan, Subscription, Successor};
use crate::model::{AccountId, Amount, Invalid, Time, limits};
use crate::store::{self, Range, Table};

/// How often the store is asked what is due.
const POLL: Duration = Duration::from_millis(250);
/// Plans that are renewed in one batch, so that requests never wait long behind them.
const AT_ONCE: usize = 128;

/// Where the timer stands in the table of renewals. An entry there is only a reminder: the account
/// itself says what is due, so one that is stale or read twice does no harm.
#[derive(Default)]
pub(super) struct Renewals {
    /// No entry lies before this. Starting there skips what has been deleted.
    floor: Time,
    next_poll: Time,
}

impl Renewals {
    /// `first` is the earliest reminder of the batch that has been sealed.
    pub(super) fn sealed(&mut self, first: Option<Time>) {
        self.floor = self.floor.min(first.unwrap_or(Time::MAX));
    }

    pub(super) fn renew(&mut self, state: &mut State) -> store::Result<()> {
        let now = state.base.now;
        if state.base.is_before(self.next_poll, POLL) || state.base.catalogs.latest() == 0 {
            return Ok(());
        }
        let mut due: Vec<(Vec<u8>, AccountId)> = Vec::new();
        let range = Range {
            from: self.floor.to_bytes().into(),
            to: Some(now.to_bytes().into()),
            backwards: false,
        };
        state.base.store.scan(Table::Renewals, range, &mut |key, value| {
            due.push((key.into(), store::decode(Table::Renewals, key, value)?));
            Ok(if due.len() < AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        match due.get(AT_ONCE - 1).and_then(|(key, _)| key.first_chunk()) {
            Some(last) => self.floor = Time::from_bytes(*last),
            None => (self.floor, self.next_poll) = (now, now + POLL),
        }
        for (key, id) in due {
            let is_done = state.chore(("renewal", &key), |state| {
                let pricing = state.base.pricing(None)?;
                let mut holdings = state.load(Subscriber::Account(id), &[], &pricing)?;
                aggregator::renew(&mut holdings, state.base.context(&pricing));
                state.keep(holdings, None, &pricing)
            })?;
            match key.first_chunk().filter(|_| !is_done) {
                Some(time) => {
                    (self.floor, self.next_poll) = (self.floor.min(Time::from_bytes(*time)), now)
                }
                None => state.base.batch.delete(Table::Renewals, &key),
            }
        }
        Ok(())
    }
}

/// What is to become of an account's plan. No plan stands for a cancellation.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) enum PlanChange {
    #[n(0)]
    Now(#[n(0)] Option<String>),
    #[n(1)]
    AtPeriodEnd(#[n(0)] Option<String>),
    /// Takes back what was set for the end of the period.
    #[n(2)]
    Withdraw,
}

/// An account after a change of plan, and what that books: when, what for and how much.
pub(crate) type PlanChanged = (Account, Vec<(Time, String, Amount)>);

pub(super) fn known<'a>(offers: &'a Offers, plan: &str) -> Result<&'a Plan> {
    Ok(offers.plan(plan).ok_or_else(|| Invalid(format!("the catalog has no plan {plan:?}")))?)
}

fn on_sale<'a>(offers: &'a Offers, plan: &str) -> Result<&'a Plan> {
    let closed = || LedgerError::Conflict(format!("the plan {plan:?} is closed to new sales"));
    Some(known(offers, plan)?).filter(|own| !own.terms.is_closed).ok_or_else(closed)
}

/// Puts the subscriber on a plan and charges the first period, or on none.
fn change_now(
    state: &mut State,
    plan: Option<String>,
    holdings: &mut Holdings<'_>,
    pricing: &Pricing,
) -> Result<()> {
    let old = holdings.funds.subscriber().subscription.clone();
    let is_new = old.as_ref().map(|own| &own.plan) != plan.as_ref();
    if is_new {
        plan.iter().try_for_each(|id| on_sale(pricing.offers(), id).map(drop))?;
        let payer = old.iter().flat_map(|own| &own.running).map(|own| &own.payer);
        state.base.load(&mut holdings.funds.accounts, payer)?;
        aggregator::leave_plan(holdings, state.base.context(pricing));
        let new = |plan| Subscription { is_new, ..Subscription::new(plan, state.base.now) };
        holdings.funds.subscriber().subscription = plan.clone().map(new);
    }
    aggregator::renew(holdings, state.base.context(pricing));
    let (funds, now) = (&holdings.funds, state.base.now);
    let own = funds.accounts.get(funds.usual.subscriber()).subscription.as_ref();
    let Some(unpaid) = own.filter(|own| own.paid.is_none()) else { return Ok(()) };
    let plan = known(pricing.offers(), &unpaid.plan)?;
    let cost = unpaid.next_period(plan, &pricing.prices().calendar.zone, now).cost();
    let missing = cost - funds.accounts.get(funds.usual.payer()).available();
    Err(LedgerError::NoCredit(match plan.terms.is_postpaid {
        false if funds.is_suspended(&funds.usual) => {
            "the account is suspended, or its payer is".into()
        }
        false if missing > Amount::ZERO => {
            format!("the funds do not cover the plan's fee of {cost}; {missing} more are needed")
        }
        _ => "the account has too many bundles".into(),
    }))
}

/// A preview says the same, and changes nothing. An account without a paid period changes at once.
pub(super) fn change_plan(
    state: &mut State,
    id: AccountId,
    change: PlanChange,
    is_preview: bool,
) -> Result<PlanChanged> {
    check_ours(&id).and_then(|()| existing(&mut state.base, &id))?;
    let (pricing, mut fees) = (state.base.pricing(None)?, Vec::new());
    let mut holdings = state.load(Subscriber::Account(id.clone()), &[], &pricing)?;
    let paid = holdings.funds.subscriber().subscription.as_mut().filter(|own| own.paid.is_some());
    match (change, paid) {
        (PlanChange::Withdraw, _) => {
            holdings.funds.subscriber().subscription.iter_mut().for_each(|own| own.next = None)
        }
        (PlanChange::AtPeriodEnd(Some(plan)), Some(own)) if plan == own.plan => own.next = None,
        (PlanChange::AtPeriodEnd(plan), Some(own)) => {
            if let Some(next) =
                plan.as_deref().map(|id| on_sale(pricing.offers(), id)).transpose()?
            {
                let due = own.paid_until().unwrap_or(own.due);
                let paid = own.paid.map(|(anchor, length, count)| (anchor, length, count.max(0)));
                let then = Subscription { due, paid, is_new: true, ..own.clone() };
                let period = then.next_period(next, &pricing.prices().calendar.zone, due);
                fees.extend(period.fees(next).map(|(reason, amount)| (due, reason, amount)));
            }
            own.next = Some(Successor(plan));
        }
        (PlanChange::Now(plan) | PlanChange::AtPeriodEnd(plan), _) => {
            change_now(state, plan, &mut holdings, &pricing)?
        }
    }
    let booked =
        holdings.records.iter().flat_map(|own| &own.lines).flat_map(|own| &own.rated.details);
    fees.extend(booked.map(|own| (state.base.now, own.reason.clone(), own.amount)));
    fees.retain(|(.., amount)| !amount.is_zero());
    let account = holdings.funds.subscriber().clone();
    if !is_preview {
        let plan = |account: &Account| account.paid_plan().map(String::from);
        let is_news = plan(&existing(&mut state.base, &id)?) != plan(&account);
        state.base.news.extend(is_news.then_some(News::Terms { account: id, by: None }));
        state.keep(holdings, None, &pricing)?;
    }
    Ok((account, fees))
}

/// Books a one-off fee, once for each `key`.
pub(super) fn charge_fee(
    state: &mut State,
    id: AccountId,
    (reason, amount): (String, Amount),
    key: &str,
) -> Result<Record> {
    check_ours(&id).and_then(|()| existing(&mut state.base, &id))?;
    if amount <= Amount::ZERO || !(1..=limits::TEXT_BYTES).contains(&reason.len()) {
        let most = limits::TEXT_BYTES;
        return Err(Invalid(format!(
            "a fee has an amount above 0, and a reason of 1 to {most} bytes"
        ))
        .into());
    }
    let (receipt, fee) = (keys::under(&id, key.as_bytes()), (reason, amount));
    match state.base.receipt(&receipt)? {
        Some(Receipt::Fee(asked, first)) if asked == fee => return Ok(*first),
        Some(_) => return Err(key_reused(key)),
        None => {}
    }
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(Subscriber::Account(id), &[], &pricing)?;
    let record = aggregator::charge_fee(fee.clone(), &mut holdings, state.base.context(&pricing))
        .ok_or_else(|| {
        LedgerError::NoCredit(format!(
            "the funds do not cover the fee of {amount}, and the account has no postpaid plan"
        ))
    })?;
    state.base.put_receipt(receipt, Receipt::Fee(fee, record.clone().into()));
    state.keep(holdings, None, &pricing)?;
    Ok(record)
}

/// Sells a bundle of the catalog, once for each `key`.
pub(super) fn add_bundle(
    state: &mut State,
    id: AccountId,
    name: &str,
    expires: Option<Time>,
    key: &str,
) -> Result<Bundle> {
    check_ours(&id).and_then(|()| existing(&mut state.base, &id))?;
    let receipt = keys::under(&id, key.as_bytes());
    match state.base.receipt(&receipt)? {
        Some(Receipt::Purchase(first)) if first.bundle.name == name && first.expires == expires => {
            return Ok(first.bundle);
        }
        Some(_) => return Err(key_reused(key)),
        None => {}
    }
    let pricing = state.base.pricing(None)?;
    let offer = pricing
        .offers()
        .bundle(name)
        .ok_or_else(|| Invalid(format!("the catalog has no bundle {name:?}")))?;
    if expires.is_some_and(|expires| expires <= state.base.now) {
        return Err(Invalid("expires lies in the past".into()).into());
    }
    let mut holdings = state.load(Subscriber::Account(id.clone()), &[], &pricing)?;
    let mut bundle = aggregator::sell(offer, expires, &mut holdings, state.base.context(&pricing))
        .map_err(|unsold| match unsold {
            Unsold::NoCredit => LedgerError::NoCredit(format!(
                "the funds do not cover the bundle's price of {}",
                offer.price
            )),
            Unsold::TooMany => LedgerError::Conflict(format!(
                "no bundle is sold to an account that holds {} which can still be used",
                limits::BUNDLES_SOLD
            )),
        })?;
    bundle.cover.destinations.set_apart();
    state
        .base
        .put_receipt(receipt, Receipt::Purchase(Purchase { expires, bundle: bundle.clone() }));
    state.base.news.push(News::Bought(id, name.into()));
    state.keep(holdings, None, &pricing)?;
    Ok(bundle)
}
