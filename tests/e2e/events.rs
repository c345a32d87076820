//! Immediate events, and events with a reservation.

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

fn messages(count: u64) -> [Avp; 1] {
    [service(3, [asked(events(count))])]
}

#[test]
fn rule_14_an_event_is_all_or_nothing() {
    let ocs = Ocs::start(MIXED); // 2 a message
    let ada = ocs.user("ada", "5");
    assert_eq!(ada.event(DEBIT, messages(3)).said(), Code(4012));
    let two_services =
        ada.event(DEBIT, [service(3, [asked(events(2))]), service(1, [asked(seconds(2))])]);
    assert_eq!((two_services.result(), two_services.services()), (4012, vec![Code(4012); 2]));
    ocs.assert_settled("ada", "5");

    let answer = ada.event(DEBIT, messages(2));
    assert_eq!((answer.said(), answer.cost()), (Granted(2), (4, 0, 999)));
    ocs.assert_settled("ada", "1");
    assert_eq!([&ocs.record("ada")["amount"], &ocs.record("ada")["ending"]], ["4", "event"]);
}

#[test]
fn time_and_volume_can_be_debited_at_once_and_at_the_top_level() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "5000");
    assert_eq!(
        ada.event(DEBIT, [number(RATING_GROUP, 1), asked(seconds(4000))]).top(),
        Granted(4000)
    );
    assert_eq!(
        ada.event(DEBIT, [number(RATING_GROUP, 2), asked(octets(2500))]).top(),
        Granted(2500)
    );
    assert_eq!(ada.event(DEBIT, [number(RATING_GROUP, 3)]).top(), Granted(1));
    ocs.assert_settled("ada", "995"); // 4000 + 3 + 2
}

#[test]
fn a_refund_gives_back_what_the_units_cost() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "10");
    ada.event(DEBIT, messages(3));
    let answer = ada.event(REFUND, messages(2));
    assert_eq!((answer.said(), answer.cost()), (Granted(2), (4, 0, 999)));
    ocs.assert_settled("ada", "8");
    let refund = &ocs.records("ada")[1];
    assert_eq!(
        [&refund["amount"], &refund["lines"][0]["amount"], &refund["ending"]],
        ["-4", "-4", "refund"]
    );
}

#[test]
fn a_balance_check_and_a_price_enquiry_move_nothing() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "35");
    ada.call().initial(); // holds 30
    for (count, no_credit) in [(2, 0), (3, 1)] {
        let answer = ada.event(CHECK_BALANCE, messages(count));
        assert_eq!(
            (answer.said(), answer.value(&[CHECK_BALANCE_RESULT])),
            (Code(2001), Some(no_credit))
        );
    }
    assert_eq!(ada.event(PRICE_ENQUIRY, messages(500)).cost(), (1000, 0, 999));
    let anonymous = ada
        .session()
        .request(EVENT, messages(7))
        .with(number(ACTION, PRICE_ENQUIRY))
        .without(SUBSCRIPTION_ID);
    assert_eq!(ocs.peer().ask(&anonymous).cost(), (14, 0, 999));
    assert_eq!(
        (ocs.balance("ada"), ocs.reserved("ada"), ocs.records("ada")),
        ("35".into(), "30".into(), vec![])
    );
}

#[test]
fn rule_6_an_event_that_cannot_be_priced_or_paid_is_refused() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "10");
    assert_eq!(ada.event(DEBIT, [service(9, [])]).said(), Code(5031));
    assert_eq!(ada.event(REFUND, messages(u64::MAX)).said(), Code(5031));
    assert_eq!(
        User { number: "1".into(), ..ada.clone() }.event(REFUND, messages(1)).said(),
        Code(5030)
    );
    ocs.send("POST", "/v1/accounts/ada/suspension", &Value::Null).ok();
    assert_eq!(ada.event(DEBIT, messages(1)).said(), Code(4010));
    ocs.assert_settled("ada", "10");
}

#[test]
fn reserved_events_are_cut_to_the_funds_and_charged_as_used() {
    let ocs = Ocs::start(MIXED);
    let mut job = ocs.user("ada", "9").call();
    assert_eq!(job.send(INITIAL, messages(10)).said(), Last(4));
    job.send(TERMINATION, [service(3, [used(events(3))])]);
    ocs.assert_settled("ada", "3");
    assert_eq!(
        ocs.record("ada")["lines"][0]["details"],
        json!([{ "reason": "3 events at 2 each", "amount": "6" }])
    );
}
