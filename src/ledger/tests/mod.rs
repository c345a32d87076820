//! Ledgers on stores in memory, with a clock that the test turns.

mod at_limits;
mod audit;
mod composites;
mod customers;
mod intervals;
mod nas;
mod neighbours;
mod payers;
mod realms;
mod refunds;
mod reports;
mod roaming;
mod simulator;
mod tariffs;
mod terms;
mod timed;
mod traffic;
mod upgrade;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::commands::{Command, Portable};
use super::*;
use crate::aggregator::{Claim, ClaimReply, Policy, Record};
use crate::balance::*;
use crate::model::*;
use crate::rating::{PriceList, Rate, testing};
use crate::store::memory::Memory;
use crate::store::{Backing, Batch, Journal, Range, Read, Store, Table};

const POLICY: Policy = Policy {
    validity: Duration::from_secs(60),
    session_timeout: Duration::from_secs(120),
    memory: Duration::from_secs(100_000),
    overuse: Overuse::Charge,
    thresholds: None,
    max_sessions: 10_000,
    retention: None,
    named_refunds_only: false,
    low_balance: None,
    limits_payments: false,
    partners: Vec::new(),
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
        kind: TransactionKind::Topup,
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
            first_price: None,
            price: crate::model::UnitPrice::from(millionths(self.price)),
            per: Units(self.per),
            first: Units(self.first),
            step: Units(self.step),
        };
        testing::one_rate(rate, millionths(self.fee), millionths(self.minbalance))
    }
}

fn prepared(prices: PriceList) -> Prepared {
    Prepared::new(CatalogVersion { prices, ..CatalogVersion::default() })
}

/// Makes `partner` the one partner of `own`, and the home of the identities that fit `users`.
fn set_partner(world: &mut World, own: &str, partner: &str, users: &str) {
    let (realm, users) = (partner.into(), AnyOf(vec![users.parse().unwrap()]));
    let terms =
        PartnerTerms { realm, users, credit_limit: Amount::MAX, online: true, is_plain: false };
    world.run(commands::set_partners(own.into(), vec![terms]));
}

fn granted(reply: &CreditReply) -> u64 {
    reply.services.first().and_then(|service| service.grant).map_or(0, |grant| grant.units.0)
}

/// One ledger, with what its committed batches have asked of the world.
struct World {
    store: Arc<Journal<Memory>>,
    ledger: Ledger,
    policy: Policy,
    now: Time,
    asks: Vec<HomeRequest>,
    requests: Vec<ServerRequest>,
    /// Of the requests that have waited, in the order of their answers.
    answers: Vec<(Ticket, CreditReply)>,
    refund_credits: u64,
}

impl World {
    fn on(store: Arc<Journal<Memory>>, now: Time) -> Self {
        let ledger = Ledger::open(store.clone(), POLICY, Partition::ALONE, now).unwrap();
        let (asks, requests, answers) = Default::default();
        Self { store, ledger, policy: POLICY, now, asks, requests, answers, refund_credits: 0 }
    }

    fn new(terms: Terms, credit_limit: u64) -> Self {
        let mut world = Self::on(Journal::in_memory(), Time::from_seconds(1_800_000_000));
        world.install(prepared(terms.prices()));
        world.put_account(ada(), profile(credit_limit));
        world
    }

    fn try_run<A: Portable, T: Portable>(&mut self, command: Command<A, T>) -> Result<T> {
        match command.run(&mut self.ledger, self.now)? {
            Ran::Done(output) => Ok(output),
            Ran::Waits(_) => panic!("the command waits for a home"),
        }
    }

    fn run<A: Portable, T: Portable>(&mut self, command: Command<A, T>) -> T {
        self.try_run(command).unwrap()
    }

    fn install(&mut self, catalog: Prepared) {
        self.run(commands::install(catalog, None));
    }

    fn put_account(&mut self, id: AccountId, profile: Profile) {
        self.run(commands::put_account(0, id, profile));
    }

    fn credit(&mut self, request: &CreditRequest) -> CreditReply {
        self.run(commands::credit(request.clone(), None))
    }

    /// For a request that may have to wait.
    fn submit(&mut self, request: &CreditRequest) -> Ran<CreditReply> {
        commands::credit(request.clone(), None).run(&mut self.ledger, self.now).unwrap()
    }

