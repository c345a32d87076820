//! RFC 8506 beyond one plain service: results, sub-sessions, two units, recipients and repeats.

use crate::harness::wire::*;
use crate::harness::*;

/// 1 for each minute begun and 1 for 1000 octets, after a connection fee of 2.
const BOTH: &str = r#"
service = [{ id = "wifi", tariff = "both" }]
tariff = [
    { id = "both", startup = "2", sum = ["volume", "time"] },
    { id = "time", unit = "second", quota = 120, rate = { price = "1", per = 60 } },
    { id = "volume", unit = "octet", quota = 5000, rate = { price = "1", per = 1000 } },
]
"#;

fn sub_session(id: u64) -> Avp {
    bytes(419, id.to_be_bytes())
}

#[test]
fn rule_16_a_refusal_ends_the_session_only_for_a_service_of_its_first_request() {
    let ocs = Ocs::start(&MIXED.replace("tariff = \"free\" }", "charged = false }"));
    let mut call = ocs.user("ada", "0").call();
    let mut ask = |kind, avps: Vec<Avp>| {
        let answer = call.send(kind, avps);
        (answer.result(), answer.services())
    };
    assert_eq!(
        ask(INITIAL, vec![several_services(), service(4, [more()])]),
        (2001, vec![Code(4011)])
    );
    assert_eq!(ask(UPDATE, vec![service(2, [more()])]), (2001, vec![Code(4012)]));
    assert_eq!(ask(UPDATE, vec![service(77, [more()])]), (2001, vec![Code(5031)]));

    let mut call = ocs.user("bob", "3").call();
    let first = call.send(INITIAL, [service(2, [more()]), service(77, [more()])]);
    assert_eq!((first.result(), first.services()), (2001, vec![Last(3000), Code(5031)]));
    assert_eq!(first.value(&[FAILED_AVP, SERVICE, RATING_GROUP]), Some(77));
    assert_eq!(call.send(UPDATE, [service(2, [more(), used(octets(3000))])]).said(), Code(4012));
    assert_eq!(call.send(UPDATE, [service(77, [more()])]).said(), Code(5031));
}

#[test]
fn rule_15_an_idle_bearer_is_told_when_to_report_and_a_last_grant_lasts_its_length() {
    let ocs = Ocs::start(MIXED);
    let mut bearer = ocs.user("ada", "1500").call();
    assert_eq!(bearer.send(INITIAL, [several_services()]).value(&[VALIDITY_TIME]), Some(600));
    assert_eq!(bearer.send(UPDATE, [service(2, [more()])]).value(&[VALIDITY_TIME]), None);
    let idle = bearer.send(UPDATE, [service(2, [number(872, 1).of_3gpp()])]);
    assert_eq!(idle.value(&[VALIDITY_TIME]), Some(600));
    let last = bearer.send(UPDATE, [service(1, [asked(seconds(3600))])]);
    assert_eq!((last.said(), last.value(&[SERVICE, VALIDITY_TIME])), (Last(1500), Some(1500)));
}

#[test]
fn rule_11_without_mscc_every_update_asks_until_the_money_is_gone() {
    let ocs = Ocs::start(&tariff(
        "unit = \"second\"\nquota = 30\nmin_grant = 20\nrate = { price = \"1\" }",
    ));
    let mut call = ocs.user("ada", "60").call();
    assert_eq!(
        call.send(INITIAL, [number(SERVICE_IDENTIFIER, 5), asked(seconds(3))]).top(),
        Granted(20)
    );
    assert_eq!(call.send(UPDATE, [used(seconds(20))]).top(), Granted(30));
    assert_eq!(call.send(UPDATE, [used(seconds(30))]).top(), Last(10));
    assert_eq!(call.send(UPDATE, [used(seconds(10))]).top(), Code(4012));
    ocs.top_up("ada", "5");
    call.peer.accept(RE_AUTH);
    assert_eq!(call.send(UPDATE, []).top(), Last(5));
}

#[test]
fn a_top_up_reaches_a_group_that_never_started_and_one_that_stopped_short() {
    let ocs = Ocs::start(&MIXED.replace(
        "tariff = \"data\" }",
        "tariff = \"data\", redirect = \"https://pay.a.example\" }",
    ));
    let mut call = ocs.user("ada", "0").call();
    assert_eq!(
        call.send(INITIAL, [service(1, [more()]), service(4, [more()])]).services(),
        [Code(4012), Granted(60)]
    );
    ocs.top_up("ada", "10");
    call.peer.accept(RE_AUTH);

    let mut bearer = ocs.user("bob", "10").call();
    assert_eq!(bearer.send(INITIAL, [service(2, [more()])]).said(), Last(10_000));
    let redirected = bearer.send(UPDATE, [service(2, [used(octets(8400))])]);
    assert_eq!(redirected.value(&[SERVICE, VALIDITY_TIME]), Some(600));
    ocs.top_up("bob", "10");
    bearer.peer.accept(RE_AUTH);
}

