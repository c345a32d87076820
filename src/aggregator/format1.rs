//! Sessions and composites as format 1 stored them, and what they are now.

use minicbor::Decode;

use super::bill::Bill;
use super::composite::{self, Composite, Member};
use super::demand::{Demand, Demands, Pending};
use super::record::{Ending, Record, RecordLine};
use super::service::{LatestGrant, ServiceUse, Stretch};
use super::session::{Answers, Client, Session, State, Times};
use super::standing::{self, Standing};
use super::subscriber::Subscriber;
use crate::balance::format1::{self, Reservation};
use crate::balance::{
    Account, Assertion, Books, Charge, Funds, Home, Line, Purpose, Scope, ServiceName, Source,
};
use crate::model::{
    AccountId, Amount, Conditions, Cost, CreditReply, Origin, PaymentId, Roamer, Serial,
    ServiceKey, SessionId, Time, Units,
};
use crate::rating::{Composition, Meter, PriceList};

#[derive(Decode)]
pub(crate) struct OldSession {
    #[n(0)]
    id: SessionId,
    #[n(1)]
    pub(crate) account: Option<AccountId>,
    #[n(2)]
    pub(crate) version: u64,
    #[n(3)]
    heard: Time,
    #[n(4)]
    state: State,
    #[n(5)]
    started: Time,
    #[n(6)]
    latest: Time,
    #[n(7)]
    conditions: Conditions,
    #[n(8)]
    multiple: bool,
    #[n(9)]
    services: Vec<OldService>,
    #[n(10)]
    record: Option<Serial>,
    #[n(11)]
    answers: Vec<(u32, CreditReply)>,
    #[n(12)]
    spilled_up_to: Option<u32>,
    /// Who pays, if not the account itself.
    #[n(13)]
    payer: Option<AccountId>,
    #[n(14)]
    origin: Option<Origin>,
    #[n(15)]
    offline: bool,
    #[n(16)]
    pending: Option<Pending>,
    #[n(17)]
    sent: Option<Demand>,
    #[n(18)]
    reclaimed: Time,
    #[n(19)]
    stopped: bool,
    #[n(20)]
    debit: Option<Serial>,
    #[n(21)]
    group: Option<AccountId>,
    #[n(22)]
    bill: OldBill,
    /// A service of it has belonged to a composite.
    #[n(23)]
    composed: bool,
    /// Its payer is a component's sponsor.
    #[n(24)]
    sponsored: bool,
    #[n(25)]
    roamer: Option<Roamer>,
    #[n(27)]
    pub(crate) payment: Option<PaymentId>,
}

/// The same bytes, for where an outbound roamer is.
#[derive(Decode)]
pub(crate) struct OldWhereabouts {
    #[n(7)]
    conditions: OldConditions,
}

#[derive(Decode)]
struct OldConditions {
    #[n(10)]
    visit: Option<OldVisit>,
}

#[derive(Decode)]
pub(crate) struct OldVisit {
    #[n(0)]
    realm: String,
    #[n(1)]
    service: String,
    #[n(2)]
    pub(crate) kind: Option<String>,
    #[n(3)]
    is_event: bool,
}

#[derive(Decode)]
struct OldService {
    #[n(0)]
    key: ServiceKey,
    #[n(1)]
    meter: Meter,
    /// Gross and net, since it last joined or left a composite.
    #[n(2)]
    price: (Amount, Amount),
    #[n(3)]
    bonus: Amount,
    #[n(4)]
    written_off: Amount,
    #[n(5)]
    grant: Units,
    #[n(6)]
    unused: Units,
    #[n(7)]
    reservation: Option<Reservation>,
    #[n(8)]
    extra_seconds: u32,
    #[n(9)]
    past_grant: Units,
    #[n(10)]
    disputed: Units,
    #[n(11)]
    overdrew: bool,
    #[n(12)]
    qos_class: Option<u32>,
    #[n(13)]
    short: bool,
    #[n(14)]
    redirected: bool,
    #[n(15)]
    standing: Option<Standing>,
    /// What it had paid, and what was disputed, before that.
    #[n(16)]
    earlier: (Amount, Units),
}

#[derive(Decode)]
struct OldBill {
    #[n(0)]
    lines: Vec<RecordLine>,
    #[n(1)]
    books: Books,
    #[n(2)]
    overdrawn: bool,
}

#[derive(Decode)]
pub(crate) struct OldComposite {
    #[n(0)]
    id: SessionId,
    #[n(1)]
    composition: Composition,
    #[n(2)]
    pub(crate) account: AccountId,
    #[n(3)]
    payer: AccountId,
    #[n(4)]
    charging_id: Option<String>,
    #[n(5)]
    broker: Option<Origin>,
    #[n(6)]
    started: Time,
    #[n(7)]
    heard: Time,
    #[n(8)]
    states: Vec<composite::State>,
    #[n(9)]
    members: Vec<Member>,
    #[n(10)]
    bill: OldBill,
    #[n(11)]
    held: Amount,
    #[n(12)]
    ending: Option<Ending>,
    #[n(13)]
    record: Option<Serial>,
    #[n(14)]
    roamer: Option<Roamer>,
}

