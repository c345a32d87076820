//! Grants, reports and refunds are the same whichever kind of source pays.

use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::balance::testing::{self, all_books, give, id, set_discount, sources, spent, vu};
use crate::balance::{Book, Measure, Offers, Overuse, Source};
use crate::model::*;
use crate::rating::{PriceList, Rate};

/// All that a [`Context`] refers to. A second costs 1.
struct Setting {
    policy: Policy,
    prices: PriceList,
    offers: Offers,
    serials: Serials,
}

/// One session, with the holdings of its subscriber.
struct Client<'a> {
    context: Context<'a>,
    session: Session,
    holdings: Holdings<'a>,
}

impl Setting {
    fn new(overuse: Overuse, connection_fee: u64) -> Self {
        let rate = Rate::each(vu(1), Units::ONE);
        Self {
            policy: Policy { validity: Duration::from_secs(60), overuse, ..Policy::default() },
            prices: crate::rating::testing::one_rate(rate, vu(connection_fee), Amount::ZERO),
            offers: Offers::default(),
            serials: Serials::default(),
        }
    }

    fn client(&self, source: &Source) -> Client<'_> {
        let (Self { policy, prices, offers, serials }, now) =
            (self, Time::from_seconds(1_800_000_000));
        let context = Context { now, arrived: now, policy, version: 1, prices, offers, serials };
        let holdings = Holdings {
            subscriber: Subscriber::Account(source.subscriber().clone()),
            funds: testing::funds(context.accounts(), source),
            composites: Vec::new(),
            records: Vec::new(),
            call: None,
        };
        Client { context, holdings, session: Session::new("s".parse().unwrap(), Some(1), now, now) }
    }
}

/// Each service is the seconds that it reports and those that it asks for.
fn request(kind: RequestKind, services: &[(Option<u64>, Option<u64>)]) -> CreditRequest {
    let seconds = |count| Quantities::only(Unit::Second, Units(count));
    let services = (0..).zip(services).map(|(group, (used, asked))| ServiceRequest {
        key: ServiceKey { rating_group: Some(group), identifiers: Vec::new() },
        used: used.map(seconds),
        asked: asked.map(seconds),
        ..ServiceRequest::default()
    });
    CreditRequest {
        services: services.collect(),
        ..CreditRequest::new("s".parse().unwrap(), 0, kind)
    }
}

impl Client<'_> {
    /// Gives each service's seconds, or its refusal.
    fn send(
        &mut self,
        kind: RequestKind,
        services: &[(Option<u64>, Option<u64>)],
    ) -> Vec<Result<u64, Refusal>> {
        let outcome =
            charge(&request(kind, services), &mut self.session, &mut self.holdings, self.context);
        let result = |reply: &ServiceReply| {
            reply.refusal.map_or(Ok(reply.grant.map_or(0, |grant| grant.units.0)), Err)
        };
        outcome.unwrap().reply.services.iter().map(result).collect()
    }

    fn assert_records_agree_with_their_postings(&self) {
        for record in &self.holdings.records {
            let postings = record.postings();
            assert_eq!(postings.sum(Book::is_money), Amount::ZERO, "{record:?}");
            assert_eq!(postings.of(Book::Balance), -record.amount, "{record:?}");
        }
    }
}

#[test]
fn rule_5_services_that_ask_together_get_no_more_than_the_source_has() {
    for source in &sources() {
        let setting = Setting::new(Overuse::Charge, 4);
        let mut client = setting.client(source);
        let grants = client.send(RequestKind::Initial, &[(None, Some(35)); 4]);
        assert_eq!(grants, [Ok(100 / 4 - 4); 4], "{source:?}");

        // What the first has not used is free again, and its fee is paid.
        assert_eq!(
            client.send(RequestKind::Update, &[(Some(10), Some(60))]),
            [Ok(21 - 10)],
            "{source:?}"
        );
    }
}