#[test]
fn rule_4_another_request_under_a_used_number_is_refused() {
    let mut ocs = Ocs::start(MIXED);
    let debit = ocs.user("ada", "100").message();
    assert_eq!(ocs.peer().ask(&debit).result(), 2001);
    ocs.crash();
    let larger = debit.clone().replacing(service(3, [asked(events(2))]));
    for other in [
        debit.clone().replacing(number(ACTION, REFUND)),
        debit.clone().replacing(number(REQUEST_TYPE, INITIAL)),
        debit.clone().replacing(subscription(0, "4930999")),
        larger.clone(),
    ] {
        let answer = ocs.peer().ask(&other);
        assert_eq!((answer.result(), answer.value(&[FAILED_AVP, REQUEST_NUMBER])), (5004, Some(0)));
    }
    let again = Message { flags: larger.flags | RETRANSMITTED, ..larger };
    assert_eq!([ocs.peer().ask(&again).said(), ocs.peer().ask(&debit).said()], [Granted(1); 2]);
    ocs.assert_settled("ada", "98");
}

#[test]
fn rule_4_a_used_number_charges_no_other_account() {
    let ocs = Ocs::start(MIXED);
    let (debit, bob) = (ocs.user("ada", "100").message(), ocs.user("bob", "100"));
    assert_eq!(ocs.peer().ask(&debit).result(), 2001);
    assert_eq!(ocs.peer().ask(&debit.replacing(subscription(0, &bob.number))).result(), 5004);
    ocs.assert_settled("bob", "100");
}

#[test]
fn sub_sessions_end_apart_and_with_their_session() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    // Only the first names the subscriber.
    for id in 1..=3 {
        let answer = call.send(INITIAL, [sub_session(id), service(1, [more()])]);
        assert_eq!((answer.said(), answer.value(&[419])), (Granted(30), Some(id)));
    }
    call.send(TERMINATION, [sub_session(1), service(1, [used(seconds(10))])]);
    assert_eq!([ocs.balance("ada"), ocs.reserved("ada")], ["90", "60"]);
    let update =
        call.send(UPDATE, [sub_session(2), service(1, [asked(seconds(30)), used(seconds(30))])]);
    assert_eq!(update.said(), Last(30));
    ocs.top_up("ada", "1");
    let asked = call.peer.accept(RE_AUTH);
    assert_eq!(find(&asked.avps, &[SESSION_ID]).unwrap().data, call.session.id.as_bytes());
    assert!(asked.value(&[419]).is_some());
    assert_eq!(call.send(TERMINATION, []).result(), 2001);
    ocs.assert_settled("ada", "61");
    assert_eq!(ocs.records("ada").len(), 3);
}

#[test]
fn time_and_volume_are_granted_charged_and_refused_together() {
    let ocs = Ocs::start(BOTH);
    let tap = Tap::before(ocs.diameter);
    let ada = User { server: tap.address, ..ocs.user("ada", "20") };
    let granted =
        |answer: Message| [TIME, OCTETS].map(|unit| answer.value(&[SERVICE, GRANTED, unit]));
    let report = |time, volume| group(USED, [seconds(time), octets(volume)]);
    let mut call = ada.call();
    assert_eq!(granted(call.send(INITIAL, [service(1, [more()])])), [Some(120), Some(5000)]);
    assert_eq!(ocs.reserved("ada"), "9");
    // 2 + 2 + 13 leave 3: the 59 s that are paid, and one step of each, since 3 cannot be halved.
    let last = call.send(UPDATE, [service(1, [more(), report(61, 13_000)])]);
    assert!(last.value(&[SERVICE, FINAL_UNIT]).is_some());
    assert_eq!(granted(last), [Some(119), Some(2000)]);
    // Time is left in the step that is paid, but it is of no use without volume.
    assert_eq!(call.send(UPDATE, [service(1, [more(), report(1, 3000)])]).said(), Code(4012));
    call.send(TERMINATION, []);
    ocs.assert_settled("ada", "0");
    assert_eq!(ocs.price("both", 62, &["--octets", "16000"])["amount"], "20");

    ocs.top_up("ada", "10");
    let size = || service(1, [group(REQUESTED, [seconds(60), octets(2000)])]);
    assert_eq!(granted(ada.event(DEBIT, [size()])), [Some(60), Some(2000)]);
    ocs.assert_settled("ada", "5");
    assert_eq!(ada.event(REFUND, [size()]).result(), 2001);
    ocs.assert_settled("ada", "10");
    tap.assert_well_formed(&ocs, "diameter.flags.request == 0");
    let capped = Setup::new(&BOTH.replace("startup = \"2\"", "cap = \"9\""));
    capped.run(&["check"]).failed_with("cap belongs in its parts");
}

