//! Drives real ledgers from a seed through lost, repeated and reordered messages, failed commits,
//! crashes and jumps of the clock, and holds each reply and each stored state against a `model`.
//!
//! `SEEDS=FIRST..END` chooses the seeds, so a failure is replayed with its own.

mod home;
mod model;

use fastrand::Rng;

use self::home::Home;
use self::model::{FILM, Model, User};
use super::*;
use crate::rating::{Component, Composition, Match, Part, Rule, Service, Source, Tariff, Term};

const STEPS: usize = 120;
const QUOTA: u64 = 60;
const CREDIT: u64 = 100;
const USERS: [(User, &str, &str); 3] = [
    (User::Local, "ada", "+411"),
    (User::Viewer, "cy", "+412"),
    (User::Guest, "realm:b.example", "+413"),
];

fn catalog(terms: Terms) -> Prepared {
    let mut prices = PriceList::new("a.example", Default::default());
    let rate = Rate {
        first_price: None,
        price: crate::model::UnitPrice::from(millionths(terms.price)),
        per: Units(terms.per),
        first: Units(terms.first),
        step: Units(terms.step),
    };
    let flat = |price| (Rate::each(millionths(price), Units::ONE), 0, 0);
    let tariffs = [(rate, terms.fee, terms.minbalance), flat(FILM.1), flat(FILM.0)].map(
        |(rate, fee, minbalance)| {
            let (id, term) = (
                prices.tariffs.len().to_string(),
                Term { startup: millionths(fee), ..Term::new("rate", Source::Rate(rate)) },
            );
            let parts = vec![Part::always(prices.add_term(term))];
            prices.add_tariff(Tariff {
                parts,
                minbalance: millionths(minbalance),
                quota: Units(QUOTA),
                ..Tariff::new(&id, Unit::Second)
            })
        },
    );
    for ((group, id), tariff) in (0..).zip(["voice", "film", "adverts"]).zip(tariffs) {
        let when = Match { rating_group: AnyOf(vec![group]), ..Match::default() };
        prices.add_service(Service { when, ..Service::new(id, "a.example", tariff) });
    }
    let mut components =
        ["film", "adverts"].map(|id| Component { service: id.into(), ..Component::default() });
    components[0].rules.push(Rule {
        any: vec!["adverts".into()],

        tariff: tariffs[2],
        ..Rule::default()
    });
    let (estimate, timeout_seconds) = (Amount::ZERO, Some(1_000_000));
    prices.compositions.push(Composition {
        id: "tv".into(),
        estimate,
        timeout_seconds,
        components: components.into(),
        low_balance: None,
        degrade: Vec::new(),
    });
    prepared(prices)
}

fn some_terms(random: &mut Rng) -> Terms {
    let minbalance = if random.bool() { 0 } else { random.u64(..300) };
    Terms {
        fee: random.u64(..50),
        minbalance,
        price: random.u64(20..200),
        per: random.u64(1..61),
        first: random.u64(1..40),
        step: random.u64(1..20),
    }
}

struct Client {
    user: User,
    latest: CreditRequest,
    /// The grant in the answer to `latest`, once that has come.
    answered: Option<u64>,
}

/// A client's place in the list, the number of its request, and the seconds granted.
type Answer = (usize, u32, u64);
type Sealed = (Batch, Counts, Vec<Effect>);

