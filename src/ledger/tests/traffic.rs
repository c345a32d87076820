//! The money rules under random traffic.

use super::*;

fn terms() -> impl Strategy<Value = Terms> {
    (0..50_u64, prop_oneof![Just(0), 0..300_u64], 0..200_u64, 1..61_u64, 1..40_u64, 1..20_u64)
        .prop_map(|(fee, minbalance, price, per, first, step)| Terms {
            fee,
            minbalance,
            price,
            per,
            first,
            step,
        })
}

#[derive(Debug, Clone)]
enum Step {
    TopUp(u64),
    Start(u64),
    /// Which call, how many percent of its grant it used, and what it asks for; `None` ends it.
    Report(prop::sample::Index, u64, Option<u64>),
    Event(Action, u64),
    Repeat(prop::sample::Index),
    Silence,
    Restart,
    Commit,
}

fn steps(most_percent: u64) -> impl Strategy<Value = Vec<Step>> {
    let action = prop::sample::select(vec![Action::Debit, Action::Refund, Action::CheckBalance]);
    let step = prop_oneof![
        2 => (1..1500_u64).prop_map(Step::TopUp),
        4 => (0..120_u64).prop_map(Step::Start),
        12 => (any::<prop::sample::Index>(), 0..=most_percent, prop::option::weighted(0.85, 0..120_u64)).prop_map(|(call, used, asked)| Step::Report(call, used, asked)),
        2 => (action, 1..50_u64).prop_map(|(action, units)| Step::Event(action, units)),
        3 => any::<prop::sample::Index>().prop_map(Step::Repeat),
        1 => Just(Step::Silence),
        1 => Just(Step::Restart),
        4 => Just(Step::Commit),
    ];
    vec(step, 1..60)
}

#[derive(Default)]
struct Call {
    id: usize,
    number: u32,
    used: u64,
    granted: u64,
    has_begun: bool,
    is_over: bool,
    /// The usage that its record has.
    recorded: u64,
}

/// What a refund can undo: usage that is in a record.
struct Debit {
    used: u64,
    paid: u64,
    refunded: u64,
}

impl Call {
    fn end(&mut self, terms: Terms) -> Debit {
        let (used, paid) =
            (self.used - self.recorded, terms.price(self.used) - terms.price(self.recorded));
        (self.is_over, self.recorded) = (true, self.used);
        Debit { used, paid, refunded: 0 }
    }
}

/// Rule 19: the latest debits first, each at its share of the price paid, and the rest anew,
/// unless an open call has usage.
fn refund(debits: &mut [Debit], calls: &[Call], mut units: u64, terms: Terms) -> u64 {
    let mut money = 0;
    for debit in debits.iter_mut().rev().filter(|debit| debit.used > 0) {
        let (before, part) = (debit.refunded, units.min(debit.used - debit.refunded));
        (debit.refunded, units) = (before + part, units - part);
        money += debit.paid * debit.refunded / debit.used - debit.paid * before / debit.used;
    }
    let may_credit = calls.iter().all(|call| call.is_over || call.used == 0);
    money + if may_credit { terms.price(units) } else { 0 }
}

