//! At each limit and past it, the money is right or the request is refused whole.

use super::realms::*;
use super::*;

/// 1 a second, for any rating group.
const ANY: &str = "[[service]]\nid = 'any'\ntariff = 'any'
    [[tariff]]\nid = 'any'\nunit = 'second'\nrate = { price = '1', per = 1 }\n";
const PLAN: &str = "[[plan]]\nid = 'gold'\nfee = '50'\nperiod = '1 day'\nbundles = ['minute']\n";

/// Of `count` seconds in each of the rating groups.
fn in_groups(
    groups: std::ops::Range<u32>,
    asked: Option<u64>,
    used: Option<u64>,
) -> Vec<ServiceRequest> {
    let seconds = |count| Quantities::only(Unit::Second, Units(count));
    let service = |group| ServiceRequest {
        key: ServiceKey { rating_group: Some(group), identifiers: Vec::new() },
        asked: asked.map(seconds),
        used: used.map(seconds),
        ..ServiceRequest::default()
    };
    groups.map(service).collect()
}

#[test]
fn usage_of_a_service_too_many_is_charged_until_the_report_is_refused_whole() {
    let mut ocs = Realms::start(&[ANY]);
    ocs.subscriber("ada", 1000);
    let mut call = ocs.call("ada", HOME);
    let mut send = |ocs: &mut Realms, kind, services| {
        let reply = ocs.send(HOME, &CreditRequest { services, ..call.request(kind, None, None) });
        reply.services.last().unwrap().refusal
    };
    assert_eq!(send(&mut ocs, RequestKind::Initial, in_groups(0..64, Some(1), None)), None);
    assert_eq!(
        send(&mut ocs, RequestKind::Update, in_groups(64..65, Some(1), None)),
        Some(Refusal::TooMany)
    );
    for first in [0, 64, 128, 192] {
        assert_eq!(
            send(&mut ocs, RequestKind::Update, in_groups(first..first + 64, None, Some(1))),
            None
        );
    }
    assert_eq!(ocs.balance("ada"), vu(1000 - 256));
    let one_too_many = in_groups(250..257, None, Some(1));
    assert_eq!(send(&mut ocs, RequestKind::Update, one_too_many), Some(Refusal::TooMany));
    assert_eq!(ocs.balance("ada"), vu(1000 - 256));
}

#[test]
fn accounting_records_are_charged_past_max_sessions() {
    let mut ocs = Realms::start(&[VOICE]);
    ocs.home().change_policy(Policy { max_sessions: 2, ..POLICY });
    ocs.subscriber("trunk", 1000);
    let mut calls = [(); 3].map(|()| ocs.call("trunk", HOME));
    for kind in [RequestKind::Initial, RequestKind::Termination] {
        for call in &mut calls {
            let mut record = CreditRequest { offline: true, ..call.request(kind, None, Some(0)) };
            (record.identities, record.services[0].cumulative) = (vec![msisdn("trunk")], true);
            assert_eq!(ocs.send(HOME, &record).refusal, None);
        }
        ocs.wait(60);
    }
    assert_eq!(ocs.balance("trunk"), vu(1000 - 3 * 60 * 2));
}

#[test]
fn a_session_that_has_changed_its_price_often_gets_another() {
    let priced = |price| {
        format!(
            "[[service]]\nid = 's{price}'\nmatch = {{ qos_class = {price} }}\ntariff = 's{price}'
            [[tariff]]\nid = 's{price}'\nunit = 'second'\nrate = {{ price = '{price}', per = 1 }}\n"
        )
    };
    let mut ocs = Realms::start(&[&priced(1), &priced(2), &priced(7)]);
    ocs.subscriber("ada", 1000);
    let mut call = ocs.call("ada", HOME);
    call.next.conditions.qos_class = Some(2);
    ocs.initial(&mut call, 1);
    for price in [1, 2].repeat(150).into_iter().chain([7]) {
        call.next.conditions.qos_class = Some(price);
        assert_eq!(ocs.update(&mut call, Some(1), Some(1)), 1);
    }
    ocs.terminate(&mut call, 1);
    assert_eq!(ocs.balance("ada"), vu(1000 - 2 - 150 * (1 + 2) - 7));
}

