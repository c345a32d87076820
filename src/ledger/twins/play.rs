//! Turns acts into commands, as an operator, a broker and the subscriber's clients would.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::str::FromStr;

use super::catalog::Service;
use super::coverage::{Feature, NEIGHBOURS, Reached};
use super::history::{Act, Broker, Firm, Item, Limits, OVERRUN, Who};
use super::network::{self, Network};
use super::seen::{self, MSISDN, NEIGHBOUR, Seen};
use super::tellings;
use crate::balance::{
    Discount, Overdraft, PeriodLimit, Profile, Suspension, SuspensionKind, TransactionKind,
    UsageLimits,
};
use crate::ledger::{
    Deposit, Holder, IdentityChange, Named, Opening, Paging, Place, PlanChange, RerateOrder,
    commands,
};
use crate::model::{
    Action, Amount, CompositeOrder, CreditReply, CreditRequest, Refund, Refusal, RequestKind,
    Serial, ServiceRequest, SessionId, Time,
};
use crate::store::Table;

/// A grant that is cut while this much is available has met a limit.
const AMPLE: u32 = 50;

fn parsed<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

fn vu(whole: u32) -> Amount {
    Amount::unbounded(i128::from(whole) * 1_000_000)
}

fn usage_limits(limits: &Limits) -> UsageLimits {
    let period = |limit| PeriodLimit { days: 1, limit, used: None, since: Time::default() };
    let discount = |(percent, service): (&str, Option<&str>)| Discount {
        domain: None,
        service: service.map(String::from),
        percent: parsed(percent),
    };
    UsageLimits {
        services: limits.only_calls.then(|| "calls".into()).into_iter().collect(),
        session: limits.session.map(vu),
        event: limits.event.map(vu),
        period: limits.day.map(vu).map(period),
        discounts: limits.discount.map(discount).into_iter().collect(),
        overdrafts: Vec::from_iter(
            limits.overdraft.map(|depth| Overdraft { domain: None, depth: vu(depth) }),
        ),
        ..UsageLimits::default()
    }
}

fn asking(service: Service, units: u64) -> Vec<ServiceRequest> {
    let (key, asked) = (service.key(), Some(service.count(units)));
    vec![ServiceRequest { key, asked, ..ServiceRequest::default() }]
}

/// A grant as it was first given, and the part of it that interim reports have told.
#[derive(Clone, Copy, Default)]
struct Granted {
    units: u64,
    told: u64,
}

#[derive(Default)]
struct Call {
    requests: u32,
    grants: [Granted; Service::ALL.len() + 1],
}

pub(super) struct Play {
    pub(super) network: Network,
    pub(super) reached: Reached,
    calls: BTreeMap<usize, Call>,
    debits: BTreeMap<usize, (Service, Serial)>,
    /// Whether the subscriber, and the payer, are the reseller's customers.
    resold: [bool; 2],
    /// Makes keys and the ids of events unique.
    count: usize,
}

impl Play {
    pub(super) fn new() -> Self {
        let (reached, calls, debits, resold, count) = Default::default();
        let mut play = Self { network: Network::new(), reached, calls, debits, resold, count };
        play.put(Who::Reseller, Profile::default());
        play.put(Who::Subscriber, Profile::default());
        play.put(Who::Payer, Profile::default());
        play.put(Who::Sponsor, Profile::default());
        let identities = vec![NEIGHBOUR.clone()];
        let neighbour = Profile { identities, credit_limit: vu(1_000), ..Profile::default() };
        play.network.run(0, commands::put_account(0, parsed("bob"), neighbour)).unwrap();
        play
    }

    fn put(&mut self, who: Who, mut profile: Profile) {
        profile.identities = Vec::from_iter((who == Who::Subscriber).then(|| MSISDN.clone()));
        profile.reseller = (self.resold.get(who as usize) == Some(&true)).then(|| "north".into());
        let (node, id) = seen::account_of(who, &self.network);
        let partition = self.network.nodes[node].partitions.find(&Place::account(&id));
        self.network.run(node, commands::put_account(partition, id, profile)).unwrap();
    }

    fn unique(&mut self) -> String {
        self.count += 1;
        format!("n{}", self.count)
    }

