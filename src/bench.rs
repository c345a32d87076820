//! What the benchmarks in `benches/` reach into. It is no part of the interface, and is compiled
//! only with the feature `bench`.

use std::path::Path;
use std::time::Duration;

use crate::aggregator::{self, Context, Policy, Session};
use crate::balance::{Account, Wallet};
use crate::catalog::{Catalog, Config};
use crate::model::{
    AccountId, Amount, Conditions, CreditRequest, Quantities, RequestKind, Serial, ServiceKey,
    ServiceRequest, Time, Unit, Units,
};

/// A catalog, and the core to charge by it.
pub struct Core {
    catalog: Catalog,
    policy: Policy,
}

/// What one call came to.
pub struct Called {
    pub requests: u64,
    pub seconds: u64,
    pub overdrawn: bool,
    /// The most that its session took in the store.
    pub stored_bytes: usize,
}

impl Core {
    pub fn load(config: &Path) -> Self {
        let config = Config::load(config).expect("the configuration is valid");
        let policy = Policy { validity: config.charging.validity(), ..Policy::default() };
        Self { catalog: Catalog::load(&config).expect("the catalog is valid"), policy }
    }

    /// Whether the first deck has a rate for the number.
    pub fn look_up(&self, number: &str) -> bool {
        self.catalog.prices.decks[0].find(number, Time::from_seconds(1_800_000_000)).is_some()
    }

    /// Runs a call until its user hangs up after `length` seconds, or its funds end. The client
    /// reports when a grant is used up or no longer valid.
    pub fn call(&self, rating_group: u32, called: &str, funds: u32, length: u64) -> Called {
        let start = Time::from_seconds(1_800_000_000);
        let mut account = Account::new(AccountId::nobody(), start);
        account.profile.credit_limit =
            Amount::unbounded(Amount::ONE.millionths() * i128::from(funds));
        let mut wallet = Wallet::of(account, start);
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
            let context = Context {
                now,
                policy: &self.policy,
                version: 1,
                prices: &self.catalog.prices,
                serial: Serial::default(),
            };
            let reply =
                aggregator::charge(&request, &mut session, Some(&mut wallet), &mut [], context)
                    .reply;
            called.requests += 1;
            called.overdrawn |= wallet.payer().available() < Amount::ZERO;
            called.stored_bytes =
                called.stored_bytes.max(minicbor::to_vec(&session).map_or(0, |bytes| bytes.len()));
            let Some(grant) = reply.services[0].grant else { return called };

            let used = grant
                .units
                .0
                .min(grant.validity_seconds.map_or(u64::MAX, u64::from))
                .min(length - called.seconds);
            called.seconds += used;
            let ends = called.seconds == length || (grant.last && used == grant.units.0);
            request.number += 1;
            request.kind = if ends { RequestKind::Termination } else { RequestKind::Update };
            request.services[0].used = Some(Quantities::only(Unit::Second, Units(used)));
        }
    }
}