#[test]
fn each_recipient_is_priced_in_an_event_a_reservation_and_a_record() {
    let catalog = tariff("unit = \"event\"\ndeck = \"sms.csv\"");
    let ocs = Setup::new(&catalog).file("catalog/sms.csv", "prefix,rate\n41,1\n882,40\n").start();
    let to = |numbers: &[&str]| {
        let address = |number| group(1201, [bytes(897, number).of_3gpp()]).of_3gpp();
        information(2000, numbers.iter().map(|number| group(2026, [address(number)]).of_3gpp()))
    };
    let (ada, both) = (ocs.user("ada", "200"), ["41790000002", "88216000000"]);
    assert_eq!(ada.event(DEBIT, [service(1, [asked(events(2))]), to(&both)]).said(), Granted(2));
    ocs.assert_settled("ada", "159");
    let mut reserved = ada.call().with(to(&both));
    assert_eq!(reserved.send(INITIAL, [service(1, [asked(events(1))])]).said(), Granted(1));
    reserved.send(TERMINATION, [service(1, [used(events(1))])]);
    ocs.assert_settled("ada", "118");
    assert_eq!(ocs.peer().ask(&ada.record("sms", EVENT_RECORD, 0, [to(&both)])).result(), 2001);
    ocs.assert_settled("ada", "77");
    assert_eq!(
        ada.event(DEBIT, [service(1, [more()]), to(&[both[0], "33100000000"])]).result(),
        5031
    );
    assert_eq!(ada.event(DEBIT, [service(1, [more()]), to(&[both[1], both[1]])]).result(), 4012);
    ocs.assert_settled("ada", "77");
}

#[test]
fn an_events_size_counts_wherever_it_stands_and_only_in_a_unit_that_has_a_price() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let debit = ada.event(DEBIT, [asked(events(5)), service(3, [])]);
    assert_eq!(debit.said(), Granted(5));
    assert_eq!(ada.event(DEBIT, [asked(events(5)), service(3, []), service(2, [])]).result(), 5004);
    let unrated =
        ada.event(DEBIT, [service(3, [asked(events(1))]), service(1, [asked(events(1))])]);
    assert_eq!(
        (unrated.result(), unrated.value(&[FAILED_AVP, SERVICE, RATING_GROUP])),
        (5031, Some(1))
    );
    ocs.assert_settled("ada", "90");

    // Money refunds whole messages, at 2 each.
    let refund = |amount: i64| {
        let money = group(413, [group(445, [bytes(447, amount.to_be_bytes())])]);
        ada.event(
            REFUND,
            [service(3, [asked(money), find(&debit.avps, &[SERVICE, 2022]).unwrap()])],
        )
        .result()
    };
    assert_eq!([refund(3), refund(4)], [5003, 2001]);
    ocs.assert_settled("ada", "94");
}

#[test]
fn a_call_is_priced_from_its_answer() {
    let band = "[[tariff.band]]\nfrom = \"07:00\"\nto = \"19:00\"\nrate = { price = \"4\" }";
    let ocs =
        Ocs::start(&tariff(&format!("unit = \"second\"\nrate = {{ price = \"1\" }}\n{band}")));
    let ada = ocs.user("ada", "1000");
    let mut call =
        User { number: format!("sip:+{}@ims.a.example;user=phone", ada.number), ..ada }.call();
    call.send(INITIAL, [at("2026-03-02T18:59:30Z"), service(1, [asked(seconds(120))])]);
    // It rang for 20 s, so 10 s are in the band, and 50 s after it.
    call.send(TERMINATION, [at("2026-03-02T19:00:50Z"), service(1, [used(seconds(60))])]);
    ocs.assert_settled("ada", "910");
}