impl OldBill {
    /// Its postings stay with it unless it `is_recorded`.
    fn convert(mut self, source: &Source, is_recorded: bool) -> Bill {
        for line in &mut self.lines {
            line.payer.get_or_insert_with(|| source.payer().clone());
        }
        let paid =
            self.lines.iter().filter_map(|line| Some((line.payer.as_ref()?, line.rated.amount)));
        let postings = Some(format1::postings(self.books, paid))
            .filter(|postings| !is_recorded && !postings.is_empty());
        let purpose = Purpose::money(ServiceName::default(), Scope::Session);
        let charge = postings
            .map(|postings| Charge::fixed(Serial::default(), source.clone(), purpose, postings));
        Bill { lines: self.lines, charges: charge.into_iter().collect(), overdrawn: self.overdrawn }
    }
}

impl OldService {
    fn line(&mut self, source: &Source, purpose: Purpose, user: &Account, is_open: bool) -> Line {
        let ((gross, net), covered) = (self.price, self.bonus + self.written_off);
        let (used, earlier) = (self.meter.used(), self.earlier.0);
        let mut line = Line::new(source.clone(), purpose);
        (line.discount, line.short) = (self.meter.discount(), self.short);
        line.total = Cost { used, net: net + earlier, ..Cost::money(gross + earlier) };
        (line.paid, line.covered) = (net - covered + earlier, covered);
        if is_open {
            let books = Books {
                revenue: gross,
                discounts: net - gross,
                bonuses: -self.bonus,
                write_offs: -self.written_off,
                ..Books::default()
            };
            line.postings = format1::postings(books, [(source.payer(), net - covered)].into_iter());
        }
        if let Some(reservation) = self.reservation.take() {
            reservation.convert(&mut line, self.unused, user);
        }
        line
    }

    fn convert(self, line: usize, heard: Time, composed: bool) -> ServiceUse {
        let Self {
            bonus, written_off, past_grant, disputed, overdrew, unused, extra_seconds, ..
        } = self;
        let paid = self.price.1 - bonus - written_off;
        ServiceUse {
            key: self.key,
            meter: self.meter,
            line,
            grant: LatestGrant {
                size: self.grant,
                unused,
                given: heard,
                extra_seconds,
                binds: true,
                ..LatestGrant::default()
            },
            stretch: Stretch { paid, bonus, written_off, past_grant, disputed, overdrew },
            earlier: composed.then_some(self.earlier.1),
            own: (self.qos_class)
                .map(|class| Conditions { qos_class: Some(class), ..Conditions::default() }.into()),
            redirected: self.redirected,
            is_misplaced: false,
            is_added: false,
            further: None,
            is_whole: false,
            wholesale: None,
            standing: self.standing,
            charges: Vec::new(),
            debited: Serial::default(),
        }
    }
}

/// What converting a session needs from the rest of the store.
pub(crate) struct Surroundings<'a> {
    pub(crate) whereabouts: OldWhereabouts,
    pub(crate) prices: &'a PriceList,
    pub(crate) user: Option<&'a Account>,
    pub(crate) assertion: Option<Assertion>,
    /// The session's id between us and an inbound roamer's home.
    pub(crate) at_home: Option<SessionId>,
}

impl OldSession {
    fn parties(&self, account: &AccountId, assertion: Option<Assertion>) -> (Subscriber, Source) {
        let payer = self.payer.clone().unwrap_or_else(|| account.clone());
        let (subscriber, usual) = match (self.roamer.clone(), assertion) {
            (Some(roamer), _) => {
                let source = Source::Partner { roamer: roamer.id(), partner: account.clone() };
                (Subscriber::Roamer(roamer.into()), source)
            }
            (_, Some(assertion)) => {
                (Subscriber::Bearer(assertion.clone().into()), Source::Assertion(assertion))
            }
            _ => (
                Subscriber::Account(account.clone()),
                Source::Account { subscriber: account.clone(), payer: payer.clone() },
            ),
        };
        (subscriber, if self.sponsored { Source::Sponsor(payer) } else { usual })
    }