#[test]
fn rule_9_usage_past_the_funds_is_recorded_and_ends_the_credit() {
    // In the order of `sources`. A sponsor is never overdrawn, and a partner's home decides.
    for (overuse, paid) in [
        (Overuse::Charge, [125, 125, 100, 125, 125]),
        (Overuse::WriteOff, [100, 100, 100, 100, 125]),
    ] {
        for (source, paid) in sources().iter().zip(paid) {
            let setting = Setting::new(overuse, 0);
            let mut client = setting.client(source);
            client.send(RequestKind::Initial, &[(None, Some(40))]);
            let results = client.send(RequestKind::Update, &[(Some(125), None)]);
            assert_eq!(results, [Err(Refusal::NoCredit)], "{source:?}");
            client.send(RequestKind::Termination, &[]);

            let record = &client.holdings.records[0];
            assert_eq!(
                (record.amount, record.overdrawn, record.lines[0].past_grant),
                (vu(paid), paid > 100, Units(125 - 40)),
                "{source:?}, {overuse:?}"
            );
            client.assert_records_agree_with_their_postings();
        }
    }
}

#[test]
fn rule_10_a_grant_keeps_its_bundle_and_its_discount() {
    for source in &sources()[..3] {
        let setting = Setting::new(Overuse::Charge, 0);
        let mut client = setting.client(source);
        let (funds, later) =
            (&mut client.holdings.funds, client.context.now + Duration::from_secs(50));
        give(funds, Measure::Usage(Unit::Second), Units(10), Some(later));
        set_discount(funds, 50);
        client.send(RequestKind::Initial, &[(None, Some(50))]);

        (client.context.now, client.context.arrived) = (later, later);
        client.holdings.funds.accounts.now = later;
        set_discount(&mut client.holdings.funds, 10);
        client.send(RequestKind::Update, &[(Some(50), Some(30))]);
        assert_eq!(spent(&client.holdings.funds, source), vu((50 - 10) / 2));
        client.send(RequestKind::Termination, &[(Some(30), None)]);
        assert_eq!(spent(&client.holdings.funds, source), vu(20 + 30 * 9 / 10));
        client.assert_records_agree_with_their_postings();
    }
}

#[test]
fn rule_10_a_grant_is_paid_by_the_source_that_held_it() {
    let next = Source::Account { subscriber: id("ada"), payer: id("roamer") };
    for source in &sources()[..4] {
        let setting = Setting::new(Overuse::Charge, 0);
        let mut client = setting.client(source);
        client.send(RequestKind::Initial, &[(None, Some(30))]);
        client.holdings.funds.usual = next.clone();
        client.send(RequestKind::Update, &[(Some(30), Some(20))]);
        client.send(RequestKind::Termination, &[(Some(12), None)]);

        let paid = [source, &next].map(|source| spent(&client.holdings.funds, source));
        assert_eq!(paid, [vu(30), vu(12)], "{source:?}");
        client.assert_records_agree_with_their_postings();
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    /// Each part is its seconds, and whether its refund names the debit.
    #[test]
    fn rule_19_refunds_in_any_order_never_pass_a_debit_and_together_undo_it(
        parts in vec((1..30_u64, any::<bool>()), 1..7),
        (used, fee, bundle, bonus, discount) in (1..80_u64, 0..20_u64, 0..40_u64, 0..30_u64, 0..100_u8),
    ) {
        for source in &sources() {
            let setting = Setting::new(Overuse::Charge, fee);
            let mut client = setting.client(source);
            let (holdings, context) = (&mut client.holdings, client.context);
            give(&mut holdings.funds, Measure::Usage(Unit::Second), Units(bundle), None);
            give(&mut holdings.funds, Measure::Money, Units::of_amount(vu(bonus)), None);
            set_discount(&mut holdings.funds, discount);
            let before = all_books(&holdings.funds);
            let event = |action, units| request(RequestKind::Event(action), &[(None, Some(units))]);
            let outcome = charge_event(&event(Action::Debit, used), Action::Debit, holdings, context);
            let (debit, mut debits) = (outcome.unwrap().reply.debit.unwrap(), Debits::default());
            debits.records = holdings.records.clone();

            let mut left = used;
            for &(units, is_named) in parts.iter().chain(&[(used, true), (1, false)]) {
                let request = event(Action::Refund, units);
                let outcome = match is_named {
                    true => refund::named(&request, debit, &mut debits, holdings, context),
                    false => refund::unnamed(&request, false, &mut debits, holdings, context).unwrap(),
                };
                prop_assert_eq!(outcome.reply.refusal, (left == 0).then_some(Refusal::NotRefundable));
                prop_assert!(spent(&holdings.funds, source) >= Amount::ZERO);
                left = left.saturating_sub(units);
            }
            prop_assert_eq!(all_books(&holdings.funds), before, "{:?}", source);
            client.assert_records_agree_with_their_postings();
        }
    }
}
