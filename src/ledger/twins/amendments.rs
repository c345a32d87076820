//! Twins for an operator's refunds and re-ratings.

use fastrand::Rng;

use super::coverage::Feature;
use super::history::{Act, Item, Limits, Step, Who, some_event};
use super::oracle::Way::{Both, First, Second};
use super::oracle::{Twin, Ways};
use super::seen::Seen;

#[test]
fn re_rated_by_the_same_prices_and_not() {
    fn ways(history: &[Step], ways: &mut Ways) {
        for Step { act, seed } in
            history.iter().filter(|own| !matches!(own.act, Act::Reload { .. }))
        {
            ways.add(Both, act.clone());
            if seed % 8 == 0 {
                ways.add(Second, Act::Rerate);
            }
        }
        ways.add(Second, Act::Rerate);
    }
    Twin { ways, overlook: |_| {} }.agrees_without(&[]);
}

/// A grant of the server's choosing goes by the price.
fn sized(items: Vec<Item>) -> Vec<Item> {
    items
        .into_iter()
        .map(|Item(service, used, asked)| Item(service, used, asked.map(|own| own.max(1))))
        .collect()
}

/// No funds or limits cut a grant, so both ways have the same usage.
fn mispriced(is_dearer: bool, history: &[Step], ways: &mut Ways) {
    for who in [Who::Subscriber, Who::Payer, Who::Sponsor, Who::Reseller] {
        ways.add(Both, Act::TopUp(who, 10_000_000));
    }
    ways.add(if is_dearer { Second } else { First }, Act::Reload { dearer: true });
    for Step { act, .. } in history {
        let act = match act.clone() {
            Act::Profile { has_payer, credit, .. } => {
                Act::Profile { has_payer, credit, monthly: None }
            }
            Act::Refund { debit, units, named, .. } => {
                Act::Refund { debit, units, named, may_credit: false }
            }
            Act::Start(call, called, items) => Act::Start(call, called, sized(items)),
            Act::Update(call, items) => Act::Update(call, sized(items)),
            Act::Limits(who, own) => {
                Act::Limits(who, Limits { session: None, event: None, day: None, ..own })
            }
            Act::Firm(_) | Act::Reload { .. } => continue,
            // A price that rises is not paid from bonus money.
            Act::Buy(_, bundle) if bundle.ends_with("bonus") => continue,
            Act::Plan(Some("monthly")) | Act::PlanAtPeriodEnd(Some("monthly")) => continue,
            act => act,
        };
        [First, Second].into_iter().for_each(|way| ways.add(way, act.clone()));
    }
    for act in [Act::Reload { dearer: !is_dearer }, Act::Rerate, Act::Rerate] {
        ways.add(Second, act);
    }
}

const WITH_AMPLE_FUNDS: &[Feature] =
    &[Feature::BonusMoney, Feature::LimitReached, Feature::ShortFunds];

#[test]
fn priced_right_at_once_and_after_a_price_that_was_too_high() {
    Twin { ways: |history, ways| mispriced(true, history, ways), overlook: Seen::forget_months }
        .agrees_without(WITH_AMPLE_FUNDS);
}

#[test]
fn priced_right_at_once_and_after_a_price_that_was_too_low() {
    Twin { ways: |history, ways| mispriced(false, history, ways), overlook: Seen::forget_months }
        .agrees_without(WITH_AMPLE_FUNDS);
}

#[test]
fn with_a_debit_that_an_operator_refunds_and_with_none() {
    fn ways(history: &[Step], ways: &mut Ways) {
        for (debit, Step { act, seed }) in (1_000..).zip(history) {
            let random = &mut Rng::with_seed(*seed);
            if random.bool() {
                let (service, units) = some_event(random);
                ways.add(First, Act::Check(service, units));
                ways.add(Second, Act::Debit(debit, service, units));
                ways.add(Second, Act::Undo(debit, units));
                ways.add(Both, Act::Check(service, units));
            }
            ways.add(Both, act.clone());
        }
    }
    Twin { ways, overlook: |_| {} }.agrees();
}
