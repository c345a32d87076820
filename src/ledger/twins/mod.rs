//! Twin histories (rule 18): one random history is played in two ways that must cost the same.
//!
//! No model says what is right. After each step the two must have the same answer, balances,
//! bundles, limits spent and tiers, and at the end a clean audit. A twin is a function that turns
//! a history into two [`Ways`]. `SEEDS=0..100000` chooses the histories, and one that fails is
//! printed without the steps that do not matter.

mod abroad;
mod amendments;
mod catalog;
mod coverage;
mod history;
mod network;
mod oracle;
mod partitions;
mod play;
mod seen;
mod tellings;

use fastrand::Rng;

use self::catalog::{MEETINGS, Service};
use self::coverage::Feature;
use self::history::{
    Act, Broker, Firm, Item, Limits, Step, Telling, Who, one_in, pick, some_event, some_units,
};
use self::oracle::Way::{Answers, Both, First, Second};
use self::oracle::{Twin, Ways};
use self::seen::Seen;

fn has_plan(history: &[Step]) -> bool {
    history
        .iter()
        .any(|step| matches!(step.act, Act::Plan(_) | Act::PlanAtPeriodEnd(_) | Act::FirmPlan))
}

fn roaming(broker: Broker, history: &[Step], ways: &mut Ways) {
    ways.add(Second, Act::Roam(broker));
    let has_estimate = history
        .iter()
        .any(|step| matches!(step.act, Act::Compose(_, name, _) if name == MEETINGS[1]));
    for mut act in abroad::comparable(history, broker) {
        // Any request or time-out has an unpaid fee tried again and an estimate held anew, but a
        // home does not hear of each.
        if has_estimate || ((act.is_request() || matches!(act, Act::Wait(_))) && has_plan(history))
        {
            ways.add(Answers, act);
            act = Act::RetryFee;
        }
        ways.add(Both, act);
    }
}

/// The visited side knows neither the balance nor what bonus money has paid.
fn overlook_abroad(seen: &mut Seen) {
    seen.reply.iter_mut().for_each(|reply| (reply.balance, reply.cost) = (None, None));
}

#[test]
fn at_home_and_roaming() {
    Twin {
        ways: |history, ways| roaming(Broker::Visited, history, ways),
        overlook: overlook_abroad,
    }
    .agrees_without(&[Feature::Wholesale]);
}

#[test]
fn at_home_and_roaming_with_the_composites_at_home() {
    Twin {
        ways: |history, ways| roaming(Broker::AtHome, history, ways),
        overlook: overlook_abroad,
    }
    .agrees_without(&[Feature::Wholesale]);
}

#[test]
fn in_one_report_and_in_many() {
    // Each interim report gets a grant on the terms of its moment. So only a report that directly
    // follows its grant is split: nothing has changed the terms since.
    fn ways(history: &[Step], ways: &mut Ways) {
        let (mut granted, mut has_bonus, mut has_estimate) = (None, false, false);
        let mut has_call_overdraft = false;
        for Step { act, seed } in history {
            // A call's grant may take an overdraft, which leaves less for the next grant of data.
            has_call_overdraft |=
                matches!(act, Act::Limits(_, Limits { only_calls: true, overdraft: Some(_), .. }));
            // Each grant decides anew whether it or a composite's estimate holds the bonus money.
            has_bonus |= matches!(act, Act::Buy(_, bundle) if bundle.ends_with("bonus"));
            has_estimate |= matches!(act, Act::Compose(_, name, _) if *name == MEETINGS[1]);
            granted = granted.filter(|_| !(has_bonus && has_estimate));
            let random = &mut Rng::with_seed(*seed);
            if let Act::Update(call, items) | Act::End(call, items) = act {
                for &Item(service, used, _) in items {
                    let is_fresh = granted.is_some_and(|(of, items): (_, &Vec<Item>)| {
                        let has = |service| items.iter().any(|item| item.0 == service);
                        // Adverts that start again change the price of the film beside them.
                        of == call
                            && has(service)
                            && !(has_call_overdraft && items.len() > 1)
                            && !(service == Service::Film && has(Service::Adverts))
                    });
                    let mut left = used.filter(|_| is_fresh).unwrap_or(0).min(99);
                    while left > 0 && !one_in(random, 6) {
                        let part = random.u64(1..=left);
                        ways.add(Second, Act::Interim(*call, service, part));
                        left -= part;
                    }
                }
            }
            granted = match act {
                Act::Start(call, _, items) | Act::Update(call, items) => Some((call, items)),
                _ => None,
            };
            ways.add(Both, act.clone());
        }
    }
    Twin { ways, overlook: |_| {} }.agrees();
}

#[test]
fn with_and_without_restarts() {
    fn ways(history: &[Step], ways: &mut Ways) {
        for Step { act, seed } in history {
            if seed % 3 == 0 {
                ways.add(Second, Act::Restart);
            }
            ways.add(Both, act.clone());
        }
    }
    Twin { ways, overlook: |_| {} }.agrees();
}

/// Most histories are spread at once, and the others at some step.
fn spread(history: &[Step], ways: &mut Ways) {
    let is_chosen = |step: &Step| step.seed.is_multiple_of(7) || !history[0].seed.is_multiple_of(4);
    let chosen = history.iter().position(is_chosen);
    for (place, Step { act, seed }) in history.iter().enumerate() {
        if Some(place) == chosen {
            ways.add(Second, Act::Spread(*seed));
        }
        ways.add(Both, act.clone());
    }
}

#[test]
fn on_one_partition_and_on_sixteen_that_die() {
    Twin { ways: spread, overlook: |_| {} }.agrees_on_partitions();
}