struct Simulation {
    random: Rng,
    world: World,
    home: Home,
    /// When the ledger was last opened.
    started: Time,
    /// For each guest's session, the most that the home has last agreed to in all.
    budgets: HashMap<SessionId, Amount>,
    applied: Model,
    durable: Model,
    /// The batch that is being committed, with the model at its seal and the answers that wait.
    sealed: Option<(Sealed, Model, Vec<Answer>)>,
    unsealed: Vec<Answer>,
    clients: Vec<Client>,
    network: Vec<(usize, CreditRequest)>,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let terms = some_terms(&mut random);
        let mut world = World::new(terms, 0);
        world.change_policy(Policy { retention: Some(POLICY.memory), ..POLICY });
        world.install(catalog(terms));
        for (_, id, number) in &USERS[..2] {
            let identities = vec![number.parse().unwrap()];
            world.put_account(id.parse().unwrap(), Profile { identities, ..profile(CREDIT) });
        }
        set_partner(&mut world, "a.example", "b.example", "e164:413*");
        let (applied, home) = (Model::new(terms), Home::new(random.u64(..3000)));
        let mut simulation = Self {
            random,
            started: world.now,
            budgets: HashMap::new(),
            world,
            home,
            durable: applied.clone(),
            applied,
            sealed: None,
            unsealed: Vec::new(),
            clients: Vec::new(),
            network: Vec::new(),
        };
        simulation.order(
            Some("cy"),
            CompositeOrder {
                composite: Some("tv".into()),
                add: vec!["film".into()],
                ..Default::default()
            },
        );
        simulation.flush();
        simulation
    }

    fn order(&mut self, opened_for: Option<&str>, order: CompositeOrder) -> bool {
        let opening = opened_for.map(|id| Opening {
            subscriber: Named::Account(id.parse().unwrap()),
            charging_id: None,
        });
        self.world.try_run(commands::order("tv".parse().unwrap(), opening, order)).is_ok()
    }

    /// A client begins a session, goes on with one, or asks again for want of an answer.
    fn speak(&mut self) {
        let (random, place) = (&mut self.random, self.clients.len());
        let place = if place < 3 || random.u8(..5) == 0 {
            place
        } else {
            random.usize(place.saturating_sub(5)..place)
        };
        let asked = if random.u8(..4) == 0 { 0 } else { random.u64(1..120) };
        let (user, number, kind, asked, used) = match self.clients.get(place) {
            None if random.u8(..6) == 0 => {
                (User::Local, 0, RequestKind::Event(Action::Debit), Some(asked + 1), None)
            }
            None => (USERS[random.usize(..3)].0, 0, RequestKind::Initial, Some(asked), None),
            Some(Client { user, latest, answered }) => {
                let has_ended =
                    matches!(latest.kind, RequestKind::Termination | RequestKind::Event(_));
                // Now and then a local client does not wait, so its requests overtake each other.
                if has_ended || (answered.is_none() && (*user != User::Local || random.u8(..4) > 0))
                {
                    return self.network.push((place, latest.clone()));
                }
                let overuse = if *user == User::Local && random.u8(..5) == 0 { 30 } else { 0 };
                let used = Some(random.u64(..=answered.unwrap_or(0).min(200) + overuse));
                match *answered == Some(0) || random.u8(..4) == 0 {
                    true => (*user, latest.number + 1, RequestKind::Termination, None, used),
                    false => (*user, latest.number + 1, RequestKind::Update, Some(asked), used),
                }
            }
        };
        let mut latest = request(place, number, kind, asked, used);
        latest.identities =
            (number == 0).then(|| USERS[user as usize].2.parse().unwrap()).into_iter().collect();
        latest.services[0].key.rating_group = Some((user == User::Viewer).into());
        self.network.push((place, latest.clone()));
        self.clients.splice(
            place..self.clients.len().min(place + 1),
            [Client { user, latest, answered: None }],
        );
    }

    /// Any message arrives, is lost, or arrives and stays to arrive again.
    fn carry(&mut self) {
        let Some(which) = self.random.choice(0..self.network.len()) else { return };
        let (place, request) = if self.random.u8(..5) == 0 {
            self.network[which].clone()
        } else {
            self.network.swap_remove(which)
        };
        if self.random.u8(..10) == 0 {
            return;
        }
        let (user, now) = (self.clients[place].user, self.world.now);
        if user == User::Guest {
            // What is due times out before the request, and not while it waits.
            self.flush();
        }
        let in_composite = self
            .world
            .ledger
            .state
            .composites
            .of(&"cy".parse().unwrap())
            .iter()
            .any(|composite| composite.is_open());
        let (reply, has_waited) = match self.world.submit(&request) {
            Ran::Done(reply) => (reply, false),
            Ran::Waits(ticket) => match self.serve_until(ticket) {
                Some(reply) => (reply, true),
                None => return,
            },
        };
        let budget = self.budgets.get(&request.session).copied().unwrap_or_default();
        self.applied.check(user, &request, &reply, (in_composite, budget), now);
        self.unsealed.push((place, request.number, granted(&reply)));
        if has_waited {
            // The store has had the request for some batches, and the model has it only now.
            self.flush();
        }
    }

    /// Carries claims and records to the home until a request is answered, or lost in a crash.
    fn serve_until(&mut self, ticket: Ticket) -> Option<CreditReply> {
        loop {
            self.flush();
            if let Some(reply) = self.world.answer(ticket) {
                return Some(reply);
            }
            let Some(ask) = self.world.asks.pop() else {
                self.deliver();
                self.world.now = self.world.now + Duration::from_millis(250);
                continue;
            };
            let reply = self.home.fund(&ask.claim, &mut self.random, self.world.now);
            let lines = &ask.claim.itemised.as_ref().unwrap().lines;
            let is_new = lines.iter().any(|line| matches!(line.hold, Wanted::New(_)));
            if is_new && self.random.u8(..10) == 0 {
                self.crash();
                return None;
            }
            if let Some(ClaimReply::Itemised(HomeReply::Offer(_))) =
                reply.as_ref().filter(|_| !ask.claim.is_trial())
            {
                let budget = lines.iter().map(|line| (line.total + line.hold.cost()).list).sum();
                self.budgets.insert(ask.session.clone(), budget);
            }
            self.world.home_replied(ask, reply);
        }
    }

    fn deliver(&mut self) {
        let last = self.home.take_entries(&self.world.reader(), &mut self.random, self.world.now);
        self.world.run(commands::partner_has("b.example".into(), last, 0));
    }

    /// As the writer does: with no batch under way it ticks and seals, and otherwise that batch lands.
    fn advance_commit(&mut self) {
        let World { ledger, now, .. } = &mut self.world;
        let Some((sealed, model, answers)) = self.sealed.take() else {
            ledger.tick(*now).unwrap();
            // Clients could not report while the server was down.
            self.applied.time_out(self.started + POLICY.validity, *now);
            return self.sealed =
                Some((ledger.seal(), self.applied.clone(), std::mem::take(&mut self.unsealed)));
        };
        self.world.land(sealed);
        self.durable = model;
        for (place, number, granted) in answers {
            if self.clients[place].latest.number == number && self.random.u8(..8) > 0 {
                self.clients[place].answered = Some(granted);
            }
        }
    }

    fn flush(&mut self) {
        (0..2 + usize::from(self.sealed.is_some())).for_each(|_| self.advance_commit());
    }

    /// A crash or a failed commit. The batch under way may have reached the disk all the same.
    fn crash(&mut self) {
        if let Some(((batch, ..), model, _)) = self.sealed.take().filter(|_| self.random.bool()) {
            self.world.store.commit(&batch).unwrap();
            self.durable = model;
        }
        (self.applied, self.unsealed) = (self.durable.clone(), Vec::new());
        self.world.restart();
        self.started = self.world.now;
        self.check_store();
    }

    fn check_store(&self) {
        let (reader, model) = (self.world.reader(), &self.durable);
        for (user, id, _) in USERS {
            let account = reader.account(&id.parse().unwrap()).unwrap();
            assert_eq!(
                account.balance().millionths(),
                model.balances[user as usize],
                "rules 1 and 3: the balance of {id}"
            );
            assert_eq!(
                account.reserved().millionths(),
                model.reserved(user),
                "rules 3 and 15: reserved for {id}"
            );
        }
        let audit = reader.audit().unwrap();
        assert!(audit.ok, "rule 2: {:?}", audit.problems);
    }

    fn step(&mut self, count: usize) {
        let now = self.world.now;
        match self.random.u8(..100) {
            ..26 => self.speak(),
            26..54 => self.carry(),
            54..77 => self.advance_commit(),
            77..80 => self.world.store.checkpoint().unwrap(),
            80..85 => {
                let ((user, id, _), amount) =
                    (USERS[self.random.usize(..2)], self.random.u64(1..1500));
                for _ in 0..self.random.u8(1..3) {
                    let deposit = Deposit { account: id.parse().unwrap(), ..top_up(amount, count) };
                    self.world.run(commands::deposit(deposit));
                }
                self.applied.balances[user as usize] += i128::from(amount);
            }
            85..88 => {
                let mut order = CompositeOrder::default();
                if self.applied.adverts { &mut order.remove } else { &mut order.add }
                    .push("adverts".into());
                self.applied.adverts ^= self.order(None, order);
            }
            88..91 => self.crash(),
            91..95 => self.deliver(),
            95..98 => self.world.now = now + Duration::from_secs(self.random.u64(..130)),
            98 => self.world.now = now.less_seconds(self.random.u64(..130)),
            _ => {
                self.applied.terms = some_terms(&mut self.random);
                self.world.install(catalog(self.applied.terms));
            }
        }
    }

    /// All falls silent, the partners catch up, and at last the records expire.
    fn finish(mut self) {
        self.order(None, CompositeOrder { end: true, ..Default::default() });
        for wait in [10 * POLICY.session_timeout, 2 * POLICY.memory] {
            self.world.now = self.world.now + wait;
            self.world.store.checkpoint().unwrap();
            self.flush();
            self.check_store();
        }
        assert_eq!(self.world.reader().audit().unwrap().reserved, Amount::ZERO, "rule 15");
        assert!(keys_of(&self.world.store, Table::RecordsByAccount).is_empty(), "records expire");
        self.home.finish(
            &self.world.reader(),
            -self.durable.balances[User::Guest as usize],
            self.world.now,
        );
    }
}

#[test]
fn every_rule_holds_whatever_fails() {
    let seeds = std::env::var("SEEDS").unwrap_or_else(|_| "0..500".into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is like 0..500");
    for seed in first.parse().unwrap()..end.parse::<u64>().unwrap() {
        let played = std::panic::catch_unwind(|| {
            let mut simulation = Simulation::new(seed);
            (0..STEPS).for_each(|count| simulation.step(count));
            simulation.finish();
        });
        assert!(played.is_ok(), "replay it with SEEDS={seed}..{}", seed + 1);
    }
}
