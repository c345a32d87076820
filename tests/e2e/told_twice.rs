//! Usage that is told online and offline, together with bundles, free groups and recipients.

use crate::harness::wire::*;
use crate::harness::*;

const DATA: &str = r#"
service = [
    { id = "dear", match = { service_identifier = 2 }, tariff = "10" },
    { id = "video", match = { rating_group = 2 }, tariff = "10" },
    { id = "portal", match = { rating_group = 4 }, charged = false },
    { id = "rest", match = {}, tariff = "1" },
]
tariff = [
    { id = "1", unit = "octet", quota = 20000, rate = { price = "1", per = 1000 } },
    { id = "10", unit = "octet", quota = 20000, rate = { price = "10", per = 1000 } },
]
"#;

fn bearer(containers: impl IntoIterator<Item = Avp>) -> Avp {
    information(874, [number(2, 77).of_3gpp()].into_iter().chain(containers))
}

fn flow(rating_group: u32, size: u64, more: impl IntoIterator<Item = Avp>) -> Avp {
    let own = [number(RATING_GROUP, rating_group), bytes(364, size.to_be_bytes())];
    group(2040, own.into_iter().chain(more)).of_3gpp()
}

fn total(size: u64) -> Avp {
    group(2046, [bytes(364, size.to_be_bytes())]).of_3gpp()
}

fn icid() -> Avp {
    information(876, [bytes(841, "icid").of_3gpp()])
}

/// Ends an online session before or after `records`, and expects the same balance.
fn in_both_orders(ocs: &Ocs, begin: &[Avp], end: &[Avp], records: &[(&str, Avp)], left: &str) {
    for is_late in [true, false] {
        let id = format!("user{}", unique());
        let user = ocs.user(&id, "1000");
        let mut online = user.call().with(bearer([]));
        online.send(INITIAL, begin.to_vec());
        let tell = || {
            for (host, about) in records {
                let record = user.record(&format!("{id}{host}"), STOP, 1, [about.clone()]);
                assert_eq!(ocs.peer().ask(&record.replacing(bytes(264, host))).result(), 2001);
            }
        };
        (!is_late).then(tell);
        online.send(TERMINATION, end.to_vec());
        is_late.then(tell);
        ocs.assert_settled(&id, left);
    }
}

#[test]
fn services_of_one_group_free_groups_and_totals_are_each_charged_once() {
    let id = |id| number(SERVICE_IDENTIFIER, id);
    let ocs = Ocs::start(DATA);
    in_both_orders(
        &ocs,
        &[2, 1].map(|own| service(1, [more(), id(own)])),
        &[2, 1].map(|own| service(1, [used(octets(10_000)), id(own)])),
        &[("pgw", bearer([flow(1, 30_000, [id(1)]), flow(1, 10_000, [id(2)])]))],
        "870",
    );
    in_both_orders(
        &ocs,
        &[service(1, [more()])],
        &[service(1, [used(octets(10_000))])],
        &[
            ("pgw", bearer([flow(1, 10_000, []), flow(2, 10_000, [])])),
            ("sgw", bearer([total(20_000)])),
        ],
        "890",
    );
    for keys in ["", "free_grants = true"] {
        in_both_orders(
            &Setup::new(DATA).for_peers(keys).start(),
            &[service(1, [more()]), service(4, [more()])],
            &[service(1, [used(octets(10_000))]), service(4, [used(octets(50_000))])],
            &[("sgw", bearer([total(60_000)]))],
            "990",
        );
    }
}

#[test]
fn the_rest_of_a_call_goes_on_where_a_bundle_has_left_it() {
    let minutes = tariff("unit = \"second\"\nquota = 120\nrate = { price = \"10\", per = 60 }");
    let ocs = Ocs::start(&format!("{minutes}\n[[bundle]]\nid = \"gift\"\nseconds = 20"));
    let ada = ocs.user("ada", "100");
    ocs.run(&["account", "bundle", "ada", "gift"]).succeeded();
    ada.call().with(icid()).talk(70);
    // 90 s are left to pay, also if another host ends the record.
    ocs.peer().ask(&ada.record("call", INTERIM, 1, [icid(), number(46, 75)]));
    let stop = ada.record("call", STOP, 2, [icid(), number(46, 110)]);
    ocs.peer().ask(&stop.replacing(bytes(264, "standby.a.example")));
    ocs.assert_settled("ada", "80");
}

#[test]
fn a_message_is_charged_once_in_any_order_of_records_and_recipients() {
    let catalog = tariff("unit = \"event\"\ndeck = \"sms.csv\"");
    let ocs = Setup::new(&catalog).file("catalog/sms.csv", "prefix,rate\n41,1\n33,5\n").start();
    let to = |numbers: &[&str]| {
        let one =
            |number| group(2026, [group(1201, [bytes(897, number).of_3gpp()]).of_3gpp()]).of_3gpp();
        group(
            873,
            icid().members().into_iter().chain([group(2000, numbers.iter().map(one)).of_3gpp()]),
        )
        .of_3gpp()
    };
    let none: &[&[&str]] = &[];
    for (id, before, after) in [
        ("ada", none, &[&["331", "411"][..]][..]),
        ("bob", none, &[&["411"], &["331"]]),
        ("cy", &[&["331"]], none),
        ("dee", &[&["411", "331"]], none),
    ] {
        let user = ocs.user(id, "100");
        let tell = |numbers: &&[&str]| {
            let record = user.record(&format!("m{}", unique()), EVENT_RECORD, 0, [to(numbers)]);
            assert_eq!(ocs.peer().ask(&record).result(), 2001);
        };
        before.iter().for_each(tell);
        let debit = user.event(DEBIT, [service(1, [asked(events(2))]), to(&["411", "331"])]);
        assert_eq!(debit.said(), Granted(2));
        after.iter().for_each(tell);
        ocs.assert_settled(id, "94");
    }
}

#[test]
fn a_records_length_counts_beside_its_containers() {
    let ocs = Ocs::start(MIXED);
    let record =
        ocs.user("ada", "100").record("b", STOP, 1, [number(46, 15), bearer([flow(1, 5000, [])])]);
    assert_eq!(ocs.peer().ask(&record).result(), 2001);
    ocs.assert_settled("ada", "85");
}
