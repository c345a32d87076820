//! A home and a visited ledger with a link between them, for tests that read like call flows.

use super::*;
use crate::catalog::{Catalog, parse_usage_limits};
use crate::config::Config;

/// 2 a second, by rating group 1.
pub(super) const VOICE: &str = "
    [[service]]\nid = 'voice'\nmatch = { rating_group = 1 }\ntariff = 'voice'
    [[tariff]]\nid = 'voice'\nunit = 'second'\nrate = { price = '2', per = 1 }\n";
/// 5 a message, by rating group 2.
pub(super) const SMS: &str = "
    [[service]]\nid = 'sms'\ntype = 'texts'\nmatch = { rating_group = 2 }\ntariff = 'sms'
    [[tariff]]\nid = 'sms'\nunit = 'event'\nrate = { price = '5', per = 1 }\n";
/// Follows [`VOICE`]: after 60 s in a month, a second costs 1.
pub(super) const TIERS: &str =
    "tiers_per = 'month'\ntier = [{ after = 60, rate = { price = '1', per = 1 } }]\n";
pub(super) const BUNDLES: &str = "
    [[bundle]]\nid = 'bonus'\nmoney = '80'\nvalidity = '30s'
    [[bundle]]\nid = 'minute'\nseconds = 60\n";

pub(super) const HOME: usize = 0;
pub(super) const ABROAD: usize = 1;
const REALMS: [&str; 2] = ["a.example", "b.example"];
const CONFIG: &str = "node = { host = 'h', realm = 'REALM', data = '.', catalog = '.' }
    diameter.listen = ['127.0.0.1:0']\nhttp = { listen = '127.0.0.1:0', token_file = 't' }";

pub(super) fn vu(whole: i64) -> Amount {
    whole.to_string().parse().unwrap()
}

pub(super) fn id(name: &str) -> AccountId {
    name.parse().unwrap()
}

pub(super) fn msisdn(name: &str) -> Identity {
    format!("+4179{}", name.bytes().map(u32::from).sum::<u32>()).parse().unwrap()
}

fn catalog(realm: &str, text: &str) -> Prepared {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("config"), CONFIG.replace("REALM", realm)).unwrap();
    std::fs::write(folder.path().join("main.toml"), text).unwrap();
    let catalog = Catalog::load(&Config::load(&folder.path().join("config")).unwrap()).unwrap();
    Prepared::new(CatalogVersion { prices: catalog.prices.clone(), offers: catalog.offers.clone() })
}

/// A client's session, or its immediate event.
pub(super) struct Call {
    pub(super) place: usize,
    /// What its next request starts from.
    pub(super) next: CreditRequest,
    /// Seconds are of voice, and events are messages.
    pub(super) unit: Unit,
}

impl Call {
    /// With neither `asked` nor `used` it names no service.
    pub(super) fn request(
        &mut self,
        kind: RequestKind,
        asked: Option<u64>,
        used: Option<u64>,
    ) -> CreditRequest {
        let count = |units| Quantities::only(self.unit, Units(units));
        let rating_group = Some(if self.unit == Unit::Second { 1 } else { 2 });
        let services = asked.or(used).map(|_| ServiceRequest {
            key: ServiceKey { rating_group, identifiers: Vec::new() },
            asked: asked.map(count),
            used: used.map(count),
            ..ServiceRequest::default()
        });
        let request =
            CreditRequest { kind, services: services.into_iter().collect(), ..self.next.clone() };
        // Only the first request need name the subscriber (rule 17).
        (self.next.identities, self.next.assertion) = (Vec::new(), None);
        self.next.number += 1;
        request
    }
}

pub(super) struct Realms {
    pub(super) worlds: [World; 2],
    pub(super) link_is_up: bool,
    /// The home's `session_cap`.
    pub(super) cap: Amount,
    count: usize,
}

impl Realms {
    /// Both have the catalog that these parts make.
    pub(super) fn start(parts: &[&str]) -> Self {
        let worlds = [HOME, ABROAD].map(|place| {
            let mut world =
                World::on(Journal::in_memory(), "2027-03-10T10:00:00Z".parse().unwrap());
            world.install(catalog(REALMS[place], &parts.concat()));
            set_partner(
                &mut world,
                REALMS[place],
                REALMS[1 - place],
                ["e164:4178*", "e164:4179*"][place],
            );
            world.flush();
            world
        });
        Self { worlds, link_is_up: true, cap: Amount::MAX, count: 0 }
    }