    /// Gives the answer, if the act is a request for credit.
    pub(super) fn act(&mut self, act: &Act) -> Option<CreditReply> {
        let reply = match *act {
            Act::Start(call, called, ref items) => {
                self.calls.insert(call, Call::default());
                self.report(call, RequestKind::Initial, Some(called), items)
            }
            Act::Update(call, ref items) => self.report(call, RequestKind::Update, None, items),
            Act::End(call, ref items) => self.report(call, RequestKind::Termination, None, items),
            Act::Interim(call, service, percent) => self.interim(call, service, percent),
            Act::Use(called, service, ref reports, telling) => {
                let name = self.unique();
                for request in
                    tellings::requests((&name, called, self.network.now), service, reports, telling)
                {
                    let reply =
                        self.network.run(self.network.serving(), commands::credit(request, None));
                    assert_eq!(reply.unwrap().refusal, None);
                }
                None
            }
            Act::Check(service, units) => {
                Some(self.event(Action::CheckBalance, service, units, Refund::default()))
            }
            Act::Neighbour(service, units) => {
                let mut request = CreditRequest::new(
                    parsed(&format!("{NEIGHBOURS}{}", self.unique())),
                    0,
                    RequestKind::Event(Action::Debit),
                );
                (request.identities, request.services) =
                    (vec![NEIGHBOUR.clone()], asking(service, units));
                self.reached.note(Feature::Neighbour, true);
                Some(
                    self.network
                        .run(self.network.serving(), commands::credit(request, None))
                        .unwrap(),
                )
            }
            Act::Debit(debit, service, units) => {
                let reply = self.event(Action::Debit, service, units, Refund::default());
                self.debits.extend(reply.debit.map(|name| (debit, (service, name))));
                Some(reply)
            }
            Act::Refund { debit, units, named, may_credit } => {
                let (service, name) = *self.debits.get(&debit)?;
                self.reached
                    .note(if named { Feature::NamedRefund } else { Feature::UnnamedRefund }, true);
                Some(self.event(
                    Action::Refund,
                    service,
                    units,
                    Refund { debit: named.then_some(name), forbids_credit: !may_credit },
                ))
            }
            _ => {
                self.operate(act);
                None
            }
        };
        self.network.pass(if let Act::Wait(seconds) = *act { seconds } else { 0 });
        reply
    }

    pub(super) fn see(&self, reply: Option<CreditReply>) -> Seen {
        Seen::new(reply, &self.network)
    }

