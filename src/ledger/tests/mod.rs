//! The money rules under random traffic, and what a failing store does.

mod composites;
mod simulator;
mod tariffs;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::editions::{Edition, Prepared};
use super::ledger::Ledger;
use super::*;
use crate::balance::*;
use crate::model::*;
use crate::rating::{PriceList, Rate, testing};
use crate::store::memory::Memory;
use crate::store::{Batch, Range, Read, Table};

const POLICY: Policy = Policy {
    validity: Duration::from_secs(60),
    session_timeout: Duration::from_secs(120),
    memory: Duration::from_secs(100_000),
    overuse: Overuse::Charge,
    thresholds: None,
    max_sessions: 10_000,
    retention: None,
    named_refunds_only: false,
    call_grace: Duration::from_secs(120),
};

fn millionths(count: u64) -> Amount {
    Amount::from_millionths(count.into()).unwrap()
}

fn ada() -> AccountId {
    "ada".parse().unwrap()
}

fn profile(credit_limit: u64) -> Profile {
    Profile {
        identities: vec!["+41".parse().unwrap()],
        credit_limit: millionths(credit_limit),
        ..Profile::default()
    }
}

fn top_up(amount: u64, key: usize) -> Deposit {
    Deposit {
        account: ada(),
        kind: MovementKind::Topup,
        amount: millionths(amount),
        reason: None,
        key: key.to_string(),
    }
}

fn request(
    session: usize,
    number: u32,
    kind: RequestKind,
    asked: Option<u64>,
    used: Option<u64>,
) -> CreditRequest {
    let seconds = |count| Quantities { seconds: Units(count), ..Quantities::default() };
    let services = vec![ServiceRequest {
        asked: asked.map(seconds),
        used: used.map(seconds),
        ..ServiceRequest::default()
    }];
    CreditRequest {
        identities: profile(0).identities,
        services,
        ..CreditRequest::new(session.to_string().parse().unwrap(), number, kind)
    }
}

/// A tariff, and its price worked out step by step with no code of the product.
#[derive(Debug, Clone, Copy)]
struct Terms {
    fee: u64,
    minbalance: u64,
    price: u64,
    per: u64,
    first: u64,
    step: u64,
}

const ONE_A_SECOND: Terms = Terms { fee: 0, minbalance: 0, price: 1, per: 1, first: 1, step: 1 };

impl Terms {
    fn price(self, used: u64) -> u64 {
        if used == 0 {
            return 0;
        }
        let billed = self.first + used.saturating_sub(self.first).div_ceil(self.step) * self.step;
        self.fee + (2 * billed * self.price + self.per) / (2 * self.per)
    }

    fn prices(self) -> PriceList {
        let rate = Rate {
            price: millionths(self.price),
            per: Units(self.per),
            first: Units(self.first),
            step: Units(self.step),
        };
        testing::one_rate(rate, millionths(self.fee), millionths(self.minbalance))
    }
}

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

fn prepared(prices: PriceList) -> Prepared {
    Prepared::new(Edition { prices, ..Edition::default() })
}

/// A ledger on a store in memory, with a clock that the test turns.
struct World {
    store: Arc<Memory>,
    ledger: Ledger,
    now: Time,
}

impl World {
    fn new(terms: Terms, credit_limit: u64) -> Self {
        let (store, now) = (Arc::new(Memory::default()), Time::from_seconds(1_800_000_000));
        let mut ledger = Ledger::open(store.clone(), POLICY, Seat::ALONE, now).unwrap();
        ledger.install(prepared(terms.prices()), None, now);
        ledger.put_account(ada(), profile(credit_limit), now).unwrap();
        Self { store, ledger, now }
    }

    fn commit(&mut self) -> Account {
        self.store.commit(&self.ledger.seal().0).unwrap();
        self.ledger.committed();
        self.reader().account(&ada()).unwrap()
    }

    fn reader(&self) -> Reader {
        Reader::of(self.store.clone())
    }

    fn credit(&mut self, request: &CreditRequest) -> CreditReply {
        self.ledger.credit(request, self.now).unwrap()
    }

    fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
        self.ledger.tick(self.now).unwrap();
    }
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
    let mut balance = 0_i128;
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
                world.ledger.deposit(top_up(amount, id), world.now).unwrap();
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
                continue;
            }
            Step::Commit | Step::Restart => {
                let (account, audit) = (world.commit(), world.reader().audit().unwrap());
                prop_assert!(audit.ok, "rule 2: {:?}", audit.problems);
                prop_assert_eq!(account.balance().millionths(), balance, "rule 7");
                prop_assert_eq!(account.reserved().millionths(), held(&calls), "rule 5");
                if matches!(step, Step::Restart) {
                    world.ledger =
                        Ledger::open(world.store.clone(), POLICY, Seat::ALONE, world.now).unwrap();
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
            (Some(call), _) => calls[call].granted = grant.map_or(0, |grant| grant.units.0),
            (_, RequestKind::Event(action)) => {
                let price = i128::from(terms.price(request.services[0].asked.unwrap().seconds.0));
                balance += if action == Action::Refund {
                    price
                } else {
                    -price * i128::from(grant.is_some())
                };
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

#[test]
fn the_audit_notices_the_loss_of_any_entry() {
    for (table, problem) in [
        (Table::Accounts, "does not exist"),
        (Table::Movements, "has a balance of 0.000093, but"),
        (Table::Records, "has a balance of 0.000093, but"),
        (Table::Sessions, "has 0.00001 reserved, but"),
        (Table::Partitions, "sum to 0.000093"),
    ] {
        let mut world = World::new(ONE_A_SECOND, 0);
        world.ledger.deposit(top_up(100, 0), world.now).unwrap();
        world.credit(&request(1, 0, RequestKind::Event(Action::Debit), Some(7), None));
        world.credit(&request(2, 0, RequestKind::Initial, Some(10), None));
        world.commit();
        assert!(world.reader().audit().unwrap().ok);

        let mut loss = Batch::default();
        keys_of(&world.store, table).iter().for_each(|key| loss.delete(table, key));
        world.store.commit(&loss).unwrap();
        let audit = world.reader().audit().unwrap();
        assert!(
            !audit.ok && audit.problems.iter().any(|found| found.contains(problem)),
            "{table:?}: {audit:?}"
        );
    }
}

fn keys_of(store: &Memory, table: Table) -> Vec<Vec<u8>> {
    let mut keys = Vec::new();
    let mut visit = |key: &[u8], _: &[u8]| {
        keys.push(key.to_vec());
        Ok(std::ops::ControlFlow::Continue(()))
    };
    store.scan(table, Range::default(), &mut visit).unwrap();
    keys
}

#[test]
fn an_old_price_list_is_kept_for_late_usage_and_then_dropped() {
    let mut world = World::new(ONE_A_SECOND, 100);
    world.credit(&request(1, 0, RequestKind::Initial, Some(10), None));
    world.ledger.install(prepared(Terms { price: 5, ..ONE_A_SECOND }.prices()), None, world.now);
    for _ in 0..2 {
        world.commit();
        world.wait(POLICY.session_timeout);
    }
    assert_eq!(
        world.credit(&request(1, 1, RequestKind::Termination, None, Some(10))).cost,
        Some(millionths(10))
    );
    world.wait(POLICY.memory);
    world.commit();
    assert_eq!(keys_of(&world.store, Table::PriceLists), [2_u64.to_be_bytes()]);
}

#[test]
fn rules_3_and_6_a_failed_commit_is_never_answered_with_success_and_leaves_no_trace() {
    let (store, runtime) = (Arc::new(Memory::default()), tokio::runtime::Runtime::new().unwrap());
    let engine = Engine::start(store.clone(), POLICY, &Registry::new()).unwrap().0;
    runtime.block_on(engine.install(ONE_A_SECOND.prices(), Offers::default(), None)).unwrap();
    runtime.block_on(engine.put_account(ada(), profile(100))).unwrap();
    let (replied, replies) = std::sync::mpsc::channel();
    let send = |session: usize| {
        let replied = replied.clone();
        let debit = request(session, 0, RequestKind::Event(Action::Debit), Some(10), None);
        runtime.block_on(
            engine
                .credit(debit, None, move |reply| replied.send((session, reply.is_ok())).unwrap()),
        );
    };

    // The second and third are applied on top of the first while that is being committed.
    let gate = store.gate.lock().unwrap();
    for session in 1..=3 {
        send(session);
        assert!(
            replies.recv_timeout(Duration::from_millis(50)).is_err(),
            "an answer left before its commit"
        );
    }
    store.failing.store(true, Ordering::SeqCst);
    drop(gate);
    assert_eq!(
        replies.iter().take(3).collect::<HashMap<_, _>>(),
        HashMap::from([(1, false), (2, false), (3, false)])
    );
    assert!(!engine.is_ready());

    store.failing.store(false, Ordering::SeqCst);
    assert!((0..3000).any(|_| {
        std::thread::sleep(Duration::from_millis(20));
        engine.is_ready()
    }));
    send(2);
    assert_eq!(replies.recv().unwrap(), (2, true));
    assert_eq!(engine.reader().account(&ada()).unwrap().balance(), -millionths(10));
    assert!(engine.reader().audit().unwrap().ok);
    runtime.block_on(engine.stop());
}

#[test]
fn a_payment_crosses_partitions_once_and_each_audit_is_clean_at_every_step() {
    let ([mut payer, mut payee], shop): (_, AccountId) =
        ([(); 2].map(|()| World::new(ONE_A_SECOND, 0)), "shop".parse().unwrap());
    let (id, now): (PaymentId, _) = ("_1".parse().unwrap(), payer.now);
    let restart = |world: &mut World| {
        world.commit();
        world.ledger = Ledger::open(world.store.clone(), POLICY, Seat::ALONE, now).unwrap();
        let audit = world.reader().audit().unwrap();
        assert!(audit.ok, "{:?}", audit.problems);
        audit.balances
    };
    payee.ledger.put_account(shop.clone(), Profile::default(), now).unwrap();
    payer.ledger.deposit(top_up(100, 0), now).unwrap();
    payer
        .ledger
        .issue_payment(Payment::open(id.clone(), ada(), millionths(30), now, Time::MAX), now)
        .unwrap();
    payer.ledger.spend_payment(&id, shop.clone(), now).unwrap();
    payer.ledger.reimburse(&id, &shop, now).unwrap();
    assert_eq!(restart(&mut payer), millionths(70));

    let owed = payer.ledger.owed().remove(0);
    for _ in 0..2 {
        payee.ledger.receive(&owed, shop.clone(), now).unwrap();
        assert_eq!(restart(&mut payee), millionths(30));
        payer.ledger.handed_over(&id, now);
        assert_eq!((restart(&mut payer), payer.ledger.owed()), (millionths(70), Vec::new()));
    }
}