/// Sells a minute that lasts for a week and so many seconds.
fn sell_until(ocs: &mut Realms, seconds: u64) -> Result<Bundle> {
    let expires = ocs.home().now + Duration::from_secs(7 * 86_400 + seconds);
    let sale =
        commands::add_bundle(id("firm"), "minute".into(), Some(expires), format!("sale {seconds}"));
    ocs.home().try_run(sale)
}

#[test]
fn an_account_full_of_bundles_buys_no_more_and_still_gets_those_of_its_plan() {
    let mut ocs = Realms::start(&[VOICE, BUNDLES, PLAN]);
    ocs.subscriber("firm", 1000);
    for number in 0..256 {
        assert_eq!(sell_until(&mut ocs, number).unwrap().size, Units(60));
    }
    assert!(matches!(sell_until(&mut ocs, 256), Err(LedgerError::Conflict(_))));
    ocs.home().run(commands::change_plan(id("firm"), PlanChange::Now(Some("gold".into())), false));
    let firm = ocs.account("firm");
    assert_eq!((firm.balance(), firm.bundles().len()), (vu(950), 257));
}

#[test]
fn equal_bundles_are_joined_without_a_loss() {
    let mut ocs = Realms::start(&[VOICE, BUNDLES]);
    ocs.subscriber("firm", 0);
    (0..300).for_each(|_| ocs.sell("firm", "minute"));
    let firm = ocs.account("firm");
    let left: Units = firm.bundles().iter().map(|bundle| bundle.left).sum();
    assert_eq!((firm.bundles().len(), left), (64, Units(300 * 60)));
}

#[test]
fn a_plan_whose_bundles_have_no_room_takes_no_fee() {
    let lasting = "[[bundle]]\nid = 'minute'\nseconds = 60\nvalidity = '1000 days'\n";
    let mut ocs = Realms::start(&[VOICE, lasting, PLAN]);
    ocs.subscriber("ada", 30_000);
    ocs.home().run(commands::change_plan(id("ada"), PlanChange::Now(Some("gold".into())), false));
    (0..520).for_each(|_| ocs.wait(86_401));
    let ada = ocs.account("ada");
    assert_eq!((ada.balance(), ada.bundles().len()), (vu(30_000 - 512 * 50), 512));
}

#[test]
fn no_running_tier_is_forgotten_among_many() {
    let tiered = |group| {
        format!(
            "[[service]]\nid = 's{group}'\nmatch = {{ rating_group = {group} }}\ntariff = 's{group}'
            [[tariff]]\nid = 's{group}'\nunit = 'second'\nrate = {{ price = '2', per = 1 }}\n{TIERS}"
        )
    };
    let mut ocs = Realms::start(&[&(0..300).map(tiered).collect::<String>()]);
    ocs.subscriber("ada", 100_000);
    for group in (0..300).chain(0..300) {
        let mut request =
            ocs.call("ada", HOME).request(RequestKind::Event(Action::Debit), None, None);
        request.services = in_groups(group..group + 1, Some(60), None);
        assert_eq!(ocs.home().credit(&request).refusal, None);
    }
    assert_eq!(ocs.balance("ada"), vu(100_000 - 300 * (60 * 2 + 60)));
}

#[test]
fn a_full_composite_takes_no_further_service() {
    let pack =
        "[[composite]]\nid = 'pack'\n[[composite.component]]\nservice = 'voice'\nsponsor = 'brand'";
    let mut ocs = Realms::start(&[VOICE, pack]);
    ocs.subscriber("brand", 1000);
    ocs.subscriber("ada", 1000);
    ocs.open_pack("ada", "voice").unwrap();
    let mut calls: Vec<_> = (0..65).map(|_| ocs.call("ada", HOME)).collect();
    let granted: Vec<_> = calls.iter_mut().map(|call| ocs.initial(call, 1)).collect();
    assert_eq!(granted, [&[1; 64][..], &[0]].concat());
    calls[..64].iter_mut().for_each(|call| ocs.terminate(call, 1));
    assert_eq!([ocs.balance("brand"), ocs.balance("ada")], [vu(1000 - 64 * 2), vu(1000)]);
}

