//! Calls, as Kamailio and Cisco's gateways tell of them.

use super::wire::*;
use super::*;

const CALLS: &str = r#"
service = [
    { id = "sos", emergency = true, match = { called = "112" } },
    { id = "swiss", match = { context = "32260@3gpp.org", called = "41*" }, tariff = "swiss" },
]
tariff = [{ id = "swiss", unit = "second", rate = { price = "1", per = 60 } }]
"#;
const NUMBER: &str = "+41440000000";

fn number_of(number: &str) -> Attribute {
    text(30, number)
}

#[test]
fn a_call_is_timed_by_its_stamps_and_may_end_with_its_parties_swapped() {
    let (ocs, nas) = start(CALLS, "profile = \"kamailio\"", "10");
    subscribe(&ocs, "bob", "10");
    let dial = |user, id: &str, number| nas.access(user, &[number_of(number), text(44, id)]);
    assert!(dial("ada", "call1", NUMBER).has(&text(225, "limit#600")));
    nas.report(("ada", "call1"), START, &[stamp(0), number_of(NUMBER)]);
    nas.report(("bob", "call1"), STOP, &[stamp(130), number_of("ada")]);
    nas.report(("ada", "call1"), STOP, &[stamp(200), number_of(NUMBER)]);
    ocs.assert_settled("ada", "7");
    ocs.assert_settled("bob", "10");

    dial("ada", "busy", NUMBER);
    nas.report(("ada", "busy"), 15, &[number_of(NUMBER)]);
    ocs.assert_settled("ada", "7");
    // The Stop overtakes the Start.
    dial("ada", "call2", NUMBER);
    nas.report(("ada", "call2"), STOP, &[stamp(1060)]);
    nas.report(("ada", "call2"), START, &[stamp(1000)]);
    ocs.assert_settled("ada", "6");
    // A caller may use a Call-ID again.
    dial("ada", "call1", NUMBER);
    nas.report(("ada", "call1"), START, &[stamp(2000)]);
    nas.report(("ada", "call1"), STOP, &[stamp(2120)]);
    ocs.assert_settled("ada", "4");
    assert_eq!(dial("nobody", "sos", "112").seconds(), None);
    assert_eq!(dial("ada", "far", "+4930123456").refusal(), "There is no price for this service.");
}

#[test]
fn a_calling_card_is_told_its_balance_and_then_its_time_and_one_leg_is_charged() {
    let (ocs, nas) = start(CALLS, "profile = \"cisco\"", "6.509");
    let said = |packet: &Packet, kind, value: &str| {
        assert!(packet.has(&vendor(9, kind, value)), "{value} in {packet:?}")
    };
    let first = nas.login("ada");
    said(&first, 101, "h323-credit-amount=6.50");
    assert_eq!(ocs.reserved("ada"), "0");
    let dial = |user| nas.access(user, &[text(2, "pw"), text(30, NUMBER), text(44, "leg1")]);
    let second = dial("ada");
    said(&second, 102, "h323-credit-time=360");
    said(&second, 103, "h323-return-code=0");
    said(&dial("ada"), 103, "h323-return-code=4");
    subscribe(&ocs, "empty", "0");
    said(&nas.login("empty"), 103, "h323-return-code=4");
    said(&dial("eve"), 103, "h323-return-code=1");
    let legs = [
        ("answer", "Telephony"),
        ("originate", "VoIP"),
        ("answer", "VoIP"),
        ("originate", "Telephony"),
    ];
    for (status, seconds) in [(START, 0), (STOP, 100)] {
        for (leg, (origin, kind)) in (1..).zip(legs) {
            let [origin, kind] = [
                vendor(9, 26, format!("h323-call-origin={origin}")),
                vendor(9, 27, format!("h323-call-type={kind}")),
            ];
            nas.report(
                ("ada", &format!("leg{leg}")),
                status,
                &[origin, kind, text(30, NUMBER), lasted(seconds)],
            );
        }
    }
    ocs.assert_settled("ada", "4.509");
    assert_eq!(ocs.record("ada")["offline"], false);
}

#[test]
fn a_stop_that_was_sent_during_an_outage_is_waited_for() {
    let (mut ocs, nas) = start(
        &tariff("unit = \"second\"\nrate = { price = \"1\" }"),
        "profile = \"kamailio\"",
        "3",
    );
    nas.access("ada", &[number_of(NUMBER), text(44, ADA.1)]);
    nas.report(ADA, START, &[stamp(0)]);
    ocs.crash();
    // Until the limit of 3 s and the usual wait of 5 s have passed.
    std::thread::sleep(std::time::Duration::from_secs(9));
    nas.report(ADA, STOP, &[stamp(1), number(41, 8)]);
    ocs.assert_settled("ada", "2");
}
