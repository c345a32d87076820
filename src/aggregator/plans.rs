//! A plan's periods: charging each as it begins, and giving back what is unused of the last.

use std::time::Duration;

use super::context::Context;
use super::fees::{book, line_for};
use super::holdings::Holdings;
use super::record::Record;
use crate::balance::{
    AccountEvent, Fraction, Funds, Line, PaidPeriod, Period, Plan, Source, Subscription, Successor,
};
use crate::model::{Amount, Cost, Time, limits};

/// How long after a fee could not be paid it is tried again, unless something happens sooner.
const RETRY: Duration = Duration::from_secs(3600);
/// The same for a fee that only waits for grants to give the balance back.
const WAIT: Duration = Duration::from_secs(5);
/// Missed periods that one command catches up; the rest follow.
const PERIODS_AT_ONCE: usize = 100;

/// Takes the subscriber's plan out of the account, with no fee held. Also gives when a fee that
/// waited was to be tried again.
fn take_plan(funds: &mut Funds<'_>) -> Option<(Subscription, Option<Time>)> {
    let mut subscription = funds.subscriber().subscription.take()?;
    let retry = subscription.waiting.take().map(|waiting| *waiting).map(|(line, retry)| {
        funds.release(&mut [line], 0);
        retry
    });
    Some((subscription, retry))
}

/// Takes the subscriber off the plan now. One that prorates gives back as much of its fee as is
/// unused of both its time and its bundles. The holdings must have whoever has paid that.
/// `paid` is the record of that fee, which no refunds may pass together.
pub(crate) fn leave_plan(
    mut paid: Option<&mut Record>,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    let Some((Subscription { plan, due, running: Some(period), .. }, _)) =
        take_plan(&mut holdings.funds)
    else {
        return;
    };
    if context.offers.plan(&plan).is_some_and(|own| own.terms.prorates) {
        let (PaidPeriod { start, fee, payer, bundles, .. }, now) = (*period, context.now);
        let account = holdings.funds.subscriber();
        let unused = account.take_back_bundles(&bundles, Fraction::after(now, (start, due)), now);
        let line = line_for(&plan, Source::Account { subscriber: account.id.clone(), payer });
        let reason = format!("what is unused of the plan {plan}");
        let charge = paid.as_mut().and_then(|own| own.charges.first_mut());
        let amount = unused.of(fee).min(charge.as_ref().map_or(fee, |own| own.drawn()));
        charge.into_iter().for_each(|own| drop(own.refund_money(amount)));
        let refund = book(line, (reason, -amount), (now, now), holdings, context);
        paid.into_iter().for_each(|own| own.refunded_by = refund.or(own.refunded_by));
    }
}

/// Charges each period of the subscriber's plan that has begun and is not paid, once.
///
/// A postpaid fee is always booked. If the balance covers another but grants hold it, the plan
/// stays in force and the fee is held, so that no new grant takes it. A fee that the balance does
/// not cover leaves the plan unpaid, and it starts anew when the funds do.
pub(crate) fn renew(holdings: &mut Holdings<'_>, context: Context<'_>) {
    let now = context.now;
    let is_due = |plan: &Subscription| plan.paid.is_none() || now >= plan.due;
    if !holdings.funds.subscriber().subscription.as_ref().is_some_and(is_due) {
        return;
    }
    let Some((mut subscription, retry)) = take_plan(&mut holdings.funds) else { return };
    for _ in 0..PERIODS_AT_ONCE {
        if !is_due(&subscription) {
            break;
        }
        let is_over = !subscription.is_paid_ahead();
        match subscription.next.take_if(|_| is_over) {
            Some(Successor(Some(plan))) => (subscription.plan, subscription.is_new) = (plan, true),
            Some(Successor(None)) => return,
            None => {}
        }
        subscription.running = None;
        let funds = &mut holdings.funds;
        let (line, payer) =
            (line_for(&subscription.plan, funds.local()), funds.accounts.get(funds.usual.payer()));
        let covered = payer.available() + payer.reserved();
        let room = limits::BUNDLES.saturating_sub(funds.subscriber().live_bundles(now));
        let can_start = |plan: &&Plan| {
            (plan.terms.is_postpaid || !funds.is_suspended(&line.source))
                && plan.bundles.len() <= room
        };
        let next =
            |plan| (plan, subscription.next_period(plan, &context.prices.calendar.zone, now));
        match context.offers.plan(&subscription.plan).filter(can_start).map(next) {
            Some((plan, period))
                if plan.terms.is_postpaid || period.cost() <= funds.money_for(&line) =>
            {
                start_period((plan, &period), &line, &mut subscription, holdings, context);
                continue;
            }
            Some((_, period)) if subscription.paid.is_some() && period.cost() <= covered => {
                let mut lines = [line];
                funds.hold(&mut lines, 0, Cost::money(period.cost()), Amount::default);
                let ([line], retry) = (lines, retry.filter(|retry| now < *retry));
                subscription.waiting = Some((line, retry.unwrap_or(now + WAIT)).into());
            }
            _ => lapse(&mut subscription, funds, now),
        }
        break;
    }
    holdings.funds.subscriber().subscription = Some(subscription);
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
    (plan, period): (&Plan, &Period),
    line: &Line,
    subscription: &mut Subscription,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    let (&Period { start, end, anchor, count, fee, .. }, zone) =
        (period, &context.prices.calendar.zone);
    let bundles = holdings.funds.subscriber().add_bundles_of(
        (plan, context.offers),
        period,
        zone,
        context.now,
    );
    (subscription.paid, subscription.due) = (Some((anchor, plan.period, count)), end);
    let [own, setup] = period.fees(plan);
    let record = book(line.clone(), own, (start, end), holdings, context);
    book(line.clone(), setup, (start, start), holdings, context);
    let running = PaidPeriod { start, fee, payer: line.source.payer().clone(), bundles, record };
    (subscription.running, subscription.is_new) = (Some(running.into()), false);
}