    fn answer(&mut self, ticket: Ticket) -> Option<CreditReply> {
        let place = self.answers.iter().position(|(known, _)| *known == ticket)?;
        Some(self.answers.remove(place).1)
    }

    fn home_replied(&mut self, ask: HomeRequest, reply: Option<ClaimReply>) {
        let reply = match reply {
            Some(ClaimReply::Itemised(reply)) => reply,
            Some(bare) => panic!("lines were answered with {bare:?}"),
            None => HomeReply::Unreachable,
        };
        self.run(commands::home_replied(ask.claim.realm, ask.session, ask.id, reply));
    }

    /// Commits a batch that has been sealed.
    fn land(&mut self, (batch, counts, effects): (Batch, Counts, Vec<Effect>)) {
        self.store.commit(&batch).unwrap();
        if self.store.backlog() >= Memory::PACE.0 {
            self.store.checkpoint().unwrap();
        }
        self.ledger.committed();
        self.refund_credits += counts.refund_credits;
        for effect in effects {
            match effect {
                Effect::Ask(ask) => self.asks.push(*ask),
                Effect::Answer(ticket, reply) => {
                    self.answers.push((ticket, commands::unpack(&reply.unwrap()).unwrap()));
                }
                Effect::Request(request) => self.requests.push(request),
                Effect::Wake(_) => {}
                Effect::Errand(_) => panic!("there is no other partition"),
            }
        }
    }

    fn flush(&mut self) {
        let sealed = self.ledger.seal();
        self.land(sealed);
    }

    /// Gives Ada's account as it is then stored.
    fn commit(&mut self) -> Account {
        self.flush();
        self.reader().account(&ada()).unwrap()
    }

    /// Loses all that is not committed, in the middle of a checkpoint.
    fn restart(&mut self) {
        self.store = self.store.crashed(self.store.backlog());
        let (store, policy) = (self.store.clone(), self.policy.clone());
        self.ledger = Ledger::open(store, policy, Partition::ALONE, self.now).unwrap();
        (self.asks, self.answers) = Default::default();
    }

    fn change_policy(&mut self, policy: Policy) {
        self.flush();
        self.policy = policy;
        self.restart();
    }

    fn reader(&self) -> Reader {
        Reader::of(self.store.clone())
    }

    fn records(&self) -> Vec<Record> {
        let all = Paging { from: None, to: None, newest_first: false, cursor: None, limit: 1000 };
        self.reader().lists().records(None, all).unwrap().items
    }

    fn wait(&mut self, time: Duration) {
        self.flush();
        self.store.checkpoint().unwrap();
        self.now = self.now + time;
        self.ledger.tick(self.now).unwrap();
    }
}

fn keys_of(store: &Journal<Memory>, table: Table) -> Vec<Vec<u8>> {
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
    world.install(prepared(Terms { price: 5, ..ONE_A_SECOND }.prices()));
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
fn a_payment_crosses_partitions_once_and_each_audit_is_clean_at_every_step() {
    let ([mut payer, mut payee], shop): (_, AccountId) =
        ([(); 2].map(|()| World::new(ONE_A_SECOND, 0)), "shop".parse().unwrap());
    let (id, now): (PaymentId, _) = ("_1".parse().unwrap(), payer.now);
    let restart = |world: &mut World| {
        world.commit();
        world.restart();
        let audit = world.reader().audit().unwrap();
        assert!(audit.ok, "{:?}", audit.problems);
        audit.balances
    };
    payee.put_account(shop.clone(), Profile::default());
    payer.run(commands::deposit(top_up(100, 0)));
    let payment = Payment::open(id.clone(), ada(), millionths(30), now, Time::MAX);
    payer.run(commands::issue_payment(payment));
    payer.run(commands::spend_payment(id.clone(), shop.clone(), Amount::ZERO));
    payer.run(commands::reimburse(id.clone(), shop.clone()));
    assert_eq!(restart(&mut payer), millionths(70));

    let owed = payer.run(commands::owed(0)).remove(0);
    for _ in 0..2 {
        payee.run(commands::receive(owed.clone(), shop.clone()));
        assert_eq!(restart(&mut payee), millionths(30));
        payer.run(commands::handed_over(id.clone()));
        assert_eq!(restart(&mut payer), millionths(70));
        assert_eq!(payer.run(commands::owed(0)), []);
    }
}
