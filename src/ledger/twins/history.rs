//! What can happen to a subscriber, and a random history of it.

use fastrand::Rng;

use super::catalog::{BILLED_PLANS, BUNDLES, EMERGENCY, MEETINGS, PLANS, Service, TV};
use crate::model::Unit;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Who {
    Subscriber,
    Payer,
    Sponsor,
    Reseller,
}

/// A client that reports more than this percentage has used a little even if it had no grant.
pub(super) const OVERRUN: u64 = 150;

/// One service of a request: the percentage of its grant that was used, and the units asked for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Item(pub(super) Service, pub(super) Option<u64>, pub(super) Option<u64>);

/// Amounts are whole VU.
#[derive(Debug, Clone, Default)]
pub(super) struct Limits {
    pub(super) only_calls: bool,
    pub(super) session: Option<u32>,
    pub(super) event: Option<u32>,
    pub(super) day: Option<u32>,
    pub(super) overdraft: Option<u32>,
    /// The percentage, and the service or type that it is for.
    pub(super) discount: Option<(&'static str, Option<&'static str>)>,
}

/// What the payer sets for all its lines.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Firm {
    pub(super) monthly: Option<u32>,
    pub(super) sessions: Option<u32>,
    pub(super) bars_germany: bool,
    pub(super) shares_terms: bool,
}

/// Where a roamer's composites run.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Broker {
    AtHome,
    Visited,
}

/// How a use is told.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Telling {
    Online,
    Offline,
    /// Each report is followed by its accounting record.
    InTurns,
    OnlineFirst,
    OfflineFirst,
    /// The same as in turns, but the online termination is lost.
    WithoutEnd,
    /// By a NAS: a login, and then running totals, each of them twice.
    Totals,
}

