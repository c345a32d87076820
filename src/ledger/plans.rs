//! Plans, bundles and fees: the operator's commands.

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

/// Puts the subscriber on a plan and charges the first period, or on none. `left` gets the record of
/// the old fee, which is to be stored with the holdings.
pub(super) fn change_now(
    state: &mut State,
    (plan, left): (Option<String>, &mut Option<Record>),
    holdings: &mut Holdings<'_>,
    pricing: &Pricing,
) -> Result<()> {
    let old = holdings.funds.subscriber().subscription.clone();
    let is_new = old.as_ref().map(|own| &own.plan) != plan.as_ref();
    if is_new {
        plan.iter().try_for_each(|id| on_sale(pricing.offers(), id).map(drop))?;
        let payer = old.iter().flat_map(|own| &own.running).map(|own| &own.payer);
        state.base.load(&mut holdings.funds.accounts, payer)?;
        let paid = old.as_ref().and_then(|own| own.running.as_ref()?.record);
        *left = paid.map(|id| state.base.record(id)).transpose()?.flatten();
        aggregator::leave_plan(left.as_mut(), holdings, state.base.context(pricing));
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
    let (pricing, mut fees, mut left) = (state.base.pricing(None)?, Vec::new(), None);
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
            change_now(state, (plan, &mut left), &mut holdings, &pricing)?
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
        left.into_iter().for_each(|own| state.base.put_record(own));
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