    pub(super) fn home(&mut self) -> &mut World {
        &mut self.worlds[HOME]
    }

    /// Gives the home a new version of the catalog.
    pub(super) fn reload(&mut self, parts: &[&str]) {
        self.home().install(catalog(REALMS[HOME], &parts.concat()));
    }

    fn key(&mut self) -> String {
        self.count += 1;
        self.count.to_string()
    }

    pub(super) fn subscriber(&mut self, name: &str, balance: i64) {
        self.set_payer(name, None);
        if balance > 0 {
            let deposit = Deposit { account: id(name), amount: vu(balance), ..top_up(0, 0) };
            self.home().run(commands::deposit(deposit));
        }
    }

    pub(super) fn set_payer(&mut self, name: &str, payer: Option<&str>) {
        let profile =
            Profile { identities: vec![msisdn(name)], payer: payer.map(id), ..Profile::default() };
        self.home().put_account(id(name), profile);
    }

    pub(super) fn set_limits(&mut self, name: &str, sucl: &str) {
        let text = format!("<sucl><service>all</service>{sucl}</sucl>");
        let limits = parse_usage_limits("sucl".as_ref(), text.as_bytes()).unwrap();
        self.home().run(commands::set_limits(0, Holder::Account(id(name)), None, Some(limits)));
    }

    pub(super) fn set_discount(&mut self, name: &str, service: &str, percent: u8) {
        self.set_limits(name, &format!("<discount><domain>all</domain><tos>{service}</tos><percent>{percent}</percent></discount>"));
    }

    pub(super) fn sell(&mut self, name: &str, bundle: &str) {
        let key = format!("sale {}", self.key());
        self.home().run(commands::add_bundle(id(name), bundle.into(), None, key));
    }

    /// Opens the catalog's composite `pack` with one component, under the subscriber's name.
    pub(super) fn open_pack(&mut self, name: &str, component: &str) -> Result<()> {
        let opening = Opening { subscriber: Named::Account(id(name)), charging_id: None };
        let order = CompositeOrder {
            composite: Some("pack".into()),
            add: vec![component.into()],
            ..CompositeOrder::default()
        };
        self.home().try_run(commands::order(name.parse().unwrap(), Some(opening), order)).map(drop)
    }

    pub(super) fn end_pack(&mut self, name: &str) {
        let order = CompositeOrder { end: true, ..CompositeOrder::default() };
        self.home().run(commands::order(name.parse().unwrap(), None, order));
    }

    pub(super) fn call(&mut self, name: &str, place: usize) -> Call {
        let mut next = CreditRequest::new(self.key().parse().unwrap(), 0, RequestKind::Initial);
        next.identities = vec![msisdn(name)];
        Call { place, next, unit: Unit::Second }
    }

    pub(super) fn messages(&mut self, name: &str, place: usize) -> Call {
        Call { unit: Unit::Event, ..self.call(name, place) }
    }

    /// Has `issuer` issue an assertion, which pays for the call in place of any subscriber.
    pub(super) fn pay_by_assertion(&mut self, call: &mut Call, issuer: &str, amount: i64) {
        let (payment, now): (PaymentId, _) =
            (format!("_{}", self.key()).parse().unwrap(), self.home().now);
        let new = Payment::open(payment.clone(), id(issuer), vu(amount), now, now + POLICY.memory);
        self.home().run(commands::issue_payment(new));
        (call.next.identities, call.next.assertion) = (Vec::new(), Some(payment));
    }

    /// `None` while the link is down.
    pub(super) fn tell_home(&mut self, claim: &Claim) -> Option<ClaimReply> {
        let claim = Claim { realm: REALMS[ABROAD].into(), ..claim.clone() };
        let command = commands::claim(claim, self.cap);
        self.link_is_up.then(|| self.home().run(command))
    }

