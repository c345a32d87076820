//! Offline charging: accounting records.

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn a_call_is_posted_once_whatever_is_repeated_even_past_the_balance() {
    let mut ocs = Ocs::start(CAMPUS);
    let ada = ocs.user("ada", "5");
    let records = [(START, "10:00:00"), (INTERIM, "10:00:30"), (STOP, "10:01:05")];
    let records: Vec<_> = (0..)
        .zip(records)
        .map(|(count, (kind, time))| {
            ada.record("call", kind, count, [at(&format!("2026-03-02T{time}Z"))])
        })
        .collect();
    for record in &records {
        let answer = ocs.peer().ask(record);
        assert_eq!((answer.result(), answer.application), (2001, 3));
        assert_eq!(
            [480, 485].map(|code| answer.value(&[code])),
            [480, 485].map(|code| record.value(&[code]))
        );
        ocs.crash();
        assert_eq!(ocs.peer().ask(record).result(), 2001);
    }
    let tap = Tap::before(ocs.diameter);
    Peer::connect(tap.address).ask_all(&records);
    // 65 s are four blocks of 2, after a start-up of 2.
    ocs.assert_settled("ada", "-5");
    assert_eq!(ocs.record("ada")["offline"], true);
    tap.assert_well_formed(&ocs, "frame");
}

#[test]
fn events_and_data_containers_are_rated_and_an_unknown_user_is_reported() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("ada", "100");
    let container = |up: u64, down: u64| {
        information(
            874,
            [group(
                2040,
                [
                    number(RATING_GROUP, 2),
                    bytes(363, up.to_be_bytes()),
                    bytes(364, down.to_be_bytes()),
                ],
            )
            .of_3gpp()],
        )
    };
    let records = [
        ada.record("sms", EVENT_RECORD, 0, [number(RATING_GROUP, 3)]),
        ada.record("data", START, 0, [information(874, [bytes(30, "internet")])]),
        ada.record("data", INTERIM, 1, [container(1000, 1500)]),
        ada.record("data", STOP, 2, [container(100, 1300)]),
        User { number: "1".into(), ..ada.clone() }.record("x", STOP, 0, [number(46, 5)]),
    ];
    assert_eq!(
        ocs.peer().ask_all(&records).iter().map(Message::result).collect::<Vec<_>>(),
        [2001, 2001, 2001, 2001, 5030]
    );
    // 2 for the message, and 4 for 3900 octets.
    ocs.assert_settled("ada", "94");
}