/// Plays the steps, and keeps its own account of what the balance and the reservations must be.
fn play(
    terms: Terms,
    credit_limit: u64,
    steps: Vec<Step>,
    within_grants: bool,
) -> std::result::Result<(), TestCaseError> {
    let mut world = World::new(terms, credit_limit);
    let (mut calls, mut history): (Vec<Call>, Vec<(CreditRequest, CreditReply)>) =
        Default::default();
    let (mut balance, mut debits) = (0_i128, Vec::new());
    let held = |calls: &[Call]| {
        calls
            .iter()
            .map(|call| i128::from(terms.price(call.used + call.granted) - terms.price(call.used)))
            .sum::<i128>()
    };
    for (id, step) in steps.into_iter().chain([Step::Silence, Step::Commit]).enumerate() {
        let (request, call) = match step {
            Step::TopUp(amount) => {
                balance += i128::from(amount);
                world.run(commands::deposit(top_up(amount, id)));
                continue;
            }
            Step::Repeat(which) if !history.is_empty() => {
                let (request, first) = which.get(&history);
                prop_assert_eq!(&world.credit(request), first, "rule 4");
                continue;
            }
            Step::Silence => {
                world.wait(POLICY.session_timeout);
                calls.iter_mut().for_each(|call| call.granted = 0);
                // Sessions that time out together get their records in the order of their ids.
                let mut silent: Vec<_> = calls.iter_mut().filter(|call| call.has_begun).collect();
                silent.sort_by_key(|call| call.id.to_string());
                debits.extend(silent.into_iter().map(|call| call.end(terms)));
                continue;
            }
            Step::Commit | Step::Restart => {
                let (account, audit) = (world.commit(), world.reader().audit().unwrap());
                prop_assert!(audit.ok, "rule 2: {:?}", audit.problems);
                prop_assert_eq!(account.balance().millionths(), balance, "rule 7");
                prop_assert_eq!(account.reserved().millionths(), held(&calls), "rule 5");
                if matches!(step, Step::Restart) {
                    world.restart();
                }
                continue;
            }
            Step::Start(asked) => {
                calls.push(Call { id, ..Call::default() });
                (
                    request(id, 0, RequestKind::Initial, Some(asked), None),
                    calls.len().checked_sub(1),
                )
            }
            Step::Report(which, percent, asked) if !calls.is_empty() => {
                let index = which.index(calls.len());
                let call = &mut calls[index];
                let used =
                    if within_grants { call.granted } else { call.granted.max(10) } * percent / 100;
                balance -= i128::from(terms.price(call.used + used) - terms.price(call.used));
                (call.number, call.used) = (call.number + 1, call.used + used);
                if call.is_over || asked.is_none() {
                    debits.push(call.end(terms));
                }
                let kind =
                    if asked.is_some() { RequestKind::Update } else { RequestKind::Termination };
                (request(call.id, call.number, kind, asked, Some(used)), Some(index))
            }
            Step::Event(action, units) => {
                (request(id, 0, RequestKind::Event(action), Some(units), None), None)
            }
            Step::Repeat(_) | Step::Report(..) => continue,
        };
        let reply = world.credit(&request);
        let grant = reply.services[0].grant;
        match (call, request.kind) {
            (Some(call), _) => {
                let call = &mut calls[call];
                call.granted = granted(&reply);
                call.has_begun |= call.granted + call.used > 0;
            }
            (_, RequestKind::Event(action)) => {
                let used = request.services[0].asked.unwrap().seconds.0;
                if action == Action::Refund {
                    balance += i128::from(refund(&mut debits, &calls, used, terms));
                } else if grant.is_some() {
                    balance -= i128::from(terms.price(used));
                    debits.push(Debit { used, paid: terms.price(used), refunded: 0 });
                }
            }
            _ => {}
        }
        let available = balance + i128::from(credit_limit) - held(&calls);
        prop_assert!(available >= 0 || !within_grants, "rule 5: {} is available", available);
        if let (Some(call), Some(grant)) = (call.map(|call| &calls[call]), grant) {
            let next =
                terms.price(call.used + call.granted + 1) - terms.price(call.used + call.granted);
            prop_assert_eq!(grant.last, i128::from(next) > available.max(0), "rule 13");
        }
        history.push((request, reply));
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn rule_5_grants_together_never_cost_more_than_is_available(terms in terms(), limit in 0..500_u64, steps in steps(100)) {
        play(terms, limit, steps, true)?;
    }

    #[test]
    fn rule_2_money_is_conserved_whatever_clients_report(terms in terms(), limit in 0..500_u64, steps in steps(300)) {
        play(terms, limit, steps, false)?;
    }

    #[test]
    fn rule_7_the_price_follows_the_total_and_not_the_reports(terms in terms(), reports in vec(0..70_u64, 1..30)) {
        let mut world = World::new(terms, 1_000_000);
        let total = reports.iter().sum();
        for (session, reports) in [reports, vec![total]].into_iter().enumerate() {
            world.credit(&request(session, 0, RequestKind::Initial, Some(0), None));
            let replies: Vec<_> = (1..).zip(reports).map(|(number, used)| world.credit(&request(session, number, RequestKind::Update, Some(0), Some(used)))).collect();
            prop_assert_eq!(replies.last().unwrap().cost, Some(millionths(terms.price(total))));
        }
        prop_assert_eq!(world.commit().balance(), -millionths(2 * terms.price(total)));
    }
}
