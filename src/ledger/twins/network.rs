//! The ledgers of a history on a made-up clock, and the messages between them.

use std::time::Duration;

use super::catalog::{self, HOME, VISITED};
use super::partitions::Partitions;
use crate::aggregator::{Claim, ClaimReply, Demand, Policy};
use crate::balance::{HomeReply, Offer, Overuse};
use crate::ledger::commands::{self, Command, Portable};
use crate::ledger::{
    Effect, HomeRequest, PartnerTerms, Reader, Response, Result, ServerRequest, Side, Topic,
};
use crate::model::{Amount, AnyOf, Origin, Pattern, SessionId, Time};

pub(super) const POLICY: Policy = Policy {
    validity: Duration::from_secs(600),
    session_timeout: Duration::from_secs(900),
    memory: Duration::from_secs(7_200),
    overuse: Overuse::Charge,
    max_sessions: 100,
    retention: None,
    named_refunds_only: false,
    low_balance: None,
    limits_payments: false,
    partners: Vec::new(),
    thresholds: None,
    call_grace: Duration::ZERO,
};
/// Shortly before a month and a band end.
const START: &str = "2027-01-31T23:35:00Z";
/// What partners allow each other: more than any history costs.
const PLENTY: &str = "1000000";

pub(super) struct Node {
    realm: &'static str,
    pub(super) partitions: Partitions,
}

impl Node {
    pub(super) fn reader(&self) -> Reader {
        Reader::of(self.partitions.store())
    }
}

pub(super) fn origin(realm: &str) -> Option<Origin> {
    let (host, realm) = (realm.into(), realm.into());
    Some(Origin::Diameter { host, realm, via: None, state: None, connection: 0, sub_session: None })
}

pub(super) struct Network {
    /// The home, and then the partner that the subscriber visits, if there is one.
    pub(super) nodes: Vec<Node>,
    pub(super) now: Time,
    /// The node that has the composites and their sponsor.
    pub(super) broker: usize,
}

impl Network {
    pub(super) fn new() -> Self {
        let mut network = Self { nodes: Vec::new(), now: START.parse().unwrap(), broker: 0 };
        network.add(HOME);
        network
    }

    fn add(&mut self, realm: &'static str) {
        let partner = if realm == HOME { VISITED } else { HOME };
        self.nodes.push(Node { realm, partitions: Partitions::one(partner, self.now) });
        self.run(self.serving(), commands::install(catalog::prepared(realm, false), None)).unwrap();
    }

    pub(super) fn add_partner(&mut self) {
        self.add(VISITED);
        for (node, us, them, users) in
            [(0, HOME, VISITED, "e164:49*"), (1, VISITED, HOME, "e164:41*")]
        {
            let (users, credit_limit) = (AnyOf(vec![Pattern::new(users)]), PLENTY.parse().unwrap());
            let terms = PartnerTerms {
                realm: them.into(),
                users,
                credit_limit,
                online: true,
                is_plain: false,
            };
            self.run(node, commands::set_partners(us.into(), vec![terms])).unwrap();
        }
    }

    /// The node that delivers the services.
    pub(super) fn serving(&self) -> usize {
        self.nodes.len() - 1
    }

    /// Runs a command, and all that follows from it.
    pub(super) fn run<A: Portable, T: Portable>(
        &mut self,
        node: usize,
        command: Command<A, T>,
    ) -> Result<T> {
        let number = self.nodes[node].partitions.submit(&command, self.now);
        self.follow_up(node);
        commands::unpack(&self.nodes[node].partitions.result(number)?)
    }

    pub(super) fn pass(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        for node in 0..self.nodes.len() {
            self.nodes[node].partitions.pass(seconds > 0, self.now);
            self.follow_up(node);
        }
    }

    pub(super) fn reload(&mut self, dearer: bool) {
        for node in 0..self.nodes.len() {
            let catalog = catalog::prepared(self.nodes[node].realm, dearer);
            let version = self.run(node, commands::install(catalog.clone(), None)).unwrap();
            for partition in 1..self.nodes[node].partitions.count() {
                self.run(node, commands::adopt(partition, version, catalog.clone())).unwrap();
            }
        }
    }

    pub(super) fn restart(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.partitions.restart(self.now));
    }

    /// Only the home's partitions die: a visited side that dies gives up what its home holds.
    pub(super) fn spread(&mut self, seed: u64) {
        for (number, node) in self.nodes.iter_mut().enumerate() {
            node.partitions.spread(seed, number == 0, self.now);
        }
    }

    fn follow_up(&mut self, node: usize) {
        for effect in std::mem::take(&mut self.nodes[node].partitions.effects) {
            match effect {
                Effect::Ask(request) => self.ask_home(*request),
                Effect::Request(request) => self.demand(node, request),
                Effect::Wake(Topic::PartnerRecords) if node != 0 => self.deliver(),
                Effect::Wake(_) | Effect::Answer(..) | Effect::Errand(_) => {}
            }
        }
    }

    fn claim(&mut self, claim: Claim) -> ClaimReply {
        assert!(claim.itemised.iter().all(|lines| lines.is_sound()), "{claim:?} is not sound");
        let (claim, cap): (_, Amount) = (
            Claim { realm: VISITED.into(), origin: origin(VISITED), ..claim },
            PLENTY.parse().unwrap(),
        );
        self.run(0, commands::claim(claim, cap)).unwrap()
    }

    /// Has the home hold a composite's estimate, as the broker's routes do.
    pub(super) fn hold_estimate(&mut self, id: SessionId) {
        let Ok(Some((claim, _))) = self.run(self.broker, commands::estimate_claim(id.clone()))
        else {
            return;
        };
        let (name, reply) = (claim.id.clone(), self.claim(claim));
        let is_held = reply == ClaimReply::Itemised(HomeReply::Offer(Offer::OPEN));
        self.run(self.broker, commands::estimate_replied(id, name, is_held)).unwrap();
    }

    fn ask_home(&mut self, HomeRequest { session, id, claim }: HomeRequest) {
        let ClaimReply::Itemised(reply) = self.claim(claim) else {
            panic!("the home read no lines")
        };
        assert!(reply.is_sound(), "{reply:?} is not sound");
        self.run(1, commands::home_replied(HOME.into(), session, id, reply)).unwrap();
    }

    fn deliver(&mut self) {
        let reader = self.nodes[1].reader();
        let books = reader.partner(HOME).unwrap();
        let last = books.written.guests;
        for entry in reader.entries(HOME, Side::Guests, books.delivered, last).unwrap() {
            let reply = self.claim(entry.claim(&books));
            assert_eq!(reply, ClaimReply::Bare(Default::default()), "the home takes each record");
        }
        self.run(1, commands::partner_has(HOME.into(), last, 0)).unwrap();
    }

    /// A client acknowledges a demand, and reports only when its history says so.
    fn demand(&mut self, node: usize, request: ServerRequest) {
        if node != self.serving() {
            let id = request.session.to_string().parse().unwrap();
            let demand = request.pending.demand.max(Demand::Report);
            self.run(1, commands::home_demands(HOME.into(), id, demand)).unwrap();
        }
        self.run(node, commands::responded(request, Response::Taken)).unwrap();
    }
}
