//! What is charged without a session: a plan's fee, and a bundle's price.

use std::time::Duration;

use super::bill::Bill;
use super::context::Context;
use super::holdings::Holdings;
use super::record::{Ending, Record, RecordLine};
use crate::balance::{
    Account, AccountEvent, Bundle, BundleOffer, Charge, Funds, Line, Plan, Purpose, Scope,
    ServiceName, Subscription,
};
use crate::model::{Amount, Cost, SessionId, Time, Unit, Units, limits};

/// How long after a fee could not be paid it is tried again, unless something happens sooner.
const RETRY: Duration = Duration::from_secs(3600);
/// The same for a fee that only waits for grants to give the balance back.
const WAIT: Duration = Duration::from_secs(5);
/// Missed periods that one command catches up; the rest follow.
const PERIODS_AT_ONCE: usize = 100;

/// Why a bundle was not given.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Unsold {
    NoCredit,
    TooMany,
}

fn account<'a>(funds: &'a mut Funds<'_>) -> &'a mut Account {
    funds.accounts.get_mut(funds.usual.subscriber())
}

fn line_for(what: &str, funds: &Funds<'_>) -> Line {
    Line::new(
        funds.local(),
        Purpose::money(ServiceName { id: what.into(), kind: None }, Scope::Fee),
    )
}

fn charge(
    line: Line,
    amount: Amount,
    reason: String,
    span: (Time, Time),
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    if amount.is_zero() {
        return;
    }
    let mut lines = [line];
    holdings.funds.charge(&mut lines, 0, Cost::money(amount));
    let ([Line { source, purpose, postings, .. }], id) = (lines, context.serial());
    let what = &purpose.service.id;
    let mut explained =
        RecordLine::blank(what, &context.prices.realm, what, Unit::Event, Units::ONE);
    explained.rated.add(reason, amount);
    let mut record = Record::new(
        id,
        SessionId::of_record(id),
        (&holdings.subscriber, source.payer()),
        Ending::Fee,
        span,
    );
    let charges = vec![Charge::fixed(id, source, purpose, postings)];
    Bill { lines: vec![explained], charges, overdrawn: false }.enter(&mut record);
    holdings.records.push(record);
}

/// Takes the subscriber's plan out of the account, with no fee held. Also gives when a fee that
/// waited was to be tried again.
fn take_plan(funds: &mut Funds<'_>) -> Option<(Subscription, Option<Time>)> {
    let mut subscription = account(funds).subscription.take()?;
    let retry = subscription.waiting.take().map(|waiting| *waiting).map(|(line, retry)| {
        funds.release(&mut [line], 0);
        retry
    });
    Some((subscription, retry))
}

pub(crate) fn cancel_plan(holdings: &mut Holdings<'_>) {
    take_plan(&mut holdings.funds);
}

/// Charges each period of the subscriber's plan that has begun and is not paid, once.
///
/// If the balance covers the fee but grants hold it, the plan stays in force and the fee is held,
/// so that no new grant takes it. A fee that the balance does not cover leaves the plan unpaid,
/// and it starts anew when the funds do.
pub(crate) fn renew(holdings: &mut Holdings<'_>, context: Context<'_>) {
    let now = context.now;
    let is_due = |plan: &Subscription| plan.paid.is_none() || now >= plan.due;
    if !account(&mut holdings.funds).subscription.as_ref().is_some_and(is_due) {
        return;
    }
    let Some((mut subscription, retry)) = take_plan(&mut holdings.funds) else { return };
    for _ in 0..PERIODS_AT_ONCE {
        if !is_due(&subscription) {
            break;
        }
        let funds = &mut holdings.funds;
        let (line, payer) =
            (line_for(&subscription.plan, funds), funds.accounts.get(funds.usual.payer()));
        let covered = payer.available() + payer.reserved();
        let room = limits::BUNDLES.saturating_sub(account(funds).live_bundles(now));
        let can_start =
            |plan: &&Plan| !funds.is_suspended(&line.source) && plan.bundles.len() <= room;
        match context.offers.plan(&subscription.plan).filter(can_start) {
            Some(plan) if subscription.next_fee(plan) <= funds.money_for(&line) => {
                start_period(plan, line, &mut subscription, holdings, context);
                continue;
            }
            Some(plan) if subscription.paid.is_some() && plan.fee <= covered => {
                let mut lines = [line];
                funds.hold(&mut lines, 0, Cost::money(plan.fee), Amount::default);
                let ([line], retry) = (lines, retry.filter(|retry| now < *retry));
                subscription.waiting = Some((line, retry.unwrap_or(now + WAIT)).into());
            }
            _ => lapse(&mut subscription, funds, now),
        }
        break;
    }
    account(&mut holdings.funds).subscription = Some(subscription);
}

fn lapse(subscription: &mut Subscription, funds: &mut Funds<'_>, now: Time) {
    if subscription.paid.take().is_some() {
        let (account, plan) = (funds.usual.subscriber().clone(), subscription.plan.clone());
        funds.accounts.events.push(AccountEvent::Unpaid { account, plan });
    }
    if subscription.due <= now {
        subscription.due = now + RETRY;
    }
}

fn start_period(
    plan: &Plan,
    line: Line,
    subscription: &mut Subscription,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    let (zone, fee) = (&context.prices.calendar.zone, subscription.next_fee(plan));
    let start = if subscription.paid.is_some() { subscription.due } else { context.now };
    let (anchor, count) = match subscription.paid {
        Some((anchor, length, count)) if length == plan.period => (anchor, count + 1),
        _ => (start, 1),
    };
    let end = zone.after(anchor, plan.period, count);
    (subscription.paid, subscription.due) = (Some((anchor, plan.period, count)), end);
    let account = account(&mut holdings.funds);
    account.add_bundles_of((plan, context.offers), (start, anchor, count), zone, context.now);
    let reason = format!("the plan {} for {}", plan.id, plan.period);
    charge(line, fee, reason, (start, end), holdings, context);
}

/// Gives the subscriber a bundle for its price.
pub(crate) fn sell(
    offer: &BundleOffer,
    expires: Option<Time>,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Result<Bundle, Unsold> {
    let (line, now) = (line_for(&offer.id, &holdings.funds), context.now);
    // What plans' fees hold is there for other fees, but not for a sale.
    if holdings.funds.accounts.get(line.source.payer()).available().at_least_zero() < offer.price {
        return Err(Unsold::NoCredit);
    }
    let expires = expires
        .or(offer.validity.map(|validity| context.prices.calendar.zone.after(now, validity, 1)));
    let buyer = account(&mut holdings.funds);
    if buyer.live_bundles(now) >= limits::BUNDLES_SOLD
        && buyer.same_bundle(offer, expires).is_none()
    {
        return Err(Unsold::TooMany);
    }
    let bundle = buyer.add_bundle(offer, expires, now).clone();
    charge(line, offer.price, format!("the bundle {}", offer.id), (now, now), holdings, context);
    Ok(bundle)
}
