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

#[derive(Default, Clone)]
struct Call {
    id: usize,
    number: u32,
    used: u64,
    granted: u64,
    /// The price of that when it was granted.
    held: u64,
    /// The validity of its grant.
    seconds: u32,
    has_begun: bool,
    is_over: bool,
    /// The usage that is in debits, those that no record has, and the step of its last report.
    closed: u64,
    debits: Vec<Debit>,
    reported: usize,
}

/// What a refund can undo: the usage from `from` up to `to` of a call or an event.
#[derive(Clone)]
struct Debit {
    from: u64,
    to: u64,
    step: usize,
    call: Option<usize>,
}

impl Call {
    fn end(&mut self, step: usize) -> Vec<Debit> {
        self.is_over = true;
        self.close(step);
        std::mem::take(&mut self.debits)
    }

    fn close(&mut self, step: usize) {
        self.debits.push(Debit { from: self.closed, to: self.used, step, call: Some(self.id) });
        self.debits.iter_mut().for_each(|debit| debit.step = step);
        self.closed = self.used;
    }
}

/// Rule 19: the latest debits first, each down to the price of what is left of it, and the rest anew.
fn refund(debits: &mut [Debit], calls: &mut [Call], mut units: u64, terms: Terms) -> u64 {
    calls.iter_mut().for_each(|call| call.close(call.reported));
    let mut all: Vec<_> =
        calls.iter_mut().flat_map(|call| &mut call.debits).chain(debits).collect();
    all.sort_by_key(|debit| debit.step);
    let (mut money, mut undone) = (0, Vec::new());
    for debit in all.into_iter().rev() {
        let part = units.min(debit.to - debit.from);
        money += terms.price(debit.to) - terms.price(debit.to - part);
        (debit.to, units) = (debit.to - part, units - part);
        undone.push((debit.call, part));
    }
    for (id, part) in undone {
        for call in calls.iter_mut().filter(|call| Some(call.id) == id) {
            (call.used, call.closed) = (call.used - part, call.closed - part);
        }
    }
    money + terms.price(units)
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
    let held = |calls: &[Call]| calls.iter().map(|call| i128::from(call.held)).sum::<i128>();
    let due = |call: &Call| terms.price(call.used + call.granted) - terms.price(call.used);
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
                // A last grant is valid for its whole length.
                let longest = calls.iter().map(|call| call.granted).max().unwrap_or(0);
                world.wait(POLICY.session_timeout + Duration::from_secs(longest));
                calls.iter_mut().for_each(|call| (call.granted, call.held) = (0, 0));
                // Sessions that time out together get their records in the order of their validities and ids.
                let mut silent: Vec<_> = calls.iter_mut().filter(|call| call.has_begun).collect();
                silent.sort_by_key(|call| (call.seconds.max(60), call.id.to_string()));
                debits.extend(silent.into_iter().flat_map(|call| call.end(id)));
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
                call.reported = if used > 0 { id } else { call.reported };
                if call.is_over || asked.is_none() {
                    debits.extend(call.end(id));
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
                call.held = due(call);
                call.seconds = grant.and_then(|grant| grant.validity_seconds).unwrap_or(0);
                call.has_begun |= call.granted + call.used > 0;
            }
            (_, RequestKind::Event(action)) => {
                let used = request.services[0].asked.unwrap().seconds.0;
                if action == Action::Refund {
                    let (mut new_debits, mut new_calls) = (debits.clone(), calls.clone());
                    let money = refund(&mut new_debits, &mut new_calls, used, terms);
                    if new_calls.iter().all(|call| due(call) <= call.held) {
                        (balance, debits, calls) =
                            (balance + i128::from(money), new_debits, new_calls);
                    }
                } else if grant.is_some() {
                    balance -= i128::from(terms.price(used));
                    debits.push(Debit { from: 0, to: used, step: id, call: None });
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