/// Calls, debits and composites are named by numbers. An act on one that never began does nothing.
#[derive(Debug, Clone)]
pub(super) enum Act {
    /// In seconds.
    Wait(u64),
    TopUp(Who, u32),
    Buy(Who, &'static str),
    Plan(Option<&'static str>),
    Limits(Who, Limits),
    Profile {
        has_payer: bool,
        credit: u32,
        monthly: Option<u32>,
    },
    Suspend(bool),
    /// A suspension from what is chargeable.
    Restrict,
    Block(bool),
    /// The subscriber loses the number, and gets it back at once.
    Renumber,
    Firm(Firm),
    /// The payer takes the plan that has a tariff of its own.
    FirmPlan,
    PlanAtPeriodEnd(Option<&'static str>),
    Fee(u32),
    /// Whether the subscriber, or the payer, is the reseller's customer.
    Resell(Who, bool),
    Reload {
        dearer: bool,
    },
    /// With its first components.
    Compose(usize, &'static str, Vec<Service>),
    Add(usize, Service),
    Remove(usize, Service),
    Close(usize),
    /// With the called number.
    Start(usize, &'static str, Vec<Item>),
    Update(usize, Vec<Item>),
    End(usize, Vec<Item>),
    /// Reports a percentage of a grant ahead of the rest, and asks for what is left of it.
    Interim(usize, Service, u64),
    /// A whole session with the called number, and the units of each of its reports.
    Use(&'static str, Service, Vec<u64>, Telling),
    Check(Service, u64),
    /// A debit of another subscriber of the same home.
    Neighbour(Service, u64),
    Debit(usize, Service, u64),
    /// So many units of a debit that was granted, by a request that names it or does not.
    Refund {
        debit: usize,
        units: u64,
        named: bool,
        may_credit: bool,
    },
    /// A balance check at the home, which has a plan's unpaid fee tried again.
    RetryFee,
    /// All records, by the catalog in force.
    Rerate,
    /// An operator's refund of a debit: first of a third of its money, and then of all that is left.
    Undo(usize, u64),
    Restart,
    /// From now on there are sixteen partitions, which die as this seed decides.
    Spread(u64),
    /// From now on a partner delivers all services.
    Roam(Broker),
}

impl Act {
    pub(super) fn is_request(&self) -> bool {
        use Act::{Check, Debit, End, Refund, Start, Update};
        matches!(self, Start(..) | Update(..) | End(..) | Check(..) | Debit(..) | Refund { .. })
    }
}

#[derive(Debug, Clone)]
pub(super) struct Step {
    pub(super) act: Act,
    /// Seeds what a twin does at this step, which so stays the same while a history is shortened.
    pub(super) seed: u64,
}

pub(super) fn pick<T: Copy>(random: &mut Rng, among: &[T]) -> T {
    among[random.usize(..among.len())]
}

pub(super) fn one_in(random: &mut Rng, count: u32) -> bool {
    random.u32(..count) == 0
}

pub(super) fn some_units(random: &mut Rng, service: Service) -> u64 {
    match service.unit() {
        Unit::Second if one_in(random, 12) => random.u64(200..900),
        Unit::Second => random.u64(1..200),
        Unit::Octet => random.u64(1..60_000),
        _ => random.u64(1..9),
    }
}

pub(super) fn some_event(random: &mut Rng) -> (Service, u64) {
    let service = if random.bool() { Service::Sms } else { pick(random, &Service::ALL) };
    (service, some_units(random, service))
}

struct Author {
    random: Rng,
    acts: Vec<Act>,
    /// The few that this history mostly uses, so that its calls meet.
    favourites: [Service; 3],
    calls: Vec<(usize, Vec<Service>)>,
    composites: Vec<(usize, &'static str)>,
    debits: Vec<(usize, u64)>,
}

impl Author {
    fn one_in(&mut self, count: u32) -> bool {
        one_in(&mut self.random, count)
    }

    fn amount(&mut self, one_in: u32, most: u32) -> Option<u32> {
        self.one_in(one_in).then(|| self.random.u32(1..most))
    }

    fn service(&mut self) -> Service {
        let among = if self.one_in(5) { &Service::ALL[..] } else { &self.favourites };
        pick(&mut self.random, among)
    }

    fn who(&mut self) -> Who {
        pick(
            &mut self.random,
            &[[Who::Subscriber; 4], [Who::Payer, Who::Sponsor, Who::Payer, Who::Subscriber]]
                .concat(),
        )
    }

    fn limits(&mut self) -> Limits {
        let percent = pick(&mut self.random, &["10", "33.33", "50", "100"]);
        let service = pick(&mut self.random, &[None, None, Some("calls"), Some("messages")]);
        Limits {
            only_calls: self.one_in(5),
            session: self.amount(4, 25),
            event: self.amount(4, 8),
            day: self.amount(3, 40),
            overdraft: self.amount(5, 20),
            discount: (!self.one_in(3)).then_some((percent, service)),
        }
    }

    fn profile(&mut self) -> Act {
        let (has_payer, credit) = (self.random.bool(), self.amount(4, 20).unwrap_or(0));
        Act::Profile { has_payer, credit, monthly: self.amount(3, 50) }
    }

    fn buy(&mut self) -> Act {
        Act::Buy(self.who(), pick(&mut self.random, &BUNDLES))
    }

    fn compose(&mut self) -> Act {
        let (id, name) =
            (self.acts.len(), pick(&mut self.random, &[TV, TV, MEETINGS[0], MEETINGS[1]]));
        self.composites.push((id, name));
        self.favourites = Service::components_of(name);
        Act::Compose(id, name, self.favourites.into_iter().filter(|_| !self.one_in(5)).collect())
    }

    fn order(&mut self) -> Act {
        let Some(&(id, name)) = self.random.choice(&self.composites) else { return self.compose() };
        let component = pick(&mut self.random, &Service::components_of(name));
        match self.random.u8(..7) {
            0 | 1 => Act::Add(id, component),
            2 | 3 => Act::Remove(id, component),
            4 | 5 => Act::Close(id),
            _ => self.compose(),
        }
    }

    /// Zero leaves the size to the server.
    fn ask(&mut self, service: Service) -> Option<u64> {
        Some(if self.one_in(6) { 0 } else { some_units(&mut self.random, service) })
    }

    fn start(&mut self) -> Act {
        let (id, mut services) = (self.acts.len(), Vec::new());
        for _ in 0..pick(&mut self.random, &[0, 1, 1, 1, 1, 1, 2, 2, 2, 3]) {
            let service = self.service();
            services.extend((!services.contains(&service)).then_some(service));
        }
        let items =
            services.iter().map(|&service| Item(service, None, self.ask(service))).collect();
        self.calls.push((id, services));
        Act::Start(id, pick(&mut self.random, &["41441234567", "4930123456"]), items)
    }

    fn report(&mut self) -> Act {
        if self.calls.is_empty() {
            return self.start();
        }
        let latest = self.calls.len() - 1;
        let place = if self.random.bool() { latest } else { self.random.usize(..=latest) };
        let ((id, mut services), ends) = (self.calls[place].clone(), self.one_in(3));
        let mut items = Vec::new();
        for &service in &services {
            let (within, past) = (self.random.u64(..100), self.random.u64(101..200));
            let used = pick(&mut self.random, &[0, within, within, within, 100, 100, 100, past]);
            let asked = self.ask(service).filter(|_| !ends && !self.one_in(8));
            items.extend((!self.one_in(8)).then_some(Item(service, Some(used), asked)));
        }
        let new = self.service();
        if !ends && !services.contains(&new) && (items.is_empty() || self.one_in(4)) {
            items.push(Item(new, None, self.ask(new)));
            services.push(new);
        }
        self.calls[place].1 = services;
        if ends {
            self.calls.remove(place);
        }
        if ends { Act::End(id, items) } else { Act::Update(id, items) }
    }

    fn debit(&mut self) -> Act {
        let (id, (service, units)) = (self.acts.len(), some_event(&mut self.random));
        self.debits.push((id, units));
        Act::Debit(id, service, units)
    }

    fn refund(&mut self) -> Act {
        let Some(&(debit, units)) = self.random.choice(&self.debits) else { return self.debit() };
        let units = if self.random.bool() { units } else { self.random.u64(1..=units + 2) };
        Act::Refund { debit, units, named: self.random.bool(), may_credit: true }
    }

    fn wait(&mut self) -> Act {
        let most = pick(&mut self.random, &[20, 200, 200, 900, 2_400, 2_400, 2_400, 30_000]);
        Act::Wait(self.random.u64(most / 4..most))
    }

    fn act(&mut self) -> Act {
        match self.random.u8(..100) {
            0..13 => self.start(),
            13..50 => self.report(),
            50..66 => self.wait(),
            66..72 => self.debit(),
            72..74 => {
                let service = self.service();
                Act::Neighbour(service, some_units(&mut self.random, service))
            }
            74..79 => self.refund(),
            79 => Act::Check(Service::Sms, self.random.u64(1..20)),
            80..84 => Act::TopUp(self.who(), self.random.u32(1..40)),
            84..87 => self.buy(),
            87..90 => Act::Limits(self.who(), self.limits()),
            90..92 => self.profile(),
            92..96 => self.order(),
            96 => Act::Plan(pick(&mut self.random, &[None, Some(PLANS[0]), Some(PLANS[1])])),
            97 => Act::Suspend(self.random.bool()),
            _ => Act::Reload { dearer: !self.one_in(4) },
        }
    }

    /// What an operator does for firms, resellers and billed plans.
    fn customer_act(&mut self) -> Act {
        match self.random.u8(..20) {
            0..4 => Act::Firm(Firm {
                monthly: self.amount(2, 40),
                sessions: self.amount(3, 3),
                bars_germany: self.one_in(4),
                shares_terms: self.random.bool(),
            }),
            4..8 => {
                Act::Resell(pick(&mut self.random, &[Who::Subscriber, Who::Payer]), !self.one_in(4))
            }
            8 => Act::TopUp(Who::Reseller, self.random.u32(1..20)),
            9..12 => Act::Plan(Some(pick(&mut self.random, &BILLED_PLANS))),
            12 | 13 => Act::PlanAtPeriodEnd(pick(
                &mut self.random,
                &[None, Some(PLANS[0]), Some(BILLED_PLANS[0])],
            )),
            14 => Act::FirmPlan,
            15 => Act::Fee(self.random.u32(1..9)),
            16 => Act::Restrict,
            17 => Act::Suspend(false),
            18 => Act::Block(self.random.bool()),
            _ => Act::Renumber,
        }
    }

    /// Mixes such acts and emergency calls into the history.
    fn add_customer_acts(&mut self) {
        let most = pick(&mut self.random, &[8, 30, 200]);
        let first = [
            Act::TopUp(Who::Reseller, self.random.u32(1..most)),
            self.customer_act(),
            self.customer_act(),
        ];
        for mut act in std::mem::replace(&mut self.acts, first.into()) {
            self.add(4, Self::customer_act);
            if let Act::Start(_, called, _) = &mut act
                && self.one_in(8)
            {
                *called = EMERGENCY;
            }
            self.acts.push(act);
        }
    }

    fn add(&mut self, one_in: u32, act: impl FnOnce(&mut Self) -> Act) {
        if self.one_in(one_in) {
            let act = act(self);
            self.acts.push(act);
        }
    }
}

pub(super) fn random(seed: u64) -> Vec<Step> {
    let mut random = Rng::with_seed(seed);
    let favourites = [(); 3].map(|()| pick(&mut random, &Service::ALL));
    let (acts, calls, composites, debits) = Default::default();
    let mut author = Author { random, acts, favourites, calls, composites, debits };
    author.add(1, |author| Act::Wait(author.random.u64(..1_200)));
    for who in [Who::Subscriber, Who::Payer, Who::Sponsor] {
        let most = pick(&mut author.random, &[15, 60, 60, 300]);
        author.add(1, |author| Act::TopUp(who, author.random.u32(1..most)));
    }
    author.add(2, Author::profile);
    author.add(2, |author| Act::Limits(Who::Subscriber, author.limits()));
    author.add(4, |author| Act::Plan(Some(pick(&mut author.random, &PLANS))));
    (0..4).for_each(|_| author.add(2, Author::buy));
    author.add(3, Author::compose);
    (0..author.random.u8(8..22)).for_each(|_| author.add(1, Author::act));
    if seed % 2 == 1 {
        author.add_customer_acts();
    }
    let Author { mut random, acts, .. } = author;
    acts.into_iter().map(|act| Step { act, seed: random.u64(..) }).collect()
}