    pub(crate) fn convert(
        self,
        Surroundings { whereabouts, prices, user, assertion, at_home }: Surroundings<'_>,
    ) -> Session {
        let (visit, is_open) = (whereabouts.conditions.visit, self.state == State::Open);
        let parties = user.map(|user| (user, self.parties(&user.id, assertion)));
        let mut session = Session {
            state: self.state,
            times: Times {
                started: self.started,
                latest: self.latest,
                heard: self.heard,
                named: None,
            },
            client: Client {
                origin: self.origin,
                multiple: self.multiple && visit.is_none(),
                offline: self.offline && visit.is_none(),
                ..Client::default()
            },
            conditions: self.conditions,
            answers: Answers {
                earlier_debits: (self.answers.iter().filter_map(|(_, reply)| reply.debit))
                    .filter(|debit| Some(*debit) != self.debit)
                    .collect(),
                latest: self.answers,
                spilled_up_to: self.spilled_up_to,
                debit: self.debit,
            },
            demands: Demands {
                pending: self.pending,
                sent: self.sent,
                reclaimed: self.reclaimed,
                stopped: self.stopped,
                shortfall: None,
            },
            group: self.group,
            record: self.record.filter(|_| visit.is_none()),
            ..Session::new(
                self.id,
                visit.is_none().then_some(self.version),
                self.started,
                self.heard,
            )
        };
        let Some((user, (subscriber, source))) = parties else { return session };
        (session.subscriber, session.bill) =
            (Some(subscriber), self.bill.convert(&source, !is_open));
        for (id, mut service) in self.services.into_iter().enumerate() {
            let Some(visit) = &visit else {
                let called = session.conditions.called.as_deref();
                let purpose =
                    standing::purpose(service.meter.choice(), Scope::Session, called, prices);
                let mut line = service.line(&source, purpose, user, is_open);
                if is_open {
                    line.unrecorded =
                        service.meter.explain(prices).iter().map(|line| line.used).sum();
                }
                format1::continue_tier(&mut line, user, &service.meter.tariff(prices).id);
                session.lines.push(line);
                session.services.push(service.convert(id, self.heard, self.composed));
                continue;
            };
            let (name, scope) = (
                ServiceName::new(&visit.service, visit.kind.as_deref()),
                if visit.is_event { Scope::Event } else { Scope::Session },
            );
            let purpose =
                Purpose { visited: Some(visit.realm.clone()), ..Purpose::money(name, scope) };
            let mut line = service.line(&source, purpose, user, is_open);
            line.total = Cost::money(line.total.list);
            line.unrecorded = if is_open { line.total.used } else { Units::ZERO };
            session.lines.push(line);
        }
        let roaming: Vec<_> = Home::lines_among(&session.lines).map(|(id, _)| id).collect();
        for id in roaming {
            let line = &mut session.lines[id];
            (line.reference, line.billed) =
                (at_home.clone().map(|home| (home, id)), (!is_open).then_some(line.total));
        }
        session
    }
}

impl OldComposite {
    pub(crate) fn convert(self, user: &Account) -> Composite {
        let source =
            Source::Account { subscriber: self.account.clone(), payer: self.payer.clone() };
        let service =
            ServiceName { id: Composite::paid_service(&self.composition).into(), kind: None };
        let mut estimate = Line::new(source.clone(), Purpose::money(service, Scope::Estimate));
        Reservation::of(self.held).convert(&mut estimate, Units::ZERO, user);
        Composite {
            at_home: None,
            visited: None,
            is_low: false,
            id: self.id,
            composition: self.composition,
            subscriber: self.roamer.map_or(Subscriber::Account(self.account), |roamer| {
                Subscriber::Roamer(roamer.into())
            }),
            payer: self.payer,
            charging_id: self.charging_id,
            broker: self.broker,
            started: self.started,
            heard: self.heard,
            states: self.states,
            members: self.members,
            bill: self.bill.convert(&source, self.record.is_some()),
            estimate,
            ending: self.ending,
            version: None,
            record: self.record,
        }
    }
}

impl Record {
    /// Gives a record of format 1 the charges that it would have left, so that refunds can undo
    /// them. It still counts by its old books. The accounts that it names must be at hand.
    pub(crate) fn adopt_format1(&mut self, funds: &Funds<'_>) {
        let is_usage = !matches!(self.ending, Ending::Refund | Ending::Fee);
        if self.old_books.is_none()
            || !is_usage
            || self.refunded_by.is_some()
            || !self.charges.is_empty()
        {
            return;
        }
        let visited = self
            .session
            .space()
            .and_then(|space| AccountId::stored(space).partner().map(String::from));
        let scope = if self.ending == Ending::Event { Scope::Event } else { Scope::Session };
        let charge = |RecordLine { rated, rating_group, old_paid_by, payer, .. }: &RecordLine| {
            let source = match (payer, &funds.usual) {
                (Some(sponsor), _) => Source::Sponsor(sponsor.clone()),
                (None, Source::Account { subscriber, .. }) => {
                    Source::Account { subscriber: subscriber.clone(), payer: self.payer.clone() }
                }
                (None, other) => other.clone(),
            };
            let paid_by = old_paid_by.clone().unwrap_or_default();
            let service = ServiceName::new(&rated.service, paid_by.service_type.as_deref());
            let purpose = Purpose {
                provider: None,
                service,
                unit: rated.unit,
                scope,
                called: self.called.clone(),
                visited: visited.clone(),
            };
            let postings =
                source.accounts().iter().all(|id| funds.accounts.has(id)).then(|| {
                    paid_by.postings(
                        &funds.accounts,
                        (&source, &purpose),
                        (&rated.tariff, rated.used, rated.amount),
                    )
                })?;
            Some(Charge {
                used: rated.used,
                rating_group: *rating_group,
                ..Charge::fixed(self.id, source, purpose, postings)
            })
        };
        self.charges = self.lines.iter().filter_map(charge).collect();
    }
}
