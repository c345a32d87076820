//! What the benchmarks in `benches/` reach into. It is no part of the interface, and is compiled
//! only with the feature `bench`.

use std::path::Path;
use std::time::Duration;

use crate::aggregator::{self, Context, Holdings, Policy, Session, Subscriber};
use crate::balance::{Account, Funds, Party, Source};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::mediation::probe::Probe;
use crate::model::{
    AccountId, Amount, Conditions, CreditReply, CreditRequest, Grant, Quantities, RequestKind,
    Serials, ServiceKey, ServiceRequest, Time, Unit, Units,
};

/// A catalog, and the core to charge by it.
pub struct Core {
    catalog: Catalog,
    policy: Policy,
    probe: Probe,
}

/// What one call came to.
pub struct Called {
    pub requests: u64,
    pub seconds: u64,
    pub overdrawn: bool,
    /// The most that its session took in the store.
    pub stored_bytes: usize,
}

/// The seconds after which a client must report on a grant of time.
fn time_of(grant: Grant) -> u64 {
    grant.units.0.min(grant.validity_seconds.map_or(u64::MAX, u64::from))
}

impl Core {
    /// Charges a request to an account, and gives that back with the reply.
    fn decide(
        &self,
        request: &CreditRequest,
        session: &mut Session,
        account: Account,
        now: Time,
    ) -> (CreditReply, Account) {
        let (Catalog { prices, offers, .. }, id) = (&self.catalog, account.id.clone());
        let (policy, serials) = (&self.policy, &Serials::default());
        let context = Context { now, arrived: now, policy, version: 1, prices, offers, serials };
        let mut accounts = context.accounts();
        accounts.parties.push(Party::new(account, None));
        let mut holdings = Holdings {
            funds: Funds::new(accounts, Source::own(&id)),
            subscriber: Subscriber::Account(id),
            composites: Vec::new(),
            records: Vec::new(),
            call: None,
        };
        let outcome = aggregator::charge(request, session, &mut holdings, context);
        let reply = outcome.map(|outcome| outcome.reply).unwrap_or_default();
        (reply, *holdings.funds.accounts.parties.remove(0).account)
    }

    pub fn load(config: &Path) -> Self {
        let config = Config::load(config).expect("the configuration is valid");
        let policy = Policy { validity: config.charging.validity(), ..Policy::default() };
        Self {
            catalog: Catalog::load(&config).expect("the catalog is valid"),
            policy,
            probe: Probe::default(),
        }
    }

    /// Whether the first deck has a rate for the number.
    pub fn look_up(&self, number: &str) -> bool {
        self.catalog.prices.decks[0].find(number, None, Time::from_seconds(1_800_000_000)).is_some()
    }

    /// Runs a call until its user hangs up after `length` seconds, or its funds end. The client
    /// reports when a grant is used up or no longer valid.
    pub fn call(&self, rating_group: u32, called: &str, funds: u32, length: u64) -> Called {
        let mut left = length;
        self.run(rating_group, called, funds, |grant, _| {
            let used = time_of(grant).min(left);
            left -= used;
            let ends = left == 0 || (grant.last && used == grant.units.0);
            (Quantities::only(Unit::Second, Units(used)), ends)
        })
    }

    /// The same for a session that counts volume too. `traffic` has the octets of each second.
    pub fn stream(&self, rating_group: u32, funds: u32, traffic: &[u64]) -> Called {
        let mut left = traffic.iter();
        self.run(rating_group, "internet", funds, |grant, volume| {
            let mut used = Quantities::default();
            while used.seconds.0 < time_of(grant) && used.octets < volume {
                let Some(octets) = left.next() else { break };
                used.seconds += Units::ONE;
                used.octets = volume.min(used.octets + Units(*octets));
            }
            let is_spent = used.seconds == grant.units || used.octets == volume;
            (used, left.as_slice().is_empty() || (grant.last && is_spent))
        })
    }