#[test]
fn roaming_on_one_partition_and_on_sixteen_that_die() {
    fn ways(history: &[Step], ways: &mut Ways) {
        let is_even = history.first().is_some_and(|step| step.seed % 16 < 8);
        ways.add(Both, Act::Roam(if is_even { Broker::AtHome } else { Broker::Visited }));
        spread(history, ways);
    }
    Twin { ways, overlook: |_| {} }.agrees_on_partitions();
}

#[test]
fn with_a_refunded_debit_and_with_none() {
    fn ways(history: &[Step], ways: &mut Ways) {
        for (debit, Step { act, seed }) in (1_000..).zip(history) {
            let random = &mut Rng::with_seed(*seed);
            if random.bool() {
                ways.add(Both, act.clone());
                continue;
            }
            let ((service, units), named) = (some_event(random), random.bool());
            // Any request has an unpaid fee tried again and an estimate held anew, so the other
            // way checks the balance.
            ways.add(First, Act::Check(service, units));
            ways.add(Second, Act::Debit(debit, service, units));
            // Only what needs no funds may come between the debit and its refund.
            let is_between = match act {
                Act::Limits(..) | Act::Profile { .. } | Act::Reload { .. } => true,
                Act::Add(..) | Act::Remove(..) | Act::Close(_) => true,
                Act::TopUp(..) => !has_plan(history),
                // A session that times out would be the latest debit.
                Act::Wait(_) => named && !has_plan(history),
                _ => false,
            };
            if is_between {
                [First, Second].into_iter().for_each(|way| ways.add(way, act.clone()));
            }
            let part = if random.bool() { units } else { random.u64(1..=units) };
            for units in [part, units - part].into_iter().filter(|&units| units > 0) {
                ways.add(Second, Act::Refund { debit, units, named, may_credit: true });
            }
            ways.add(Both, Act::Check(service, units));
            if !is_between {
                ways.add(Both, act.clone());
            }
        }
    }
    Twin { ways, overlook: |_| {} }.agrees();
}

/// Each use is told online in the first way, and by one of its `tellings` in the second. Funds and limits are
/// ample, and there is no composite.
fn told_otherwise(history: &[Step], ways: &mut Ways, tellings: fn(Service) -> &'static [Telling]) {
    use Telling::{Online, WithoutEnd};
    // A lost termination is made up for later, which must not be in another month.
    ways.add(Both, Act::Wait(1_500));
    [Who::Subscriber, Who::Payer, Who::Reseller]
        .into_iter()
        .for_each(|who| ways.add(Both, Act::TopUp(who, 1_000_000)));
    for Step { act, seed } in history {
        let random = &mut Rng::with_seed(*seed);
        match act {
            Act::Start(_, _, items) | Act::Update(_, items) | Act::End(_, items) => {
                for &Item(service, ..) in items {
                    let reports: Vec<_> =
                        (0..random.u8(1..4)).map(|_| some_units(random, service)).collect();
                    let called = pick(random, &["41441234567", "4930123456"]);
                    let telling = pick(random, tellings(service));
                    ways.add(First, Act::Use(called, service, reports.clone(), Online));
                    ways.add(Second, Act::Use(called, service, reports, telling));
                    // Just until a session that has not ended times out.
                    let wait = if telling == WithoutEnd {
                        network::POLICY.session_timeout.as_secs()
                    } else {
                        0
                    };
                    ways.add(Answers, Act::Wait(wait));
                    ways.add(Both, Act::RetryFee);
                }
            }
            Act::Limits(who, limits) => ways.add(
                Both,
                Act::Limits(*who, Limits { discount: limits.discount, ..Limits::default() }),
            ),
            &Act::Profile { has_payer, credit, .. } => {
                ways.add(Both, Act::Profile { has_payer, credit, monthly: None })
            }
            &Act::Firm(Firm { shares_terms, .. }) => {
                ways.add(Both, Act::Firm(Firm { shares_terms, ..Firm::default() }))
            }
            Act::Compose(..) | Act::Suspend(_) | Act::Restrict | Act::Block(_) => {}
            _ => ways.add(Both, act.clone()),
        }
    }
}

fn agrees_on_plain_use(also_left_out: &[Feature], ways: fn(&[Step], &mut Ways)) {
    use Feature::{
        Composite, Emergency, LateReport, LimitReached, PastGrant, SeveralServices, ShortFunds,
        Sponsor,
    };
    let left_out = [
        Emergency,
        Composite,
        LateReport,
        LimitReached,
        PastGrant,
        SeveralServices,
        ShortFunds,
        Sponsor,
    ];
    Twin { ways, overlook: |_| {} }.agrees_without(&[&left_out, also_left_out].concat());
}

#[test]
fn online_and_offline() {
    use Telling::{InTurns, Offline, OfflineFirst, OnlineFirst, WithoutEnd};
    agrees_on_plain_use(&[], |history, ways| {
        told_otherwise(history, ways, |_| {
            &[Offline, Offline, InTurns, OnlineFirst, OfflineFirst, WithoutEnd]
        })
    });
}

#[test]
fn radius_and_diameter() {
    // A NAS counts no events.
    agrees_on_plain_use(&[Feature::TimeOut], |history, ways| {
        match history.first().map(|step| step.seed % 4) {
            Some(0) => ways.add(Both, Act::Roam(Broker::Visited)),
            Some(1) => ways.add(Both, Act::Spread(history[0].seed)),
            _ => {}
        }
        told_otherwise(history, ways, |service| {
            if service == Service::Sms { &[Telling::Online] } else { &[Telling::Totals] }
        })
    });
}