    /// An order or a sale that is refused shows in the accounts, and in what follows.
    fn operate(&mut self, act: &Act) {
        let (_, subscriber) = seen::account_of(Who::Subscriber, &self.network);
        let (key, none) = (self.unique(), CompositeOrder::default());
        match *act {
            Act::TopUp(who, amount) => {
                let ((node, account), kind) =
                    (seen::account_of(who, &self.network), TransactionKind::Topup);
                let deposit = Deposit { account, kind, amount: vu(amount), reason: None, key };
                self.network.run(node, commands::deposit(deposit)).unwrap();
            }
            Act::Rerate => self.rerate(),
            Act::Undo(debit, units) => self.undo(debit, units),
            Act::Buy(who, bundle) => {
                let (node, account) = seen::account_of(who, &self.network);
                let _ =
                    self.network.run(node, commands::add_bundle(account, bundle.into(), None, key));
            }
            Act::Plan(plan) => {
                let _ = self.network.run(
                    0,
                    commands::change_plan(
                        subscriber,
                        PlanChange::Now(plan.map(String::from)),
                        false,
                    ),
                );
            }
            Act::Limits(who, ref limits) => {
                let (node, account) = seen::account_of(who, &self.network);
                let (holder, limits) = (Holder::Account(account), Some(usage_limits(limits)));
                self.network.run(node, commands::set_limits(0, holder, None, limits)).unwrap();
            }
            Act::Profile { has_payer, credit, monthly } => {
                let payer = has_payer.then(|| seen::account_of(Who::Payer, &self.network).1);
                let (credit_limit, monthly_limit) = (vu(credit), monthly.map(vu));
                self.put(
                    Who::Subscriber,
                    Profile { payer, credit_limit, monthly_limit, ..Profile::default() },
                );
            }
            Act::Suspend(suspended) => {
                self.network
                    .run(
                        0,
                        commands::set_suspension(subscriber, suspended.then(Suspension::default)),
                    )
                    .unwrap();
            }
            Act::Restrict => {
                let suspension =
                    Suspension { kind: SuspensionKind::Chargeable, ..Suspension::default() };
                self.network
                    .run(0, commands::set_suspension(subscriber, Some(suspension)))
                    .unwrap();
            }
            Act::Block(true) => self.change_number(IdentityChange::Block),
            Act::Block(false) => self.change_number(IdentityChange::Unblock),
            Act::Renumber => [IdentityChange::Remove, IdentityChange::Add]
                .into_iter()
                .for_each(|own| self.change_number(own)),
            Act::Firm(Firm { monthly, sessions, bars_germany, shares_terms }) => {
                let profile = Profile {
                    shared_monthly_limit: monthly.map(vu),
                    max_sessions: sessions,
                    barred: bars_germany.then(|| vec![parsed("49*")]),
                    shared_terms: Some(shares_terms),
                    ..Profile::default()
                };
                self.put(Who::Payer, profile);
            }
            Act::FirmPlan => {
                let ((_, firm), plan) =
                    (seen::account_of(Who::Payer, &self.network), Some("firm".into()));
                let _ =
                    self.network.run(0, commands::change_plan(firm, PlanChange::Now(plan), false));
            }
            Act::PlanAtPeriodEnd(plan) => {
                let change = PlanChange::AtPeriodEnd(plan.map(String::from));
                let _ = self.network.run(0, commands::change_plan(subscriber, change, false));
            }
            Act::Fee(amount) => {
                let _ = self
                    .network
                    .run(0, commands::charge_fee(subscriber, ("a SIM".into(), vu(amount)), key));
            }
            Act::Resell(who, is_customer) => {
                self.resold[who as usize] = is_customer;
                self.put(who, seen::read(who, &self.network).profile);
            }
            Act::Compose(id, name, ref components) => {
                let add = components.iter().map(|service| service.id()).collect();
                self.order(id, CompositeOrder { composite: Some(name.into()), add, ..none });
            }
            Act::Add(id, service) => {
                self.order(id, CompositeOrder { add: vec![service.id()], ..none })
            }
            Act::Remove(id, service) => {
                self.order(id, CompositeOrder { remove: vec![service.id()], ..none })
            }
            Act::Close(id) => self.order(id, CompositeOrder { end: true, ..none }),
            Act::Reload { dearer } => self.network.reload(dearer),
            Act::RetryFee => {
                let kind = RequestKind::Event(Action::CheckBalance);
                let mut request = CreditRequest::new(parsed(&key), 0, kind);
                request.identities.push(MSISDN.clone());
                self.network.run(0, commands::credit(request, None)).unwrap();
            }
            Act::Restart => self.network.restart(),
            Act::Spread(seed) => self.network.spread(seed),
            Act::Roam(broker) => {
                self.network.add_partner();
                self.network.broker = usize::from(broker == Broker::Visited);
                self.put(Who::Sponsor, Profile::default());
            }
            _ => {}
        }
    }

    fn rerate(&mut self) {
        let (id, version) = self.network.run(0, commands::begin_run()).unwrap();
        let rerating = serde_json::from_str(
            r#"{ "from": "2000-01-01T00:00:00Z", "to": "2100-01-01T00:00:00Z" }"#,
        )
        .unwrap();
        let order = RerateOrder { rerating, version, placed: self.network.now };
        for partition in 0..self.network.nodes[0].partitions.count() {
            self.network.run(0, commands::place_order(partition, id, order.clone())).unwrap();
        }
        let records =
            self.network.nodes[0].reader().lists().records(None, Paging::all(false, 1000)).unwrap();
        for record in records.items {
            self.network.run(0, commands::rerate(record.id, order.clone())).unwrap();
        }
    }

    fn undo(&mut self, debit: usize, units: u64) {
        let Some(&(_, id)) = self.debits.get(&debit) else { return };
        // In a composite it has no record yet, and only its client can refund it.
        let Ok(record) = self.network.nodes[0].reader().record(id) else {
            return drop(self.act(&Act::Refund { debit, units, named: true, may_credit: false }));
        };
        for amount in [Some(record.refundable().share(1, 3)), None] {
            let key = self.unique();
            // A debit may have cost nothing.
            let _ = self.network.run(0, commands::refund(id, (amount, "wrong".into()), key));
        }
    }