    /// `client` is given each grant with its octets, and says what it uses and whether it then ends.
    fn run(
        &self,
        rating_group: u32,
        called: &str,
        funds: u32,
        mut client: impl FnMut(Grant, Units) -> (Quantities, bool),
    ) -> Called {
        let start = Time::from_seconds(1_800_000_000);
        let mut account = Account::new(AccountId::nobody(), start);
        account.profile.credit_limit =
            Amount::unbounded(Amount::ONE.millionths() * i128::from(funds));
        let key = ServiceKey { rating_group: Some(rating_group), ..ServiceKey::default() };
        let mut request = CreditRequest {
            conditions: Conditions { called: Some(called.into()), ..Conditions::default() },
            services: vec![ServiceRequest {
                key,
                asked: Some(Quantities::default()),
                ..ServiceRequest::default()
            }],
            ..CreditRequest::new(
                "bench.a.example;1;1".parse().expect("the id is valid"),
                0,
                RequestKind::Initial,
            )
        };
        let mut session =
            Session::begin(&request, 1, start).expect("an initial request begins a session");
        let mut called = Called { requests: 0, seconds: 0, overdrawn: false, stored_bytes: 0 };
        loop {
            let now = start + Duration::from_secs(called.seconds);
            let reply;
            (reply, account) = self.decide(&request, &mut session, account, now);
            called.requests += 1;
            called.overdrawn |= account.available() < Amount::ZERO;
            called.stored_bytes =
                called.stored_bytes.max(minicbor::to_vec(&session).map_or(0, |bytes| bytes.len()));
            let Some(grant) = reply.services[0].grant else {
                // A session that is refused more has yet to be terminated.
                called.requests += u64::from(request.kind == RequestKind::Update);
                return called;
            };

            let (used, ends) = client(grant, reply.services[0].volume.unwrap_or_default().0);
            called.seconds += used.seconds.0;
            request.number += 1;
            request.kind = if ends { RequestKind::Termination } else { RequestKind::Update };
            request.services[0].used = Some(used);
        }
    }
}

/// A request as it came, as it was read, and with its reply.
pub struct Exchange(crate::diameter::Message, CreditRequest, CreditReply);

impl Core {
    /// The bytes of a call's first request.
    pub fn sample(&self) -> Vec<u8> {
        self.probe.sample().into()
    }

    /// Frames, checks and reads a request.
    pub fn decode(&self, bytes: &[u8]) -> Option<Exchange> {
        let message = Probe::split(bytes)?;
        self.probe
            .read(&message)
            .ok()
            .map(|request| Exchange(message, request, CreditReply::default()))
    }

    /// Charges a request as the first of its session, to an account with ample credit.
    pub fn charge(&self, Exchange(_, request, reply): &mut Exchange) {
        let now = Time::from_seconds(1_800_000_000);
        let mut account = Account::new(AccountId::nobody(), now);
        account.profile.credit_limit = Amount::MAX;
        if let Some(mut session) = Session::begin(request, 1, now) {
            *reply = self.decide(request, &mut session, account, now).0;
        }
    }

    /// Writes the answer, and gives its length.
    pub fn encode(&self, Exchange(message, _, reply): &Exchange) -> usize {
        self.probe.write(message, reply).len()
    }

    /// Whether a call of a service has a price.
    pub fn price(&self, service: &str, called: &str, seconds: u64) -> bool {
        let at = Time::from_seconds(1_800_000_000);
        aggregator::price_call(&self.catalog.prices, Some(service), called, at, Units(seconds))
            .is_ok()
    }

    /// Gives any bytes to one group of parsers, none of which may panic or hang.
    #[cfg(feature = "fuzz")]
    pub async fn fuzz(&self, group: &str, bytes: &[u8]) {
        use crate::diameter::Dictionary;
        use crate::{catalog, rating};

        let text = || String::from_utf8_lossy(bytes);
        match group {
            "diameter" => {
                // As they are, and with the length put right, which the fuzzer seldom manages.
                let length = (bytes.len() / 4 * 4).to_be_bytes();
                for bytes in [
                    bytes.into(),
                    [&[1], &length[5..], bytes.get(4..).unwrap_or_default()].concat(),
                ] {
                    let _ = Probe::split(&bytes)
                        .map(|message| Dictionary::built_in().describe(&message));
                    if let Some(mut exchange) = self.decode(&bytes) {
                        self.charge(&mut exchange);
                        self.encode(&exchange);
                    }
                }
            }
            "radius" => {
                // Each part is a packet of one session, whose totals are counted.
                let (mut tally, now) =
                    (aggregator::Tally::default(), Time::from_seconds(1_800_000_000));
                for request in bytes.chunk_by(|_, next| *next != 0xfe).filter_map(|own| {
                    self.probe.read_radius(own.strip_prefix(&[0xfe]).unwrap_or(own))
                }) {
                    let Some(report) = request.report else { continue };
                    let moment = report.moment(now);
                    if tally.session_of(&report, moment, Default::default()).is_none() {
                        tally.begin(request.session.clone(), &report, moment);
                    }
                    tally.count(&request.session, &report, moment);
                }
            }
            "formula" => drop(rating::Formula::checked(&text(), Unit::Second)),
            "xml" => {
                let _ = catalog::parse_usage_limits(Path::new(""), bytes)
                    .map(|limits| catalog::write_usage_limits(&limits, None));
                let _ = (catalog::parse_tariff_map(bytes), catalog::Offer::parse(bytes));
                let _ = Dictionary::default().extended(&[text()]);
                crate::payment::fuzz(bytes);
            }
            "sip" => crate::discovery::fuzz(bytes),
            "asterisk" => crate::asterisk::fuzz(bytes).await,
            _ => panic!("there is no group {group:?}"),
        }
    }
}