#[test]
fn a_refund_of_more_debits_than_fit_is_refused_whole() {
    let mut ocs = Realms::start(&[SMS]);
    ocs.subscriber("ada", 10_000);
    (0..1100).for_each(|_| _ = ocs.debit("ada", HOME, 1));
    ocs.reload(&[&SMS.replace("'5'", "'9'")]);
    assert_eq!(ocs.refund("ada", HOME, None, 257), Some(Refusal::NotRefundable));
    assert_eq!(ocs.balance("ada"), vu(10_000 - 1100 * 5));
    (0..4).for_each(|_| assert_eq!(ocs.refund("ada", HOME, None, 250), None));
    // The other hundred lie behind a thousand records. They are not priced anew at 9.
    assert_eq!(ocs.refund("ada", HOME, None, 1), Some(Refusal::NotRefundable));
    assert_eq!(ocs.balance("ada"), vu(10_000 - 100 * 5));
}

#[test]
fn a_catalog_too_many_is_refused_until_one_is_not_needed() {
    let mut world = World::new(ONE_A_SECOND, 0);
    let install = |world: &mut World, price| {
        world.try_run(commands::install(prepared(Terms { price, ..ONE_A_SECOND }.prices()), None))
    };
    (2..=2000).for_each(|price| assert_eq!(install(&mut world, price).unwrap(), price));
    assert!(matches!(install(&mut world, 2001), Err(LedgerError::Conflict(_))));
    world.wait(Duration::from_secs(11));
    assert_eq!(install(&mut world, 2001).unwrap(), 2001);
}

#[test]
fn tariff_maps_leave_room_for_other_services_and_for_the_operator() {
    let mut world = World::new(ONE_A_SECOND, 0);
    let mut price = 1;
    let mut accepted = |service: Option<&str>| {
        let map = |service: &str| {
            let [startup, termination, minbalance, event] = [Amount::ZERO; 4];
            let map =
                crate::rating::TariffMap { startup, termination, minbalance, event, rate: None };
            let (service, document) = (service.to_owned(), String::new());
            (
                service.clone(),
                Some(crate::rating::Registration {
                    service,
                    when: None,
                    map,
                    document,
                    coverage: Default::default(),
                }),
            )
        };
        std::iter::from_fn(|| {
            price += 1;
            let catalog = prepared(Terms { price, ..ONE_A_SECOND }.prices());
            world.try_run(commands::install(catalog, service.map(map))).ok()
        })
        .count()
    };
    let counts = ["a", "b", "c", "d", "e", "f", "g"].map(|service| accepted(Some(service)));
    assert_eq!((counts, accepted(None)), ([250, 250, 250, 250, 250, 249, 0], 500));
}

#[test]
fn a_payer_has_only_so_many_payments_in_flight() {
    let mut world = World::new(ONE_A_SECOND, 0);
    world.run(commands::deposit(top_up(2000, 0)));
    let issued = (0..1001).filter(|number| {
        let id = format!("_{number}").parse().unwrap();
        let payment = Payment::open(id, ada(), millionths(1), world.now, Time::MAX);
        world.try_run(commands::issue_payment(payment)).is_ok()
    });
    assert_eq!((issued.count(), world.commit().balance()), (1000, millionths(1000)));
}

#[test]
fn a_wide_bundle_is_stored_once_and_covers_the_same_after_a_restart() {
    let prefixes: Vec<_> = (1000..4000).map(|prefix| format!("{prefix}*")).collect();
    let wide = format!("[[bundle]]\nid = 'wide'\nseconds = 60\ndestinations = {prefixes:?}\n");
    let mut ocs = Realms::start(&[VOICE, &wide]);
    for name in ["ada", "bob"] {
        ocs.subscriber(name, 100);
        ocs.sell(name, "wide");
    }
    ocs.reload(&[VOICE]);
    ocs.wait(POLICY.memory.as_secs());
    ocs.home().restart();
    for called in ["39990", "40000"] {
        let mut call = ocs.call("ada", HOME);
        call.next.conditions.called = Some(called.into());
        ocs.talk(call, 10);
    }
    assert_eq!(ocs.balance("ada"), vu(80));
    let store = &ocs.home().store;
    assert!(store.get(Table::Accounts, b"ada").unwrap().unwrap().len() < 300);
    assert_eq!(keys_of(store, Table::Shared).len(), 2); // the list, and the latest offers
}