    /// Commits on both sides, and carries claims and records until nothing more is under way.
    pub(super) fn carry(&mut self) {
        loop {
            self.worlds.iter_mut().for_each(World::flush);
            let reader = self.worlds[ABROAD].reader();
            let books = reader.partner(REALMS[HOME]).unwrap();
            let delivered = books.delivered;
            let mut entries =
                reader.entries(REALMS[HOME], Side::Guests, delivered, u64::MAX).unwrap();
            if self.link_is_up && !entries.is_empty() {
                let reply = self.tell_home(&entries.remove(0).claim(&books));
                assert_eq!(reply, Some(ClaimReply::Bare(CreditReply::default())));
                self.worlds[ABROAD].run(commands::partner_has(
                    REALMS[HOME].into(),
                    delivered + 1,
                    0,
                ));
            } else if let Some(ask) = self.worlds[ABROAD].asks.pop() {
                let reply = self.tell_home(&ask.claim);
                self.worlds[ABROAD].home_replied(ask, reply);
            } else {
                return;
            }
        }
    }

    pub(super) fn send(&mut self, place: usize, request: &CreditRequest) -> CreditReply {
        let ran = self.worlds[place].submit(request);
        self.carry();
        match ran {
            Ran::Done(reply) => reply,
            Ran::Waits(ticket) => self.worlds[place].answer(ticket).expect("an answer"),
        }
    }

    /// A CCR-I that names no service.
    pub(super) fn open_empty(&mut self, call: &mut Call) {
        let reply = self.send(call.place, &call.request(RequestKind::Initial, None, None));
        assert_eq!(reply.refusal, None);
    }

    pub(super) fn initial(&mut self, call: &mut Call, asked: u64) -> u64 {
        granted(&self.send(call.place, &call.request(RequestKind::Initial, Some(asked), None)))
    }

    pub(super) fn update(&mut self, call: &mut Call, used: Option<u64>, asked: Option<u64>) -> u64 {
        granted(&self.send(call.place, &call.request(RequestKind::Update, asked, used)))
    }

    pub(super) fn terminate(&mut self, call: &mut Call, used: u64) {
        let reply =
            self.send(call.place, &call.request(RequestKind::Termination, None, Some(used)));
        assert_eq!(reply.refusal, None);
    }

    /// A call that is granted all its seconds, and uses them.
    pub(super) fn talk(&mut self, mut call: Call, seconds: u64) {
        assert_eq!(self.initial(&mut call, seconds), seconds);
        self.terminate(&mut call, seconds);
    }

    pub(super) fn event(&mut self, mut call: Call, action: Action, units: u64) -> CreditReply {
        self.send(call.place, &call.request(RequestKind::Event(action), Some(units), None))
    }

    pub(super) fn debit(&mut self, name: &str, place: usize, messages: u64) -> Option<Serial> {
        let call = self.messages(name, place);
        Some(self.event(call, Action::Debit, messages).debit.expect("a debit"))
    }

    pub(super) fn refund(
        &mut self,
        name: &str,
        place: usize,
        debit: Option<Serial>,
        messages: u64,
    ) -> Option<Refusal> {
        let mut call = self.messages(name, place);
        call.next.refund.debit = debit;
        self.event(call, Action::Refund, messages).refusal
    }

    pub(super) fn wait(&mut self, seconds: u64) {
        self.worlds.iter_mut().for_each(|world| world.wait(Duration::from_secs(seconds)));
        self.carry();
    }

    /// An account at the home, once both audits have passed.
    pub(super) fn account(&mut self, name: &str) -> Account {
        self.carry();
        for world in &self.worlds {
            let audit = world.reader().audit().unwrap();
            assert!(audit.ok, "{:?}", audit.problems);
        }
        self.home().reader().account(&id(name)).unwrap()
    }

    /// Of an account that has nothing reserved.
    #[track_caller]
    pub(super) fn balance(&mut self, name: &str) -> Amount {
        let account = self.account(name);
        assert_eq!(account.reserved(), Amount::ZERO, "reserved for {name}");
        account.balance()
    }

    /// What the home owes the visited side, on which both must agree.
    #[track_caller]
    pub(super) fn owed(&mut self) -> Amount {
        let owed = self.balance("realm:b.example");
        let claimed = self.worlds[ABROAD].reader().account(&AccountId::of_partner(REALMS[HOME]));
        assert_eq!(claimed.unwrap().balance(), -owed);
        owed
    }
}