    fn change_number(&mut self, change: IdentityChange) {
        let (_, id) = seen::account_of(Who::Subscriber, &self.network);
        self.network.run(0, commands::change_identity(id, MSISDN.clone(), change)).unwrap();
    }

    fn order(&mut self, id: usize, order: CompositeOrder) {
        let opening = order.composite.is_some().then(|| Opening {
            subscriber: Named::Identities(vec![MSISDN.clone()]),
            charging_id: None,
        });
        let id: SessionId = parsed(&format!("composite{id:03}"));
        if self
            .network
            .run(self.network.broker, commands::order(id.clone(), opening, order))
            .is_ok()
        {
            self.network.hold_estimate(id);
        }
    }

    fn credit(&mut self, request: CreditRequest) -> CreditReply {
        let request = CreditRequest { origin: network::origin("gateway.example"), ..request };
        let reply =
            self.network.run(self.network.serving(), commands::credit(request, None)).unwrap();
        let is_cut = reply.services.iter().any(|service| {
            service.refusal == Some(Refusal::NoCredit)
                || service.grant.is_some_and(|grant| grant.last)
        });
        if let Some(available) = is_cut.then(|| seen::available(&self.network)) {
            self.reached.note(Feature::ShortFunds, available < vu(1));
            self.reached.note(Feature::LimitReached, available > vu(AMPLE));
        }
        reply
    }

    fn event(
        &mut self,
        action: Action,
        service: Service,
        units: u64,
        refund: Refund,
    ) -> CreditReply {
        let mut request = CreditRequest::new(parsed(&self.unique()), 0, RequestKind::Event(action));
        request.services = asking(service, units);
        (request.identities, request.refund) = (vec![MSISDN.clone()], refund);
        self.credit(request)
    }

    fn request(&mut self, call: usize, kind: RequestKind) -> Option<CreditRequest> {
        let (session, call): (SessionId, _) =
            (parsed(&format!("call{call:03}")), self.calls.get_mut(&call)?);
        call.requests += 1;
        Some(CreditRequest::new(session, call.requests - 1, kind))
    }

    fn report(
        &mut self,
        call: usize,
        kind: RequestKind,
        called: Option<&str>,
        items: &[Item],
    ) -> Option<CreditReply> {
        let mut request = self.request(call, kind)?;
        request.identities.extend(called.map(|_| MSISDN.clone()));
        request.conditions.called = called.map(Into::into);
        for &Item(service, percent, asked) in items {
            let Granted { units, told } = self.calls[&call].grants[service as usize];
            let used = percent.map(|percent| match units {
                0 if percent > OVERRUN => service.count(service.a_little()),
                _ => service.count(units * percent / 100 - told),
            });
            let (key, asked) = (service.key(), asked.map(|units| service.count(units)));
            request.services.push(ServiceRequest { key, asked, used, ..ServiceRequest::default() });
        }
        let store = self.network.nodes[self.network.serving()].partitions.store();
        let is_late =
            request.services.iter().any(|item| item.used.is_some_and(|used| !used.is_empty()))
                && store.get(Table::Sessions, request.session.as_ref()).unwrap().is_none();
        let reply = self.credit(request);
        self.reached.note(Feature::LateReport, is_late && reply.cost.is_some());
        for (place, &Item(service, ..)) in items.iter().enumerate() {
            let grant = reply.services.get(place).and_then(|reply| reply.grant);
            let units = grant.map_or(0, |grant| grant.units.0);
            self.calls.get_mut(&call)?.grants[service as usize] = Granted { units, told: 0 };
        }
        Some(reply)
    }

    fn interim(&mut self, call: usize, service: Service, percent: u64) -> Option<CreditReply> {
        let grant = &mut self.calls.get_mut(&call)?.grants[service as usize];
        let used = Some(grant.units * percent / 100).filter(|&used| used > 0)?;
        grant.told += used;
        let left = grant.units - grant.told;
        let mut request = self.request(call, RequestKind::Update)?;
        let (key, asked, used) =
            (service.key(), Some(service.count(left)), Some(service.count(used)));
        request.services.push(ServiceRequest { key, asked, used, ..ServiceRequest::default() });
        Some(self.credit(request))
    }
}