const SPONSORED: &str =
    "[[composite]]\nid = 'pack'\n[[composite.component]]\nservice = 'sms'\nsponsor = 'brand'";

#[test]
fn a_refund_that_reaches_the_oldest_debits_of_a_composite_is_refused_whole() {
    for has_ended in [false, true] {
        let mut ocs = Realms::start(&[SMS, SPONSORED]);
        ocs.subscriber("brand", 2000);
        ocs.subscriber("ada", 1000);
        (0..50).for_each(|_| _ = ocs.debit("ada", HOME, 1));
        ocs.open_pack("ada", "sms").unwrap();
        (0..300).for_each(|_| _ = ocs.debit("ada", HOME, 1));
        has_ended.then(|| ocs.end_pack("ada"));
        let results = [200, 57, 56, 1].map(|count| ocs.refund("ada", HOME, None, count).is_none());
        assert_eq!(results, [true, false, true, false]);
        assert_eq!([ocs.balance("brand"), ocs.balance("ada")], [vu(2000 - 44 * 5), vu(750)]);
    }
}

#[test]
fn a_debit_that_is_partly_in_a_composite_is_refunded_whole_or_not_at_all() {
    for (later, refusal, left) in [(255, None, 100), (256, Some(Refusal::NotRefundable), 98)] {
        let mut ocs = Realms::start(&[VOICE, SMS, SPONSORED]);
        ocs.subscriber("brand", 2000);
        ocs.subscriber("ada", 100);
        ocs.open_pack("ada", "sms").unwrap();
        let mut both =
            ocs.messages("ada", HOME).request(RequestKind::Event(Action::Debit), Some(1), None);
        both.services.extend(in_groups(1..2, Some(1), None));
        let debit = ocs.send(HOME, &both).debit;
        (0..later).for_each(|_| _ = ocs.debit("ada", HOME, 1));
        let mut refund =
            ocs.call("ada", HOME).request(RequestKind::Event(Action::Refund), None, None);
        refund.refund.debit = debit;
        assert_eq!((ocs.send(HOME, &refund).refusal, ocs.balance("ada")), (refusal, vu(left)));
    }
}

#[test]
fn a_refund_under_a_session_id_finds_its_debit_among_many_or_none() {
    for (later, refusal, refunded) in [(255, None, 5), (256, Some(Refusal::NotRefundable), 0)] {
        let mut ocs = Realms::start(&[VOICE, SMS]);
        ocs.subscriber("ada", 1000);
        let mut call = ocs.call("ada", HOME);
        let mut send = |ocs: &mut Realms, unit, action| {
            call.unit = unit;
            ocs.send(HOME, &call.request(RequestKind::Event(action), Some(1), None)).refusal
        };
        send(&mut ocs, Unit::Event, Action::Debit);
        (0..later).for_each(|_| assert_eq!(send(&mut ocs, Unit::Second, Action::Debit), None));
        assert_eq!(send(&mut ocs, Unit::Event, Action::Refund), refusal);
        assert_eq!(ocs.balance("ada"), vu(1000 - 5 - later * 2 + refunded));
    }
}

#[test]
fn a_session_without_a_new_line_still_follows_its_payer_or_is_refused() {
    for (groups, refusal, paid) in [(200, None, 200), (256, Some(Refusal::TooMany), 0)] {
        let mut ocs = Realms::start(&[ANY]);
        ocs.subscriber("firm", 1000);
        ocs.subscriber("ada", 1000);
        let mut call = ocs.call("ada", HOME);
        let mut report = |ocs: &mut Realms, kind| {
            let services = in_groups(0..groups, None, Some(1));
            let record =
                CreditRequest { services, offline: true, ..call.request(kind, None, None) };
            ocs.send(HOME, &record).refusal
        };
        report(&mut ocs, RequestKind::Initial);
        ocs.set_payer("ada", Some("firm"));
        report(&mut ocs, RequestKind::Update);
        assert_eq!(report(&mut ocs, RequestKind::Termination), refusal);
        assert_eq!(
            [ocs.balance("ada"), ocs.balance("firm")],
            [vu(1000 - 2 * i64::from(groups)), vu(1000 - paid)]
        );
    }
}
