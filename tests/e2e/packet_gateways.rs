//! Gy as TS 32.299 has it, and message charging.

use crate::harness::wire::*;
use crate::harness::*;

const DATA: &str = "unit = \"octet\"\nquota = 10000\nrate = { price = \"1\", per = 1000 }";

fn data_with(service_keys: &str) -> String {
    tariff(DATA).replacen("[[service]]", &format!("[[service]]\n{service_keys}"), 1)
}

fn traffic(up: u64, down: u64) -> [Avp; 2] {
    [bytes(412, up.to_be_bytes()), bytes(414, down.to_be_bytes())]
}

#[test]
fn a_grant_carries_the_services_advice_and_the_balance() {
    let ocs = Setup::new(&data_with(
        "threshold = 20\nholding_time = \"30s\"\ntriggers = [\"qos\", \"access\"]",
    ))
    .set(
        "charging",
        "low_balance = \"95\"\nfailure_handling = \"continue\"\nsession_failover = true",
    )
    .start();
    let tap = Tap::before(ocs.diameter);
    let mut call = User { server: tap.address, ..ocs.user("ada", "100") }.call();
    call.send(INITIAL, [service(1, [more()])]);
    call.send(UPDATE, [service(1, [more(), used(octets(2500)), group(USED, traffic(1000, 1500))])]);
    // The holding time has passed: the grant comes back, and none is asked for.
    call.send(UPDATE, [service(1, [number(872, 1).of_3gpp()])]);
    ocs.assert_settled("ada", "95");
    let fields = [
        "Volume-Quota-Threshold",
        "Quota-Holding-Time",
        "Trigger-Type",
        "Credit-Control-Failure-Handling",
        "CC-Session-Failover",
        "Value-Digits",
        "Low-Balance-Indication",
    ]
    .map(|name| format!("diameter.{name}"));
    let answers = tap.tshark(
        &ocs,
        "diameter.flags.request == 0 && diameter.cmd.code == 272",
        &fields.each_ref().map(String::as_str),
    );
    assert_eq!(answers, ["2000 30 2,4 1 1 100", "2000 30 2,4 1 1 5,95 1", "1 1 5,95 1"]);
    tap.assert_well_formed(&ocs, "diameter.flags.request == 0");
}

#[test]
fn the_last_grant_says_where_to_redirect_or_what_to_restrict_to() {
    for (keys, action, path, text) in [
        (
            "redirect = \"https://pay.a.example\"",
            1,
            &[SERVICE, FINAL_UNIT, 434, 435][..],
            "https://pay.a.example",
        ),
        ("restrict = { filters = [\"garden\"] }", 2, &[SERVICE, FINAL_UNIT, 11], "garden"),
        (
            "restrict = { rules = [\"permit out ip from any to 192.0.2.1\"] }",
            2,
            &[SERVICE, FINAL_UNIT, 438],
            "permit out ip from any to 192.0.2.1",
        ),
    ] {
        let ocs = Ocs::start(&data_with(keys));
        let mut call = ocs.user("ada", "3").call();
        let last = call.send(INITIAL, [service(1, [more()])]);
        assert_eq!(
            (last.said(), last.value(&[SERVICE, FINAL_UNIT, 449])),
            (Last(3000), Some(action))
        );
        assert_eq!(find(&last.avps, path).unwrap().data, text.as_bytes());
        let blocked = call.send(UPDATE, [service(1, [used(octets(3000))])]);
        assert_eq!((blocked.result(), blocked.value(&[SERVICE, VALIDITY_TIME])), (2001, Some(600)));
        ocs.assert_settled("ada", "0");
    }
}

#[test]
fn a_service_that_is_not_charged_gets_4011() {
    let ocs = Ocs::start(&MIXED.replace("tariff = \"free\" }", "charged = false }"));
    let ada = ocs.user("ada", "10");
    assert_eq!(ada.call().send(INITIAL, [service(4, [more()])]).said(), Code(4011));
    let both = ada.call().send(INITIAL, [service(4, [more()]), service(1, [asked(seconds(2))])]);
    assert_eq!((both.result(), both.services()), (2001, vec![Code(4011), Granted(2)]));
}

#[test]
fn money_is_reserved_and_debited_as_it_is() {
    let ocs =
        Setup::new(MIXED).set("node", r#"currency = { code = "CHF", per_unit = "0.01" }"#).start();
    let money = |cents: i64, currency| {
        group(
            413,
            [
                group(445, [bytes(447, cents.to_be_bytes()), bytes(429, (-2_i32).to_be_bytes())]),
                number(425, currency),
            ],
        )
    };
    let ada = ocs.user("ada", "100");
    let mut call = ada.call();
    let grant = call.send(INITIAL, [service(1, [asked(money(45, 756))])]);
    assert_eq!(
        (grant.value(&[SERVICE, GRANTED, 413, 445, 447]), ocs.reserved("ada")),
        (Some(45), "45".into())
    );
    call.send(TERMINATION, [service(1, [used(money(33, 756))])]);
    for (cents, currency, result) in
        [(7, 756, 2001), (7, 978, 5031), (-7, 756, 5031), (61, 756, 4012)]
    {
        assert_eq!(
            ada.event(DEBIT, [service(1, [asked(money(cents, currency))])]).result(),
            result
        );
    }
    ocs.assert_settled("ada", "60");
}

#[test]
fn a_message_is_refunded_once_to_its_sender_and_for_no_more_than_it_cost() {
    let mut ocs = Setup::new(MIXED).set("charging", "named_refunds_only = true").start();
    let (ada, bob) = (ocs.user("ada", "10"), ocs.user("bob", "10"));
    let debit =
        find(&ada.event(DEBIT, [service(3, [asked(events(2))])]).avps, &[SERVICE, 2022]).unwrap();
    ocs.reload(&MIXED.replace("price = \"2\"", "price = \"9\""));
    let refund = |user: &User, named: Option<&Avp>| {
        user.event(REFUND, [service(3, named.cloned().into_iter().chain([asked(events(5))]))])
            .result()
    };
    assert_eq!(
        [
            refund(&bob, Some(&debit)),
            refund(&ada, None),
            refund(&ada, Some(&bytes(2022, "?").of_3gpp()))
        ],
        [5003; 3]
    );
    ocs.assert_settled("ada", "6");
    assert_eq!(refund(&ada, Some(&debit)), 2001);
    ocs.crash();
    assert_eq!(refund(&ada, Some(&debit)), 5003);
    ocs.assert_settled("ada", "10");
    ocs.assert_settled("bob", "10");
}

#[test]
fn a_service_that_cannot_be_rated_is_shown_in_the_answer() {
    let ocs = Ocs::start(MIXED);
    let answer = ocs.user("ada", "10").call().send(INITIAL, [service(77, [more()])]);
    assert_eq!(
        (answer.result(), answer.value(&[FAILED_AVP, SERVICE, RATING_GROUP])),
        (5031, Some(77))
    );
}
