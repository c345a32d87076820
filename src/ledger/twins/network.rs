//! The ledgers of a history on a made-up clock, and the messages between them.

use std::sync::Arc;
use std::time::Duration;

use super::catalog::{self, HOME, VISITED};
use crate::aggregator::{Claim, ClaimReply, Demand, Policy};
use crate::balance::{HomeReply, Offer, Overuse};
use crate::ledger::commands::{self, Command, Portable};
use crate::ledger::{
    Effect, HomeRequest, Ledger, Partition, PartnerTerms, Ran, Reader, Response, Result,
    ServerRequest, Side, Topic,
};
use crate::model::{Amount, AnyOf, Origin, Pattern, SessionId, Time};
use crate::store::memory::Memory;
use crate::store::{Journal, Store};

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
    thresholds: None,
    call_grace: Duration::ZERO,
};
/// Shortly before a month and a band end.
const START: &str = "2027-01-31T23:35:00Z";
/// What partners allow each other: more than any history costs.
const PLENTY: &str = "1000000";

pub(super) struct Node {
    realm: &'static str,
    pub(super) store: Arc<Journal<Memory>>,
    ledger: Ledger,
}

/// Nothing times out just after a start, since clients could not report. So that this sets no
/// twins apart, a ledger is told that it started that much earlier.
fn open(store: &Arc<Journal<Memory>>, now: Time) -> Ledger {
    let started = now.less_seconds(POLICY.validity.as_secs());
    Ledger::open(store.clone(), POLICY, Partition::ALONE, started).unwrap()
}

impl Node {
    pub(super) fn reader(&self) -> Reader {
        Reader::of(self.store.clone())
    }

    fn commit(&mut self) -> Vec<Effect> {
        let (batch, _, effects) = self.ledger.seal();
        self.store.commit(&batch).unwrap();
        self.ledger.committed();
        effects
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
    answer: Option<Result<Vec<u8>>>,
}

impl Network {
    pub(super) fn new() -> Self {
        let mut network =
            Self { nodes: Vec::new(), now: START.parse().unwrap(), broker: 0, answer: None };
        network.add(HOME);
        network
    }

    fn add(&mut self, realm: &'static str) {
        let store = Journal::in_memory();
        self.nodes.push(Node { realm, ledger: open(&store, self.now), store });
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
        let ran = command.run(&mut self.nodes[node].ledger, self.now);
        self.commit(node);
        match ran? {
            Ran::Done(output) => Ok(output),
            Ran::Waits(_) => commands::unpack(&self.answer.take().expect("a request is answered")?),
        }
    }

    pub(super) fn pass(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        for node in 0..self.nodes.len() {
            if seconds > 0 {
                self.nodes[node].store.checkpoint().unwrap();
            }
            self.nodes[node].ledger.tick(self.now).unwrap();
            self.commit(node);
        }
    }

    pub(super) fn reload(&mut self, dearer: bool) {
        for node in 0..self.nodes.len() {
            let catalog = catalog::prepared(self.nodes[node].realm, dearer);
            self.run(node, commands::install(catalog, None)).unwrap();
        }
    }

    /// Each node dies in the middle of a checkpoint.
    pub(super) fn restart(&mut self) {
        for node in &mut self.nodes {
            node.store = node.store.crashed(node.store.backlog());
            node.ledger = open(&node.store, self.now);
        }
    }

    fn commit(&mut self, node: usize) {
        for effect in self.nodes[node].commit() {
            match effect {
                Effect::Answer(_, answer) => self.answer = Some(answer),
                Effect::Ask(request) => self.ask_home(*request),
                Effect::Request(request) => self.demand(node, request),
                Effect::Wake(Topic::PartnerRecords) if node != 0 => self.deliver(),
                Effect::Wake(_) => {}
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
